"""The fields of a steady result as binary VTK XML files, whose number does not depend on the ranks.

Functions with the same nodes share one ``.vtu`` file, so that the mesh is written once. It is one
piece, in the global numbering, and each rank's nodes and cells are streamed to rank 0. Each
function also gets a small ``.pvtu`` file, which makes it the array that ParaView shows first.
"""

import math
import os
from collections.abc import Iterator, Mapping
from html import escape
from pathlib import Path

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from dd_ocp._app.output.vtk_grids import (
    ATTRIBUTE_TYPES,
    VtkArray,
    create_data_array,
    create_mesh_arrays,
    group_by_grid,
)
from dd_ocp._base.parallel import propagate_exceptions
from dd_ocp._base.shared_file import Chunk, write_shared_file

VTK_TYPE_NAMES = {"<f8": "Float64", "<i4": "Int32", "<i8": "Int64", "u1": "UInt8"}
_XML_HEADER = (
    '<?xml version="1.0"?>\n'
    '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
)


def write_fields(
    comm: MPI.Comm, directory: Path, functions: Mapping[str, fem.Function]
) -> dict[str, bytes]:
    """Write ``functions``, and flush the files to disk. Collective.

    Args:
        comm: The communicator of their meshes.
        directory: An empty directory.
        functions: Equispaced Lagrange functions, by file stem.

    Returns:
        The content of each function's ``.pvd`` file by name, for the parent of ``directory``.

    Raises:
        OSError: On all ranks, if a file cannot be written.
    """
    for grid in group_by_grid(functions):
        piece_name = f"{next(iter(grid.functions))}000000.vtu"
        with propagate_exceptions(comm):
            arrays = [
                # Files of version 1.0, the last that meshio reads, need the swap.
                *create_mesh_arrays(grid.space, swap_last_edges=True),
                *map(create_data_array, grid.functions.values()),
            ]
        write_shared_file(
            comm, directory / piece_name, _encode_piece(arrays, with_text=comm.rank == 0)
        )
        with propagate_exceptions(comm):
            if comm.rank == 0:
                for stem, function in grid.functions.items():
                    with (directory / f"{stem}000000.pvtu").open("wb") as file:
                        file.write(_format_pvtu(piece_name, arrays, function))
                        file.flush()
                        os.fsync(file.fileno())
    return {f"{stem}.pvd": _format_collection(directory, stem) for stem in functions}


def _format_collection(directory: Path, stem: str) -> bytes:
    return (
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n  <Collection>\n'
        f'    <DataSet timestep="0" part="0" file="{directory.name}/{stem}000000.pvtu" />\n'
        "  </Collection>\n</VTKFile>\n"
    ).encode()


def _format_attributes(array: VtkArray) -> str:
    has_components = array.width > 1 and array.section != "Cells"
    components = f' NumberOfComponents="{array.width}"' if has_components else ""
    return f'type="{VTK_TYPE_NAMES[array.dtype]}" Name="{escape(array.name)}"{components}'


def _encode_piece(arrays: list[VtkArray], with_text: bool) -> Iterator[Chunk]:
    """Yield this rank's rows; ``with_text``, also the XML and the size before each array."""
    sizes = [array.row_range[2] * array.row_bytes for array in arrays]
    # Store the arrays in reverse order, since otherwise meshio can confuse their offsets.
    spacer_counts = [0, *(_count_spacers(size) for size in sizes[1:])]
    lengths = [8 + size + 8 * count for size, count in zip(sizes, spacer_counts, strict=True)]
    end, *array_offsets = np.cumsum([0, *lengths[::-1]])[::-1].tolist()
    lines = ["<UnstructuredGrid>"]
    point_count, cell_count = arrays[0].row_range[2], arrays[1].row_range[2]
    lines += [f'<Piece NumberOfPoints="{point_count}" NumberOfCells="{cell_count}">']
    for section in dict.fromkeys(array.section for array in arrays):
        tags = [
            _format_data_array(array, start, spacer_count)
            for array, start, spacer_count in zip(
                arrays, array_offsets, [*spacer_counts[1:], 0], strict=True
            )
            if array.section == section
        ]
        lines += [f"<{section}>", *tags, f"</{section}>"]
    lines += ["</Piece>", "</UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
    header = (_XML_HEADER.format("UnstructuredGrid") + "\n".join(lines)).encode()
    for array, start, size, spacer_count in zip(
        arrays, array_offsets, sizes, spacer_counts, strict=True
    ):
        if with_text:
            yield len(header) + start, size.to_bytes(8, "little")
            yield len(header) + start + 8 + size, bytes(8 * spacer_count)
        yield from array.iter_chunks(len(header) + start + 8)
    if with_text:
        yield 0, header
        yield len(header) + end, b"\n</AppendedData>\n</VTKFile>\n"


def _count_spacers(byte_count: int) -> int:
    """Return how many empty blocks must follow an array's block for meshio to read the file.

    meshio 5.3 encodes each block in base64, and decodes from an array's offset to the end of all.
    Python 3.14.6 no longer stops at the first padding, so the characters of each block and its
    spacers must be a multiple of 4. An empty block has 11.
    """
    return math.ceil(4 * (8 + byte_count) / 3) % 4


def _format_data_array(array: VtkArray, offset: int, spacer_count: int) -> str:
    """Return an array's XML element. Preceding spacers are its children, which readers ignore.

    Args:
        array: The array.
        offset: Its offset in the appended data, in bytes.
        spacer_count: The number of 8-byte spacers that precede it.
    """
    spacers = (f'<DataArray offset="{offset - 8 * (k + 1)}" />' for k in range(spacer_count))
    start_tag = f'<DataArray {_format_attributes(array)} format="appended" offset="{offset}">'
    return f"  {start_tag}{''.join(spacers)}</DataArray>"


def _format_pvtu(piece_name: str, arrays: list[VtkArray], function: fem.Function) -> bytes:
    """Return a ``.pvtu`` file for ``piece_name``, with ``function`` as the active array."""
    lines = ['<PUnstructuredGrid GhostLevel="0">']
    for section in ("Points", "PointData", "CellData"):
        section_arrays = [array for array in arrays if array.section == section]
        is_active = section != "Points" and any(
            array.name == function.name for array in section_arrays
        )
        active_attribute = ""
        if is_active:
            active_attribute = (
                f' {ATTRIBUTE_TYPES[3 ** len(function.ufl_shape)]}="{escape(function.name)}"'
            )
        tags = [f"  <PDataArray {_format_attributes(array)} />" for array in section_arrays]
        lines += [f"<P{section}{active_attribute}>", *tags, f"</P{section}>"]
    lines += [f'<Piece Source="{piece_name}" />', "</PUnstructuredGrid>", "</VTKFile>\n"]
    return (_XML_HEADER.format("PUnstructuredGrid") + "\n".join(lines)).encode()
