"""The block Thomas algorithm for subdomains that span all time steps.

With its unknowns ordered by step, such a matrix is block tridiagonal, with ``A_n`` on the diagonal
and ``L_n`` below it. Block elimination has the pivots ``S_n = A_n - L_n S_(n-1)^-1 L_n^T``, which
is the Riccati recurrence of optimal control. They are dense in space only.

The recurrence converges within a few steps on a small subdomain, where diffusion also dominates
most coefficients that change in time. So one pair ``(S_n^-1, L_n)`` serves the following steps
until an estimate of the error exceeds a tolerance. The result is the exact factorisation of a
nearby problem, and its memory depends on how much the problem changes, not on the number of steps.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.errors import SingularPreconditionerError
from dd_ocp._base.parallel import Array, propagate_exceptions
from dd_ocp._preconditioners.spatial_system import get_spatial_system
from dd_ocp._preconditioners.subdomains import time_sweeps
from dd_ocp._preconditioners.subdomains.batched_solver import (
    BatchedSolver,
    has_petsc_solver_options,
)
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._preconditioners.subdomains.restriction import Restriction
from dd_ocp._system.step_submatrices import StepEntries, StepSubmatrices, is_block_tridiagonal
from dd_ocp._system.submatrices import iter_batches
from dd_ocp._system.system import BlockSystem

_BATCH_NODE_COUNT = 500  # spatial nodes whose entries, or whose values, are gathered at a time


class PivotAccuracy(NamedTuple):
    """How accurately the subdomain problems are solved.

    Attributes:
        tolerance: The estimated error of a solution up to which a pivot serves further steps.
        dtype: The type in which the inverses are stored. They are applied in double precision.
        max_size: The number of unknowns at a step above which sparse factors are cheaper.
    """

    tolerance: float
    dtype: type[np.floating]
    max_size: int


EXACT = PivotAccuracy(1e-11, np.float64, 400)  # for the user's subdomains
# For the default subdomains. At this tolerance they take few more iterations than exact solves.
APPROXIMATE = PivotAccuracy(0.1, np.float32, 2500)
# For a whole coarse problem, which may be nearly singular.
COARSEST = PivotAccuracy(0.01, np.float64, 2500)


def extend_over_steps(
    spatial_sets: SubdomainIndexSets, system: BlockSystem, accuracy: PivotAccuracy, prefix: str
) -> SubdomainIndexSets:
    """Return subdomains of the spatial system as subdomains of ``system``. Collective.

    They have ``spans_steps`` if :class:`BlockTridiagonalSolver` suits them at ``accuracy``, and
    ``prefix`` has no option for PETSc's solvers. Otherwise they list each node of each step.
    """
    spatial_system = get_spatial_system(system)
    if (
        spatial_system.node_size == system.node_size
        and spatial_sets.compute_max_node_count(system.comm) * system.node_size <= accuracy.max_size
        and not has_petsc_solver_options(prefix)
        and is_block_tridiagonal(system)
    ):
        return replace(spatial_sets.drop_fixed_nodes(spatial_system), spans_steps=True)
    return spatial_sets.unroll_steps(spatial_system, system)


class _Pivot(NamedTuple):
    """``S^-1 = diag(scales) inverse diag(scales)``, and the COO entries of ``L``."""

    inverse: Array
    scales: Array
    rows: Array
    columns: Array
    values: Array


class BlockTridiagonalSolver(BatchedSolver):
    """Solves a transient system's subdomains by a forward and a backward sweep over the steps.

    Construction is collective. The solution is zero at the fixed unknowns.

    Args:
        system: A system that satisfies ``is_block_tridiagonal``.
        index_sets: The subdomains, as sets of spatial nodes. A stacked node has all their steps.
        accuracy: The accuracy of the factorisation.
        matrix_name: The name of a subdomain's matrix in error messages.

    Raises:
        SingularPreconditionerError: If a pivot is singular.
    """

    backend = "marching"

    def __init__(
        self,
        system: BlockSystem,
        index_sets: SubdomainIndexSets,
        accuracy: PivotAccuracy,
        matrix_name: str = "a subdomain problem",
    ) -> None:
        super().__init__()
        self._accuracy, self._node_size = accuracy, system.node_size
        self._line_size = system.node_size * system.fields[0].dofs.stage_count
        submatrices = StepSubmatrices(system, index_sets.nodes)
        max_size = system.node_size * np.diff(index_sets.offsets).max(initial=0)
        # The even and the odd steps have different means. That excites the smoothest mode as a
        # constant, and with the alternating sign that Crank-Nicolson does not damp.
        self._probes = np.random.default_rng(0).uniform((0.5, -0.5), (1.5, 0.5), (max_size, 2))
        self._batches: list[tuple[slice, time_sweeps.Factors]] = []
        with propagate_exceptions(system.comm):
            try:
                for offsets in iter_batches(index_sets.offsets, _BATCH_NODE_COUNT):
                    factors = self._factorize_batch(submatrices, offsets)
                    self._batches.append((slice(offsets[0], offsets[-1]), factors))
            except np.linalg.LinAlgError:
                raise SingularPreconditionerError.for_matrix(matrix_name) from None

    @property
    def pivot_count(self) -> int:
        """The number of pivots that this rank stores."""
        return sum(len(factors.inverse_offsets) - 1 for _, factors in self._batches)

    def _factorize_batch(self, submatrices: StepSubmatrices, offsets: Array) -> time_sweeps.Factors:
        entries = submatrices.extract_entries(offsets)
        is_fixed = submatrices.extract_fixed_mask(offsets)
        unknown_offsets = self._node_size * (offsets - offsets[0]).astype(np.int64)
        pivots, step_counts = [], []
        for s in range(len(offsets) - 1):
            subdomain_mask = is_fixed[unknown_offsets[s] : unknown_offsets[s + 1]]
            for pivot, step_count in self._iter_pivots(entries, s, subdomain_mask):
                pivots.append(pivot)
                step_counts.append(step_count)
        inverses, scales, rows, columns, values = zip(*pivots, strict=True)
        return time_sweeps.Factors(
            unknown_offsets,
            np.repeat(np.arange(len(pivots), dtype=np.int32), step_counts),
            *(compute_offsets(np.array([*map(len, a)])) for a in (inverses, scales, rows)),
            *map(np.concatenate, (inverses, scales, rows, columns, values)),
        )

    def _iter_pivots(
        self, entries: StepEntries, subdomain: int, is_fixed: Array
    ) -> Iterator[tuple[_Pivot, int]]:
        """Yield the pivots of one subdomain of ``entries``, each with the number of its steps.

        Args:
            is_fixed: The mask of the subdomain's fixed unknowns, with a column for each step.
        """
        (size, step_count), step, arrays = is_fixed.shape, 0, tuple(entries)
        inverse, scales = np.empty((0, 0)), np.empty(0)
        while step < step_count:
            S, L = np.zeros((2, size, size))
            time_sweeps.assemble_step(arrays, subdomain, step, S, L)
            lower = time_sweeps.list_entries(L)
            update = time_sweeps.compute_congruence(*lower, inverse, scales) if step else 0.0
            S -= update
            scales = time_sweeps.equilibrate_pivot(S, is_fixed, step)
            inverse = _invert_symmetric(S)
            end = time_sweeps.find_reuse_limit(
                arrays,
                (subdomain, step, self._accuracy.tolerance),
                (inverse, scales, *lower),
                time_sweeps.compute_congruence(*lower, inverse, scales) - update,
                is_fixed,
                self._probes,
            )
            stored = inverse.ravel().astype(self._accuracy.dtype, copy=False)
            yield _Pivot(stored, scales, *lower), end - step
            step = end

    def solve(self, x: Array, transpose: bool = False) -> None:
        for nodes, factors in self._batches:
            self._solve_batch(factors, x[self._line_size * nodes.start :])

    def _solve_batch(self, factors: time_sweeps.Factors, x: Array) -> None:
        time_sweeps.solve_subdomains(tuple(factors), self._node_size, x)

    def add_solutions(
        self, restriction: Restriction, r: PETSc.Vec, x: PETSc.Vec, transpose: bool
    ) -> None:
        solvers = ((nodes, partial(self._solve_batch, f)) for nodes, f in self._batches)
        restriction.add_batch_solutions(solvers, r.array_r, x.array, transpose)

    def view(self, viewer: PETSc.Viewer) -> None:
        tolerance, dtype, _ = self._accuracy
        viewer.printfASCII(
            f"block elimination, step by step: rank 0 has {self.pivot_count} pivots in "
            f"{dtype.__name__}, reused up to an error of {tolerance:g}\n"
        )


def _invert_symmetric(matrix: Array) -> Array:
    """Return the inverse of ``matrix``, without the asymmetry of its rounding errors."""
    inverse = np.linalg.inv(matrix)
    if not np.isfinite(inverse.trace()):
        raise np.linalg.LinAlgError
    return np.multiply(inverse + inverse.T, 0.5, order="C")
