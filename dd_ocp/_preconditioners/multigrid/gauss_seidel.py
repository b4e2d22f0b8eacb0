"""Collective Gauss-Seidel for a symmetric 2x2 system, in compiled kernels.

It applies the same operator as PETSc's SOR, with a fraction of the memory traffic:

* Only the lower triangle is stored, and each sweep reads it once. The forward sweep starts from
  zero, so its residual is ``-L^T x``, which is computed in the same pass.
* Entries have single precision and vectors double, so the cycle stays linear and symmetric.
"""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.parallel import Array
from dd_ocp._preconditioners.multigrid.interface_shift import compute_interface_shift
from dd_ocp._preconditioners.multigrid.nodal_sweeps import NodalSweeps
from dd_ocp._preconditioners.multigrid.penalty import ActiveSetBoundarySmoother, split_penalty
from dd_ocp._preconditioners.multigrid.scalar_sweeps import ScalarSweeps
from dd_ocp._preconditioners.multigrid.smoother import Smoother, split_into_chunks
from dd_ocp._system.near_null_space import get_near_null_space
from dd_ocp._system.operator import Operator

# Further sweeps on each side, on the mesh of a body with stiff inclusions. They cost little beside
# its large coarse levels, and damp the bending of thin inclusions.
_EXTRA_STIFF_BODY_SWEEPS = 2


class GaussSeidelSmoother(Smoother):
    """A forward sweep over each rank's nodes to pre-smooth, and a backward one to post-smooth.

    The matrix is ``A = L + D + L^T + G``, with a block for state and adjoint at each node. ``G``
    couples nodes of different ranks. The steps are::

        x  = (D / omega + L)^-1 b                and so b - A x = -(L^T + G + D - D / omega) x
        x += (D / omega + L^T)^-1 (b - A x)

    At the interface of a local control, ``D`` in both inverses includes the shift ``S`` of
    :func:`compute_interface_shift`. With a state penalty, extra sweeps near the active set's
    boundary come between the two.

    Args:
        level: A level whose system has ``is_compilable``.
        over_relax: Whether ``omega`` may exceed 1, which pays in 3D.
        has_stiff_bodies: Whether an elastic body has stiff inclusions. The steps are then repeated
            on its mesh. Entries have double precision, since rounding them to single precision
            would change the energy as much as a material that is 1e7 times softer.
    """

    def __init__(self, level: Operator, over_relax: bool, has_stiff_bodies: bool = False) -> None:
        super().__init__()
        system = level.system
        unpenalized, penalty_diagonal = split_penalty(system)
        M, _, K, _ = unpenalized.get_2x2_blocks()
        # A power of two brings the entries to the middle of single precision's range.
        scale = 2.0 ** round(np.log2((M.entrywise_l1_norm + K.entrywise_l1_norm) / system.size))
        shift = compute_interface_shift(unpenalized)
        self._shifted_dofs = np.empty(0, int) if shift is None else np.flatnonzero(shift)
        self._shift = np.empty(0) if shift is None else shift[self._shifted_dofs]
        self._sweeps: NodalSweeps | ScalarSweeps
        if get_near_null_space(system):
            dtype = np.float64 if has_stiff_bodies else np.float32
            self._sweeps = NodalSweeps(system, scale, shift, dtype)
        else:
            terms = [term for term in (penalty_diagonal, shift) if term is not None]
            diagonal = np.sum(terms, axis=0) if terms else None
            self._sweeps = ScalarSweeps(unpenalized, diagonal, scale, over_relax)
        self._boundary_smoother = (
            None if penalty_diagonal is None else ActiveSetBoundarySmoother(system)
        )
        is_on_mesh = system.fields[0].dofs.space is not None
        self._extra_sweep_count = _EXTRA_STIFF_BODY_SWEEPS * (has_stiff_bodies and is_on_mesh)
        self._r = np.empty((system.fields[0].dofs.size, 2))

    def presmooth(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        rhs, solution = b.array_r.reshape(-1, 2), x.array_w.reshape(-1, 2)
        self._sweeps.sweep_forward(rhs, solution, self._r)
        self._compensate_shift(solution)
        if self._boundary_smoother:
            self._boundary_smoother.relax_boundary(rhs, solution, forward=True)
        self._sweeps.subtract_off_rank(solution, self._r)
        if self._boundary_smoother:
            self._boundary_smoother.update_residual(rhs, solution, self._r)
        for _ in range(self._extra_sweep_count):
            residual, correction = self._r.copy(), np.empty_like(solution)
            residual.flags.writeable = False  # as PETSc's is, so that one compilation serves both
            self._sweeps.sweep_forward(residual, correction, self._r)
            self._compensate_shift(correction)
            self._sweeps.subtract_off_rank(correction, self._r)
            solution += correction

    def iter_residual(self, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[Array]:
        for nodes in split_into_chunks(*self._r.shape):
            yield self._r[nodes].ravel()
            self._r[nodes] = 0  # for the backward sweep, while the chunk is in the CPU cache

    def postsmooth(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        rhs, solution = b.array_r.reshape(-1, 2), x.array.reshape(-1, 2)
        for _ in range(self._extra_sweep_count):
            self._sweep_backward(rhs, solution)
            self._r.fill(0)
        if self._boundary_smoother:
            self._boundary_smoother.relax_boundary(rhs, solution, forward=False)
        self._sweep_backward(rhs, solution)

    def _sweep_backward(self, b: Array, x: Array) -> None:
        self._sweeps.subtract_off_rank(x, self._r)
        self._compensate_shift(x)
        self._sweeps.sweep_backward(b, x, self._r)

    def _compensate_shift(self, x: Array) -> None:
        """Add ``S x`` to the residual, since the sweeps are those of ``A + S``."""
        self._r[self._shifted_dofs, 0] += self._shift * x[self._shifted_dofs, 0]
