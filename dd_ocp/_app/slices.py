"""Validation of the picture options: slice planes and unit labels."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from dolfinx import mesh

from dd_ocp._base.errors import InputError, check_choice, format_value
from dd_ocp._geometry.tagged import compute_bounding_box, get_geometric_dimension

_PLANE_PATTERN = re.compile(
    r"\s*([xyz])\s*==?\s*([+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?)\s*", re.I | re.A
)
_MAX_SLICES = 4  # each may add a row of panels
_UNIT_KEYS = "length", "time", "state", "control", "total", "flux"


class SlicePlane(NamedTuple):
    """The plane ``x[axis] = coordinate``."""

    axis: int
    coordinate: float

    def __str__(self) -> str:
        return f"{'xyz'[self.axis]} = {self.coordinate:.3g}"


def parse_slices(slices: Any, msh: mesh.Mesh) -> list[SlicePlane]:
    """Parse ``slices`` into planes that intersect the mesh's bounding box. Collective."""
    texts, planes = [slices] if isinstance(slices, str) else slices, []
    if not isinstance(texts, list | tuple) or len(texts) > _MAX_SLICES:
        raise InputError(
            f'slices must be a list of up to {_MAX_SLICES} planes, such as ["z = 0.5"]'
        )
    if texts and get_geometric_dimension(msh) < 3:
        raise InputError(
            f"slices are for meshes in 3D, and this one is {get_geometric_dimension(msh)}D"
        )
    for text in texts:
        if not (match := isinstance(text, str) and _PLANE_PATTERN.fullmatch(text)):
            raise InputError(f'write a slice as "z = 0.5", not {format_value(text)}')
        axis, coordinate = "xyz".index(match[1].lower()), float(match[2])
        low, high = compute_bounding_box(msh)[:, axis]
        if not abs(coordinate - (low + high) / 2) <= (0.5 + 1e-6) * (high - low):
            raise InputError(
                f"the slice {text!r} misses the mesh, which is from {low:g} to {high:g}"
            )
        planes.append(SlicePlane(axis, min(max(coordinate, low), high)))
    return planes


def validate_units(units: Any) -> Mapping[str, str]:
    """Validate the argument ``units``, and return it as a mapping."""
    units = {} if units is None else units
    if not isinstance(units, Mapping) or not all(
        isinstance(label, str) for label in units.values()
    ):
        raise InputError(
            f'units must be a dict of labels, such as {{"state": "K"}}, not {format_value(units)}'
        )
    for key in units:
        check_choice("each key of units", key, _UNIT_KEYS)
    return units
