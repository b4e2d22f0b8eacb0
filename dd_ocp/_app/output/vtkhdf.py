"""The fields of a transient result as VTKHDF time series, which share one copy of the mesh.

One HDF5 file holds each grid once, and each function's steps one after another. Every function also
gets a small ``.vtkhdf`` file with its times, which links to those datasets.

h5py only lays the data file out, in memory on rank 0. Its datasets are contiguous, so each rank's
rows are then streamed to their byte offsets. That needs no parallel HDF5, and a full disk never
leaves the HDF5 library with a file that it cannot close.
"""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from dd_ocp._app.output.output_field import OutputField
from dd_ocp._app.output.vtk_grids import (
    ATTRIBUTE_TYPES,
    VtkArray,
    VtkGrid,
    create_data_array,
    create_mesh_arrays,
    group_by_grid,
)
from dd_ocp._base.parallel import propagate_exceptions, run_on_root
from dd_ocp._base.shared_file import Chunk, open_shared_file

_DATA_FILE = "series.h5"
_VERSION = 2, 2  # of VTKHDF. Readers older than version 2.6 ignore which array is active.
_MESH_DATASETS = "Points", "Connectivity", "Offsets", "Types"  # as create_mesh_arrays orders them


class _Dataset(NamedTuple):
    """A dataset of the data file.

    Attributes:
        path: Its path in that file.
        array: Its rows in one step.
        steps: The indices of the steps that it holds.
        leading_rows: The number of zero rows before the first step.
    """

    path: str
    array: VtkArray
    steps: range = range(1)
    leading_rows: int = 0

    @property
    def step_rows(self) -> int:
        return self.array.row_range[2]

    @property
    def shape(self) -> tuple[int, ...]:
        row_count, width = self.leading_rows + len(self.steps) * self.step_rows, self.array.width
        is_flat = width == 1 or self.array.section == "Cells"
        return (row_count * width,) if is_flat else (row_count, width)


def write_series(
    comm: MPI.Comm,
    directory: Path,
    stems_by_field: Mapping[OutputField, Sequence[str]],
    times: Sequence[float],
) -> dict[str, bytes]:
    """Write all steps of some fields, and flush the data file to disk. Collective.

    Args:
        comm: The communicator of their meshes.
        directory: An empty directory.
        stems_by_field: The unique file stem of each of a field's functions.
        times: The time of each step, indexed as in ``OutputField.steps``.

    Returns:
        The content of each function's ``.vtkhdf`` file by name, for the parent of ``directory``.

    Raises:
        OSError: On all ranks, if the data file cannot be written.
    """
    functions, series = {}, {}
    for field, stems in stems_by_field.items():
        for stem, function in zip(stems, field.functions, strict=True):
            functions[stem] = function
            series[stem] = _Dataset(f"fields/{stem}", create_data_array(function), field.steps)
    grids = group_by_grid(functions)
    with propagate_exceptions(comm):
        meshes = [_create_mesh_datasets(f"grid_{k}", grid) for k, grid in enumerate(grids)]
    mesh_datasets = [dataset for datasets in meshes for dataset in datasets.values()]
    layout = _WriteRecorder()
    offsets = run_on_root(
        comm, lambda: _allocate_datasets(layout, [*mesh_datasets, *series.values()])
    )
    with open_shared_file(comm, directory / _DATA_FILE) as write_chunks:
        write_chunks(layout.chunks)
        for path, array, _, leading_rows in mesh_datasets:  # unwritten bytes read as zero
            write_chunks(array.iter_chunks(offsets[path] + leading_rows * array.row_bytes))
        for field, stems in stems_by_field.items():
            for index in field.iter_steps():
                for stem in stems:
                    dataset, array = series[stem], create_data_array(functions[stem])
                    step_offset = index * dataset.step_rows * array.row_bytes
                    write_chunks(array.iter_chunks(offsets[dataset.path] + step_offset))

    def format_views() -> dict[str, bytes]:
        views = {}
        for grid, mesh in zip(grids, meshes, strict=True):
            grid_series = {stem: series[stem] for stem in grid.functions}
            for stem in grid_series:
                views[f"{stem}.vtkhdf"] = _format_view(
                    directory.name, stem, mesh, grid_series, times
                )
        return views

    return run_on_root(comm, format_views)


