"""Spaces that are broken between subdomains, and all Neumann matrices in one assembly on them."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import cpp, fem, mesh

from dd_ocp._assembly.fields import Dofs, SpaceDofs
from dd_ocp._assembly.series import StagedDofs
from dd_ocp._base.arrays import sort_unique, unroll_dofs
from dd_ocp._base.compiled import kernel
from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import (
    Array,
    Halo,
    compute_global_max,
    compute_ownership_ranges,
    find_owner_ranks,
    get_private_comm,
    redistribute_rows,
)
from dd_ocp._base.roles import Role
from dd_ocp._geometry.decomposition import Subdomains, decompose_mesh, validate_subdomains
from dd_ocp._preconditioners.substructuring.advection import assemble_robin_term
from dd_ocp._system.system import BlockSystem, create_fields

_MPI_TAG = 7303  # for the index map's messages; any number that no other exchange uses


class BrokenDofs(SpaceDofs):
    """A copy of each dof for every subdomain that contains it. Copies stay on their dof's rank.

    Attributes:
        parents: The local index of each copy's original dof.
        labels: The subdomain of each copy.
    """

    parents: Array

    def __init__(self, parent_dofs: SpaceDofs, labels: Array) -> None:
        comm, block_size = parent_dofs.comm, parent_dofs.block_size
        keys, cell_copies, subdomain_count = _number_node_copies(parent_dofs.space, labels)
        node_ranges = parent_dofs.ownership_ranges // block_size
        space, owned_keys = _create_broken_space(
            parent_dofs.space,
            keys,
            cell_copies,
            find_owner_ranks(node_ranges, keys // subdomain_count),
        )
        super().__init__(comm, space)
        self.parents = unroll_dofs(
            owned_keys // subdomain_count - node_ranges[comm.rank], block_size
        )
        self.labels = np.repeat(owned_keys % subdomain_count, block_size)
        self._parent_dofs, self._cell_labels = parent_dofs, labels

    def create_subdomain_copies(self, global_dofs: SpaceDofs) -> SpaceDofs:
        return BrokenDofs(global_dofs, self._cell_labels)

    @property
    def components(self) -> Array:  # type: ignore[override]
        return self._parent_dofs.components[self.parents]

    @property
    def points(self) -> Array:  # type: ignore[override]
        return self._parent_dofs.points.take(self.parents, axis=0)


def broken_space(V: fem.FunctionSpace, subdomains: Subdomains) -> fem.FunctionSpace:
    """Create a space with the elements of ``V``, discontinuous between subdomains. Collective.

    A control in this space has no unknowns on the interface of those subdomains.

    Args:
        V: A Lagrange space.
        subdomains: A count, counts of boxes or cell tags, as for the preconditioners.
    """
    labels = decompose_mesh(V.mesh, validate_subdomains(subdomains) or 1).labels
    comm = V.mesh.comm
    keys, cell_copies, subdomain_count = _number_node_copies(V, labels)
    # DOLFINx expects a dof's owner to own a cell that has it. The first such rank is chosen.
    candidate_ranks = np.full(len(keys), comm.size)
    candidate_ranks[cell_copies[: len(labels)]] = comm.rank
    node_owners = find_owner_ranks(
        compute_ownership_ranges(comm, V.dofmap.index_map.size_local), keys // subdomain_count
    )
    requested_keys, candidate_ranks, requesting_ranks = redistribute_rows(
        comm, node_owners, keys, candidate_ranks, np.full(len(keys), comm.rank)
    )
    unique_keys, key_indices = np.unique(requested_keys, return_inverse=True)
    min_ranks = np.full(len(unique_keys), comm.size)
    np.minimum.at(min_ranks, key_indices, candidate_ranks)
    (owners,) = redistribute_rows(comm, requesting_ranks, min_ranks[key_indices])
    return _create_broken_space(V, keys, cell_copies, owners)[0]


def _append_ghost_labels(msh: mesh.Mesh, labels: Array) -> Array:
    """Return the ``labels`` of the owned cells, followed by those of the ghost cells."""
    ghosts = msh.topology.index_map(msh.topology.dim).ghosts
    halo = Halo(msh.comm, compute_ownership_ranges(msh.comm, len(labels)), ghosts)
    return halo.append_ghosts(labels)


def _number_node_copies(V: fem.FunctionSpace, labels: Array) -> tuple[Array, Array, int]:
    """Number the (node, subdomain) pairs of ``V``, for the cell ``labels``.

    Returns:
        The sorted keys ``node * subdomain_count + subdomain``, each cell's indices into those keys,
        and ``subdomain_count``.
    """
    comm, nodes = V.mesh.comm, V.dofmap.index_map
    labels = _append_ghost_labels(V.mesh, labels)
    subdomain_count = int(compute_global_max(comm, labels)) + 1
    global_nodes = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
    cell_pairs, local_nodes, subdomains = _number_node_label_pairs(
        V.dofmap.list, labels.astype(np.int64), len(global_nodes)
    )
    keys = global_nodes[local_nodes] * subdomain_count + subdomains
    order = np.argsort(keys, kind="stable")
    order = order[subdomains[order] >= 0]  # a ghost may be in no cell
    position = np.empty(len(keys), dtype=np.int32)
    position[order] = np.arange(len(order))
    return keys[order], position[cell_pairs], subdomain_count


@kernel
def _number_node_label_pairs(
    cells: Array, labels: Array, node_count: int
) -> tuple[Array, Array, Array]:
    """Number the distinct pairs of a cell's node and the cell's label.

    A node's first pair has the node's index, and heads a linked list of its other pairs.

    Args:
        cells: The node indices of each cell, with shape ``(cell_count, nodes_per_cell)``.
        labels: The subdomain of each cell.

    Returns:
        The pair indices of each cell, the node of each pair, and the label of each pair.
    """
    capacity = node_count + cells.size
    cell_pairs, pair_count = np.empty(cells.shape, np.int32), node_count
    nodes = np.empty(capacity, np.int32)
    pair_labels = np.empty(capacity, np.int64)
    next_pair = np.empty(capacity, np.int32)
    for node in range(node_count):
        nodes[node], pair_labels[node], next_pair[node] = node, -1, -1
    for cell in range(len(cells)):
        for k in range(cells.shape[1]):
            pair = cells[cell, k]
            while pair_labels[pair] >= 0 and pair_labels[pair] != labels[cell]:
                if next_pair[pair] < 0:
                    nodes[pair_count], pair_labels[pair_count], next_pair[pair_count] = (
                        nodes[pair],
                        -1,
                        -1,
                    )
                    next_pair[pair], pair_count = pair_count, pair_count + 1
                pair = next_pair[pair]
            pair_labels[pair], cell_pairs[cell, k] = labels[cell], pair
    return cell_pairs, nodes[:pair_count], pair_labels[:pair_count]


def _create_broken_space(
    V: fem.FunctionSpace, keys: Array, cell_copies: Array, owners: Array
) -> tuple[fem.FunctionSpace, Array]:
    """Return the space whose cells have the nodes ``keys[cell_copies]``, and this rank's keys.

    Args:
        keys: A global identifier for each copy of a node.
        cell_copies: The indices into ``keys`` of each cell's nodes.
        owners: The owner rank of each key.
    """
    comm = V.mesh.comm
    requested_keys, requesting_ranks = redistribute_rows(
        comm, owners, keys, np.full(len(keys), comm.rank)
    )
    owned_keys = sort_unique(requested_keys)
    offset = compute_ownership_ranges(comm, len(owned_keys))[comm.rank]
    (replies,) = redistribute_rows(
        comm, requesting_ranks, offset + np.searchsorted(owned_keys, requested_keys)
    )
    global_indices = np.empty_like(replies)
    global_indices[np.argsort(owners, kind="stable")] = replies  # they arrive in rank order
    is_ghost = owners != comm.rank
    local_indices = np.where(
        is_ghost, len(owned_keys) + np.cumsum(is_ghost) - 1, global_indices - offset
    )
    index_map = cpp.common.IndexMap(
        get_private_comm(comm),
        len(owned_keys),
        global_indices[is_ghost],
        owners[is_ghost].astype(np.int32),
        _MPI_TAG,
    )
    cell_dofs = cpp.graph.AdjacencyList_int32(local_indices.astype(np.int32)[cell_copies])
    parent_dofmap = V.dofmap
    dofmap = cpp.fem.DofMap(
        parent_dofmap.dof_layout, index_map, parent_dofmap.index_map_bs, cell_dofs, parent_dofmap.bs
    )
    space = cpp.fem.FunctionSpace_float64(V.mesh._cpp_object, V.element._cpp_object, dofmap)
    return fem.FunctionSpace(V.mesh, V.ufl_element(), space), owned_keys


def create_broken_system(
    system: BlockSystem, labels: Array, advection: ufl.classes.Expr | None
) -> BlockSystem:
    """Return the block-diagonal system of all subdomain matrices, whose sum is ``system``.

    With an advection ``a``, each state operator gets ``-1/2 (a . n) y q`` on its interface.

    Args:
        system: The global system. Its transformations are replayed on the result.
        labels: The subdomain of each owned cell.
        advection: ``a``, or ``None`` for plain Neumann matrices.

    Raises:
        UnsuitableError: If ``system`` has no forms, or has integrals over interior facets.
    """
    broken = _assemble_on_broken_spaces(system.assembled, labels, advection)
    for transform in system.transforms:
        broken = transform.apply_to(broken)
    return broken


def _assemble_on_broken_spaces(
    system: BlockSystem, labels: Array, advection: ufl.classes.Expr | None
) -> BlockSystem:
    """Assemble the forms of an untransformed ``system``, for :func:`create_broken_system`."""
    if system.source is None or system.mesh is None:
        raise UnsuitableError(
            "subdomain matrices cannot be cut out of an assembled matrix: give BlockOperator "
            "the forms, or use schwarz"
        )
    stage_copies: dict[SpaceDofs, SpaceDofs] = {}
    copies: dict[Dofs, SpaceDofs] = {}
    for dofs in dict.fromkeys(field.dofs for field in system.fields):
        assert isinstance(dofs, SpaceDofs)
        if dofs.is_real_space:  # scalar parameters keep their field index, but get no blocks
            copies[dofs] = dofs
            continue
        if dofs.stage_dofs not in stage_copies:
            cell_labels = _get_submesh_labels(
                dofs.space.mesh, system.mesh, labels, system.source.entity_maps
            )
            stage_copies[dofs.stage_dofs] = BrokenDofs(dofs.stage_dofs, cell_labels)
        copies[dofs] = stage_copies[dofs.stage_dofs]
        if isinstance(dofs, StagedDofs):
            copies[dofs] = StagedDofs(copies[dofs], dofs.times)
    broken = [copies[field.dofs] for field in system.fields]
    blocks = system.source.assemble_on(broken)
    if advection is not None:
        (y,), (p,) = system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT)
        robin = assemble_robin_term(system, broken, labels, advection)
        blocks[p, y] += robin
        blocks[y, p] = (
            blocks[p, y].transpose() if system.symmetric else blocks[y, p] + robin.transpose()
        )
    fixed = [field.fixed[dofs.parents] for field, dofs in zip(system.fields, broken, strict=True)]
    fields = create_fields([field.role for field in system.fields], broken, fixed, blocks)
    return BlockSystem(system.comm, fields, blocks, system.symmetric)


def _get_submesh_labels(
    submesh: mesh.Mesh, parent_mesh: mesh.Mesh, labels: Array, entity_maps: Sequence[mesh.EntityMap]
) -> Array:
    """Return the subdomain of each owned cell of ``submesh``.

    Args:
        labels: The subdomain of each owned cell of ``parent_mesh``.
        entity_maps: Must contain the map from ``submesh`` to ``parent_mesh``.
    """
    if submesh is parent_mesh:
        return labels
    dim, parent_dim = submesh.topology.dim, parent_mesh.topology.dim
    entity_map = next(
        m for m in entity_maps if m.sub_topology._cpp_object is submesh.topology._cpp_object
    )
    cells = np.arange(submesh.topology.index_map(dim).size_local, dtype=np.int32)
    entities = entity_map.sub_topology_to_topology(cells, inverse=False)
    parent_mesh.topology.create_connectivity(dim, parent_dim)
    adjacent = parent_mesh.topology.connectivity(dim, parent_dim)
    return _append_ghost_labels(parent_mesh, labels)[adjacent.array[adjacent.offsets[entities]]]
