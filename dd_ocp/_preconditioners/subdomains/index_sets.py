"""Subdomains as sets of a system's nodes, each of which is sent to the rank that solves it."""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from dd_ocp._base.arrays import compute_offsets, find_run_starts, unroll_dofs
from dd_ocp._base.parallel import Array, Halo, compute_global_max, redistribute_rows
from dd_ocp._preconditioners.subdomains.restriction import Restriction
from dd_ocp._system.submatrices import split_nodes_by_field
from dd_ocp._system.system import BlockSystem


@dataclass(frozen=True)
class SubdomainIndexSets:
    """The index sets of the subdomains that this rank solves.

    Attributes:
        offsets: The offset of each subdomain in ``nodes``.
        nodes: The global node indices of all subdomains, concatenated.
        is_core: Whether each node is in this subdomain's core. The cores partition the nodes.
        spans_steps: Whether they are spatial nodes of a transient system, each with all its steps.
    """

    offsets: Array
    nodes: Array
    is_core: Array
    spans_steps: bool = False

    @property
    def count(self) -> int:
        """The number of subdomains on this rank."""
        return len(self.offsets) - 1

    def select_nodes(self, mask: Array) -> SubdomainIndexSets:
        """Return the subdomains restricted to the nodes in ``mask``, dropping empty ones."""
        offsets = np.unique(compute_offsets(mask)[self.offsets])
        return replace(self, offsets=offsets, nodes=self.nodes[mask], is_core=self.is_core[mask])

    def permute_nodes(self, order: Array) -> SubdomainIndexSets:
        """Return the subdomains with the nodes in ``order``, which must keep each one together."""
        return replace(self, nodes=self.nodes[order], is_core=self.is_core[order])

    def get_step_count(self, system: BlockSystem) -> int:
        """Return the number of consecutive nodes of ``system`` at each of ``nodes``."""
        return system.fields[0].dofs.stage_count if self.spans_steps else 1

    def get_node_size(self, system: BlockSystem) -> int:
        """Return the number of consecutive unknowns of ``system`` at each of ``nodes``."""
        return system.node_size * self.get_step_count(system)

    def unroll_steps(self, spatial_system: BlockSystem, system: BlockSystem) -> SubdomainIndexSets:
        """Return subdomains of ``spatial_system`` as nodes of ``system``, with all their steps."""
        positions, dofs = split_nodes_by_field(spatial_system, self.nodes)
        labels, entries = np.repeat(np.arange(self.count), np.diff(self.offsets)), []
        for i, field in enumerate(system.fields if system.node_size == 1 else system.fields[:1]):
            selected, step_count = (
                positions[i] if positions else slice(None),
                field.dofs.stage_count,
            )
            rows = system.get_global_rows(i, unroll_dofs(dofs[i], step_count))
            repeated = (np.repeat(a[selected], step_count) for a in (labels, self.is_core))
            entries.append((rows // system.node_size, *repeated))
        nodes, labels, is_core = map(np.concatenate, zip(*entries, strict=True))
        return _group_by_label(labels, nodes, is_core)

    def drop_fixed_nodes(self, system: BlockSystem) -> SubdomainIndexSets:
        """Return the subdomains without the nodes at which all fields are fixed. Collective."""
        is_free = np.logical_or.reduce(list(~system.get_nodal_fixed_mask().T))
        if self.spans_steps:
            is_free = is_free.reshape(-1, self.get_step_count(system)).any(axis=1)
        return self.select_nodes(self.create_restriction(system).gather_node_values(is_free))

    def compute_max_node_count(self, comm: MPI.Comm) -> int:
        """Return the node count of the largest subdomain on any rank. Collective."""
        return int(compute_global_max(comm, np.diff(self.offsets)))

    def create_restriction(self, system: BlockSystem, restricted: bool = False) -> Restriction:
        """Return the restriction, whose weights select the cores if ``restricted``. Collective."""
        weights = self.is_core if restricted else None
        ranges = system.node_ranges // self.get_step_count(system)
        return Restriction(system.comm, ranges, self.nodes, self.get_node_size(system), weights)


def distribute_subdomains(
    comm: MPI.Comm, entries: list[tuple[Array, Array, Array]], balance_load: bool = False
) -> SubdomainIndexSets:
    """Send each subdomain's nodes to one rank, and return the local index sets. Collective.

    Args:
        comm: The communicator.
        entries: Triples of arrays: subdomain labels, global nodes, and whether each is in the core.
        balance_load: Whether to equalise the load, instead of choosing the majority owner.
    """
    labels, nodes, is_core = map(np.concatenate, zip(*entries, strict=True))
    ranks = (_assign_balanced_ranks if balance_load else assign_owner_ranks)(comm, labels)
    return _group_by_label(*redistribute_rows(comm, ranks, labels, nodes, is_core))


def _group_by_label(labels: Array, nodes: Array, is_core: Array) -> SubdomainIndexSets:
    order = np.argsort(labels, kind="stable")
    return SubdomainIndexSets(
        np.append(find_run_starts(labels[order]), len(order)), nodes[order], is_core[order]
    )


def count_shared_unknowns(system: BlockSystem, index_sets: SubdomainIndexSets) -> int:
    """Return the number of free unknowns in more than one subdomain. Collective."""
    comm = system.comm
    free = ~system.get_nodal_fixed_mask().reshape(-1, index_sets.get_node_size(system))
    overlap_nodes = index_sets.nodes[~index_sets.is_core]
    is_shared = np.zeros(len(free), dtype=np.int8)
    Halo(
        comm, system.node_ranges // index_sets.get_step_count(system), overlap_nodes
    ).scatter_reverse(np.ones(len(overlap_nodes), np.int8), is_shared, np.maximum)
    return comm.allreduce(int(np.count_nonzero(free[is_shared > 0])))


def _assign_balanced_ranks(comm: MPI.Comm, labels: Array) -> Array:
    """Return a rank for each label, splitting the subdomains into equal loads."""
    count = int(compute_global_max(comm, labels)) + 1
    sizes = comm.allreduce(np.bincount(labels, minlength=count))
    midpoints = np.cumsum(sizes) - sizes / 2
    return (midpoints * comm.size / sizes.sum()).astype(np.int32)[labels]


def assign_owner_ranks(comm: MPI.Comm, labels: Array) -> Array:
    """Return for each entry of ``labels`` the rank that has most entries of that subdomain."""
    if comm.size == 1:
        return np.zeros(len(labels), dtype=np.int32)
    # Each rank computes this maximum for a range of subdomains.
    count = int(compute_global_max(comm, labels)) + 1
    ownership_ranges = np.arange(comm.size + 1) * count // comm.size
    local_labels, position, counts = np.unique(labels, return_inverse=True, return_counts=True)
    halo = Halo(comm, ownership_ranges, local_labels)
    votes = np.zeros(np.diff(ownership_ranges)[comm.rank], dtype=np.int64)
    halo.scatter_reverse(counts * comm.size + comm.rank, votes, np.maximum)
    return (halo.scatter_forward(votes) % comm.size).astype(np.int32)[position]
