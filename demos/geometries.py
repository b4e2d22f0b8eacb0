"""The demos' meshes, made with Gmsh on rank 0."""

from contextlib import contextmanager
from pathlib import Path

import gmsh
from mpi4py import MPI


def write_plate_mesh(path, size=0.008):
    """Mesh a plate with two heating strips, a work zone and cooled holes; return ``path``."""
    if MPI.COMM_WORLD.rank == 0:
        with _open_model(path, size) as occ:
            holes = [occ.addDisk(x, 0.5, 0, 0.07, 0.07) for x in (0.2, 1.8)]
            body, _ = occ.cut([(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, h) for h in holes])
            rectangles = [occ.addRectangle(0.3, y, 0, 1.4, 0.14) for y in (0.1, 0.76)]
            rectangles.append(occ.addRectangle(0.55, 0.33, 0, 0.9, 0.34))
            _, (all_surfaces, lower, upper, zone) = occ.fragment(body, [(2, p) for p in rectangles])
            occ.synchronize()
            _add_physical_group("plate", all_surfaces)
            _add_physical_group("heaters", lower + upper)
            _add_physical_group("work zone", zone)
            _add_physical_group(
                "holes", _find_curves(0.1, 0.4, 0.29, 0.6) + _find_curves(1.71, 0.4, 1.9, 0.6)
            )
    return path


def write_channel_mesh(path, size=0.03):
    """Mesh a channel with a circular obstacle; return ``path``."""
    if MPI.COMM_WORLD.rank == 0:
        with _open_model(path, size) as occ:
            obstacle = occ.addDisk(1, 0.5, 0, 0.2, 0.2)
            fluid, _ = occ.cut([(2, occ.addRectangle(0, 0, 0, 3, 1))], [(2, obstacle)])
            occ.synchronize()
            _add_physical_group("fluid", fluid)
            _add_physical_group("inflow", _find_curves(0, 0, 0, 1))
            _add_physical_group("outflow", _find_curves(3, 0, 3, 1))
            _add_physical_group("walls", _find_curves(0, 0, 3, 0) + _find_curves(0, 1, 3, 1))
            _add_physical_group("obstacle", _find_curves(0.7, 0.2, 1.3, 0.8))
    return path


def write_bracket_mesh(path, size=0.04):
    """Mesh an arm with three holes, clamped on the left and loaded at its tip; return ``path``."""
    if MPI.COMM_WORLD.rank == 0:
        with _open_model(path, size) as occ:
            holes = [(2, occ.addDisk(x, 0.4, 0, 0.2, 0.2)) for x in (1, 2, 3)]
            body, _ = occ.cut([(2, occ.addRectangle(0, 0, 0, 4, 0.8))], holes)
            occ.synchronize()
            _add_physical_group("arm", body)
            _add_physical_group("clamp", _find_curves(0, 0, 0, 0.8))
            _add_physical_group("tip", _find_curves(4, 0, 4, 0.8))
            _add_physical_group("top", _find_curves(0, 0.8, 4, 0.8))
    return path


def write_chip_mesh(path):
    """Mesh the plate of ``chip.geo``, with four heaters and a chip; return ``path``."""
    if MPI.COMM_WORLD.rank == 0:
        with _open_model(path, size=1):  # chip.geo sets the mesh size
            gmsh.merge(str(Path(__file__).with_name("chip.geo")))
    return path


@contextmanager
def _open_model(path, size):
    """Yield Gmsh's OpenCASCADE kernel; on exit, mesh the model and write it to ``path``."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        yield gmsh.model.occ
        gmsh.model.mesh.generate(2)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def _add_physical_group(name, entities):
    gmsh.model.addPhysicalGroup(entities[0][0], [tag for _, tag in entities], name=name)


def _find_curves(x0, y0, x1, y1, tolerance=1e-4):
    """Return the curves inside the box [x0, x1] x [y0, y1], enlarged by ``tolerance``."""
    return gmsh.model.getEntitiesInBoundingBox(
        x0 - tolerance, y0 - tolerance, -tolerance, x1 + tolerance, y1 + tolerance, tolerance, 1
    )
