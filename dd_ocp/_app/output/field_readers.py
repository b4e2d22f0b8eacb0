"""Readers of the ``.pvd`` and ``.vtkhdf`` files that dd_ocp writes. They run on one rank."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from dd_ocp._app.output.vtk import VTK_TYPE_NAMES
from dd_ocp._base.parallel import Array

_APPENDED_DATA_MARKER = b'<AppendedData encoding="raw">\n_'


class StoredField(NamedTuple):
    """The grid and the active array of a file.

    Attributes:
        times: The time of each step; one zero for a steady field.
        points: The coordinates of each node.
        cells: A row of node indices for each cell.
        cell_type: VTK's number for the cells.
        has_cell_data: Whether the values belong to the cells, and not to the nodes.
        step_values: Reads the values of each step in turn, with a row for each node or cell.
    """

    times: Array
    points: Array
    cells: Array
    cell_type: int
    has_cell_data: bool
    step_values: Iterator[Array]


def read_field(path: Path) -> StoredField:
    """Read the field in ``path``. Its suffix selects the format."""
    return _read_vtkhdf(path) if path.suffix == ".vtkhdf" else _read_pvd(path)


def _read_vtkhdf(path: Path) -> StoredField:
    import h5py  # slow to import, and seldom needed

    def iter_step_values() -> Iterator[Array]:
        with h5py.File(path) as file:
            dataset = file["VTKHDF"][section][name]
            for offset in file["VTKHDF/Steps"][f"{section}Offsets"][name][:]:
                yield dataset[offset : offset + row_count].reshape(row_count, -1)

    with h5py.File(path) as file:
        root = file["VTKHDF"]
        ((section, name),) = (
            (section, name)
            for section in ("PointData", "CellData")
            for name, dataset in root.get(section, {}).items()
            if "Attribute" in dataset.attrs
        )
        points, cell_count = root["Points"][:], len(root["Types"])
        row_count = cell_count if section == "CellData" else len(points)
        return StoredField(
            root["Steps/Values"][:],
            points,
            root["Connectivity"][:].reshape(cell_count, -1),
            int(root["Types"][0]),
            section == "CellData",
            iter_step_values(),
        )


def _read_pvd(path: Path) -> StoredField:
    """Read a steady field, or a time series of version 0.1 with its files for each step."""
    entries = [entry.attrib for entry in ElementTree.parse(path).iter("DataSet")]
    paths = [path.parent / entry["file"] for entry in entries]
    piece = _VtuPiece(paths[0])
    cell_types = piece.read_array("Cells", "types")
    return StoredField(
        np.array([float(entry["timestep"]) for entry in entries]),
        piece.read_array("Points", "Points"),
        piece.read_array("Cells", "connectivity").reshape(len(cell_types), -1),
        int(cell_types[0, 0]),
        piece.has_cell_data,
        ((_VtuPiece(path) if k else piece).read_values() for k, path in enumerate(paths)),
    )


class _VtuPiece:
    """The ``.vtu`` file that a ``.pvtu`` file points to."""

    def __init__(self, pvtu_path: Path) -> None:
        attributes_by_tag = {
            element.tag: element.attrib for element in ElementTree.parse(pvtu_path).iter()
        }
        self.has_cell_data = bool(attributes_by_tag["PCellData"])
        (self._name,) = attributes_by_tag[
            "PCellData" if self.has_cell_data else "PPointData"
        ].values()
        content = (pvtu_path.parent / attributes_by_tag["Piece"]["Source"]).read_bytes()
        header, _, self._data = content.partition(_APPENDED_DATA_MARKER)
        root = ElementTree.fromstring(header + b"</VTKFile>")
        self._sections = {element.tag: element for element in root.iter()}

    def read_array(self, section: str, name: str) -> Array:
        (tag,) = (entry.attrib for entry in self._sections[section] if entry.attrib["Name"] == name)
        dtype = np.dtype(
            {type_name: code for code, type_name in VTK_TYPE_NAMES.items()}[tag["type"]]
        )
        offset = int(tag["offset"])
        count = int(np.frombuffer(self._data, "<u8", 1, offset)[0]) // dtype.itemsize
        values = np.frombuffer(self._data, dtype, count, offset + 8)
        return values.reshape(-1, int(tag.get("NumberOfComponents", 1)))

    def read_values(self) -> Array:
        """Return the active array."""
        return self.read_array("CellData" if self.has_cell_data else "PointData", self._name)
