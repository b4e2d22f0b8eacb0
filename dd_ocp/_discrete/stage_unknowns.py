"""The unknowns of one stage: their dofs, and the Dirichlet conditions and controls."""

import numpy as np

from dd_ocp._assembly.fields import SpaceDofs, create_space_dofs, mark_dirichlet_dofs
from dd_ocp._base.errors import InputError, NotFiniteError
from dd_ocp._base.parallel import Array, compute_global_max, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._discrete.bounds import clip_controls
from dd_ocp._discrete.dirichlet_control import (
    DirichletControlMap,
    apply_bc_to_zero_state,
    create_copy_matrix,
)
from dd_ocp._discrete.nodal_data import NodalData, evaluate_at_dofs
from dd_ocp._formulation.dirichlet import DirichletControl, has_function_as_value
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._linalg.sparse import Matrix

_SHAPE_RTOL = 1e-14  # relative to a shape's maximum: sin(pi x) should be zero at x = 1


class StageUnknowns:
    """The owned dofs of each field in one stage. All methods are collective, and use current data.

    Attributes:
        forms: The forms of the Lagrangian.
        dofs: The dofs of each field.
        fixed: For each field, a mask of the dofs that a Dirichlet condition or control sets.
        control_maps: The maps of the Dirichlet controls.
        nodal_data: Evaluates the bounds.
    """

    def __init__(self, forms: LagrangianForms) -> None:
        self.forms, self.comm, spec = forms, forms.mesh.comm, forms.spec
        self.dofs = create_space_dofs(
            self.comm, [function.function_space for function in forms.functions]
        )
        self._first_control_index = forms.roles.index(Role.CONTROL)
        self.fixed = [mark_dirichlet_dofs(*pair) for pair in zip(self.dofs, forms.bcs, strict=True)]
        self.control_maps = [
            control_map
            for y in range(len(spec.states))
            for control_map in self._create_bc_control_maps(y)
        ]
        self.nodal_data = NodalData()
        # Where controlled facets meet a Dirichlet boundary.
        self._junction_maps: list[DirichletControlMap] = []
        dirichlet_mask = self.fixed[0] & ~self._get_controlled_mask()
        for u, dirichlet_control in reversed(
            list(enumerate(spec.dirichlet_controls, self._first_control_index))
        ):
            if dirichlet_control:
                self._add_facet_control_map(u, dirichlet_control, dirichlet_mask)

    def _get_controlled_mask(self) -> Array:
        """Return a mask of the first state's dofs that a control sets."""
        rows = (
            control_map.controlled_mask
            for control_map in self.control_maps
            if control_map.state == 0
        )
        return np.any([np.zeros(self.dofs[0].size, dtype=bool), *rows], axis=0)

    def _create_bc_control_maps(self, y: int) -> list[DirichletControlMap]:
        """Return a map for each condition on state ``y`` whose value is a control.

        Where conditions overlap, the later one takes precedence.
        """
        user_spec, dofs, control_maps = self.forms.user_spec, self.dofs, []
        functions = [*user_spec.states, *user_spec.controls]
        for k, bc in enumerate(bcs := self.forms.bcs[y]):
            for u, role in enumerate(self.forms.roles):
                if role is Role.CONTROL and has_function_as_value(bc, functions[u]):
                    matrix = create_copy_matrix(bc, functions[u], dofs[y], dofs[u])
                    control_maps.append(
                        DirichletControlMap(
                            y, u, _select_rows(matrix, ~mark_dirichlet_dofs(dofs[y], bcs[k + 1 :]))
                        )
                    )
        return control_maps

    def _add_facet_control_map(
        self, u: int, dirichlet_control: DirichletControl, dirichlet_mask: Array
    ) -> None:
        """Couple the free state dofs on the controlled facets to the control ``u``.

        Where the facets meet a Dirichlet boundary, a control field is fixed at the value that
        reproduces the Dirichlet data. A scalar parameter is not, since that would fix all its
        nodes.

        Args:
            u: The control's field index.
            dirichlet_control: Its condition, work function and shape.
            dirichlet_mask: The first state's dofs with prescribed Dirichlet data.

        Raises:
            InputError: If the control has no effect on the state.
        """
        forms, fixed, dofs = self.forms, self.fixed, self.dofs
        name = forms.spec.control_names[u - self._first_control_index]
        matrix = create_copy_matrix(
            dirichlet_control.condition, dirichlet_control.work_function, dofs[0], dofs[u]
        )
        if not forms.spec.is_distributed_control(forms.functions[u]):
            fixed[u] = fixed[u] | (matrix.mult_transpose(np.ones(dofs[0].size)) == 0)
        if dirichlet_control.shape is not None:
            matrix = matrix.scale_rows(_evaluate_control_shape(dirichlet_control, dofs[0], name))
        control_map, junction_map = (
            DirichletControlMap(0, u, _select_rows(matrix, rows))
            for rows in (~fixed[0], dirichlet_mask)
        )
        if not is_true_on_any_rank(
            self.comm, control_map.matrix.data.any()
        ) and not forms.spec.is_distributed_control(forms.functions[u]):
            raise InputError(
                f"the Dirichlet control {name!r} acts nowhere: at each of its nodes its shape is "
                "zero, or another condition sets the state"
            )
        self.control_maps.append(control_map)
        if not dofs[u].is_real_space:
            self._junction_maps.append(junction_map)
            fixed[u] = fixed[u] | (junction_map.fit_control(junction_map.factors) > 0)
        fixed[0] = fixed[forms.roles.index(Role.ADJOINT)] = fixed[0] | control_map.controlled_mask

    def apply_dirichlet_values(self, guess: list[Array]) -> list[Array]:
        """Return ``guess``, or zero if it is empty, with the Dirichlet data at the fixed dofs.

        Raises:
            NotFiniteError: If ``guess`` or the Dirichlet data are not finite.
        """
        forms, values = self.forms, []
        for i, (function, role, dofs) in enumerate(
            zip(forms.functions, forms.roles, self.dofs, strict=True)
        ):
            array = np.zeros(len(function.x.array))
            if guess:
                array[: dofs.size] = np.where(self.fixed[i], 0.0, guess[i])
            if role is not Role.ADJOINT:
                for bc in forms.bcs[i]:
                    bc.set(array)
            values.append(array[: dofs.size])
        for control_map in self.control_maps:
            values[control_map.state][control_map.controlled_mask] = 0
        if is_true_on_any_rank(self.comm, not all(np.isfinite(array).all() for array in values)):
            raise NotFiniteError(
                "the Dirichlet data or the initial guess are NaN or infinite somewhere"
            )
        for control_map in self._junction_maps:
            is_junction = control_map.fit_control(control_map.factors) > 0
            values[control_map.control][is_junction] = control_map.fit_control(values[0])[
                is_junction
            ]
        return values

    def create_constant_state(self, state: Array, constant: float) -> Array | None:
        """Return a copy of the first ``state`` that is ``constant`` at its free dofs.

        If ``constant`` is 0, use the mean of the Dirichlet data. Return None if that is zero too,
        or if the element is mixed.
        """
        dofs, comm = self.dofs[0], self.comm
        if dofs.space.ufl_element().is_mixed:
            return None
        dirichlet_mask, state = self.fixed[0] & ~self._get_controlled_mask(), state.copy()
        for k in range(dofs.block_size):
            component, is_dirichlet = (
                array[k :: dofs.block_size] for array in (state, dirichlet_mask)
            )
            mean = comm.allreduce(component[is_dirichlet].sum()) / max(
                comm.allreduce(is_dirichlet.sum()), 1
            )
            component[~is_dirichlet] = constant or mean
        return state if is_true_on_any_rank(comm, state[~dirichlet_mask].any()) else None

    def clip_to_control_bounds(self, values: list[Array]) -> list[Array]:
        """Clip each control in ``values`` to its bounds, beyond which the PDE may be undefined."""
        return clip_controls(self.forms, self.nodal_data, self.dofs, self.fixed, values)

    def fit_dirichlet_controls(self, values: list[Array]) -> list[Array]:
        """Return ``values`` with each Dirichlet control that is zero fitted to the state."""
        values = list(values)
        for control_map in self.control_maps:
            u = control_map.control
            if not is_true_on_any_rank(self.comm, values[u][~self.fixed[u]].any()):
                values[u] = control_map.fit_control(values[control_map.state])
        return values


