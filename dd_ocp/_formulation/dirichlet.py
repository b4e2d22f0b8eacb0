"""Assignment of Dirichlet conditions to unknowns, and Dirichlet controls."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dd_ocp._base.errors import InputError, add_error_context
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._formulation.constraints import check_nodal_data
from dd_ocp._formulation.domains import is_entity_array
from dd_ocp._formulation.scalar_parameters import is_real_space


def has_function_as_value(bc: fem.DirichletBC, function: fem.Function) -> bool:
    """Return whether the value of ``bc`` is ``function`` or a subfunction of it. Collective."""
    shares_memory = hasattr(bc.g, "x") and np.shares_memory(bc.g.x.array, function.x.array)
    return is_true_on_any_rank(function.function_space.mesh.comm, shares_memory)


def group_bcs_by_unknown(
    bcs: Sequence[Any], states: list[fem.Function], controls: list[fem.Function]
) -> list[list[fem.DirichletBC]]:
    """Return the Dirichlet conditions of each state, followed by each control's. Collective.

    A condition belongs to the state, or else the control, whose space contains the condition's.

    Raises:
        InputError: If a condition has no unique unknown or no dofs, or if its value is an unknown
            other than a control that sets a state.
    """
    unknowns = [*states, *controls]
    bcs_by_unknown: list[list[fem.DirichletBC]] = [[] for _ in unknowns]
    for index, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs must hold dolfinx.fem.DirichletBC objects, not {bc!r}")
        owners = [
            i
            for i, function in enumerate(unknowns)
            if function.function_space._cpp_object.contains(bc.function_space)
        ]
        if not owners:
            raise InputError(
                f"bcs[{index}] is on neither the state's nor a control's space: give its value "
                "in that very space"
            )
        owner, *other_owners = [i for i in owners if i < len(states)] or owners
        role = "state" if owner < len(states) else "control"
        if other_owners:
            raise InputError(
                f"bcs[{index}] is ambiguous: {len(other_owners) + 1} {role}s share its function "
                f"space. Give each {role} a space of its own, V.clone(), and state each condition "
                f"on the space of its {role}"
            )
        _check_has_dofs(bc, unknowns[owner], index)
        if role == "control" and has_function_as_value(bc, unknowns[owner]):
            raise InputError(
                f"bcs[{index}] sets a control to its own values, since it is on no state's space. "
                "For Dirichlet control, create the control in the state's space, or use "
                "controlled_facets. To fix the control's values, give the condition a copy of it"
            )
        for i, function in enumerate(unknowns):
            is_dirichlet_control = owner < len(states) <= i
            if i != owner and not is_dirichlet_control and has_function_as_value(bc, function):
                raise InputError(
                    f"the value of bcs[{index}] is another unknown. Only a control can set a "
                    "state's boundary values: couple the two by a penalty or Nitsche term"
                )
        bcs_by_unknown[owner].append(bc)
    return bcs_by_unknown


def _check_has_dofs(bc: fem.DirichletBC, function: fem.Function, index: int) -> None:
    if is_true_on_any_rank(function.function_space.mesh.comm, len(bc.dof_indices()[0])):
        return
    if not bc.function_space.dofmap.dof_layout.entity_closure_dofs(
        function.function_space.mesh.topology.dim - 1, 0
    ):
        raise InputError(
            f"bcs[{index}] holds no dof, since a discontinuous space has none on facets: impose "
            "the condition by Nitsche terms, or find its dofs with TaggedMesh.dofs"
        )
    raise InputError(
        f"bcs[{index}] holds no dof on any rank: correct the tag or the marker that locates its "
        "dofs, or remove the condition"
    )


@dataclass(frozen=True, eq=False)
class DirichletControl:
    """The condition ``state = shape * control`` on facets, for the first state or a subspace.

    Attributes:
        facets: The facet indices.
        shape: The user's profile, or ``None`` for 1. An expression has the UFL shape of
            ``work_function``.
        work_function: A scratch function with the element of the constrained subspace.
        condition: Copies the values of ``work_function`` on the facets into the state.
    """

    facets: Array
    shape: Any
    work_function: fem.Function
    condition: fem.DirichletBC


def create_dirichlet_controls(
    controlled_facets: Any, states: list[fem.Function], controls: list[fem.Function]
) -> list[DirichletControl | None]:
    """Parse ``controlled_facets`` into a Dirichlet control, or None, per control. Collective.

    Args:
        controlled_facets: Facet indices, a pair ``(facets, shape)`` or None; or a list with one
            such entry per control.
        states: The problem's states. The controls set boundary values of the first.

    Raises:
        InputError: If an entry is invalid, or if two controls share a facet.
    """
    count = len(controls)
    is_per_control = _is_nested(controlled_facets) and len(controlled_facets) == len(controls)
    if controlled_facets is not None and not is_per_control and count > 1:
        raise InputError(
            f"controlled_facets must be a list with an entry for each of the {count} controls: "
            "facets, a pair (facets, shape), or None"
        )
    results: list[DirichletControl | None] = []
    for k, entry in enumerate(controlled_facets if is_per_control else [controlled_facets] * count):
        if entry is None:
            results.append(None)
            continue
        facets, shape = entry if _is_nested(entry) and len(entry) == 2 else (entry, None)
        with add_error_context(
            f"controlled_facets[{k}]" if is_per_control else "controlled_facets"
        ):
            check_nodal_data("shape", shape, states[0], [*states, *controls])
            results.append(_create_dirichlet_control(states[0], controls[k], facets, shape))
        _check_disjoint_facets(results)
    return results


def _is_nested(value: Any) -> bool:
    """Return whether ``value`` is a list or tuple with an entry that is not a number."""
    return isinstance(value, list | tuple) and not all(isinstance(e, Number) for e in value)


def _check_disjoint_facets(entries: list[DirichletControl | None]) -> None:
    """Raise InputError if the last of ``entries`` shares facets and dofs with a previous one."""
    *previous, newest = entries
    assert newest
    comm = newest.work_function.function_space.mesh.comm
    for k, other in enumerate(previous):
        if other and is_true_on_any_rank(
            comm,
            np.isin(newest.facets, other.facets).any()
            and np.isin(*(c.condition.dof_indices()[0] for c in (newest, other))).any(),
        ):
            raise InputError(
                f"the Dirichlet controls {k} and {len(previous)} share facets, where the state "
                "cannot equal both: give each a region of its own"
            )


def _create_dirichlet_control(
    state: fem.Function, control: fem.Function, facets: Any, shape: Any
) -> DirichletControl:
    W, V = state.function_space, control.function_space
    comm, dim = W.mesh.comm, W.mesh.topology.dim - 1
    if not is_entity_array(facets, W.mesh, dim):
        raise InputError(
            "give the indices of facets, as from TaggedMesh.facets "
            f"(the value has type {type(facets).__name__})"
        )
    indices = np.asarray(facets, dtype=np.int32)
    subspace = (
        _find_parameter_subspace(W, V, shape) if is_real_space(V) else _find_field_subspace(W, V)
    )
    if is_real_space(V):
        V = subspace.collapse()[0] if subspace.component() else subspace
    work_function = fem.Function(V)
    if shape is not None and not V.element.interpolation_ident:
        raise InputError(
            f"a shape needs a state of Lagrange elements (the state is {state.name!r})"
        )
    if isinstance(shape, ufl.classes.Expr) and shape.ufl_shape != work_function.ufl_shape:
        if shape.ufl_shape:
            raise InputError(
                "shape must be a scalar, or have the components of the state: its UFL shape is "
                f"{shape.ufl_shape}, not {work_function.ufl_shape}"
            )
        shape = shape * ufl.as_tensor(np.ones(work_function.ufl_shape).tolist())
    W.mesh.topology.create_connectivity(dim, dim + 1)
    dofs = fem.locate_dofs_topological((subspace, V), dim, indices)
    if not is_true_on_any_rank(comm, len(dofs[0])):
        raise InputError(
            f"the control acts nowhere: the facets hold no dof of the state {state.name!r}"
        )
    return DirichletControl(
        indices, shape, work_function, fem.dirichletbc(work_function, dofs, subspace)
    )


def _find_field_subspace(W: fem.FunctionSpace, V: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return the state space ``W``, or its subspace, with the element of control space ``V``."""
    subspaces = [W.sub(k) for k in range(W.num_sub_spaces)]
    matches = [
        subspace for subspace in [W, *subspaces] if subspace.ufl_element() == V.ufl_element()
    ]
    if V.mesh is not W.mesh or not matches or (len(matches) > 1 and not W.ufl_element().is_mixed):
        raise InputError(
            "a Dirichlet control must have the mesh and the element of the (first) state, or of a "
            "part of its mixed element, or be a scalar parameter "
            f"(the control's element is {V.ufl_element()})"
        )
    return matches[0]


