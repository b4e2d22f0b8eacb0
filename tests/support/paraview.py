"""Reading results as ParaView does, by meshio and VTKHDF's specification, without dd_ocp."""

from typing import NamedTuple
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np


class ActiveArray(NamedTuple):
    grid: meshio.Mesh
    name: str
    values: np.ndarray  # a row for each node or cell


def read_times(path):
    """Read the times of a .vtkhdf file."""
    with h5py.File(path) as file:
        return file["VTKHDF/Steps/Values"][:].tolist()


def read_active_array(path, step=0):
    """Read the grid and the active array of a .pvd or .vtkhdf file at the time index ``step``."""
    return _read_vtkhdf(path, step) if path.suffix == ".vtkhdf" else _read_pvd(path, step)


def _read_vtkhdf(path, step):
    with h5py.File(path) as file:
        root, steps = file["VTKHDF"], file["VTKHDF/Steps"]
        assert (root.attrs["Type"], steps["NumberOfParts"][step]) == (b"UnstructuredGrid", 1)
        part = steps["PartOffsets"][step]
        counts = {
            "PointData": root["NumberOfPoints"][part],
            "CellData": root["NumberOfCells"][part],
        }
        points = root["Points"][steps["PointOffsets"][step] :][: counts["PointData"]]
        offsets = root["Offsets"][steps["CellOffsets"][step, 0] :][: counts["CellData"] + 1]
        assert (offsets[0], offsets[-1]) == (0, root["NumberOfConnectivityIds"][part])
        nodes = root["Connectivity"][steps["ConnectivityIdOffsets"][step, 0] :]
        cells = np.array(np.split(nodes, offsets[1:])[:-1])
        arrays = {"PointData": {}, "CellData": {}}
        for section, count in counts.items():
            for name, dataset in root.get(section, {}).items():
                start = steps[f"{section}Offsets"][name][step]
                arrays[section][name] = dataset[start : start + count]
                if "Attribute" in dataset.attrs:
                    active = name, arrays[section][name].reshape(count, -1)
    cell_data = {name: [values] for name, values in arrays["CellData"].items()}
    grid = meshio.Mesh(points, [("polygon", cells)], arrays["PointData"], cell_data)
    return ActiveArray(grid, *active)


def _read_pvd(pvd, step):
    view = pvd.parent / ElementTree.parse(pvd).findall(".//DataSet")[step].get("file")
    tree = ElementTree.parse(view)
    (piece,) = tree.iter("Piece")
    grid = meshio.read(view.parent / piece.get("Source"))
    (name,) = (
        n for tag in ("PPointData", "PCellData") for n in tree.find(f".//{tag}").attrib.values()
    )
    values = grid.point_data[name] if name in grid.point_data else grid.cell_data[name][0]
    return ActiveArray(grid, name, values.reshape(len(values), -1))
