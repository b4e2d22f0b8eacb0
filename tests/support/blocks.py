"""Block systems assembled with plain DOLFINx, and dense views of them for checking formulas."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from dd_ocp._app.reproduce.harness import PaperSystem, create_homogeneous_bcs
from dd_ocp._base.petsc import set_temporary_options
from support import allgather_array, gather_dense_matrix


class DenseBlockProblem:
    """Poisson control on the unit square or cube, as a 2x2 or a 3x3 matrix.

    ``A`` is the dense matrix. ``points``, ``field`` and ``free`` describe its rows. ``diffusion``
    is a function of the cells' midpoints. ``skew`` adds advection to the state equation alone, so
    that the matrix is not symmetric.
    """

    def __init__(
        self, comm, cells, alpha=1e-2, fields=2, dirichlet=True, dim=2, diffusion=None, skew=0
    ):
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        self.comm, self.mesh, self.alpha = comm, create(comm, *[cells] * dim), alpha
        V = fem.functionspace(self.mesh, ("Lagrange", 1))
        spaces = [V.clone() for _ in range(fields)]
        trial, test = map(list, (map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces)))

        def M(i, j, factor):
            return fem.Constant(self.mesh, float(factor)) * trial[j] * test[i] * ufl.dx

        k = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        k.interpolate(diffusion or (lambda x: 1 + 0 * x[0]))

        def K(i, j):
            form = k * ufl.inner(ufl.grad(trial[j]), ufl.grad(test[i])) * ufl.dx
            if skew and i > j:
                form += skew * trial[j].dx(0) * test[i] * ufl.dx
            return form + M(i, j, not dirichlet)

        if fields == 2:
            a = [[M(0, 0, 1), K(0, 1)], [K(1, 0), M(1, 1, -1 / alpha)]]
        else:
            a = [
                [M(0, 0, 1), None, K(0, 2)],
                [None, M(1, 1, alpha), M(1, 2, -1)],
                [K(2, 0), M(2, 1, -1), M(2, 2, 0)],
            ]
        x = ufl.SpatialCoordinate(self.mesh)
        bcs = create_homogeneous_bcs(spaces[0], spaces[-1]) if dirichlet else []
        self.system = PaperSystem(a, [x[0] * v * ufl.dx for v in test], bcs)
        self.A = gather_dense_matrix(self.system.A)
        points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim]
        self.points = allgather_array(comm, np.tile(points, (fields, 1)))
        self.field = allgather_array(comm, np.repeat(np.arange(fields), len(points)))
        on_boundary = (np.abs(self.points - 0.5) > 0.5 - 1e-9).any(axis=1)
        self.free = ~(on_boundary & dirichlet & np.isin(self.field, [0, fields - 1]))

    def get_block(self, i, j):
        return self.A[np.ix_(self.get_free_rows(i), self.get_free_rows(j))]

    def get_free_rows(self, i):
        return np.flatnonzero((self.field == i) & self.free)

    def apply_preconditioner(self, config, vectors, options=None, transpose=False):
        """Return the preconditioner ``config`` applied to each column of ``vectors``.

        Args:
            options: PETSc options, without their prefix.
            transpose: Whether to call ``applyTranspose``.
        """
        pc = PETSc.PC().create(self.comm)
        pc.setOptionsPrefix("test_")
        pc.setOperators(self.system.A)
        config.attach(pc, self.system.operator)
        x, y = self.system.A.createVecs()
        results = []
        with set_temporary_options("test_", options or {}):
            pc.setUp()
            for vector in vectors.T:
                x.array[:] = vector[slice(*x.getOwnershipRange())]
                if transpose:
                    pc.applyTranspose(x, y)
                else:
                    pc.apply(x, y)
                results.append(allgather_array(self.comm, y.array_r))
        for petsc_object in (pc, x, y):
            petsc_object.destroy()
        return np.transpose(results)

    def assert_applies(
        self, config, expected_matrix, options=None, tolerance=1e-9, transpose=False
    ):
        """Assert that the preconditioner equals ``expected_matrix`` on the free dofs."""
        vectors = np.random.default_rng(0).normal(size=(len(self.A), 2)) * self.free[:, None]
        actual = self.apply_preconditioner(config, vectors, options, transpose)
        expected = expected_matrix @ vectors
        for i in range(self.field.max() + 1):
            rows = self.get_free_rows(i)
            assert np.abs(actual - expected)[rows].max() < tolerance * np.abs(expected[rows]).max()

    def create_prolongation(self, cells):
        """Return all fields' P1 prolongation from a coarser square with the same diagonals."""
        nodes = np.array([(i, j) for i in range(cells + 1) for j in range(cells + 1)])
        dx, dy = (self.points[:, None, k] * cells - nodes[:, k] for k in range(2))
        basis_values = np.maximum(1 - np.maximum.reduce([abs(dx), abs(dy), abs(dx - dy)]), 0)
        P = np.hstack(
            [basis_values * (self.field == i)[:, None] for i in range(self.field.max() + 1)]
        )
        return P[:, np.abs(P[~self.free]).sum(axis=0) < 1e-9]


def compute_restricted_inverse(A, rows):
    """Return ``R^T (R A R^T)^-1 R``, where ``R`` is the restriction to ``rows``."""
    result, where = np.zeros_like(A), np.ix_(rows, rows)
    result[where] = np.linalg.inv(A[where])
    return result