def _find_parameter_subspace(
    W: fem.FunctionSpace, V: fem.FunctionSpace, shape: Any
) -> fem.FunctionSpace:
    """Return ``W``, or its first mixed subspace, with as many components as the control sets.

    Args:
        W: The state's space.
        V: The real space of the scalar parameters.
        shape: The profile. One parameter sets a vector only if ``shape`` gives the direction.
    """
    count = V.value_size
    size = int(
        np.prod(getattr(shape, "ufl_shape", (len(shape),) if _is_flat_sequence(shape) else ()))
    )
    subspaces = [W.sub(k) for k in range(W.num_sub_spaces)] if W.ufl_element().is_mixed else [W]
    for subspace in subspaces:
        is_nodal = not subspace.ufl_element().is_mixed and subspace.element.interpolation_ident
        if is_nodal and V.mesh is W.mesh and subspace.value_size == (count if count > 1 else size):
            return subspace
    raise InputError(
        "scalar parameters as a Dirichlet control need a state of Lagrange elements on their mesh, "
        "and one number for each of its components, or one number and a shape with those "
        f"components (the control has {count}). Use a separate control for each boundary region"
    )


def _is_flat_sequence(shape: Any) -> bool:
    return isinstance(shape, list | tuple) or (isinstance(shape, np.ndarray) and shape.ndim == 1)
