"""Mesh files made by Gmsh, on rank 0."""

from contextlib import contextmanager

import gmsh
from mpi4py import MPI


@contextmanager
def open_gmsh_session(**options):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        yield gmsh.model
    finally:
        gmsh.finalize()


def write_halves_mesh(path, dim=2, groups=True, size=0.25, **options):
    """Mesh the unit square or cube in two halves, with overlapping cell and facet groups."""
    if MPI.COMM_WORLD.rank == 0:
        with open_gmsh_session(MeshSizeMax=size, **options) as model:
            occ = model.occ
            half_tags = [
                occ.addRectangle(x, 0, 0, 0.5, 1) if dim == 2 else occ.addBox(x, 0, 0, 0.5, 1, 1)
                for x in (0, 0.5)
            ]
            occ.fragment([(dim, half_tags[0])], [(dim, half_tags[1])])
            occ.synchronize()

            def find_entities(d, low, high):
                entities = model.getEntitiesInBoundingBox(low - 0.01, -1, -1, high + 0.01, 2, 2, d)
                return [tag for _, tag in entities]

            if groups:
                model.addPhysicalGroup(dim, find_entities(dim, 0, 1), 1, "everything")
                model.addPhysicalGroup(dim, find_entities(dim, 0, 0.5), 2)
                model.addPhysicalGroup(dim - 1, find_entities(dim - 1, 0, 0), 3, "cold end")
                ends = find_entities(dim - 1, 0, 0) + find_entities(dim - 1, 1, 1)
                model.addPhysicalGroup(dim - 1, ends, 4, "ends")
                model.addPhysicalGroup(dim - 1, find_entities(dim - 1, 0.5, 0.5), 5, "seam")
            model.mesh.generate(dim)
            gmsh.write(str(path))
    return path


def write_ball_mesh(path, dim, **options):
    """Mesh the unit disk or ball, with its surface as a physical group."""
    if MPI.COMM_WORLD.rank == 0:
        with open_gmsh_session(MeshSizeMax=0.5, **options) as model:
            if dim == 2:
                model.occ.addDisk(0, 0, 0, 1, 1)
            else:
                model.occ.addSphere(0, 0, 0, 1)
            model.occ.synchronize()
            model.addPhysicalGroup(dim, [1])
            model.addPhysicalGroup(dim - 1, [1], name="rim")
            model.mesh.generate(dim)
            gmsh.write(str(path))
    return path


def write_ring_mesh(path, dim=2, radius=1.0, centre=0.0, size=0.2, **options):
    """Mesh a unit disk or ball with a hole of radius 0.3, then scale and translate it."""
    if MPI.COMM_WORLD.rank == 0:
        with open_gmsh_session(MeshSizeMax=size, **options) as model:
            occ = model.occ
            outer, inner = (
                occ.addDisk(0, 0, 0, r, r) if dim == 2 else occ.addSphere(0, 0, 0, r)
                for r in (1, 0.3)
            )
            occ.cut([(dim, outer)], [(dim, inner)])
            occ.synchronize()
            model.mesh.generate(dim)
            model.mesh.affineTransform([radius, 0, 0, centre, 0, radius, 0, 0, 0, 0, radius, 0])
            gmsh.write(str(path))
    return path


def write_rod_mesh(path, **options):
    """Mesh the interval [0, 2], with groups for its first quarter and its right end."""
    if MPI.COMM_WORLD.rank == 0:
        with open_gmsh_session(MeshSizeMax=0.125, **options) as model:
            a, b, c = (model.geo.addPoint(x, 0, 0) for x in (0, 0.5, 2))
            lines = [model.geo.addLine(a, b), model.geo.addLine(b, c)]
            model.geo.synchronize()
            model.addPhysicalGroup(1, lines, 1)
            model.addPhysicalGroup(1, lines[:1], 2, "heater")
            model.addPhysicalGroup(0, [c], 3, "tip")
            model.mesh.generate(1)
            gmsh.write(str(path))
    return path


def write_unjoined_mesh(path, dim, add_second_part):
    """Mesh the unit square or cube and the part from ``add_second_part(occ)``, with no shared
    nodes.
    """
    if MPI.COMM_WORLD.rank == 0:
        with open_gmsh_session(MeshSizeMax=0.25) as model:
            occ = model.occ
            if dim == 2:
                occ.addRectangle(0, 0, 0, 1, 1)
            else:
                occ.addBox(0, 0, 0, 1, 1, 1)
            add_second_part(occ)
            occ.synchronize()
            model.mesh.generate(dim)
            gmsh.write(str(path))
    return path


def write_msh22_file(path, points, cells, kind=2, name=None):
    """Write an MSH 2.2 file whose cells, of Gmsh element type ``kind``, form one group ``name``."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    if name is not None:
        lines += ["$PhysicalNames", 1, f'2 1 "{name}"', "$EndPhysicalNames"]
    lines += ["$Nodes", len(points)]
    lines += [" ".join(map(str, [k, *x, 0][:4])) for k, x in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", len(cells)]
    lines += [
        " ".join(map(str, [k, kind, 2, 1, 1, *(node + 1 for node in cell)]))
        for k, cell in enumerate(cells, 1)
    ]
    if MPI.COMM_WORLD.rank == 0:
        path.write_bytes("\n".join(map(str, [*lines, "$EndElements", ""])).encode())
    return path
