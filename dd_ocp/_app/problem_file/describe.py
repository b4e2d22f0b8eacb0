"""The mesh listing of ``dd-ocp mesh``, and the problem-file template of ``dd-ocp init``."""

import json
import os
from collections.abc import Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path

import numpy as np
import ufl
from dolfinx import mesh as dmesh
from mpi4py import MPI

from dd_ocp._assembly.forms import Functional
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array, run_on_root
from dd_ocp._geometry.exterior import find_exterior_facets
from dd_ocp._geometry.files.elements import format_group_labels
from dd_ocp._geometry.files.reading import load_mesh
from dd_ocp._geometry.surface import compute_exterior_geometry
from dd_ocp._geometry.tagged import MarkedMesh, compute_bounding_box

_RELATIVE_ALPHA = 4e-3  # alpha over its scale; gives the template's 1e-5 on the unit square


def describe_mesh(domain: MarkedMesh) -> Iterator[str]:
    """Yield lines that describe the mesh and each of its groups. Collective."""
    msh, dim = domain.mesh, domain.mesh.topology.dim
    order, box = msh.geometry.cmaps[0].degree, compute_bounding_box(msh)[:, :dim]
    cell_count = msh.topology.index_map(dim).size_global
    node_count = msh.geometry.index_map().size_global
    yield (
        f"{dim}D, {cell_count:,} cells ({msh.topology.cell_name()}, order {order}), "
        f"{node_count:,} nodes"
    )
    yield "bounding box: " + ", ".join(
        f"{axis_name} from {low:g} to {high:g}"
        for axis_name, (low, high) in zip("xyz", box.T, strict=False)
    )
    if not any(markers.groups for markers in domain.markers.values()):
        yield "no groups: use domain, boundary, the sides of the bounding box, or conditions"
    for kind, entity_dim in (("cells", dim), ("facets", dim - 1)):
        markers = domain.markers[entity_dim]
        for group, label in zip(markers.groups, format_group_labels(markers.groups), strict=True):
            members = markers.find_members([group])
            members = members[members < msh.topology.index_map(entity_dim).size_local].astype(
                np.int32
            )
            interior_count = 0 if entity_dim == dim else _count_interior(msh, members)
            count = msh.comm.allreduce(len(members))
            text = (
                f"{kind:6} {_escape_unprintable(label):>4}  "
                f"{_escape_unprintable(group.name or ''):24} {count:>9,}"
            )
            if interior_count:
                yield f"{text}  ({interior_count:,} inside the domain)"
            elif entity_dim == 0:
                yield text
            else:
                measure_name = ("length", "area", "volume")[entity_dim - 1]
                yield f"{text}  {measure_name} {_compute_measure(msh, entity_dim, members):.6g}"


def _count_interior(msh: dmesh.Mesh, facets: Array) -> int:
    """Return the global number of interior facets among the owned ``facets``. Collective."""
    exterior = find_exterior_facets(msh.topology)
    return msh.comm.allreduce(int((~np.isin(facets, exterior)).sum()))


def _compute_measure(msh: dmesh.Mesh, dim: int, entities: Array) -> float:
    """Return the total measure of the cells or exterior facets ``entities``. Collective."""
    tags = dmesh.meshtags(msh, dim, entities, np.ones_like(entities))
    measure = ufl.Measure("dx" if dim == msh.topology.dim else "ds", msh, 1, subdomain_data=tags)
    return Functional(1 * measure)(msh.comm)


def _escape_unprintable(text: str) -> str:
    """Replace the unprintable characters of ``text`` by TOML escape sequences."""
    return "".join(
        c if c.isprintable() else f"\\u{ord(c):04x}" if ord(c) < 1 << 16 else f"\\U{ord(c):08x}"
        for c in text
    )


