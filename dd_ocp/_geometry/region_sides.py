"""The (cell, local facet) pairs of a named region, if possible without creating all facets."""

import numpy as np

from dd_ocp._geometry.files.file_mesh import FileMesh
from dd_ocp._geometry.sides import CellFacetPairs
from dd_ocp._geometry.surface import convert_facets_to_sides, get_box_sides
from dd_ocp._geometry.tagged import SIDES, BoxMesh, Region, TaggedMesh, split_region


def find_region_sides(domain: TaggedMesh, region: Region) -> CellFacetPairs:
    """Return this rank's (cell, local facet) pairs of ``region``. Collective.

    An interior facet may be paired with either of its cells.
    """
    if isinstance(domain, FileMesh):
        return domain.find_sides(region)
    names = SIDES[: 2 * domain.mesh.topology.dim]
    subregions = names if region == "boundary" else split_region(region)
    if isinstance(domain, BoxMesh) and all(subregion in names for subregion in subregions):
        return get_box_sides(domain.mesh, [names.index(str(subregion)) for subregion in subregions])
    return convert_facets_to_sides(domain.mesh, np.asarray(domain.facets(region)))