def _create_mesh_datasets(group: str, grid: VtkGrid) -> dict[str, _Dataset]:
    """Return the datasets of ``grid`` within ``group``, by their names in VTKHDF."""
    return {
        name: _Dataset(f"{group}/{name}", array, leading_rows=int(name == "Offsets"))
        for name, array in zip(_MESH_DATASETS, create_mesh_arrays(grid.space), strict=True)
    }


class _WriteRecorder(io.RawIOBase):
    """A sparse file in memory.

    Attributes:
        chunks: The offset and the content of each write, in order.
    """

    def __init__(self) -> None:
        self.chunks: list[Chunk] = []
        self._position = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        end = max((start + len(content) for start, content in self.chunks), default=0)
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: end}
        self._position = origins[whence] + offset
        return self._position

    def truncate(self, size: int | None = None) -> int:
        """Do nothing, since the datasets' rows extend the file to its size."""
        return self._position if size is None else size

    def write(self, buffer: Any) -> int:
        content = bytes(buffer)
        self.chunks.append((self._position, content))
        self._position += len(content)
        return len(content)


def _allocate_datasets(file: _WriteRecorder, datasets: Sequence[_Dataset]) -> dict[str, int]:
    """Write the metadata of contiguous ``datasets``, and return each byte offset by path."""
    import h5py  # slow to import, and only needed on one rank

    offsets = {}
    with h5py.File(file, "w") as hdf_file:
        for dataset in datasets:
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            allocated = hdf_file.create_dataset(
                dataset.path, dataset.shape, dataset.array.dtype, dcpl=properties, fill_time="never"
            )
            offsets[dataset.path] = allocated.id.get_offset() or 0  # an empty dataset has none
    return offsets


def _format_view(
    directory_name: str,
    stem: str,
    mesh: Mapping[str, _Dataset],
    series: Mapping[str, _Dataset],
    times: Sequence[float],
) -> bytes:
    """Return the ``.vtkhdf`` file of one function, which also offers the others on its grid.

    At a time for which another function has no value, that function shows its nearest step.

    Args:
        directory_name: The name of the data file's directory.
        stem: The function's key in ``series``.
        mesh: The grid's datasets, by their names in VTKHDF.
        series: The datasets of the functions on the grid, by stem.
        times: The time of each step.
    """
    import h5py

    buffer, data_file = io.BytesIO(), f"{directory_name}/{_DATA_FILE}"
    own_steps = np.array(series[stem].steps)
    with h5py.File(buffer, "w") as file:
        # First, so that it is in the header, by which dd_ocp recognises its files.
        file.attrs["dd_ocp"] = np.bytes_(f"<{directory_name}/{stem}>".encode())
        root = file.create_group("VTKHDF")
        root.attrs["Version"], root.attrs["Type"] = _VERSION, np.bytes_("UnstructuredGrid")
        root["NumberOfPoints"] = [mesh["Points"].step_rows]
        root["NumberOfCells"] = [mesh["Types"].step_rows]
        root["NumberOfConnectivityIds"] = mesh["Connectivity"].shape
        for name, dataset in mesh.items():
            root[name] = h5py.ExternalLink(data_file, dataset.path)
        steps = root.create_group("Steps")
        steps.attrs["NSteps"], steps["Values"] = len(own_steps), np.take(times, own_steps)
        steps["NumberOfParts"] = np.ones_like(own_steps)
        steps["PartOffsets"] = steps["PointOffsets"] = np.zeros_like(own_steps)
        steps["CellOffsets"] = steps["ConnectivityIdOffsets"] = np.zeros_like(own_steps)[:, None]
        for array_stem in dict.fromkeys([stem, *series]):
            dataset = series[array_stem]
            array, group = dataset.array, root.require_group(dataset.array.section)
            name = array.name.replace("/", "_") if array.name.strip(".") else array_stem
            if name in group:
                continue
            if array_stem == stem:  # unlike a link, a virtual dataset has attributes of its own
                layout = h5py.VirtualLayout(dataset.shape, array.dtype)
                escaped_path = dataset.path.replace("%", "%%")
                layout[:] = h5py.VirtualSource(data_file, escaped_path, dataset.shape)
                attribute_type = np.bytes_(ATTRIBUTE_TYPES[array.width])
                group.create_virtual_dataset(name, layout).attrs["Attribute"] = attribute_type
            else:
                group[name] = h5py.ExternalLink(data_file, dataset.path)
            indices = np.clip(own_steps - dataset.steps.start, 0, len(dataset.steps) - 1)
            steps[f"{array.section}Offsets/{name}"] = indices * dataset.step_rows
    return buffer.getvalue()
