"""Unstructured meshes of the unit square and cube, made once by Gmsh."""

from contextlib import contextmanager

import gmsh


@contextmanager
def _open_model(path, dim):
    """Yield Gmsh's OpenCASCADE kernel; on exit, mesh the model and write it to ``path``."""
    gmsh.initialize(readConfigFiles=False)
    options = {"General.Terminal": 0, "Mesh.Binary": 1, "Mesh.Algorithm": 5, "Mesh.Algorithm3D": 10}
    for key, value in options.items():
        gmsh.option.setNumber(key, value)
    yield gmsh.model.occ
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)])
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(path))
    gmsh.finalize()


def write_square_mesh(path, size, grading=1):
    """Mesh the unit square, conforming to its quadrants, and return the absolute path.

    Args:
        path: Output file; reused if it exists.
        size: Size of the triangles.
        grading: Factor by which the triangles at the centre are smaller.
    """
    if not path.exists():
        with _open_model(path, 2) as occ:
            corners = [(x, y) for x in (0, 0.5) for y in (0, 0.5)]
            occ.fragment([(2, occ.addRectangle(x, y, 0, 0.5, 0.5)) for x, y in corners], [])
            occ.synchronize()
            for point in gmsh.model.getEntities(0):
                is_centre = all(gmsh.model.getValue(*point, [])[:2] == 0.5)
                gmsh.model.mesh.setSize([point], size / grading if is_centre else size)
    return path.resolve()


def write_channel_mesh(path, size):
    """Mesh a 3 x 1 channel around a cylinder of diameter 0.4, and return the absolute path."""
    if not path.exists():
        with _open_model(path, 2) as occ:
            occ.cut([(2, occ.addRectangle(0, 0, 0, 3, 1))], [(2, occ.addDisk(1, 0.5, 0, 0.2, 0.2))])
            occ.synchronize()
            gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
    return path.resolve()


def write_mesh_with_hole(path, dim, size):
    """Mesh the unit square or cube with a round hole, and return the absolute path.

    The simplices, of size ``size``, conform to the discontinuity of the benchmark's target.
    """
    if not path.exists():
        with _open_model(path, dim) as occ:
            if dim == 2:
                box, corner = (occ.addRectangle(0, 0, 0, side, side) for side in (1, 0.5))
                hole = occ.addDisk(0.7, 0.7, 0, 0.15, 0.15)
            else:
                box, corner = (occ.addBox(0, 0, 0, side, side, side) for side in (1, 0.5))
                hole = occ.addSphere(0.7, 0.7, 0.7, 0.2)
            occ.fragment(occ.cut([(dim, box)], [(dim, hole)])[0], [(dim, corner)])
            occ.synchronize()
            gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
    return path.resolve()


def write_bored_mesh(path, dim, size):
    """Mesh the unit square or cube with an off-centre hole along z; return the absolute path."""
    if not path.exists():
        with _open_model(path, dim) as occ:
            if dim == 2:
                block, hole = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0.6, 0.4, 0, 0.15, 0.15)
            else:
                block = occ.addBox(0, 0, 0, 1, 1, 1)
                hole = occ.addCylinder(0.6, 0.4, -1, 0, 0, 3, 0.15)
            occ.cut([(dim, block)], [(dim, hole)])
            occ.synchronize()
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    return path.resolve()
