"""The papers' formulas for Schwarz as dense matrices, on small systems in the unit square.

They share no code with the preconditioners that they check. The matrices are replicated on all
ranks.
"""

from itertools import product

import numpy as np
from petsc4py import PETSc

from dd_ocp._app.reproduce.harness import PaperSystem
from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack, translate_petsc_errors
from dd_ocp._preconditioners.config import PreconditionerConfig

_COORDINATE_TOLERANCE = 1e-9  # coordinates that differ by less are the same


class DenseSystem:
    """The free dofs of a system whose fields are all P1, one field after another. Collective.

    Attributes:
        K: The matrix.
        field: The field of each row.
        points: The node of each row.
    """

    def __init__(self, problem: PaperSystem) -> None:
        self._problem, V = problem, problem.spaces[0]
        self._comm, field_count = V.mesh.comm, len(problem.spaces)
        nodes = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
        rows = np.arange(*problem.A.getOwnershipRange(), dtype=PETSc.IntType)
        columns = np.arange(problem.A.getSize()[1], dtype=PETSc.IntType)
        global_matrix = self._gather_all(
            problem.A.getValues(rows, columns).reshape(len(rows), len(columns))
        )
        field = self._gather_all(np.repeat(np.arange(field_count), len(nodes)))
        free = np.flatnonzero((global_matrix - np.diag(global_matrix.diagonal())).any(axis=1))
        self._rows = free[np.argsort(field[free], kind="stable")]
        self.K, self.field = global_matrix[np.ix_(self._rows, self._rows)], field[self._rows]
        self.points = self._gather_all(np.tile(nodes, (field_count, 1)))[self._rows]

    def _gather_all(self, owned: Array) -> Array:
        return np.concatenate(self._comm.allgather(owned))

    def gather_vector(self, vector: PETSc.Vec) -> Array:
        """Return ``vector`` in the row order of ``K``. Collective."""
        return self._gather_all(vector.array_r)[self._rows]

    def get_block(self, i: int, j: int) -> Array:
        """Return the rows of field ``i`` and the columns of field ``j``."""
        return self.K[np.ix_(self.field == i, self.field == j)]

    def find_subdomain_rows(self, boxes: int, overlap: float) -> list[Array]:
        """Return the rows strictly inside each of ``boxes^2`` squares, extended by ``overlap``."""
        centres = product((np.arange(boxes) + 0.5) / boxes, repeat=2)
        half_width = 0.5 / boxes + overlap - _COORDINATE_TOLERANCE
        return [np.flatnonzero(np.abs(self.points - c).max(axis=1) < half_width) for c in centres]

    def create_prolongation(self, boxes: int) -> Array:
        """Return ``R_0^T``: each field's P1 basis on ``boxes^2`` squares with rising diagonals."""
        scaled = self.points * boxes
        coarse = (np.abs(scaled - np.rint(scaled)) < _COORDINATE_TOLERANCE).all(axis=1)
        dx, dy = (scaled[:, None, k] - scaled[coarse, k] for k in range(2))
        basis_values = np.maximum(1 - np.maximum.reduce([abs(dx), abs(dy), abs(dx - dy)]), 0)
        return basis_values * (self.field[:, None] == self.field[coarse])

    def assemble_schwarz(self, matrix: Array, boxes: int, overlap: float, coarse: bool) -> Array:
        """Return ``sum_i R_i^T (R_i matrix R_i^T)^-1 R_i``, from ``i = 0`` if ``coarse``.

        Args:
            matrix: The dense global matrix.
            boxes: The number of square subdomains along each axis.
            overlap: The length by which each subdomain is extended on each side.
            coarse: Whether to add the coarse correction.
        """
        total = np.zeros_like(matrix)
        for rows in self.find_subdomain_rows(boxes, overlap):
            total[np.ix_(rows, rows)] += np.linalg.inv(matrix[np.ix_(rows, rows)])
        if coarse:
            prolongation = self.create_prolongation(boxes)
            total += prolongation @ np.linalg.solve(
                prolongation.T @ matrix @ prolongation, prolongation.T
            )
        return total

    def assemble_preconditioner(self, config: PreconditionerConfig) -> Array:
        """Return the dense matrix of this package's preconditioner ``config``. Collective."""
        A = self._problem.A
        owned_rows = np.arange(*A.getOwnershipRange())
        with PetscExitStack() as scratch, translate_petsc_errors():
            pc = scratch.register(PETSc.PC().create(A.comm))
            pc.setOperators(A)
            config.attach(pc, self._problem.operator)
            x, y = map(scratch.register, A.createVecs())

            def compute_column(row: int) -> Array:
                x.array_w[:] = owned_rows == row
                pc.apply(x, y)
                return y.array_r.copy()

            return self._gather_all(np.transpose([compute_column(row) for row in self._rows]))[
                self._rows
            ]


def compute_relative_error(actual: Array, expected: Array) -> float:
    """Return ``max |actual - expected| / max |expected|``."""
    return float(np.abs(actual - expected).max() / np.abs(expected).max())
