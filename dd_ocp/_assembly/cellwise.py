"""Assembly of cell and exterior facet integrals, with each entry's CSR position precomputed.

DOLFINx sorts a list of all cells' entries for the pattern, and then searches for each entry in
every assembly. That takes longer than the integrals, which come from the same compiled forms here.
The pattern is that of the nodes, with a dense block for the components of each pair.
"""

import ctypes
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.packing import MIN_REPEATED_CELL_COUNT, pack_coefficients
from dd_ocp._base.arrays import compute_offsets, sort_unique, unroll_dofs
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array, find_owner_ranks, is_true_on_all_ranks, redistribute_rows
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix

# With fewer node pairs in all element matrices, loading the kernels takes longer than they save.
_MIN_ENTRY_COUNT = 400_000
# An offset within a row is a uint8. Longer rows mean high degrees, where quadrature dominates.
_MAX_ROW_LENGTH = 256
_INTEGRAL_TYPES = fem.IntegralType.cell, fem.IntegralType.exterior_facet
# UFCx's tabulate_tensor takes the addresses of the tensor, the coefficients, the constants, the
# coordinates and the local facet, and two more that these integrals do not read.
_TABULATE = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * 7)


class _Integral(NamedTuple):
    """An integral of a form, with a row of ``entities`` for each cell and any local facet."""

    key: tuple[fem.IntegralType, int]
    tabulate: Any
    entities: Array


def _iter_integrals(form: fem.Form) -> Iterator[_Integral]:
    for width, kind in enumerate(_INTEGRAL_TYPES, 1):
        first_index = form.ufcx_form.form_integral_offsets[kind.value]
        for k in range(form.num_integrals(kind, 0)):
            function = form.ufcx_form.form_integrals[first_index + k].tabulate_tensor_float64
            tabulate = _TABULATE(int(form.module.ffi.cast("uintptr_t", function)))
            entities = np.array(form._cpp_object.domains(kind, k)).reshape(-1, width)
            yield _Integral((kind, k), tabulate, entities)


def _is_supported(form: fem.Form, space: fem.FunctionSpace) -> bool:
    integral_count = sum(form.num_integrals(kind, 0) for kind in _INTEGRAL_TYPES)
    return (
        form.mesh is space.mesh._cpp_object
        and form.dtype == space.mesh.geometry.x.dtype == np.float64
        and integral_count == form.ufcx_form.form_integral_offsets[len(fem.IntegralType)]
        and not form._cpp_object.needs_facet_permutations
        and not space.element.needs_dof_transformations
        and space.dofmap.list.shape[1] <= _MAX_ROW_LENGTH
    )


def create_cell_assembler(
    rows: SpaceDofs, columns: SpaceDofs, forms: Sequence[fem.Form], repeat_count: int = 1
) -> CellAssembler | None:
    """Return an assembler for bilinear ``forms``, or None if unsupported or slower. Collective.

    The caller expects to assemble them ``repeat_count`` times.
    """
    comm, topology = rows.comm, rows.space.mesh.topology
    cell_map = topology.index_map(topology.dim)
    entry_count = rows.space.dofmap.list.shape[1] * columns.space.dofmap.list.shape[1]
    if cell_map.size_global >= comm.size * MIN_REPEATED_CELL_COUNT:
        entry_count *= repeat_count
    if cell_map.size_global * entry_count < _MIN_ENTRY_COUNT or not is_true_on_all_ranks(
        comm, all(_is_supported(form, dofs.space) for form in forms for dofs in (rows, columns))
    ):
        return None
    is_used = np.zeros(cell_map.size_local + cell_map.num_ghosts, dtype=bool)
    for form in forms:
        for integral in _iter_integrals(form):
            is_used[integral.entities[:, 0]] = True
    assembler = CellAssembler(rows, columns, np.flatnonzero(is_used), repeat_count)
    return assembler if is_true_on_all_ranks(comm, assembler.is_usable) else None


