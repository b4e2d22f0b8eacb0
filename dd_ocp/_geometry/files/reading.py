"""From a mesh file to a distributed mesh with its groups."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from dd_ocp._base.diagnostics import issue_warning
from dd_ocp._base.errors import InputError, add_error_context, format_value
from dd_ocp._base.files import PathLike, read_bytes
from dd_ocp._base.parallel import propagate_exceptions
from dd_ocp._base.report import log_event
from dd_ocp._geometry.files.defects import check_mesh
from dd_ocp._geometry.files.distribution import distribute_mesh
from dd_ocp._geometry.files.elements import (
    Entities,
    FileContent,
    MeshArrays,
    MeshElementBlock,
    build_mesh_arrays,
    make_unique_name,
)
from dd_ocp._geometry.files.file_mesh import FileMesh
from dd_ocp._geometry.files.memory_limit import OUT_OF_MEMORY_MESSAGE
from dd_ocp._geometry.files.msh import read_msh
from dd_ocp._geometry.files.xdmf import read_xdmf
from dd_ocp._geometry.markers import UNMARKED, Markers
from dd_ocp._geometry.tables import find_first_occurrences
from dd_ocp._geometry.tagged import MarkedMesh, TaggedMesh


def read_mesh(
    file: PathLike,
    *,
    facet_file: PathLike | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    periodic: bool = True,
    cracks: bool = False,
) -> TaggedMesh:
    """Read a Gmsh (``.msh`` 2.2 or 4.1) or XDMF mesh on rank 0, and distribute it.

    Cells may be intervals, triangles, quadrilaterals, tetrahedra or hexahedra, straight or curved.
    Groups may be named or numbered, may overlap, and may be absent. Each rank also gets the ghost
    cells that ``dS`` integrals need.

    Args:
        file: The mesh.
        facet_file: A second file with the facet tags, on the same points.
        comm: The ranks that share the mesh.
        periodic: ``False`` ignores the periodicity that the file declares.
        cracks: Whether parts that touch without sharing nodes are meant to be disconnected.

    Raises:
        InputError: If a file cannot be used, if cells are folded or overlap, if the mesh is
            periodic and ``periodic`` is true, or if it has a crack and ``cracks`` is false.
    """
    tagged = load_mesh(comm, file, facet_file, ghosts=True, periodic=periodic, cracks=cracks)
    topology = tagged.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)  # user code may need it
    return tagged


def load_mesh(
    comm: MPI.Comm,
    file: PathLike,
    facet_file: PathLike | None,
    ghosts: bool = False,
    *,
    periodic: bool = True,
    cracks: bool = False,
) -> MarkedMesh:
    """Read a mesh like :func:`read_mesh`, by default without the ``ghosts`` that ``dS`` needs."""
    for name, value in (("periodic", periodic), ("cracks", cracks)):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {format_value(value)}")
    with log_event("read_mesh"):
        arrays = None
        warnings: list[str] = []
        with propagate_exceptions(comm):
            if comm.rank == 0:
                arrays, warnings = _read_mesh_arrays(file, facet_file, periodic)
        metadata, warnings = comm.bcast((arrays and _strip_cells(arrays), warnings))
        msh, classes, signs, adjacency = distribute_mesh(comm, arrays or metadata, ghosts)
        del arrays
        with add_error_context(file):
            check_mesh(msh, signs, adjacency, cracks)
        cells = Markers(metadata.cells.groups, classes) if metadata.cells.groups else UNMARKED
        tagged = FileMesh(msh, cells, metadata.facets, metadata.facet_points, adjacency.exterior)
    for warning in [*warnings, *(group.defect for group in tagged.facet_groups if group.defect)]:
        issue_warning(comm, f"{file}: {warning}")
    return tagged


def _read_mesh_arrays(
    file: PathLike, facet_file: PathLike | None, periodic: bool
) -> tuple[MeshArrays, list[str]]:
    """Return the mesh arrays of ``file`` and ``facet_file``, and the reader's warnings."""
    try:
        content = _read_file_content(Path(file))
        if facet_file is not None:
            _merge_facet_file(content, Path(facet_file))
        with add_error_context(file):
            if periodic and content.is_periodic:
                raise InputError(
                    "declares periodic boundaries ($Periodic), and periodic conditions are not "
                    "supported. To solve with independent boundaries, set mesh.periodic = false "
                    "in the problem file, or pass periodic=False to read_mesh"
                )
            return build_mesh_arrays(content), content.warnings
    except MemoryError:
        raise InputError(f"{file}: {OUT_OF_MEMORY_MESSAGE}") from None


