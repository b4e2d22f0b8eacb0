"""The corners, edges and faces of an interface, and the moments that BDDC keeps continuous."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse
from mpi4py import MPI

from dd_ocp._base.arrays import (
    compute_offsets,
    concatenate_ranges,
    find_run_starts,
    hash_uint64,
    reduce_rows,
)
from dd_ocp._base.parallel import Array, Halo, compute_ownership_ranges
from dd_ocp._preconditioners.substructuring.substructures import Substructures

# The monomials are at most 1 in magnitude. A singular value below this means that they are linearly
# dependent on a glob's points, so that its moment would be redundant.
_RANK_TOLERANCE = 1e-4
# Quantisation steps per glob width: coarser than rounding, so that congruent globs compare equal.
_QUANTIZATION_STEPS = 2.0**33
_COORDINATE_RTOL = 1e-9  # points this close, relative to their coordinates, differ by rounding only


@dataclass(frozen=True)
class PrimalConstraints:
    """What BDDC keeps continuous, in each component of the state and the adjoint.

    Means suffice for diffusion, but under advection the higher moments save most of the iterations.

    Attributes:
        corners: Whether to keep the values at corners: the globs that consist of one point.
        edge_degree: The highest degree of the moments on edges: 0 for means, or None for no moment.
        face_degree: The same for faces, which exist in 3D only.
    """

    corners: bool = True
    edge_degree: int | None = 2
    face_degree: int | None = 2

    def get_degree(self, glob_dim: int) -> int | None:
        """Return the highest degree of the moments on globs of dimension ``glob_dim``, or None."""
        return (0 if self.corners else None, self.edge_degree, self.face_degree)[glob_dim]


@dataclass(frozen=True)
class Globs:
    """The globs of this rank's subdomains: sets of unknowns that the same subdomains share.

    A glob has one copy for each of its subdomains, with its unknowns in the same order.

    Attributes:
        members: The local interface unknowns, ordered by subdomain and then by glob.
        starts: The offset of each glob in ``members``.
        subdomain_offsets: The index of each subdomain's first glob.
        constraints: For each glob, orthonormal rows that define its primal unknowns. Congruent
            globs share one array.
    """

    members: Array
    starts: Array
    subdomain_offsets: Array
    constraints: list[Array]

    @property
    def first_members(self) -> Array:
        """The first local unknown of each glob, whose global row identifies the glob."""
        return self.members[self.starts[:-1]]

    @cached_property
    def constraint_counts(self) -> Array:
        """The number of each glob's primal unknowns."""
        return np.array([len(rows) for rows in self.constraints], dtype=np.int64)

    @cached_property
    def constraint_offsets(self) -> Array:
        """The offset of each subdomain's primal unknowns."""
        return compute_offsets(self.constraint_counts)[self.subdomain_offsets]

    def assemble_constraint_matrix(
        self, columns: Array, column_count: int
    ) -> scipy.sparse.csr_array:
        """Return all globs' constraints as rows, with ``members[k]`` in column ``columns[k]``."""
        widths = np.repeat(np.diff(self.starts), self.constraint_counts)
        indices = concatenate_ranges(np.repeat(self.starts[:-1], self.constraint_counts), widths)
        data = np.concatenate([np.empty(0), *(rows.ravel() for rows in self.constraints)])
        return scipy.sparse.csr_array(
            (data, columns[indices], compute_offsets(widths)), (len(widths), column_count)
        )

    def get_glob_slices(self, s: int) -> list[tuple[int, slice]]:
        """Return the globs of subdomain ``s``, each with its slice of the subdomain's interface."""
        start, stop = self.subdomain_offsets[s : s + 2]
        starts = (self.starts[start : stop + 1] - self.starts[start]).tolist()
        return list(
            zip(range(start, stop), map(slice, starts, starts[1:], strict=False), strict=True)
        )

    def compute_max_over_copies(
        self, comm: MPI.Comm, subdomains: Substructures, values: Array
    ) -> Array:
        """Return each glob's maximum of integer ``values >= 0`` over its copies. Collective."""
        halo, row_maxima = _reduce_max_at_first_rows(comm, subdomains, self, values)
        return halo.scatter_forward(row_maxima)


def partition_interface(subdomains: Substructures) -> Globs:
    """Partition the interface into globs, without moments."""
    interface, interface_offsets = subdomains.interface, subdomains.interface_starts
    subdomain = np.repeat(np.arange(subdomains.count), np.diff(interface_offsets))
    # Order globs by their first members, which gives the same order in congruent subdomains.
    keys = hash_uint64(subdomains.glob[interface]) + subdomain.astype(np.uint64)
    _, first_members, key_indices = np.unique(keys, return_index=True, return_inverse=True)
    first_members = first_members[key_indices]
    order = np.argsort(first_members, kind="stable")
    members = interface[order]
    starts = np.append(find_run_starts(first_members[order]), len(interface))
    return Globs(members, starts, np.searchsorted(starts, interface_offsets), [])


