"""Measurements of the state at points."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from dd_ocp._base.errors import InputError, add_error_context
from dd_ocp._base.files import PathLike
from dd_ocp._base.parallel import Array, run_on_root
from dd_ocp._formulation.sensor_table import read_table
from dd_ocp._formulation.time import Time, get_previous_states
from dd_ocp._formulation.units import parse_problem_units

_MIN_SIGMA = 1e-100  # so that 1 / sigma^2 is finite


class ObservationSource(NamedTuple):
    """The source of observations, for messages.

    Attributes:
        name: The file's name, or ``observations``.
        rows: The row of each measurement in the source.
        time_like_columns: For a table, the ignored columns that may contain times.
    """

    name: str
    rows: Sequence[int]
    time_like_columns: Sequence[str] | None = None


class Observations:
    """Adds half the sum of ``((state - value) / sigma)^2`` at some points to a problem's cost.

    Args:
        points: A row of coordinates for each sensor; on an interval, a number suffices. All ranks
            pass the same rows.
        values: The measurement of each sensor: a number, or a row of components for a vector state.
        times: In a transient problem, the time of each measurement. Between two steps, the state is
            interpolated linearly. Without ``times``, the values are targets for all times.
        sigma: The standard deviation of the noise: one for all, one for each sensor, or one for
            each value. By default, each misfit has the weight 1.
        of: The state that was measured; by default the first.

    Attributes:
        points: A copy of the points.
        values: A copy of the values. They may be overwritten between the solves of a ``Solver``.
        times: A copy of the times, or ``None``.
        sigma: A copy of the standard deviations, or ``None``.
        origin: The file and the rows that messages cite.
    """

    def __init__(
        self,
        points: Any,
        values: Any,
        *,
        times: Any = None,
        sigma: Any = None,
        of: fem.Function | None = None,
    ) -> None:
        self.of = of
        try:
            self.points: Array = np.array(points, dtype=float)
            self.values: Array = np.array(values, dtype=float)
            self.times: Array | None = None if times is None else np.array(times, dtype=float)
            self.sigma: Array | None = None if sigma is None else np.array(sigma, dtype=float)
        except TypeError, ValueError, OverflowError:
            raise InputError("points and values must be arrays of numbers, as must sigma") from None
        if self.points.ndim == 1 and self.points.shape == self.values.shape[:1]:
            self.points = self.points[:, None]
        if self.points.ndim != 2 or self.points.shape[1] not in (1, 2, 3) or not len(self.points):
            raise InputError(
                "points must have a row of 1, 2 or 3 coordinates for each sensor, not the shape "
                f"{self.points.shape}"
            )
        self.origin = ObservationSource("observations", range(len(self.points)))
        check_observation_data(self)

    @classmethod
    def from_csv(
        cls,
        file: PathLike,
        comm: MPI.Comm = MPI.COMM_WORLD,
        *,
        sigma: Any = None,
        units: str | Sequence[str] = (),
        of: fem.Function | None = None,
    ) -> Self:
        """Read a table with the columns ``x``, optionally ``y`` and ``z``, and ``value``.

        A vector state takes ``value_x``, ``value_y`` and optionally ``value_z``. A column ``t`` or
        ``time`` gives the times. Collective.

        Args:
            sigma: The standard deviations. If None, a column ``sigma`` gives them, if present.
            units: The problem's units, such as ``["mm", "min"]``. Lengths, times and temperatures
                are converted to them from the units that the table states. Any other unit that it
                states must be listed, or be an SI unit without a prefix.
            of: The observed state.
        """
        problem_units = parse_problem_units(units)
        with add_error_context(file):
            table = run_on_root(comm, lambda: read_table(Path(file), sigma is None, problem_units))
        sigma = table.sigma if sigma is None else sigma
        observations = cls(table.points, table.values, times=table.times, sigma=sigma, of=of)
        observations.origin = ObservationSource(str(file), table.rows, table.time_like_columns)
        return observations


def format_sensor_location(observations: Observations, index: int) -> str:
    """Return the source and the row of the sensor ``index``, for a message."""
    name, rows, _ = observations.origin
    if len(rows) != len(observations.points):  # the points have been replaced
        return f"observations, row {index}"
    return f"{name}, row {rows[index]}"


def check_observation_data(observations: Observations) -> None:
    """Raise InputError for non-finite or mismatched points and values, or an invalid sigma."""
    if np.ndim(observations.values) not in (1, 2) or len(observations.values) != len(
        observations.points
    ):
        raise InputError(
            f"values must have a row for each of the {len(observations.points)} points"
        )
    is_finite = np.isfinite(np.column_stack([observations.points, observations.values])).all(axis=1)
    if not is_finite.all():
        raise InputError(
            f"{format_sensor_location(observations, int(is_finite.argmin()))}: is NaN or infinite"
        )
    get_standard_deviations(observations)


def get_standard_deviations(observations: Observations) -> Array:
    """Return the validated standard deviation of each value, with a row for each sensor."""
    count = len(observations.points)
    shape = count, np.size(observations.values) // count
    sigma = np.asarray(1.0 if observations.sigma is None else observations.sigma, dtype=float)
    if sigma.shape not in ((), (count,), (count, 1), shape):
        raise InputError(
            f"sigma must be a number, or have one for each of the {count} sensors or for each value"
        )
    if not (is_valid := (sigma > _MIN_SIGMA) & (sigma < 1 / _MIN_SIGMA)).all():
        location = (
            f"{format_sensor_location(observations, int(np.argwhere(~is_valid)[0, 0]))}: "
            if sigma.ndim
            else ""
        )
        raise InputError(f"{location}sigma must be a positive number, from 1e-100 to 1e100")
    return np.broadcast_to(sigma.reshape(count, -1) if sigma.ndim else sigma, shape)


def check_observation_times(
    observations: Observations, state_index: int, time: Time | None
) -> None:
    """Raise InputError if the times of ``observations`` are inconsistent with the problem.

    Args:
        observations: The measurements.
        state_index: The index of the measured state.
        time: The problem's time discretisation, or None if it is steady.
    """
    if time and state_index not in get_previous_states(time):
        raise InputError(
            "observations need the previous value of the state that they measure: add a function "
            f"for state {state_index} to Time.previous"
        )
    if observations.times is None:
        _check_ignored_times(observations, time)
        return
    if not time:
        raise InputError(
            f"{observations.origin.name}: has times, and the problem is steady. Make it a problem "
            "with time ([time] in a problem file), or keep the readings of one time and delete "
            "the times"
        )
    times = observations.times = np.asarray(observations.times, dtype=float)
    if times.shape != (len(observations.points),):
        raise InputError(f"times must have one for each of the {len(observations.points)} points")
    if not (is_in_range := (times >= 0) & (times <= time.end * (1 + 1e-12))).all():
        k = int(is_in_range.argmin())
        raise InputError(
            f"{format_sensor_location(observations, k)}: the time {times[k]:g} is not from 0 to "
            f"{time.end:g}. Count times from the problem's start, in the unit of its end"
        )
    _check_ignored_times(observations, time)


def _check_ignored_times(observations: Observations, time: Time | None) -> None:
    """Raise InputError if a table seems to hold times that have not been read as such."""
    name, _, columns = observations.origin
    lacks_times = time is not None and observations.times is None
    if columns is None or not (columns or lacks_times):
        return
    repeated_index = _find_repeated_reading(observations)
    if columns and (lacks_times or repeated_index is not None):
        remedy = "name it time, with numbers counted from the problem's start"
        if not time:
            remedy = "keep the readings of one time, since the problem is steady"
        raise InputError(
            f"{name}: the column {columns[0]} may hold times, and would be ignored. If it does, "
            f"{remedy}. Otherwise delete the column"
        )
    if repeated_index is not None:
        raise InputError(
            f"{format_sensor_location(observations, repeated_index)}: repeats the point of an "
            "earlier row, and the table has no column of times. Name that column time. For "
            "targets that hold all the time, list each point once"
        )


def _find_repeated_reading(observations: Observations) -> int | None:
    """Return the index of the first reading with the point and the time of an earlier one."""
    keys = observations.points
    if observations.times is not None:
        keys = np.column_stack([keys, observations.times])
    is_repeated = np.ones(len(keys), dtype=bool)
    is_repeated[np.unique(keys, axis=0, return_index=True)[1]] = False
    return int(is_repeated.argmax()) if is_repeated.any() else None
