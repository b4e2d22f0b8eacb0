"""Merges coupled fields into one vector field, so that a node holds all dofs at its point.

The states, in separate spaces or in a mixed one, become the components of one Lagrange field of
their highest degree, and so do the adjoints. Where a field of a lower degree has no dof at a node,
its component there is fixed, and has an empty row and column. Controls are unchanged.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import basix.ufl
import numpy as np
import scipy.sparse
from dolfinx import fem

from dd_ocp._assembly.fields import Dofs, Field, Modes, SpaceDofs
from dd_ocp._assembly.series import StagedDofs
from dd_ocp._base.arrays import unroll_dofs
from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import Array, is_true_on_all_ranks, is_true_on_any_rank
from dd_ocp._base.petsc import as_petsc_indices
from dd_ocp._base.roles import Role
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.kronecker import Kronecker, extract_steady_operator
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._linalg.varying import VaryingTerm
from dd_ocp._system.near_null_space import concatenate_modes, detect_modes
from dd_ocp._system.system import BlockSystem, SystemTransform

_MAX_COMPONENTS = 16  # a node's dense block grows quadratically, even for uncoupled fields
_THETA_ATOL = 1e-13  # temporal factors with a largest entry of 1 that differ by less are one

_IndexMaps = tuple[Array | None, Array | None]  # the merged rows and columns, or None if unmoved
_Summand = tuple[Matrix, float, _IndexMaps]  # a matrix with its weight


def is_coupled(system: BlockSystem) -> bool:
    """Return whether there are several states, or one with a mixed element."""
    states = system.get_field_indices(Role.STATE)
    space = system.fields[states[0]].dofs.space
    return len(states) > 1 or bool(space and space.ufl_element().is_mixed)


class Embedding:
    """The index map from each state's dofs to those of one vector field. Collective.

    Args:
        states: The dofs of each state, at one time step.

    Attributes:
        dofs: The dofs of the vector field.
        dof_indices: For each state, the index in the vector field of each owned dof.
        components: For each state, the components of each of its Lagrange fields.
    """

    def __init__(self, states: Sequence[Dofs]) -> None:
        comm, spaces = states[0].comm, [dofs.space for dofs in states if dofs.space]
        leaves = [(i, leaf) for i, space in enumerate(spaces) for leaf in _iter_leaf_spaces(space)]
        elements = [_get_scalar_element(leaf) for _, leaf in leaves]
        component_count = sum(leaf.value_size for _, leaf in leaves)
        _require_mergeable(
            len(spaces) == len(states)
            and component_count <= _MAX_COMPONENTS
            and all(V.mesh is spaces[0].mesh and V.element.interpolation_ident for _, V in leaves)
            and len({element.discontinuous for element in elements}) == 1
        )
        finest = max(elements, key=lambda element: element.dim)
        self.dofs = SpaceDofs(
            comm,
            fem.functionspace(
                spaces[0].mesh, basix.ufl.blocked_element(finest, (component_count,))
            ),
        )
        nodes, component_offset = self.dofs.space.dofmap.list, 0
        self.dof_indices = [np.full(dofs.size, self.dofs.size) for dofs in states]
        self.components: list[list[range]] = [[] for _ in states]
        for (i, leaf), element in zip(leaves, elements, strict=True):
            points, finest_points = element.basix_element.points, finest.basix_element.points
            distances = np.abs(points[:, None] - finest_points).sum(axis=2)
            _require_mergeable(distances.min(axis=1).max() < 1e-9)
            leaf_components = range(
                component_offset, component_offset := component_offset + leaf.value_size
            )
            leaf_dofs = unroll_dofs(leaf.dofmap.list, leaf.dofmap.bs).ravel()
            indices = (
                nodes[:, distances.argmin(axis=1), None] * component_count
                + np.array(leaf_components)
            ).ravel()
            is_owned = leaf_dofs < states[i].size
            self.dof_indices[i][leaf_dofs[is_owned]] = indices[is_owned]
            self.components[i].append(leaf_components)
        _require_mergeable(
            is_true_on_all_ranks(
                comm, all((indices < self.dofs.size).all() for indices in self.dof_indices)
            )
        )
        self.dofs.padding = self.embed_fields([np.zeros(dofs.size, bool) for dofs in states], True)

    def create_broken_embedding(self, states: Sequence[Dofs]) -> Embedding:
        """Return the embedding for the broken ``states``, subdomain by subdomain. Collective."""
        broken = copy(self)
        broken.dofs = merged_dofs = states[0].create_subdomain_copies(self.dofs)
        count = np.int64(merged_dofs.labels.max(initial=0) + 1)
        keys = np.arange(self.dofs.size)[merged_dofs.parents] * count + merged_dofs.labels
        order = np.argsort(keys)
        broken.dof_indices = [
            order[np.searchsorted(keys[order], indices[dofs.parents] * count + dofs.labels)]
            for indices, dofs in zip(self.dof_indices, states, strict=True)
        ]
        return broken

    def embed_fields(self, field_vectors: Sequence[Array], fill_value: float = 0) -> Array:
        """Return the vector field with each state's values, and ``fill_value`` in the padding."""
        shape = self.dofs.size, *field_vectors[0].shape[1:]
        merged_vector = np.full(shape, fill_value, dtype=field_vectors[0].dtype)
        for indices, values in zip(self.dof_indices, field_vectors, strict=True):
            merged_vector[indices] = values
        return merged_vector


