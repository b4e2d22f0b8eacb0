"""The Schur complement of the scalar parameters, around any preconditioner for the fields."""

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._preconditioners.bordered.dense import EquilibratedDenseSolver
from dd_ocp._preconditioners.bordered.probing import probe_matrix
from dd_ocp._preconditioners.fieldwise import (
    FieldwisePreconditioner,
    PreconditionerBuilder,
    SubsystemPreconditioner,
)
from dd_ocp._system.border import Border, regularize_operator, remove_border
from dd_ocp._system.system import BlockSystem

_MAX_STORED_COLUMNS = 8  # of P C; these take no more memory than the Krylov vectors


class DistributedFieldSolver(SubsystemPreconditioner):
    """A preconditioner ``P`` for the distributed fields, and its products with the border.

    It is independent of the corner block ``D``.

    Attributes:
        solved_columns: The nonzero columns of ``P C`` by parameter index, or None if there are
            many.
        coupling: ``R P C``. In time, its entries between distant steps may be dropped.
    """

    def __init__(self, system: BlockSystem, build: PreconditionerBuilder, prefix: str) -> None:
        super().__init__(regularize_operator(remove_border(system)), build, prefix)
        border, field_indices = Border(system), system.distributed_fields
        coupled_parameters = np.flatnonzero(border.find_coupled_scalars(field_indices)).tolist()
        self.solved_columns: dict[int, list[Array]] | None = (
            {} if len(coupled_parameters) <= _MAX_STORED_COLUMNS else None
        )
        self.coupling = np.zeros((border.size, border.size))

        def solve_columns(z: Array) -> tuple[list[Array], Array]:
            """Return ``P C z`` and ``R P C z``."""
            x = self([*border.multiply_border_columns(z, field_indices).values()])
            return x, border.multiply_border_rows(dict(zip(field_indices, x, strict=True)))

        def multiply_coupling(series: Array) -> Array:
            z = np.zeros(border.size)
            z[coupled_parameters] = series.ravel()
            return solve_columns(z)[1][coupled_parameters].reshape(series.shape)

        step_counts = {
            system.fields[j].dofs.stage_count
            for i, j in system.blocks
            if i in field_indices and j in system.scalar_fields
        }
        with self.destroy_on_error():
            if self.solved_columns is None and len(step_counts) == 1 and system.is_transient:
                size, step_count = len(coupled_parameters), step_counts.pop()
                coupling = probe_matrix(multiply_coupling, step_count, size // step_count)
                coupling = coupling.reshape(size, size)
                if self.symmetric:
                    coupling = (coupling + coupling.T) / 2
                self.coupling[np.ix_(coupled_parameters, coupled_parameters)] = coupling
                return
            for k in coupled_parameters:
                column, self.coupling[:, k] = solve_columns(1.0 * (np.arange(border.size) == k))
                if self.solved_columns is not None:
                    self.solved_columns[k] = column


class BorderedSchurPreconditioner(FieldwisePreconditioner):
    """The inverse of ``[[P^-1, C], [R, D]]``, by block elimination::

        z = (D - R P C)^-1 (h - R P f)
        x = P (f - C z)

    The preconditioned system differs from that of the distributed fields by a low-rank matrix. A
    definite ``P`` is not an approximate inverse, and is extended to ``diag(P, (|D| + R P C)^-1)``,
    which is also definite. See Benzi, Golub and Liesen, "Numerical solution of saddle point
    problems", sections 5 and 10.1.

    Args:
        system: The full system.
        field_solver: ``P``, which the caller owns.
    """

    def __init__(self, system: BlockSystem, field_solver: DistributedFieldSolver) -> None:
        super().__init__(system)
        self._border, self._field_solver = Border(system), field_solver
        self.register_preconditioner("the fields", field_solver)
        self.definite = field_solver.definite
        self.krylov = "minres" if field_solver.definite else "gmres"
        corner, free = self._border.assemble_corner_block(), self._border.free
        if self.definite:
            values, vectors = np.linalg.eigh(corner * free * free[:, None])
            schur = (vectors * np.abs(values)) @ vectors.T + field_solver.coupling
        else:
            schur = corner - field_solver.coupling
        self._schur = EquilibratedDenseSolver(schur, free)

    def solve(self, residuals: list[Array]) -> list[Array]:
        border = self._border
        fields = self.system.distributed_fields
        solved_columns = self._field_solver.solved_columns
        x, h = self._field_solver([residuals[i] for i in fields]), border.gather(residuals)
        z = self._schur(
            h
            if self.definite
            else h - border.multiply_border_rows(dict(zip(fields, x, strict=True)))
        )
        if not self.definite and solved_columns is None:
            x = self._field_solver(
                [
                    residuals[i] - field_vector
                    for i, field_vector in border.multiply_border_columns(z, fields).items()
                ]
            )
        elif not self.definite and solved_columns:
            for k, column in solved_columns.items():
                for field_vector, field_column in zip(x, column, strict=True):
                    field_vector -= z[k] * field_column
        corrections = dict(zip(fields, x, strict=True)) | border.scatter(z)
        return [corrections[i] for i in sorted(corrections)]
