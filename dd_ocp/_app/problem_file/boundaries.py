"""The check for ``[[boundary]]`` entries that other conditions override everywhere."""

from collections.abc import Sequence

import numpy as np

from dd_ocp._app.problem_file.coefficients import EVERYWHERE
from dd_ocp._app.problem_file.controls import ControlBuilder
from dd_ocp._app.problem_file.schema import BoundaryTable
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import is_true_on_any_rank
from dd_ocp._geometry.region_sides import find_region_sides
from dd_ocp._geometry.sides import get_facet_vertices
from dd_ocp._geometry.tagged import TaggedMesh, count_local_entities

_NO_CONDITION = -1


def check_overridden_boundaries(
    entries: Sequence[BoundaryTable], builders: Sequence[ControlBuilder], domain: TaggedMesh
) -> None:
    """Raise InputError for an entry that has no effect on any of its facets. Collective.

    A Dirichlet condition overrides earlier ones, and any flux. The check allows an entry on
    ``boundary`` that serves as the default for later ones, and a repeated Dirichlet value.

    Args:
        entries: The ``[[boundary]]`` tables, in file order.
        builders: The controls. A Dirichlet control counts as a condition that precedes ``entries``.
        domain: The mesh with its named regions.
    """
    if not entries:
        return
    msh, keys = domain.mesh, [f"boundary.{index}" for index in range(len(entries))]
    values = [entry.dirichlet for entry in entries]
    # Sides of cells identify the facets, since numbering all facets is slow.
    sides = [find_region_sides(domain, entry.on) for entry in entries]
    # For each side, the index in keys of the condition that sets the state there.
    shape = count_local_entities(msh, msh.topology.dim), len(get_facet_vertices(msh.basix_cell()))
    conditions = np.full(shape, _NO_CONDITION, dtype=np.int32)
    for builder in builders:
        if builder.spec.kind == "dirichlet":
            region = EVERYWHERE if builder.spec.on is None else builder.spec.on
            conditions[find_region_sides(domain, region)] = len(keys)
            keys.append(builder.key)
    for index, value in enumerate(values):
        if value is not None:
            conditions[sides[index]] = index
    for index, entry in enumerate(entries):
        applied = conditions[sides[index]]
        if is_true_on_any_rank(msh.comm, np.isin(applied, (index, _NO_CONDITION)).any()):
            continue
        overriding = sorted(set().union(*msh.comm.allgather(np.unique(applied).tolist())))
        if entry.on == "boundary" and len(overriding) > 1 and overriding[0] > index:
            continue
        if entry.dirichlet is not None and all(values[k] == entry.dirichlet for k in overriding):
            continue
        remedy = "remove it, or exclude its facets from that region"
        if entry.dirichlet is not None:
            remedy = "later entries win, so move it to the end, or remove it"
        raise InputError(
            f"{keys[index]} has no effect, since the Dirichlet condition of "
            f"{', '.join(keys[k] for k in overriding)} covers all of {entry.on!r}: {remedy}"
        )
