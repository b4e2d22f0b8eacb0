"""Fields that have values in each stage, such as a time step."""

from collections.abc import Sequence
from functools import cached_property
from typing import overload

import numpy as np
from dolfinx import fem

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.arrays import unroll_dofs
from dd_ocp._base.parallel import Array, Halo


class Series(Sequence[fem.Function]):
    """A field at several times. ``series[n]`` is a new function with its values at ``times[n]``.

    Like the creation of any function, that is collective.

    Attributes:
        function_space: The space of each function.
        times: The times.
        array: The values, with a row for each time that is laid out as a function's ``x.array``.
        name: The field's name in output files.
    """

    def __init__(self, function_space: fem.FunctionSpace, times: Array, array: Array) -> None:
        self.function_space, self.times, self.array, self.name = function_space, times, array, "f"

    def __len__(self) -> int:
        return len(self.times)

    @overload
    def __getitem__(self, n: int) -> fem.Function: ...

    @overload
    def __getitem__(self, n: slice) -> Series: ...

    def __getitem__(self, n: int | slice) -> fem.Function | Series:
        if isinstance(n, slice):
            subseries = Series(self.function_space, self.times[n], self.array[n])
            subseries.name = self.name
            return subseries
        index = range(len(self))[n]
        function = fem.Function(self.function_space, name=self.name)
        self._copy_row(index, function.x.array)
        return function

    def _copy_row(self, index: int, out: Array) -> None:
        out[:] = self.array[index]


class _SharedSeries(Series):
    """A series that reads a solver's read-only values, until ``array`` copies them.

    Args:
        function_space: The space of each function.
        times: The times.
        blocks: The owned and the ghost dofs' values, with a column for each of the last ``times``.
        start: The owned and ghost values at ``times[0]``, if ``blocks`` lack them.
    """

    def __init__(
        self,
        function_space: fem.FunctionSpace,
        times: Array,
        blocks: tuple[Array, Array],
        start: Array | None,
    ) -> None:
        self.function_space, self.times, self.name = function_space, times, "f"
        self._blocks, self._start = blocks, start

    @cached_property
    def array(self) -> Array:  # type: ignore[override]
        first_step, (owned, ghosts) = int(self._start is not None), self._blocks
        columns = np.empty((len(owned) + len(ghosts), first_step + owned.shape[1]))
        np.concatenate(self._blocks, out=columns[:, first_step:])
        if self._start is not None:
            columns[:, 0] = self._start
        return columns.T

    def _copy_row(self, index: int, out: Array) -> None:
        step = index - (self._start is not None)
        if "array" in vars(self):  # which the user may have edited
            super()._copy_row(index, out)
        elif step < 0:
            out[:] = self._start
        else:
            np.concatenate([block[:, step] for block in self._blocks], out=out)


class StagedDofs(SpaceDofs):
    """A space's dofs in each stage, with the stage as the fastest index.

    So a nodal block operation acts on all time steps of a node. ``space`` is that of one stage.

    Args:
        stage_dofs: The dofs of one stage.
        times: The coordinate of each stage, such as the time at its end.
    """

    has_stage_axis = True

    def __init__(self, stage_dofs: SpaceDofs, times: Array) -> None:
        self._stage_dofs, self.times, self.stage_count = stage_dofs, times, len(times)
        self.comm, self.space = stage_dofs.comm, stage_dofs.space
        self.block_size = stage_dofs.block_size * self.stage_count
        self.size = stage_dofs.size * self.stage_count
        self.ownership_ranges = stage_dofs.ownership_ranges * self.stage_count
        if not isinstance(stage_dofs.parents, slice):
            self.parents = unroll_dofs(stage_dofs.parents, self.stage_count)
            self.labels = np.repeat(stage_dofs.labels, self.stage_count)

    @property
    def stage_dofs(self) -> SpaceDofs:
        return self._stage_dofs

    @cached_property
    def points(self) -> Array:  # type: ignore[override]
        return np.repeat(self._stage_dofs.points, self.stage_count, axis=0)

    @cached_property
    def components(self) -> Array:  # type: ignore[override]
        return np.repeat(self._stage_dofs.components, self.stage_count)

    def create_series(
        self, values: Array, space: fem.FunctionSpace, start: Array | None = None
    ) -> Series:
        """Return the series of the owned ``values``, preceded by any ``start`` at time 0.

        Collective. The series shares ``values``, which therefore become read-only.
        """
        dofs, times = self.stage_dofs, self.times
        ghost_dofs = dofs.get_ghost_dofs()
        halo = Halo(self.comm, dofs.ownership_ranges, ghost_dofs)
        ghosts = np.empty((len(ghost_dofs), self.stage_count))
        halo.scatter_forward(values.reshape(-1, self.stage_count), ghosts)
        if start is not None:
            start, times = dofs.create_function(start).x.array, np.concatenate([[0.0], times])
        owned = _freeze_array(values).reshape(-1, self.stage_count)
        return _SharedSeries(space, times.copy(), (owned, ghosts), start)


def _freeze_array(values: Array) -> Array:
    """Make ``values`` read-only and return it, or a copy if it is a part of a larger buffer."""
    owner = values if values.base is None else values.base
    if not (isinstance(owner, np.ndarray) and owner.flags.owndata and owner.size == values.size):
        return values.copy()
    owner.flags.writeable = values.flags.writeable = False
    return values
