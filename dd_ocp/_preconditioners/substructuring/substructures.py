"""Non-overlapping subdomains with their local matrices, each gathered on one rank."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from mpi4py import MPI

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.arrays import (
    compute_offsets,
    concatenate_ranges,
    find_run_starts,
    hash_uint64,
    unroll_dofs,
)
from dd_ocp._base.parallel import (
    Array,
    Halo,
    compute_global_max,
    compute_ownership_ranges,
    redistribute_rows,
)
from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.subdomains.index_sets import assign_owner_ranks
from dd_ocp._preconditioners.subdomains.restriction import Restriction
from dd_ocp._preconditioners.substructuring.local.subdomain_classes import (
    group_identical_subdomains,
)
from dd_ocp._system.submatrices import Submatrices
from dd_ocp._system.system import BlockSystem


@dataclass
class Substructures:
    """This rank's subdomains, concatenated. The arrays have an entry for each free local unknown.

    Each connected component of a subdomain counts as a separate subdomain. Within one, the unknowns
    are ordered with the interior before the interface, then by field, and then
    by coordinates.

    Attributes:
        matrix: The block-diagonal matrix of the subdomains.
        starts: The offset of each subdomain.
        rows: The row in the global system.
        fields: The field index.
        dofs: The global dof within that field.
        components: The vector component.
        points: The coordinates.
        multiplicity: The number of subdomains that contain the row.
        glob: A hash that is equal for rows that belong to the same set of subdomains.
        row_starts: The ownership ranges of the global system's rows.
    """

    matrix: scipy.sparse.csr_array
    starts: Array
    rows: Array
    fields: Array
    dofs: Array
    components: Array
    points: Array
    multiplicity: Array
    glob: Array
    row_starts: Array

    @property
    def count(self) -> int:
        """The number of subdomains on this rank."""
        return len(self.starts) - 1

    @cached_property
    def interface(self) -> Array:
        """The indices of the unknowns with multiplicity above 1."""
        return np.flatnonzero(self.multiplicity > 1)

    @cached_property
    def interior(self) -> Array:
        """The indices of the other unknowns."""
        return np.flatnonzero(self.multiplicity == 1)

    @cached_property
    def interface_starts(self) -> Array:
        """The offset of each subdomain in ``interface``."""
        return np.searchsorted(self.interface, self.starts)

    @cached_property
    def interior_sizes(self) -> Array:
        """The size of each subdomain's interior."""
        return np.diff(self.starts - self.interface_starts)

    @cached_property
    def subdomain_classes(self) -> list[Array]:
        """The subdomain indices, in classes that have the same matrix and can share its factors."""
        return group_identical_subdomains(
            self.matrix, self.starts, 2 * self.fields + (self.multiplicity > 1)
        )

    def release_matrix(self) -> None:
        """Delete ``matrix``, which would add to the peak memory once it has been factorised."""
        del self.matrix

    def select_subdomains(self, indices: Array) -> Substructures:
        """Return a copy of the subdomains with the given ``indices``."""
        sizes = np.diff(self.starts)[indices]
        unknowns, starts = concatenate_ranges(self.starts[indices], sizes), compute_offsets(sizes)
        rows = self.matrix[unknowns]
        shifts = (self.starts[indices] - starts[:-1]).astype(rows.indices.dtype)
        rows.indices -= np.repeat(shifts, np.diff(rows.indptr[starts]))
        matrix = scipy.sparse.csr_array(
            (rows.data, rows.indices, rows.indptr), (len(unknowns),) * 2
        )
        names = "rows", "fields", "dofs", "components", "points", "multiplicity", "glob"
        arrays = {name: getattr(self, name)[unknowns] for name in names}
        return replace(self, matrix=matrix, starts=starts, **arrays)

    def pair_unknowns(self, unknowns: slice, roles: tuple[int, int]) -> tuple[Array, Array]:
        """Return the states and the adjoints that are at the same dofs, as matching indices.

        Args:
            unknowns: A range within one subdomain, to whose start the indices are relative.
            roles: The field indices of the state and the adjoint.
        """
        states, adjoints = (np.flatnonzero(self.fields[unknowns] == field) for field in roles)
        dofs = self.dofs[unknowns]
        if np.array_equal(dofs[states], dofs[adjoints]):
            return states, adjoints
        _, i, j = np.intersect1d(dofs[states], dofs[adjoints], return_indices=True)
        return states[i], adjoints[j]

    @property
    def subdomain_indices(self) -> Array:
        """The local subdomain index of each unknown."""
        return np.repeat(np.arange(self.count), np.diff(self.starts))

    @property
    def node_keys(self) -> Array:
        """A key that a state and an adjoint share if they are at one dof of one subdomain."""
        return self.subdomain_indices * (self.dofs.max(initial=0) + 1) + self.dofs


def create_interface_restriction(comm: MPI.Comm, subdomains: Substructures) -> Restriction:
    """Return the restriction of global vectors to the interfaces of ``subdomains``. Collective."""
    return Restriction(comm, subdomains.row_starts, subdomains.rows[subdomains.interface])


