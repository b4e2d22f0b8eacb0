"""The advection field of a state equation, and its Robin term on the interface."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem, mesh

from dd_ocp._assembly.compilation import CompiledForm, compile_form
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.forms import MatrixAssembler, assemble_vector
from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import Role
from dd_ocp._geometry.decomposition import find_interface_facets
from dd_ocp._geometry.tagged import get_dof_coordinates, get_geometric_dimension
from dd_ocp._linalg.sparse import Block
from dd_ocp._system.system import BlockSystem


def extract_advection(system: BlockSystem) -> ufl.classes.Expr | None:
    """Return the sum of the fields ``a`` in the terms ``(a . grad y) q`` and ``y (a . grad q)``.

    The next call for the same problem overwrites the result's values. Return ``None`` if ``system``
    has no forms.
    """
    system = system.assembled
    if system.source is None or system.mesh is None:
        return None
    (y,), (p,) = system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT)
    dofs, form = system.fields[y].dofs, system.source.get_form((p, y))
    projection = dofs.get_cached(_AdvectionProjection, form, dofs.space, system.source.entity_maps)
    return projection.compute_velocity()


class _AdvectionProjection:
    """Averages the advection of a state operator's ``form`` to the vertices. Collective.

    With the integrand ``I(y, q)``, the component along ``x`` is ``I(x, 1) + I(1, x) - 2 x I(1,
    1)``. The average makes it continuous across interfaces.
    """

    def __init__(
        self, form: ufl.Form, V: fem.FunctionSpace, entity_maps: Sequence[mesh.EntityMap]
    ) -> None:
        one, x = fem.Function(V), fem.Function(V)
        # All components have the same advection.
        one.x.array[:: V.dofmap.index_map_bs] = 1
        vertices = SpaceDofs(V.mesh.comm, fem.functionspace(V.mesh, ("Lagrange", 1)))
        hat, (test, trial) = ufl.TestFunction(vertices.space), form.arguments()

        def create_moment_integral(integral: ufl.Integral) -> ufl.Integral:
            def evaluate(y: ufl.classes.Expr, q: ufl.classes.Expr) -> ufl.classes.Expr:
                return ufl.replace(integral.integrand(), {trial: y, test: q})

            reaction_term = 2 * ufl.inner(x, one) * evaluate(one, one)
            velocity = evaluate(x, one) + evaluate(one, x) - reaction_term
            return integral.reconstruct(integrand=velocity * hat)

        integrals = map(create_moment_integral, form.integrals_by_type("cell"))
        self._moments = compile_form(ufl.Form(list(integrals)), entity_maps)
        self._volumes = assemble_vector(compile_form(hat * ufl.dx), vertices)
        self._x, self._vertices = x, vertices
        dim = get_geometric_dimension(V.mesh)
        self._velocity = ufl.as_vector([fem.Function(vertices.space) for _ in range(dim)])

    def compute_velocity(self) -> ufl.classes.Expr:
        """Update the velocity to the current values of the form's coefficients, and return it."""
        V, vertices = self._x.function_space, self._vertices
        for component, coordinate in zip(self._velocity, get_dof_coordinates(V).T, strict=False):
            self._x.x.array[:: V.dofmap.index_map_bs] = coordinate
            moments = assemble_vector(self._moments, vertices)
            component.x.array[: vertices.size] = moments / self._volumes
            component.x.scatter_forward()
        return self._velocity


def assemble_robin_term(
    system: BlockSystem, broken: Sequence[SpaceDofs], labels: Array, advection: ufl.classes.Expr
) -> Block:
    """Return ``-1/2 (advection . n) y q`` on the interface, as a term of the state operator.

    Args:
        system: The global system.
        broken: The broken dofs of each field, on which to assemble.
        labels: The subdomain of each owned cell.
    """
    (y,), (p,) = system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT)
    state, adjoint = system.fields[y].dofs, system.fields[p].dofs
    form = state.get_cached(_compile_robin_term, adjoint.space, state.space, advection)
    rows, columns = broken[p], broken[y]
    interface = {"exterior_facet": [(0, find_interface_facets(columns.space.mesh, labels).ravel())]}
    form = replace(form, regions=[interface] * len(form.parts))
    form = form.bind_to_spaces([rows.space, columns.space])
    return Block(MatrixAssembler(rows, columns, [form]).assemble([form])[0])


def _compile_robin_term(
    test_space: fem.FunctionSpace, trial_space: fem.FunctionSpace, advection: ufl.classes.Expr
) -> CompiledForm:
    """Compile the Robin term over region 0, which is empty until the facets are known."""
    msh, degree = trial_space.mesh, 2 * trial_space.ufl_element().degree + 2
    ds = ufl.ds(0, domain=msh, degree=degree, subdomain_data=[(0, np.empty(0, np.int32))])
    mass = ufl.inner(ufl.TrialFunction(trial_space), ufl.TestFunction(test_space))
    return compile_form(-0.5 * ufl.dot(advection, ufl.FacetNormal(msh)) * mass * ds)
