"""The groups of a mesh file, on the distributed mesh."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._geometry.files.elements import Group


class Markers(NamedTuple):
    """The cell groups or facet groups of a mesh. Unlike DOLFINx's mesh tags, they may overlap.

    Attributes:
        groups: The same on all ranks. A group is a set of classes: see :class:`Group`.
        classes: The class of each local entity, ghosts included. Empty if there are no groups.
    """

    groups: list[Group]
    classes: Array

    def find_members(self, groups: Sequence[Group]) -> Array:
        """Return the local indices of the entities in any of ``groups``."""
        classes = [class_index for group in groups for class_index in group.classes]
        return np.flatnonzero(np.isin(self.classes, classes))


UNMARKED = Markers([], np.empty(0, dtype=np.int32))