def get_state_adjoint_indices(system: BlockSystem) -> tuple[int, int]:
    """Return the field indices of the state and the adjoint."""
    return system.get_field_indices(Role.STATE)[0], system.get_field_indices(Role.ADJOINT)[0]


def gather_substructures(system: BlockSystem, broken: BlockSystem) -> Substructures:
    """Gather each subdomain of ``broken``, the broken copy of ``system``, on one rank."""
    comm, node_size = system.comm, broken.node_size
    nodes, rows, fields, global_dofs, components, points = _gather_broken_nodes(system, broken)
    matrix = Submatrices(broken, nodes)
    # The sort is stable, so equal points have the global dofs' order in every subdomain.
    free = unroll_dofs(
        np.argsort(_compute_lexicographic_keys(comm, points), kind="stable"), node_size
    )
    free = free[rows[free] >= 0]
    subdomain_count, labels = matrix.find_connected_components(free)
    row_starts = system.node_ranges * system.node_size
    multiplicity, glob = classify_shared_rows(
        comm,
        row_starts,
        rows[free],
        labels + compute_ownership_ranges(comm, subdomain_count)[comm.rank],
    )
    keys = (2 * labels + (multiplicity > 1)) * len(system.fields) + fields[free]
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
    unknowns = free[order]
    return Substructures(
        matrix.extract_submatrix(unknowns),
        np.append(find_run_starts(labels[order]), len(unknowns)),
        rows[unknowns],
        fields[unknowns],
        global_dofs[unknowns],
        components[unknowns],
        points.take(unknowns // node_size, axis=0),
        multiplicity[order],
        glob[order],
        row_starts,
    )


def classify_shared_rows(
    comm: MPI.Comm, ownership_ranges: Array, rows: Array, subdomains: Array
) -> tuple[Array, Array]:
    """Return the multiplicity and the glob hash of each copy of a row. Collective.

    Args:
        comm: The communicator.
        ownership_ranges: The ownership ranges of the global rows.
        rows: The global row of each copy.
        subdomains: The global subdomain index of each copy.
    """
    halo, local_size = Halo(comm, ownership_ranges, rows), np.diff(ownership_ranges)[comm.rank]

    def sum_integers(values: Array) -> Array:
        sums = np.zeros(local_size, dtype=values.dtype)
        halo.scatter_reverse(values, sums)
        return halo.scatter_forward(sums)

    hashes = hash_uint64(subdomains)
    return sum_integers(np.ones(len(rows), np.int32)), sum_integers(hashes).view(np.int64)


def _gather_broken_nodes(system: BlockSystem, broken: BlockSystem) -> list[Array]:
    """Send the nodes of ``broken``, with the data of their unknowns, to their subdomain's rank.

    Returns:
        The received nodes, in increasing order. For each unknown: the row in ``system``, or -1 if
        it is fixed; the field; the dof; and the component. Then the nodes' coordinates.
    """
    comm, node_size = system.comm, broken.node_size
    columns, node_dofs = [], []
    for i, (field, broken_field) in enumerate(zip(system.fields, broken.fields, strict=True)):
        dofs = broken_field.dofs
        assert isinstance(dofs, SpaceDofs)
        assert not isinstance(dofs.parents, slice)
        global_dofs = dofs.parents + field.dofs.ownership_ranges[comm.rank]
        rows = np.where(broken_field.fixed, -1, system.get_global_rows(i, global_dofs))
        columns.append((rows, np.full(dofs.size, i, np.int16), global_dofs, dofs.block_indices))
        if node_size == 1 or i == 0:
            node_dofs.append(dofs)
    labels = np.concatenate([dofs.labels for dofs in node_dofs])
    points = np.concatenate([dofs.points for dofs in node_dofs])
    owner_ranks = assign_owner_ranks(comm, labels)
    nodes = np.arange(*broken.node_ranges[comm.rank : comm.rank + 2])
    arrays = (
        broken.join_fields(field_arrays).reshape(len(nodes), node_size)
        for field_arrays in zip(*columns, strict=True)
    )
    nodes, points, *received_arrays = redistribute_rows(comm, owner_ranks, nodes, points, *arrays)
    return [nodes, *(array.ravel() for array in received_arrays), points]


def _compute_lexicographic_keys(comm: MPI.Comm, points: Array) -> Array:
    """Return keys that order ``points`` by z, y and x, so that congruent subdomains are equal."""
    keys = np.zeros(len(points), dtype=np.int64)
    for x in points.T[::-1]:
        low, high = -compute_global_max(comm, -x, -np.inf), compute_global_max(comm, x, -np.inf)
        if high > low:  # the offset 0.4142 keeps grid lines away from the quantisation steps
            keys = (keys << 21) + ((x - low) / (high - low) * 2**20 + 0.4142).astype(np.int64)
    return keys
