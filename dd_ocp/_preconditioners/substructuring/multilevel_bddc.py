"""Multilevel BDDC, for a coarse problem that is too large to factorise.

The subdomains become elements, their coarse matrices become element matrices, and groups of a few
dozen become the next level's subdomains. A few steps with BDDC on those replace the exact solve.

Source: Tu, "Three-level BDDC in three dimensions"; Mandel, Sousedik and Dohrmann, "Multispace and
multilevel BDDC".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._assembly.fields import Dofs
from dd_ocp._base.arrays import compute_offsets, find_run_starts, sort_unique
from dd_ocp._base.parallel import (
    Array,
    Halo,
    compute_global_max,
    compute_global_norm,
    compute_ownership_ranges,
    redistribute_rows,
)
from dd_ocp._base.petsc import get_options
from dd_ocp._linalg.sparse import Matrix, create_random_vector
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.coarsening.aggregation import compute_mis_aggregates
from dd_ocp._preconditioners.subdomains.index_sets import assign_owner_ranks
from dd_ocp._preconditioners.substructuring.coarse import (
    CoarseElementMatrices,
    CoarseSolver,
    factorize_coarse_problem,
)
from dd_ocp._preconditioners.substructuring.exact import create_exact_bddc
from dd_ocp._preconditioners.substructuring.globs import (
    Globs,
    orthonormalize_columns,
    partition_interface,
)
from dd_ocp._preconditioners.substructuring.substructures import Substructures, classify_shared_rows
from dd_ocp._system.system import BlockSystem

_MAX_DIRECT_COARSE_SIZE = 100_000  # coarse unknowns above which a further level is the default
# The graph distance from a group's centre to its boundary, for subdomains with few neighbours and
# with many, as in a graph partition in 3D. Groups then have 20 to 50 subdomains.
_GROUP_RADII, _MANY_NEIGHBOURS = (4, 2), 7
_CHEBYSHEV_STEPS = 3  # An odd polynomial has no zero beyond the estimated spectrum.
_POWER_STEPS, _SAFETY_FACTOR = 6, 1.1  # the power method underestimates slightly


@dataclass(frozen=True)
class MultilevelSolverFactory:
    """Creates the solver of a coarse problem: a factorisation, or steps with a further BDDC level.

    A coarse unknown is a moment, not a point value. The next level's constraints are moments
    against linear functions, so each unknown stores its *monomial moments*: its functional applied
    to ``1`` and to ``x - point``, in each vector component.

    Attributes:
        max_levels: The maximum number of levels from this one down, or None to decide by size.
        has_linear_moments: Whether the moments of degree 1 are constraints, besides the means.
        monomial_moments: The monomial moments of this level's local unknowns, or None if the
            unknowns are point values.
    """

    max_levels: int | None
    has_linear_moments: bool
    monomial_moments: Array | None = None

    def __call__(
        self, system: BlockSystem, elements: CoarseElementMatrices, prefix: str
    ) -> CoarseSolver:
        """Return the solver for the sum of ``elements``. Collective.

        That is PETSc's if the problem is small, no level is left, or ``prefix`` has PETSc options.
        """
        needs_next_level = (
            self.max_levels > 2
            if self.max_levels
            else elements.ownership_ranges[-1] > _MAX_DIRECT_COARSE_SIZE
        )
        options = get_options(prefix)
        if not needs_next_level or not all(key.startswith("bddc_") for key in options):
            return factorize_coarse_problem(system, elements, prefix)
        comm = system.comm
        fields, dofs, points, monomial_moments = self._describe_coarse_unknowns(comm, elements)
        subdomains, redistribute = _create_next_level_subdomains(
            comm, elements, _aggregate_subdomains(comm, elements), fields, dofs, points
        )
        monomial_moments = redistribute(monomial_moments)
        globs = _add_moment_constraints(
            partition_interface(subdomains), subdomains, monomial_moments, self.has_linear_moments
        )
        next_factory = replace(
            self,
            max_levels=self.max_levels and self.max_levels - 1,
            monomial_moments=monomial_moments,
        )
        matrix = elements.assemble_matrix(comm)
        level = create_exact_bddc(system, subdomains, globs, prefix + "bddc_", next_factory)
        assert level.coarse
        return CoarseSolver(_ChebyshevCoarseSolver(level, matrix), level.coarse.level_count + 1)

    def _describe_coarse_unknowns(
        self, comm: MPI.Comm, elements: CoarseElementMatrices
    ) -> tuple[Array, Array, Array, Array]:
        """Return the field, dof index, point and monomial moments of each coarse unknown."""
        subdomains, globs = elements.subdomains, elements.globs
        sizes, counts = np.diff(globs.starts), globs.constraint_counts
        C = globs.assemble_constraint_matrix(np.arange(len(globs.members)), len(globs.members))
        squares = C.power(2)  # whose rows sum to 1
        fields = np.rint(squares @ subdomains.fields[globs.members].astype(float)).astype(np.int16)
        points = subdomains.points[globs.members]
        centres = _sum_segments(points, globs.starts) / sizes[:, None]
        if self.monomial_moments is None:
            components = subdomains.components[globs.members]
            monomial_moments = np.zeros(
                (len(points), int(compute_global_max(comm, components)) + 1, 4)
            )
            monomial_moments[np.arange(len(points)), components, 0] = 1
        else:
            monomial_moments = self.monomial_moments[globs.members]
        monomial_moments = _shift_moment_origin(
            monomial_moments, points - np.repeat(centres, sizes, axis=0)
        )
        shape = monomial_moments.shape[1:]
        monomial_moments = (C @ monomial_moments.reshape(len(points), np.prod(shape))).reshape(
            -1, *shape
        )

        # A glob's k-th constraint on the state is eliminated with its k-th on the adjoint.
        glob_offsets = elements.primal[np.repeat(compute_offsets(counts)[:-1], counts)]
        keys = np.repeat(np.arange(len(counts)), counts) * 128 + fields
        order, local_indices = np.argsort(keys, kind="stable"), np.empty_like(glob_offsets)
        local_indices[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
        return (
            fields,
            glob_offsets + local_indices,
            np.repeat(centres, counts, axis=0),
            monomial_moments,
        )


class _ChebyshevCoarseSolver(PreconditionerOperator):
    """A few Chebyshev steps for the matrix ``A``, preconditioned by the next BDDC level ``B``.

    The eigenvalues of ``B A`` lie between 1 and a small number, which the power method estimates.
    With ``B`` alone, Poisson control takes 10 iterations where an exact coarse solve takes 3.
    """

    def __init__(self, level: PreconditionerOperator, matrix: Matrix) -> None:
        super().__init__()
        self._level, self._matrix, self.variable = self.register(level), matrix, level.variable
        sizes = matrix.pattern.shape[0], PETSc.DETERMINE
        self._r = self.register(PETSc.Vec().createMPI(sizes, comm=matrix.comm))
        self._correction = self.register(self._r.duplicate())
        x, spectral_radius = create_random_vector(matrix.comm, sizes[0]), 0.0
        for _ in range(_POWER_STEPS):
            self._r.array_w[:] = matrix.mult(x)
            level.apply(self._r, self._correction)
            x = self._correction.array_r - x
            spectral_radius = compute_global_norm(matrix.comm, x)
            x /= spectral_radius or 1.0
        angles = np.pi * (np.arange(_CHEBYSHEV_STEPS) + 0.5) / _CHEBYSHEV_STEPS
        self._roots = 1 + _SAFETY_FACTOR * spectral_radius * (1 + np.cos(angles)) / 2

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run_chebyshev_steps(self._level.apply, self._matrix.mult, x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run_chebyshev_steps(self._level.apply_transpose, self._matrix.mult_transpose, x, y)

    def _run_chebyshev_steps(
        self, B: Callable[..., None], A: Callable[[Array], Array], x: PETSc.Vec, y: PETSc.Vec
    ) -> None:
        """Set ``y`` to the Chebyshev approximation of ``A^-1 x``, from a zero initial guess.

        Args:
            B: The preconditioner, called as ``B(residual, correction)``.
            A: Returns the operator times an array.
        """
        y.zeroEntries()
        for step, root in enumerate(self._roots):
            self._r.array_w[:] = x.array_r - A(y.array_r) if step else x.array_r
            B(self._r, self._correction)
            y.axpy(1 / root, self._correction)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"{_CHEBYSHEV_STEPS} Chebyshev steps, each with BDDC on groups of subdomains:\n"
        )
        self._level.view(viewer)


def _sum_segments(values: Array, starts: Array) -> Array:
    return np.add.reduceat(values, starts[:-1]) if len(values) else values


def _shift_moment_origin(monomial_moments: Array, shifts: Array) -> Array:
    """Return ``monomial_moments`` about a new origin, for ``shifts = old origin - new origin``."""
    shifted = monomial_moments.copy()
    shifted[:, :, 1:] += monomial_moments[:, :, :1] * shifts[:, None, :]
    return shifted


def _aggregate_subdomains(comm: MPI.Comm, elements: CoarseElementMatrices) -> Array:
    """Return the group of each subdomain. Groups are face-connected, so that none has a hinge."""
    subdomains, first_members = elements.subdomains, elements.globs.first_members
    faces = np.flatnonzero(subdomains.multiplicity[first_members] == 2)
    ownership_ranges = compute_ownership_ranges(comm, subdomains.count)
    local_subdomains = subdomains.subdomain_indices[first_members[faces]]
    halo = Halo(comm, subdomains.row_starts, subdomains.rows[first_members[faces]])
    index_sums = np.zeros(np.diff(subdomains.row_starts)[comm.rank], dtype=np.int64)
    halo.scatter_reverse(local_subdomains + ownership_ranges[comm.rank], index_sums)
    neighbors = halo.scatter_forward(index_sums) - local_subdomains - ownership_ranges[comm.rank]
    graph = Matrix.from_entries(
        comm,
        subdomains.count,
        ownership_ranges,
        local_subdomains,
        neighbors,
        np.ones(len(local_subdomains)),
    ).pattern
    has_many_neighbours = comm.allreduce(len(graph.indices)) > _MANY_NEIGHBOURS * int(
        ownership_ranges[-1]
    )
    radius = _GROUP_RADII[1] if has_many_neighbours else _GROUP_RADII[0]
    centres = (
        _sum_segments(subdomains.points, subdomains.starts) / np.diff(subdomains.starts)[:, None]
    )
    nodes = Dofs(comm, centres, np.zeros(subdomains.count, np.int8))
    return compute_mis_aggregates(graph, nodes, np.ones(subdomains.count, dtype=bool), radius)[0]


def _create_next_level_subdomains(
    comm: MPI.Comm,
    elements: CoarseElementMatrices,
    groups: Array,
    fields: Array,
    dofs: Array,
    points: Array,
) -> tuple[Substructures, Callable[[Array], Array]]:
    """Assemble ``groups`` into subdomains, each on the rank that has most of its elements.

    Args:
        comm: The communicator.
        elements: The coarse element matrices.
        groups: The group of each element.
        fields: The field index of each of the elements' unknowns.
        dofs: Its dof index within that field.
        points: Its coordinates.

    Returns:
        The subdomains, and a collective function that maps values at the elements' unknowns to the
        subdomains' unknowns.
    """
    coarse_size = int(elements.ownership_ranges[-1])
    owner_ranks = assign_owner_ranks(comm, groups)
    sizes = np.diff(elements.globs.constraint_offsets)
    # A key identifies an unknown within a group.
    keys = np.repeat(groups, sizes) * coarse_size + elements.primal
    destination_ranks = np.repeat(owner_ranks, sizes)
    received_keys, received_fields = redistribute_rows(comm, destination_ranks, keys, fields)
    unique_keys, source_indices = np.unique(received_keys, return_index=True)
    group, rows = np.divmod(unique_keys, coarse_size)
    multiplicity, glob = classify_shared_rows(comm, elements.ownership_ranges, rows, group)
    order = np.lexsort((received_fields[source_indices], multiplicity > 1, group))
    source_indices, position = source_indices[order], np.argsort(order).astype(np.int32)

    def redistribute(values: Array) -> Array:
        return redistribute_rows(comm, destination_ranks, values)[0][source_indices]

    i, j, values = elements.get_coo_entries()
    i, j, values = redistribute_rows(comm, destination_ranks[i], keys[i], keys[j], values)
    indices = position[np.searchsorted(unique_keys, i)], position[np.searchsorted(unique_keys, j)]
    subdomains = Substructures(
        scipy.sparse.csr_array((values, indices), (len(unique_keys),) * 2),
        np.append(find_run_starts(group), len(unique_keys)),
        rows[order],
        received_fields[source_indices],
        redistribute(dofs),
        np.zeros(len(unique_keys), np.int8),
        redistribute(points),
        multiplicity[order],
        glob[order],
        elements.ownership_ranges,
    )
    return subdomains, redistribute


def _add_moment_constraints(
    globs: Globs, subdomains: Substructures, monomial_moments: Array, has_linear_moments: bool
) -> Globs:
    """Return ``globs`` with the constraints of ``monomial_moments`` in each field and component.

    Args:
        monomial_moments: Each unknown's moments; the last axis is for the monomials 1, x, y, z.
        has_linear_moments: Whether to constrain the moments of degree 1, besides the means.
    """
    moments = []
    glob_members = np.split(globs.members, globs.starts[1:-1]) if subdomains.interface.size else []
    for members in glob_members:
        points, fields = subdomains.points[members], subdomains.fields[members]
        columns = _shift_moment_origin(monomial_moments[members], points - points.mean(axis=0))[
            :, :, : 4 if has_linear_moments else 1
        ]
        # Scale by the glob's width, unless that is rounding error.
        scale, spread = np.abs(columns[:, :, 0]).max(), np.abs(columns[:, :, 1:]).max(initial=0)
        columns[:, :, 1:] *= scale / spread if spread > 1e-9 * scale * np.abs(points).max() else 0
        columns = columns.reshape(len(members), -1) / (scale or 1.0)
        field_masks = (fields == sort_unique(fields)[:, None])[:, None, :]
        rows = (orthonormalize_columns(columns * field_masks.mT) * field_masks).reshape(
            -1, len(members)
        )
        moments.append(rows[rows.any(axis=1)])
    return replace(globs, constraints=moments)