def create_starter_file(
    comm: MPI.Comm,
    path: Path,
    mesh: Path | None,
    facet_file: Path | None,
    scale: float | None = None,
) -> str:
    """Return the text of a runnable problem file. Collective.

    Args:
        comm: The communicator that reads the mesh.
        path: Where the text will be written. Paths in the text are relative to its directory.
        mesh: A mesh file, or ``None`` for the unit square.
        facet_file: A second file with the mesh's facet tags.
        scale: A factor for the mesh's coordinates.
    """
    lines = [
        "cells = [64, 64]  # a box; three counts for 3D",
        '# file = "part.msh"  # in place of cells: Gmsh or XDMF',
    ]
    text = (files(__package__) / "starter.toml").read_text()
    if mesh:
        # The user decides on periodicity and cracks in the file, and solve checks the choice.
        domain = load_mesh(comm, mesh, facet_file, periodic=False, cracks=True)
        domain.mesh.geometry.x[:] *= scale or 1
        lines, text = [f"# {line}" for line in describe_mesh(domain)], _adapt_template(text, domain)
        for key, file in (("file", mesh), ("facet_file", facet_file)):
            if file:
                path_text = run_on_root(comm, partial(_format_relative_path, file, path.parent))
                lines.append(f"{key} = {path_text}")
        lines.append(
            f"scale = {scale!r}" if scale else "# scale = 1e-3  # for a mesh in millimetres"
        )
        lines.append("# periodic = false  # to ignore the periodicity that the file declares")
        lines.append(
            "# cracks = true  # if parts that touch without sharing nodes are disconnected"
        )
    return text.replace("[mesh]\n", "\n".join(["[mesh]", *lines, ""]))


def _adapt_template(template: str, domain: MarkedMesh) -> str:
    """Adapt ``template`` to a mesh's dimension and size, and avoid shadowed region names."""
    dim, (low, high) = domain.mesh.topology.dim, compute_bounding_box(domain.mesh)[:, 0]
    if dim == 1:
        template = template.replace("x*y", "x").replace("x, y, value", "x, value")
        template = template.replace('"top"', '"right"')
    template = template.replace("alpha = 1e-5 ", f"alpha = {_estimate_alpha(domain.mesh)} ")
    template = template.replace("[1, 0]", str([1, 0, 0][:dim]))
    everywhere = f"x > {low - (high - low) - abs(low):.2g}"
    for entity_dim, region_name in ((dim, "domain"), (dim - 1, "boundary")):
        if any(group.name == region_name for group in domain.markers[entity_dim].groups):
            line = f'on = "{everywhere}"  # all of it; "{region_name}" is the group of that name'
            template = template.replace(f'on = "{region_name}"', line)
    return template


def _estimate_alpha(msh: dmesh.Mesh) -> str:
    """Return a power of ten for the template's alpha, whose scale is ``1 / eigenvalue^2``.

    The smallest eigenvalue of the Laplacian is about ``(pi/2 surface / volume)^2 / dim``. That is
    exact for a cube, and at most ``dim`` times too small for a slab.
    """
    dim, (_, corners, normals) = msh.topology.dim, compute_exterior_geometry(msh)
    flux = ((corners.mean(axis=1) - compute_bounding_box(msh)[0]) * normals).sum()
    volume = abs(msh.comm.allreduce(flux)) / dim
    area = msh.comm.allreduce(np.linalg.norm(normals, axis=1).sum())
    eigenvalue = (np.pi / 2 * area / volume) ** 2 / dim
    return f"1e{round(np.log10(_RELATIVE_ALPHA) - 2 * np.log10(eigenvalue))}"


def _format_relative_path(file: Path, directory: Path) -> str:
    """Return the path of ``file`` relative to ``directory``, as a TOML string."""
    name = os.path.relpath(file, directory)
    if os.path.realpath(directory / name) != os.path.realpath(file):  # ".." after a symbolic link
        name = os.path.relpath(file.parent.resolve() / file.name, directory.resolve())
    try:
        name.encode()
    except UnicodeError:
        raise InputError(
            f"the path {name!a} is not UTF-8, so a problem file cannot hold it: rename it"
        ) from None
    return _escape_unprintable(json.dumps(name, ensure_ascii=False))