def find_globs(
    subdomains: Substructures,
    constrained: Array,
    dim: int,
    primal: PrimalConstraints,
    modes: Array | None = None,
) -> Globs:
    """Return the globs, with the moments ``sum_k q(x_k) v_k`` against polynomials ``q``.

    Each component of each field has separate moments. At a corner they reduce to the value.

    A near-null space adds the moments against its modes, where the polynomials do not span them. So
    no subdomain can rotate relative to its neighbour, even on a curved face.

    Args:
        subdomains: This rank's subdomains.
        constrained: A mask of the fields that get moments.
        dim: The mesh's dimension.
        primal: The polynomials' degree on each kind of glob.
        modes: A row for each unknown of the interface, with the value of each mode there.
    """
    globs, interface = partition_interface(subdomains), subdomains.interface
    members, starts = globs.members, globs.starts
    moments: list[Array] = [np.empty(0)] * (len(starts) - 1)
    shapes = np.diff(starts) * 4 + compute_glob_dimensions(subdomains, globs, dim)
    stride = int(subdomains.components.max(initial=0)) + 1
    for shape in np.unique(shapes):
        size, glob_dim = divmod(int(shape), 4)
        glob_indices = np.flatnonzero(shapes == shape)
        degree = primal.get_degree(glob_dim)
        if degree is None:
            no_moments = np.empty((0, size))
            for glob in glob_indices.tolist():
                moments[glob] = no_moments
            continue
        member_table = members[starts[glob_indices, None] + np.arange(size)]
        fields = subdomains.fields[member_table].astype(np.int64)
        component_keys = np.where(
            constrained[fields], fields * stride + subdomains.components[member_table], -1
        )
        points = (
            _normalize_points(subdomains.points[member_table])
            if degree
            else np.empty((*member_table.shape, 0))
        )
        mode_values = np.empty((*member_table.shape, 0))
        if modes is not None:
            mode_values = _remove_mode_means(
                modes[np.searchsorted(interface, member_table)], component_keys
            )
        index_by_key: dict[bytes, int] = {}
        keys = np.concatenate([points, mode_values, component_keys[:, :, None]], axis=2)
        representatives = [index_by_key.setdefault(key.tobytes(), n) for n, key in enumerate(keys)]
        unique_indices = list(index_by_key.values())
        basis = _evaluate_monomials(points[unique_indices], glob_dim, degree)
        component_keys = component_keys[unique_indices]
        component_rows = [
            orthonormalize_columns(basis * (component_keys == component_key)[:, :, None])
            for component_key in np.unique(component_keys[component_keys >= 0])
        ]
        rows = np.concatenate([np.empty((len(unique_indices), 0, size)), *component_rows], axis=1)
        if modes is not None:
            for field in np.flatnonzero(constrained):
                in_field = (component_keys // stride == field)[:, :, None]
                columns = mode_values[unique_indices] * in_field
                mode_rows = (
                    orthonormalize_columns(columns - rows.mT @ (rows @ columns)) * in_field.mT
                )
                rows = np.concatenate([rows, mode_rows], axis=1)
        moments_by_representative = {
            n: glob_rows[is_nonzero]
            for n, glob_rows, is_nonzero in zip(unique_indices, rows, rows.any(axis=2), strict=True)
        }
        for glob, representative in zip(glob_indices.tolist(), representatives, strict=True):
            moments[glob] = moments_by_representative[representative]
    return replace(globs, constraints=moments)


def compute_glob_dimensions(subdomains: Substructures, globs: Globs, dim: int) -> Array:
    """Return 0 for each corner, 1 for each edge and 2 for each face, in ``dim`` dimensions."""
    first_points = subdomains.points[globs.first_members]
    offsets = subdomains.points[globs.members] - np.repeat(first_points, np.diff(globs.starts), 0)
    widths = reduce_rows(np.maximum, np.abs(offsets).max(axis=1), globs.starts)
    dimensions = np.where(subdomains.multiplicity[globs.first_members] > 2, 1, dim - 1)
    dimensions[widths <= _COORDINATE_RTOL * np.abs(first_points).max(axis=1)] = 0
    return dimensions


def _normalize_points(points: Array) -> Array:
    """Return each set of ``points`` relative to its first, divided by its width and quantised."""
    shifted = points - points[:, :1]
    min_width = _COORDINATE_RTOL * np.abs(points[:, :1]).max(axis=2, keepdims=True) + 1e-300
    width = np.abs(shifted).max(axis=(1, 2), keepdims=True)
    return _quantize_values(shifted / np.where(width > min_width, width, np.inf))


def _quantize_values(values: Array) -> Array:
    """Round ``values`` so that nearly equal ones have equal bytes. Adding 0 removes ``-0.0``."""
    return np.rint(values * _QUANTIZATION_STEPS) / _QUANTIZATION_STEPS + 0.0


def _remove_mode_means(modes: Array, component_keys: Array) -> Array:
    """Return each glob's ``modes`` minus their component means, scaled to at most 1 and quantised.

    A rotation is then about the glob's centre, and is the same on all congruent globs.
    """
    min_norms = 1e-9 * np.abs(modes).max(axis=1, keepdims=True)
    modes = modes * (component_keys >= 0)[:, :, None]
    for component_key in np.unique(component_keys[component_keys >= 0]):
        in_component = (component_keys == component_key)[:, :, None]
        counts = np.maximum(in_component.sum(axis=1, keepdims=True), 1)
        modes -= in_component * (modes * in_component).sum(axis=1, keepdims=True) / counts
    max_norms = np.abs(modes).max(axis=1, keepdims=True)
    return _quantize_values(modes / np.where(max_norms > min_norms, max_norms, np.inf))


def _evaluate_monomials(points: Array, axis_count: int, degree: int) -> Array:
    """Evaluate the monomials up to ``degree`` in the principal axes of each set of ``points``.

    Args:
        points: Coordinates with shape ``(set_count, point_count, dimension)``.
        axis_count: The number of principal axes to use, those of largest variance.
    """
    ones = np.ones(points.shape[:2])
    if not degree:
        return ones[:, :, None]
    centred = points - points.mean(axis=1, keepdims=True)
    coordinates = centred @ np.linalg.eigh(centred.mT @ centred)[1][:, :, -axis_count:]
    coordinates /= np.maximum(np.abs(coordinates).max(axis=(1, 2), keepdims=True), 1e-9)
    products = combinations_with_replacement([ones, *np.moveaxis(coordinates, 2, 0)], degree)
    return np.stack([np.prod(factors, axis=0) for factors in products], axis=2)


def orthonormalize_columns(columns: Array) -> Array:
    """Return orthonormal rows that span each set of ``columns``, padded with zero rows."""
    vectors, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return (vectors * (singular_values > _RANK_TOLERANCE)[:, None, :]).mT


def allocate_glob_storage(
    comm: MPI.Comm, subdomains: Substructures, globs: Globs, sizes: Array
) -> tuple[Array, Array]:
    """Allocate ``sizes`` entries per glob in a distributed array, shared by the glob's copies.

    Returns:
        The array's ownership ranges, and the global offset of each glob.
    """
    halo, row_maxima = _reduce_max_at_first_rows(comm, subdomains, globs, sizes)
    ownership_ranges = compute_ownership_ranges(comm, row_maxima.sum())
    return ownership_ranges, halo.scatter_forward(
        ownership_ranges[comm.rank] + compute_offsets(row_maxima)
    )


def sum_over_glob_copies(
    comm: MPI.Comm, subdomains: Substructures, globs: Globs, terms: dict[int, Array]
) -> dict[int, Array]:
    """Return, for each glob in ``terms``, the sum of the arrays of all its copies. Collective."""
    glob_indices, sizes = list(terms), np.zeros(len(globs.constraints), dtype=np.int64)
    sizes[glob_indices] = [term.size for term in terms.values()]
    ownership_ranges, global_offsets = allocate_glob_storage(comm, subdomains, globs, sizes)
    halo = Halo(
        comm,
        ownership_ranges,
        concatenate_ranges(global_offsets[glob_indices], sizes[glob_indices]),
    )
    total = np.zeros(np.diff(ownership_ranges)[comm.rank])
    halo.scatter_reverse(
        np.concatenate([np.empty(0), *(term.ravel() for term in terms.values())]), total
    )
    flat, local_offsets = halo.scatter_forward(total), compute_offsets(sizes[glob_indices]).tolist()
    return {
        glob: flat[start:stop].reshape(terms[glob].shape)
        for glob, start, stop in zip(glob_indices, local_offsets, local_offsets[1:], strict=False)
    }


def _reduce_max_at_first_rows(
    comm: MPI.Comm, subdomains: Substructures, globs: Globs, counts: Array
) -> tuple[Halo, Array]:
    """Return the halo of the globs' first rows, and the maximum of ``counts`` at each owned row."""
    halo = Halo(comm, subdomains.row_starts, subdomains.rows[globs.first_members])
    row_maxima = np.zeros(np.diff(subdomains.row_starts)[comm.rank], dtype=np.int64)
    halo.scatter_reverse(counts.astype(np.int64), row_maxima, np.maximum)
    return halo, row_maxima