class CellAssembler:
    """Assembles on the sparsity pattern of some cells. Collective.

    A cell with ghost rows sends its element matrix to their owners, which treat it as an extra
    cell.

    Args:
        rows: The dofs of the test functions.
        columns: The dofs of the trial functions.
        cells: The sorted local cells of all integrals.
        repeat_count: The expected number of assemblies.

    Attributes:
        is_usable: Whether this rank's nodes have at most ``_MAX_ROW_LENGTH`` neighbours.
    """

    def __init__(
        self, rows: SpaceDofs, columns: SpaceDofs, cells: Array, repeat_count: int = 1
    ) -> None:
        self._repeat_count = repeat_count
        self._rows, self._columns, self._cell_count = rows, columns, len(cells)
        self._patterns: dict[bytes, Pattern] = {}
        comm, node_count = rows.comm, rows.size // rows.block_size
        self._cell_indices = np.empty(len(rows.space.dofmap.list), np.int32)
        self._cell_indices[cells] = np.arange(len(cells), dtype=np.int32)
        row_nodes = rows.space.dofmap.list.take(cells, axis=0)
        column_nodes = row_nodes if rows is columns else columns.space.dofmap.list[cells]
        self._boundary_cells = boundary_cells = sort_unique(
            np.flatnonzero(row_nodes >= node_count) // row_nodes.shape[1]
        )
        global_rows = _map_to_global(rows, row_nodes[boundary_cells])
        global_columns = _map_to_global(columns, column_nodes[boundary_cells])
        owners = find_owner_ranks(rows.ownership_ranges // rows.block_size, global_rows)
        pairs = np.arange(len(boundary_cells))[:, None] * comm.size + owners
        self._send_cells, self._destination_ranks = np.divmod(
            np.unique(pairs[owners != comm.rank]), comm.size
        )
        global_rows, global_columns = redistribute_rows(
            comm,
            self._destination_ranks,
            global_rows[self._send_cells],
            global_columns[self._send_cells],
        )
        received_rows, _ = _map_to_local(rows, global_rows)
        received_columns, ghosts = _map_to_local(columns, global_columns)
        self._row_nodes = np.concatenate([row_nodes, received_rows])
        if rows is columns:
            column_nodes = self._row_nodes
        else:
            column_nodes = np.concatenate([column_nodes, received_columns])
        self._entry_offsets = np.empty((*self._row_nodes.shape, column_nodes.shape[1]), np.uint8)
        indptr = np.zeros(node_count + 1, np.int32)
        indices = np.empty(self._entry_offsets.size, np.int32)
        column_count = columns.size // columns.block_size + len(ghosts)
        self.is_usable = _build_pattern_and_offsets(
            self._row_nodes, column_nodes, column_count, indptr, indices, self._entry_offsets
        )
        column_ranges = columns.ownership_ranges // columns.block_size
        self._graph = Pattern(comm, column_ranges, indptr, indices[: indptr[-1]].copy(), ghosts)

    def assemble(self, sums: Sequence[Sequence[fem.Form]]) -> list[Matrix]:
        """Return a matrix for each sum of forms in ``sums``, all on one pattern.

        It omits the pairs of different components that none of them couples.
        """
        block_arrays = [self._assemble_blocks(forms) for forms in sums]
        shape = block_arrays[0].shape[1:]
        if shape == (1, 1):
            return [Matrix(self._graph, blocks.ravel()) for blocks in block_arrays]
        is_coupled = np.ones(shape, dtype=bool)
        if shape[0] == shape[1]:
            couplings = sum(np.einsum("kij,kij->ij", blocks, blocks) for blocks in block_arrays)
            is_coupled = (self._rows.comm.allreduce(couplings) != 0) | np.eye(shape[0], dtype=bool)
        return [self._expand_blocks(block_arrays.pop(0), is_coupled) for _ in sums]

    def _assemble_blocks(self, forms: Sequence[fem.Form]) -> Array:
        """Return the dense block of each entry of the nodes' graph."""
        geometry, indptr = self._rows.space.mesh.geometry, self._graph.indptr
        height, width = self._rows.block_size, self._columns.block_size
        blocks = np.zeros((len(self._graph.indices), height, width))
        _, row_count, column_count = self._entry_offsets.shape
        element_shape = row_count, height, column_count, width
        send_buffer = np.zeros((len(self._boundary_cells), np.prod(element_shape)))
        slots = np.full(self._cell_count, -1, dtype=np.int32)
        slots[self._boundary_cells] = np.arange(len(self._boundary_cells))
        cells = self._cell_indices, self._row_nodes, self._entry_offsets, slots
        for form in forms:
            constants, coefficients = (
                fem.pack_constants(form),
                pack_coefficients(form, self._repeat_count),
            )
            for key, tabulate, entities in _iter_integrals(form):
                if len(entities):
                    inputs = np.ascontiguousarray(coefficients[key]), constants
                    outputs = indptr, blocks, send_buffer
                    _add_element_matrices(
                        tabulate,
                        entities,
                        *inputs,
                        geometry.x,
                        geometry.dofmaps[0],
                        *cells,
                        *outputs,
                    )
        (received,) = redistribute_rows(
            self._rows.comm, self._destination_ranks, send_buffer[self._send_cells]
        )
        nodes = self._row_nodes[self._cell_count :]
        is_owned = nodes < len(indptr) - 1
        entries = indptr[nodes[is_owned], None] + self._entry_offsets[self._cell_count :][is_owned]
        received_blocks = received.reshape(-1, *element_shape).transpose(0, 1, 3, 2, 4)[is_owned]
        value_indices = unroll_dofs(entries.ravel().astype(np.int64), height * width)
        np.add.at(blocks.ravel(), value_indices, received_blocks.ravel())
        return blocks

    def _expand_blocks(self, blocks: Array, is_coupled: Array) -> Matrix:
        """Return the matrix of the entries of ``blocks`` where the mask ``is_coupled`` is true."""
        graph, width = self._graph, self._columns.block_size
        size = len(blocks) * int(is_coupled.sum())
        indices, data = np.empty(size, np.int32), np.empty(size)
        _copy_blocks_to_rows(graph.indptr, graph.indices, blocks, is_coupled, indices, data)
        key = is_coupled.tobytes()
        if key not in self._patterns:  # a shared pattern saves later comparisons and merges
            row_lengths = np.outer(np.diff(graph.indptr), is_coupled.sum(axis=1)).ravel()
            self._patterns[key] = Pattern(
                graph.comm,
                self._columns.ownership_ranges,
                compute_offsets(row_lengths).astype(np.int32),
                indices,
                unroll_dofs(graph.ghosts, width),
            )
        return Matrix(self._patterns[key], data)


def _map_to_global(dofs: SpaceDofs, nodes: Array) -> Array:
    return dofs.space.dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)