def _select_rows(matrix: Matrix, row_mask: Array) -> Matrix:
    return matrix.select_entries(row_mask[matrix.pattern.get_entry_rows()])


def _evaluate_control_shape(
    dirichlet_control: DirichletControl, state_dofs: SpaceDofs, name: str
) -> Array:
    """Return a Dirichlet control's shape at ``state_dofs``; zero off its facets. Collective.

    Args:
        dirichlet_control: The control whose ``shape`` is evaluated.
        state_dofs: The dofs of the controlled state.
        name: The control's name in error messages.

    Raises:
        NotFiniteError: If the shape is not finite at a controlled dof.
    """
    work_dofs = SpaceDofs(state_dofs.comm, dirichlet_control.work_function.function_space)
    values = work_dofs.create_function(
        evaluate_at_dofs(work_dofs, dirichlet_control.shape, f"the shape of {name!r}")
    ).x.array
    values = apply_bc_to_zero_state(
        dirichlet_control.condition, dirichlet_control.work_function, values, state_dofs
    )
    if is_true_on_any_rank(state_dofs.comm, not np.isfinite(values).all()):
        raise NotFiniteError(f"the shape of {name!r} is NaN or infinite somewhere")
    return np.where(
        np.abs(values) > _SHAPE_RTOL * compute_global_max(state_dofs.comm, np.abs(values)),
        values,
        0.0,
    )