def _iter_leaf_spaces(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """Yield the non-mixed subspaces of ``space`` recursively, or ``space`` if it is not mixed."""
    if not space.ufl_element().is_mixed:
        yield space
        return
    for k in range(space.num_sub_spaces):
        yield from _iter_leaf_spaces(space.sub(k))


def _get_scalar_element(space: fem.FunctionSpace) -> Any:
    element = space.ufl_element()
    _require_mergeable(not (element.is_quadrature or element.is_symmetric))
    return element.sub_elements[0] if element.sub_elements else element


def _require_mergeable(condition: bool) -> None:
    if not condition:
        raise UnsuitableError(
            f"coupled fields need up to {_MAX_COMPONENTS} components of Lagrange elements on one "
            "mesh, whose nodes are among those of the highest degree: use direct"
        )


@dataclass(frozen=True, eq=False)
class _CachedEmbedding(CachedComputation[Embedding]):
    """The embedding of ``states``, cached on one of their operators."""

    states: tuple[Dofs, ...]

    def compute(self, matrix: Matrix) -> Embedding:
        return Embedding(self.states)


@dataclass(frozen=True, eq=False)
class MergeFields(SystemTransform):
    """The merging of the states into one field, and of the adjoints into another."""

    embedding: Embedding

    def apply_to(self, broken: BlockSystem) -> BlockSystem:
        return MergedSystem(broken, self.embedding).system


class MergedSystem:
    """A system with coupled fields, rewritten with one state and one adjoint. Collective.

    Args:
        original: The system with the coupled fields.
        global_embedding: If ``original`` is a broken system, the embedding of its global system.

    Attributes:
        system: The merged system. Its state stores its near-null space.

    Raises:
        UnsuitableError: If the fields have no common nodes, or one has no diagonal operator block.
    """

    def __init__(self, original: BlockSystem, global_embedding: Embedding | None = None) -> None:
        states = original.get_field_indices(Role.STATE)
        adjoints = original.get_field_indices(Role.ADJOINT)
        dofs = tuple(original.fields[y].dofs for y in states)
        if not all(key in original.blocks for key in zip(adjoints, states, strict=True)) or (
            original.null_space
        ):
            raise UnsuitableError(
                "each coupled field needs an elliptic operator in its own equation: use "
                "block-triangular for Stokes flow, or direct"
            )
        _require_mergeable(dofs == tuple(original.fields[p].dofs for p in adjoints))
        cache_owner = original.blocks[adjoints[0], states[0]].matrix
        if isinstance(cache_owner, Kronecker) and cache_owner.terms:
            cache_owner = cache_owner.terms[0][0]  # which outlives a Newton step
        stage_dofs = tuple(d.stage_dofs if isinstance(d, StagedDofs) else d for d in dofs)
        embedding = (
            global_embedding.create_broken_embedding(stage_dofs)
            if global_embedding
            else cache_owner.get_cached(_CachedEmbedding(stage_dofs))
        )
        merged_dofs, steps = embedding.dofs, dofs[0].stage_count
        if isinstance(dofs[0], StagedDofs):
            merged_dofs = StagedDofs(merged_dofs, dofs[0].times)

        retained_fields = [
            i for i in range(len(original.fields)) if i not in states[1:] + adjoints[1:]
        ]
        fields = [original.fields[i] for i in retained_fields]
        field_map: dict[int, tuple[int, Array | None]] = {
            i: (k, None) for k, i in enumerate(retained_fields)
        }
        for group in (states, adjoints):
            k = retained_fields.index(group[0])
            fixed = [original.fields[i].fixed.reshape(-1, steps) for i in group]
            fields[k] = Field(
                fields[k].role, merged_dofs, embedding.embed_fields(fixed, True).ravel()
            )
            field_map |= {
                i: (k, dof_indices)
                for i, dof_indices in zip(group, embedding.dof_indices, strict=True)
            }
        blocks = _merge_blocks(original, field_map, [field.dofs for field in fields])
        y, p = retained_fields.index(states[0]), retained_fields.index(adjoints[0])
        if not global_embedding:
            field_modes = tuple(original.fields[i].modes for i in states)
            K = blocks[p, y].matrix
            K = extract_steady_operator(K, steps) if original.is_transient else K
            modes = K.get_cached(_MergedModes(embedding, field_modes))
            fields[y] = replace(fields[y], modes=modes)
        self.system = BlockSystem(
            original.comm,
            fields,
            blocks,
            original.symmetric,
            mesh=original.mesh,
            scales=[original.scales[i] for i in retained_fields] if original.scales else (),
            history=original.extend_history(MergeFields(embedding)),
        )
        self._original, self._field_map = original, field_map

    def compute_rows(self) -> Array:
        """Return the row of the merged system for each local row of ``original``."""
        system, steps = self.system, self.system.fields[0].dofs.stage_count
        row_indices = system.split_fields(np.arange(sum(f.dofs.size for f in system.fields)))
        return self._original.join_fields(
            [
                row_indices[k]
                if indices is None
                else row_indices[k].reshape(-1, steps)[indices].ravel()
                for _, (k, indices) in sorted(self._field_map.items())
            ]
        )


def _merge_blocks(
    original: BlockSystem, field_map: dict[int, tuple[int, Array | None]], dofs: list[Dofs]
) -> dict[tuple[int, int], Block]:
    """Return the blocks between the merged fields.

    Args:
        original: The system with the coupled fields.
        field_map: For each original field, its merged field and, if it moves, the indices there of
            its dofs at one step.
        dofs: The dofs of each merged field.
    """
    groups = defaultdict(list)
    for i, j in sorted(original.blocks):
        groups[field_map[i][0], field_map[j][0]].append((i, j))
    blocks: dict[tuple[int, int], Block] = {}
    spatial_sums: dict[tuple[Any, ...], Matrix] = {}
    for (a, b), keys in sorted(groups.items(), reverse=True):
        terms = [original.blocks[key] for key in keys]
        dof_indices = [(field_map[i][1], field_map[j][1]) for i, j in keys]
        if all(indices is None for indices in dof_indices[0]):
            blocks[a, b] = terms[0]
        elif all(isinstance(term.matrix, Kronecker) for term in terms):
            merged = _merge_kronecker_terms(terms, dofs[a], dofs[b], dof_indices, spatial_sums)
            blocks[a, b] = Block(merged)
        elif original.symmetric and (b, a) in blocks:
            blocks[a, b] = blocks[b, a].transpose()
        else:
            factor = next((term.factor for term in terms if term.factor), 1.0)
            other_matrices = tuple(term.matrix for term in terms[1:])
            ratios = np.array([term.factor / factor for term in terms])
            if original.is_transient:
                dof_indices = [
                    (_unroll_steps(rows, dofs[a]), _unroll_steps(columns, dofs[b]))
                    for rows, columns in dof_indices
                ]
            summed = _MergedBlockSum(
                other_matrices, ratios, tuple(keys), dofs[a], dofs[b], dof_indices
            )
            blocks[a, b] = Block(terms[0].matrix.get_cached(summed), factor)
    return blocks


def _unroll_steps(indices: Array | None, dofs: Dofs) -> Array | None:
    return None if indices is None else unroll_dofs(indices, dofs.stage_count)


def _merge_kronecker_terms(
    blocks: list[Block],
    rows: Dofs,
    columns: Dofs,
    dof_indices: list[_IndexMaps],
    spatial_sums: dict[tuple[Any, ...], Matrix],
) -> Kronecker:
    """Return the sum of space-time ``blocks`` in merged indices. Varying terms keep their values.

    Args:
        blocks: The blocks, whose matrices are Kronecker sums.
        rows: The merged dofs of their rows, and ``columns`` those of their columns.
        dof_indices: For each block, the merged spatial indices of its rows and of its columns.
        spatial_sums: The merged spatial factors so far, which equal ones share. It is updated.
    """
    shape = rows.size // rows.stage_count, columns.ownership_ranges // columns.stage_count
    groups: list[tuple[scipy.sparse.csr_array, list[_Summand]]] = []  # by temporal factor
    varying_terms = []
    for block, maps in zip(blocks, dof_indices, strict=True):
        assert isinstance(block.matrix, Kronecker)
        for A, theta in block.matrix.terms:
            theta = theta.tocsr()  # SciPy cannot subtract DIA arrays of different stored widths
            values = theta.data
            weight = values[np.abs(values).argmax()] if values.any() else 1.0
            theta = theta / weight
            summands = next((s for t, s in groups if abs(t - theta).sum() <= _THETA_ATOL), None)
            if summands is None:
                groups.append((theta, summands := []))
            summands.append((A, block.factor * weight, maps))
        for term in block.matrix.varying_terms:
            moved = _sum_in_merged_indices(
                [(Matrix(term.pattern, term.data_rows), 1, maps)], *shape
            )
            is_symmetric = term.has_symmetric_steps and maps[0] is maps[1]
            factor = block.factor * term.factor
            varying_terms.append(
                VaryingTerm(moved.pattern, term.data, moved.data, term.offset, factor, is_symmetric)
            )
    terms = []
    for theta, summands in groups:
        factor = next((weight for _, weight, _ in summands if weight), 1.0)
        summands = [(A, weight / factor, maps) for A, weight, maps in summands]
        key = tuple((A, weight, *map(id, maps)) for A, weight, maps in summands)
        if key not in spatial_sums:
            spatial_sums[key] = _sum_in_merged_indices(summands, *shape)
        terms.append((spatial_sums[key], factor * theta.todia()))
    return Kronecker(terms, varying_terms)


def _sum_in_merged_indices(
    summands: Iterable[_Summand], row_count: int, column_ranges: Array
) -> Matrix:
    """Return the weighted sum of matrices whose rows and columns are moved. Collective."""
    entries = []
    for matrix, weight, (row_map, column_map) in summands:
        pattern, comm = matrix.pattern, matrix.comm
        rows, columns = pattern.get_entry_rows(), pattern.get_column_map()
        if row_map is not None:
            rows = row_map.astype(np.int32)[rows]
        if column_map is not None:
            columns = as_petsc_indices(
                pattern.halo.append_ghosts(column_map + column_ranges[comm.rank])
            )
        entries.append((rows, columns[pattern.indices], weight * matrix.data))
    coo_arrays = map(np.concatenate, zip(*entries, strict=True))
    return Matrix.from_entries(comm, row_count, column_ranges, *coo_arrays)


@dataclass(frozen=True, eq=False)
class _MergedBlockSum(CachedComputation[Matrix]):
    """The sum of a matrix and ``other_matrices``, weighted by ``ratios``, in merged indices."""

    other_matrices: tuple[Matrix, ...]
    ratios: Array
    keys: tuple[tuple[int, int], ...]
    rows: Dofs
    columns: Dofs
    dof_indices: list[_IndexMaps]  # determined by keys, rows and columns

    def matches(self, other: Self) -> bool:
        key, other_key = ((d.other_matrices, d.keys, d.rows, d.columns) for d in (self, other))
        return key == other_key and np.array_equal(self.ratios, other.ratios)

    def compute(self, matrix: Matrix) -> Matrix:
        summands = zip((matrix, *self.other_matrices), self.ratios, self.dof_indices, strict=True)
        return _sum_in_merged_indices(summands, self.rows.size, self.columns.ownership_ranges)


@dataclass(frozen=True, eq=False)
class _MergedModes(CachedComputation[Modes]):
    """The near-null space of a merged operator: each field's user modes, or detected ones."""

    embedding: Embedding
    field_modes: tuple[Modes | None, ...]

    def compute(self, matrix: Matrix) -> Modes:
        embedding, dofs = self.embedding, self.embedding.dofs
        groups: list[tuple[Sequence[int], Array]] = []
        for i, user_modes in enumerate(self.field_modes):
            vectors = np.zeros((dofs.size, user_modes.vectors.shape[1] if user_modes else 0))
            if user_modes:
                vectors[embedding.dof_indices[i]] = user_modes.vectors
            for components in embedding.components[i]:
                component_vectors = vectors * np.isin(dofs.components, components)[:, None]
                nonzero_columns = [
                    k
                    for k, vector in enumerate(component_vectors.T)
                    if is_true_on_any_rank(dofs.comm, vector.any())
                ]
                groups += (
                    [(components, component_vectors[:, nonzero_columns])]
                    if nonzero_columns
                    else detect_modes(matrix, dofs, components)
                )
        return replace(concatenate_modes(groups), is_user_defined=any(self.field_modes))
