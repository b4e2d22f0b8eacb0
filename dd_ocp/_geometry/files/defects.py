"""Checks for mesh defects that would change a solution: invalid cells, cracks and overlaps."""

import numpy as np
from dolfinx import mesh
from mpi4py import MPI

from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array
from dd_ocp._geometry.files.jacobians import JacobianSigns
from dd_ocp._geometry.files.seams import find_seams
from dd_ocp._geometry.sides import FacetAdjacency
from dd_ocp._geometry.surface import compute_side_midpoints

_MERGE_HINT = "In Gmsh, join the parts with BooleanFragments or Coherence"


def check_mesh(
    msh: mesh.Mesh, signs: JacobianSigns, adjacency: FacetAdjacency, cracks: bool
) -> None:
    """Raise InputError unless the cells cover their domain once and conform. Collective.

    Args:
        msh: The mesh.
        signs: The Jacobian signs of the owned cells.
        adjacency: The facet adjacency of the owned cells.
        cracks: Whether parts may touch without sharing their nodes.
    """
    dim = msh.topology.dim

    def check_no_defects(points: Array, defect: str, remedy: str) -> None:
        if location := _format_first_point(msh.comm, points[:, :dim]):
            raise InputError(f"has {defect} (the first near {location}). {remedy}")

    def compute_midpoints(is_selected: Array) -> Array:
        return msh.geometry.x[msh.geometry.dofmaps[0][np.flatnonzero(is_selected)]].mean(axis=1)

    check_no_defects(
        compute_midpoints(signs.is_degenerate),
        f"cells of no {('length', 'area', 'volume')[dim - 1]}",
        "Mesh again, or check the order of their nodes",
    )
    check_no_defects(
        compute_midpoints(signs.is_folded),
        "folded cells, whose Jacobian determinant changes sign",
        "Check the order of their nodes; for curved cells, refine the mesh or set "
        "Mesh.HighOrderOptimize = 1 in Gmsh",
    )
    check_no_defects(
        compute_side_midpoints(msh, adjacency.nonmanifold),
        "facets with more than two cells, so cells overlap",
        _MERGE_HINT,
    )
    check_no_defects(
        compute_side_midpoints(msh, adjacency.overlapping),
        "inverted cells, which overlap their neighbours",
        "Mesh again; if the nodes were displaced, reduce the displacement",
    )
    seams = find_seams(msh, adjacency.exterior)
    check_no_defects(seams.overlaps, "parts that overlap", _MERGE_HINT)
    if not cracks:
        check_no_defects(
            seams.contacts,
            "parts that touch without sharing their nodes",
            f"Duplicate or hanging nodes disconnect them. {_MERGE_HINT}. If the crack is "
            "intended, set mesh.cracks = true in the problem file, or pass cracks=True to "
            "read_mesh",
        )


def format_point(point: Array) -> str:
    """Return the coordinates of ``point`` as text for a message."""
    return ", ".join(f"{axis} = {x:.6g}" for axis, x in zip("xyz", point, strict=False))


def _format_first_point(comm: MPI.Comm, points: Array) -> str:
    """Format the lexicographically first of all ranks' ``points``; "" if none. Collective."""
    rank_minima = np.concatenate(comm.allgather(points[np.lexsort(points.T[::-1])[:1]]))
    return format_point(min(rank_minima, key=tuple)) if len(rank_minima) else ""