def _map_to_local(dofs: SpaceDofs, nodes: Array) -> tuple[Array, Array]:
    """Return the local indices of global ``nodes``, and the space's ghosts followed by new ones."""
    empty, ghosts = np.empty(0, np.int32), dofs.space.dofmap.index_map.ghosts.copy()
    pattern = Pattern(dofs.comm, dofs.ownership_ranges // dofs.block_size, empty, empty, ghosts)
    local_nodes, ghosts = pattern.map_to_local(nodes.ravel())
    return local_nodes.reshape(nodes.shape), ghosts


@kernel
def _build_pattern_and_offsets(
    row_nodes: Array,
    column_nodes: Array,
    column_count: int,
    indptr: Array,
    indices: Array,
    entry_offsets: Array,
) -> bool:
    """Fill a CSR pattern with sorted rows, and each element entry's offset in its row.

    The loops avoid branches, which the processor could not predict on an unstructured mesh.

    Args:
        row_nodes: The local rows of each cell; ``column_nodes`` has its local columns.
        column_count: The number of owned and ghost columns.

    Returns:
        False if a row is too long.
    """
    row_count, (cell_count, height, width) = len(indptr) - 1, entry_offsets.shape
    incidence_offsets = np.zeros(row_count + 3, dtype=np.int32)  # all ghosts count as one row
    for cell in range(cell_count):
        for i in range(height):
            incidence_offsets[np.uint32(min(row_nodes[cell, i], row_count) + 2)] += 1
    for k in range(row_count):
        incidence_offsets[k + 2] += incidence_offsets[k + 1]
    cells = np.empty(cell_count * height, dtype=np.uint32)
    local_rows = np.empty(cell_count * height, dtype=np.uint8)
    for cell in range(cell_count):
        for i in range(height):
            node = np.uint32(min(row_nodes[cell, i], row_count) + 1)
            cells[np.uint32(incidence_offsets[node])] = cell
            local_rows[np.uint32(incidence_offsets[node])] = i
            incidence_offsets[node] += 1

    last_row = np.full(column_count, -1, dtype=np.int32)
    column_offset = np.empty(column_count, dtype=np.uint8)
    row_columns = np.empty(_MAX_ROW_LENGTH + width + 1, dtype=np.uint32)
    for row in range(row_count):
        count = np.uint64(0)
        begin = np.uint64(incidence_offsets[row])
        end = np.uint64(incidence_offsets[row + 1])
        for k in range(begin, end):
            cell = cells[k]
            for j in range(width):
                row_columns[count] = column = np.uint32(column_nodes[cell, j])
                count += np.uint64(last_row[column] != row)
                last_row[column] = row
            if count > _MAX_ROW_LENGTH:
                return False
        for a in range(count):
            column, sorted_index = row_columns[a], 0
            for b in range(count):
                sorted_index += row_columns[b] < column
            column_offset[column] = sorted_index
            indices[np.uint64(indptr[row] + sorted_index)] = column
        indptr[row + 1] = indptr[row] + np.int32(count)
        for k in range(begin, end):
            cell, i = cells[k], local_rows[k]
            for j in range(width):
                entry_offsets[cell, i, j] = column_offset[np.uint32(column_nodes[cell, j])]
    return True


@kernel
def _add_element_matrices(
    tabulate: Any,
    entities: Array,
    coefficients: Array,
    constants: Array,
    x: Array,
    geometry_nodes: Array,
    cell_indices: Array,
    row_nodes: Array,
    entry_offsets: Array,
    slots: Array,
    indptr: Array,
    blocks: Array,
    send_buffer: Array,
) -> None:
    """Add the element matrices of ``entities`` to the owned rows, and to ``send_buffer[slots]``.

    Args:
        tabulate: The compiled element kernel.
        entities: A row with the cell, and any local facet, for each element matrix.
        coefficients: The packed coefficients, with a row for each of ``entities``.
        x: The node coordinates, with three columns.
        geometry_nodes: The rows of ``x`` of each cell.
        cell_indices: The index of each cell in the next three arrays.
        row_nodes: The row nodes of each cell.
        entry_offsets: The offset of the element entry ``[cell, i, j]`` in its CSR row.
        slots: The row of ``send_buffer`` of each cell; negative if the cell is not sent.
        blocks: The dense blocks for the row offsets ``indptr``, updated in place.
    """
    row_count, (_, node_rows, node_columns) = len(indptr) - 1, entry_offsets.shape
    height, width, data = np.uint64(blocks.shape[1]), np.uint64(blocks.shape[2]), blocks.ravel()
    element, corners = np.empty(send_buffer.shape[1]), np.empty((geometry_nodes.shape[1], 3))
    tensor, points = element.ctypes.data, corners.ctypes.data
    w, c, stride = coefficients.ctypes.data, constants.ctypes.data, 8 * coefficients.shape[1]
    facets = entities.ctypes.data + np.uint64(4)
    for k in range(len(entities)):
        mesh_cell = np.uint32(entities[k, 0])
        for i in range(len(corners)):
            node = np.uint32(geometry_nodes[mesh_cell, i])
            corners[i, 0], corners[i, 1], corners[i, 2] = x[node, 0], x[node, 1], x[node, 2]
        for i in range(len(element)):
            element[i] = 0
        tabulate(tensor, w + np.uint64(k * stride), c, points, facets + np.uint64(8 * k), 0, 0)
        cell = np.uint32(cell_indices[mesh_cell])
        for i in range(node_rows):
            row = np.uint32(row_nodes[cell, i])
            if row >= row_count:
                continue
            start = np.uint64(indptr[row])
            if height * width == 1:
                for j in range(node_columns):
                    value = element[np.uint64(i * node_columns + j)]
                    data[start + entry_offsets[cell, i, j]] += value
                continue
            source = np.uint64(i * node_columns) * height * width
            for a in range(height):
                for j in range(node_columns):
                    target = ((start + entry_offsets[cell, i, j]) * height + a) * width
                    for b in range(width):
                        data[target + b] += element[source + b]
                    source += width
        if slots[cell] >= 0:
            for i in range(len(element)):
                send_buffer[slots[cell], i] += element[i]


@kernel
def _copy_blocks_to_rows(
    indptr: Array, nodes: Array, blocks: Array, is_coupled: Array, indices: Array, data: Array
) -> None:
    """Fill the scalar CSR arrays ``indices`` and ``data`` with the entries in ``is_coupled``.

    Args:
        indptr: The row offsets of ``blocks``; ``nodes`` has their columns.
    """
    (height, width), size = is_coupled.shape, np.uint64(0)
    for row in range(len(indptr) - 1):
        for a in range(height):
            for k in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
                for b in range(width):
                    if is_coupled[a, b]:
                        indices[size], data[size] = nodes[k] * width + b, blocks[k, a, b]
                        size += np.uint64(1)