def _read_file_content(path: Path) -> FileContent:
    with add_error_context(path):
        suffix = path.suffix.lower()
        if suffix in (".xdmf", ".xmf"):
            return read_xdmf(path)
        if suffix in (".msh", ".msh2", ".msh4", ".gmsh"):
            return read_msh(read_bytes(path))
        remedy = "mesh it with gmsh -2 or -3" if suffix == ".geo" else "convert it with meshio"
        raise InputError(f"is neither a Gmsh mesh (.msh) nor XDMF (.xdmf): {remedy}")


def _merge_facet_file(content: FileContent, path: Path) -> None:
    facet_content = _read_file_content(path)
    dim = max((block.dim for block in content.elements), default=0)
    facets = [b for b in facet_content.elements if b.dim == dim - 1 and b.tags is not None]
    if not facets:
        raise InputError(f"{path}: holds no tagged facets")
    mesh_points, facet_points = content.points[:, :dim], facet_content.points[:, :dim]
    if len(facet_points) and (
        mesh_points.shape != facet_points.shape
        or not (
            np.abs(mesh_points - facet_points)
            <= 1e-6 * (np.ptp(mesh_points, axis=0).max() + np.abs(mesh_points))
        ).all()
    ):
        raise InputError(f"{path}: its points are not the mesh's. Write both from the same mesh")
    blocks = facets + _select_cell_tags(content, facet_content, dim)
    mesh_tag_sets = {(b.tag_set, b.dim) for b in content.elements if b.tags is not None}
    facet_tag_sets = {(block.tag_set, block.dim) for block in blocks}
    names = {name for name, _ in mesh_tag_sets | facet_tag_sets}
    renamed = {
        (name, k): make_unique_name(name, names) for name, k in facet_tag_sets & mesh_tag_sets
    }
    content.elements += [
        replace(b, tag_set=renamed.get((b.tag_set, b.dim), b.tag_set)) for b in blocks
    ]
    content.is_periodic |= facet_content.is_periodic
    content.warnings += [f"in {path}, {warning}" for warning in facet_content.warnings]
    content.names |= {
        (renamed.get((tag_set, k), tag_set), k, tag): name
        for (tag_set, k, tag), name in facet_content.names.items()
    }


def _select_cell_tags(
    content: FileContent, facet_content: FileContent, dim: int
) -> list[MeshElementBlock]:
    """Return the tagged cells of ``facet_content`` that are cells of ``content`` too."""
    mesh_blocks = [block for block in content.elements if block.dim == dim]
    tagged_blocks = [b for b in facet_content.elements if b.dim == dim and b.tags is not None]
    if not tagged_blocks or len({(b.shape, b.degree) for b in mesh_blocks + tagged_blocks}) > 1:
        return []
    mesh_cell_count = sum(len(block.nodes) for block in mesh_blocks)
    vertices = np.concatenate([block.vertices for block in mesh_blocks + tagged_blocks])
    ends = np.cumsum([len(block.nodes) for block in tagged_blocks])[:-1]
    masks = np.split(find_first_occurrences(vertices)[mesh_cell_count:] < mesh_cell_count, ends)
    return [
        replace(block, nodes=block.nodes[mask], tags=np.asarray(block.tags)[mask])
        for block, mask in zip(tagged_blocks, masks, strict=True)
    ]


def _strip_cells(arrays: MeshArrays) -> MeshArrays:
    nodes, classes, groups = arrays.cells
    return arrays._replace(points=arrays.points[:0], cells=Entities(nodes[:0], classes[:0], groups))
