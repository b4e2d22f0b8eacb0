"""The patch smoother of Simon and Zulehner, for the system ``[[A, B^T], [B, 0]]``.

The patch of a node contains its adjoint, and the state and control at its neighbours. Local
problems use the diagonal ``A^ = diag(diag K, alpha diag M) / sigma`` and the scalars ``S^ = diag(B
D A^^-1 B^T) / tau``, where ``D`` is the number of patches that contain each node.

Source: Simon and Zulehner, "On Schwarz-type smoothers for saddle point problems with applications
to PDE-constrained optimization problems".
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import Role
from dd_ocp._linalg.eigenvalues import compute_max_ritz_value
from dd_ocp._linalg.sparse import Matrix, create_random_vector
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._system.operator import Operator

_LANCZOS_STEPS = 20  # the damping needs the largest eigenvalue only to about a per cent


class PatchProblems:
    """The patch problems of one level.

    Args:
        operator: The level's operator.
        stiffness_scale: The factor that converts the state operator to the paper's ``K`` in ``A^``,
            or ``None`` for the unmodified ``A^ = diag(A) / sigma``.
        sigma: The primal damping; by default the largest value with ``A^ >= A``.
        tau: The dual damping; by default the largest value with ``S^ >= B A^^-1 B^T``.
        relaxation: A factor on the default of ``tau``.
    """

    def __init__(
        self,
        operator: Operator,
        stiffness_scale: float | None,
        sigma: float | None,
        tau: float | None,
        relaxation: float,
    ) -> None:
        system, comm = operator.system, operator.system.comm
        (y,), (p,) = system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT)
        self.matrix = matrix = system.assemble_matrix().to_scalar_entries()
        self.pattern = pattern = matrix.pattern
        free = ~system.join_fields([field.fixed for field in system.fields])
        self.is_dual = free & system.join_fields(
            [np.full(f.dofs.size, i == p) for i, f in enumerate(system.fields)]
        )
        is_primal, K = free & ~self.is_dual, system.blocks[p, y]
        diagonal = matrix.get_diagonal()
        if stiffness_scale is not None:
            diagonal[system.get_field_slice(y)] = stiffness_scale * np.abs(K.get_diagonal())
        inverse = is_primal / np.where(is_primal, diagonal, 1)
        sigma = sigma or 1 / _estimate_max_eigenvalue(comm, matrix.mult, inverse)
        self.primal_inverse = sigma * inverse

        self.multiplicity = np.repeat(
            np.maximum(np.diff(K.matrix.pattern.indptr), 1), len(system.fields)
        ).astype(float)
        schur = Matrix(pattern, matrix.data**2).mult(self.multiplicity * self.primal_inverse)
        inverse = self.is_dual / np.where(self.is_dual, schur, 1)
        tau = tau or relaxation / _estimate_max_eigenvalue(
            comm, lambda x: matrix.mult(self.primal_inverse * matrix.mult(x)), inverse
        )
        self.dual_inverse = tau * inverse


def _estimate_max_eigenvalue(
    comm: MPI.Comm, multiply: Callable[[Array], Array], inverse: Array
) -> float:
    """Estimate the largest eigenvalue of ``diag(inverse) A`` by Lanczos; 1 if it is zero.

    ``multiply`` applies the symmetric operator ``A``.
    """
    sqrt_inverse = np.sqrt(inverse)
    start = create_random_vector(comm, len(sqrt_inverse)) * (sqrt_inverse > 0)
    return (
        compute_max_ritz_value(
            comm, lambda x: sqrt_inverse * multiply(sqrt_inverse * x), start, _LANCZOS_STEPS
        )
        or 1.0
    )


class AdditivePatchSmoother(PreconditionerOperator):
    """The additive patch smoother, which equals a symmetric inexact Uzawa step.

    For the residuals ``r_x`` of state and control and ``r_p`` of the adjoint::

        p = S^^-1 (B A^^-1 r_x - r_p)
        x = A^^-1 (r_x - B^T p)
    """

    summary = "additive patch smoother"

    def __init__(self, patches: PatchProblems) -> None:
        super().__init__()
        matrix, pattern = patches.matrix, patches.pattern
        primal, dual = (
            pattern.halo.append_ghosts(d)[pattern.indices]
            for d in (patches.primal_inverse, patches.dual_inverse)
        )
        rows, diagonal_entries = pattern.get_entry_rows(), pattern.diagonal_indices
        # The elimination maps (r_x, r_p) to (r_x, B A^^-1 r_x - r_p); the update maps that to (x,
        # p).
        elimination_data = matrix.data * primal * patches.is_dual[rows]
        elimination_data[diagonal_entries] = np.where(patches.is_dual, -1, 1)
        update_data = -matrix.data * dual * patches.primal_inverse[rows]
        update_data[diagonal_entries] = patches.primal_inverse + patches.dual_inverse
        self._elimination_matrix, self._update_matrix = (
            self.register(Matrix(pattern, data).to_scalar_entries().to_petsc())
            for data in (elimination_data, update_data)
        )
        self._work = self.register(self._elimination_matrix.createVecLeft())

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._elimination_matrix.mult(x, self._work)
        self._update_matrix.mult(self._work, y)


class MultiplicativePatchSmoother(PreconditionerOperator):
    """The multiplicative patch smoother: sequential within a rank, and additive across ranks.

    Args:
        patches: The patch problems.
        forward: Whether to visit the nodes in increasing order, or in reverse.
    """

    summary = "multiplicative patch smoother"

    def __init__(self, patches: PatchProblems, forward: bool) -> None:
        super().__init__()
        self._halo = patches.pattern.halo
        rows = patches.matrix.append_ghost_rows(patches.pattern.ghosts)
        self._rows = rows.pattern.indptr, rows.pattern.indices, rows.data
        self._diagonals = (
            *map(self._halo.append_ghosts, (patches.primal_inverse, patches.multiplicity)),
            patches.dual_inverse,
        )
        self._order = np.flatnonzero(patches.is_dual)[:: 1 if forward else -1].copy()
        self._r, self._correction = np.zeros((2, rows.pattern.shape[1] + len(rows.pattern.ghosts)))

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        source, target, ghost_count = x.array_r, y.array_w, self._halo.size
        owned_count = len(source)
        self._r[:owned_count], self._r[owned_count + ghost_count :], self._correction[:] = (
            source,
            0,
            0,
        )
        self._halo.scatter_forward(source, self._r[owned_count:])
        _sweep_patches(*self._rows, *self._diagonals, self._order, self._r, self._correction)
        target[:] = self._correction[:owned_count]
        self._halo.scatter_reverse(self._correction[owned_count:], target)


@kernel
def _sweep_patches(
    indptr: Array,
    indices: Array,
    data: Array,
    primal: Array,
    multiplicity: Array,
    dual: Array,
    order: Array,
    r: Array,
    correction: Array,
) -> None:
    """Solve the patches in ``order``, updating ``correction`` and the residual ``r``.

    The matrix is symmetric, so row ``j`` is also the column that updates the residual.

    Args:
        primal: The inverse diagonal at the primal unknowns, with ghosts.
        multiplicity: The number of patches that contain each unknown, with ghosts.
        dual: The inverse Schur complement of each patch.
        order: The dual unknown of each patch, in the order of the sweep.
    """
    patch_update = np.empty(len(correction))
    for i in order:
        dual_update = -r[i]
        for k in range(indptr[i], indptr[i + 1]):
            dual_update += data[k] * primal[indices[k]] * r[indices[k]]
        dual_update *= dual[i]
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            patch_update[j] = (
                dual_update
                if j == i
                else primal[j] * (r[j] / multiplicity[j] - data[k] * dual_update)
            )
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            increment = patch_update[j]
            correction[j] += increment
            for entry in range(np.uint32(indptr[j]), np.uint32(indptr[j + 1])):
                r[np.uint32(indices[entry])] -= data[entry] * increment
