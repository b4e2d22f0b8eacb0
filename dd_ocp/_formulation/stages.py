"""The stages of a problem: the weighted evaluations of its forms."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants

from dd_ocp._base.parallel import Array
from dd_ocp._formulation.time import Time, is_time_independent


@dataclass(frozen=True, eq=False, kw_only=True)
class Stages:
    """The Lagrangian is the sum of ``weights[n] * (cost + pde)`` with the data of each stage ``n``.

    A steady problem has one stage, which is the default. Time steps are stages that also see the
    states of the stage before them. Load cases are stages that share all controls.

    Attributes:
        weights: The weight of each stage.
        coordinates: The increasing number that selects each stage's data, such as the time at its
            end. If it is None, there is one stage, and the fields have no stage axis.
        constant: The constant that represents the coordinate in the forms.
        weight_constant: The constant that represents the weight in the forms: a step's length.
        update: A callback that sets all other data for a coordinate.
        shared_controls: The indices, among the controls, of those with one value for all stages.
        initial_control: The index of the shared control that is added to the first initial state.
    """

    weights: Array = field(default_factory=lambda: np.ones(1))
    coordinates: Array | None = None
    constant: fem.Constant | None = None
    weight_constant: fem.Constant | None = None
    update: Callable[[float], None] | None = None
    shared_controls: frozenset[int] = frozenset()
    initial_control: int | None = None

    @property
    def count(self) -> int:
        """The number of stages."""
        return len(self.weights)

    @property
    def has_axis(self) -> bool:
        """Whether the fields that are not shared have a stage axis."""
        return self.coordinates is not None

    def changes_data_of(self, form: ufl.Form) -> bool:
        """Return whether the data or the weight in ``form`` may differ between stages."""
        if form.empty():
            return False
        has_coordinate = any(constant is self.constant for constant in form.constants())
        return bool(self.update or has_coordinate or np.ptp(self.weights))

    def changes_value(self, value: Any) -> bool:
        """Return whether ``value``, a bound or an L1 weight, may differ between stages."""
        if value is None or isinstance(value, Real):
            return False
        constants = extract_constants(value) if isinstance(value, ufl.classes.Expr) else ()
        return bool(self.update) or not self.get_constant_values().keys().isdisjoint(constants)

    def get_constant_values(self) -> dict[fem.Constant, Array]:
        """Return the value in each stage of ``constant`` and of ``weight_constant``, if set."""
        pairs = (self.constant, self.coordinates), (self.weight_constant, self.weights)
        return {c: values for c, values in pairs if c is not None and values is not None}

    def set_data(self, stage: int) -> None:
        """Set the constants and the other data to those of ``stage``. See :meth:`preserve_data`."""
        if self.coordinates is None:
            return
        self.set_weight_constant(stage)
        coordinate = float(self.coordinates[stage])
        if self.constant is not None:
            self.constant.value = coordinate
        if self.update:
            self.update(coordinate)

    def set_weight_constant(self, stage: int) -> None:
        """Set only ``weight_constant``, if there is one, to the weight of ``stage``."""
        if self.weight_constant is not None:
            self.weight_constant.value = self.weights[stage]

    @contextmanager
    def preserve_data(self) -> Iterator[None]:
        """Restore ``constant`` and ``weight_constant`` on exit."""
        saved_values = [(c, c.value.copy()) for c in self.get_constant_values()]
        try:
            yield
        finally:
            for constant, value in saved_values:
                constant.value = value

    def iter_data(self, reverse: bool = False) -> Iterator[int]:
        """Set the data of each stage in turn, and yield its index. Then restore the constants."""
        with self.preserve_data():
            for stage in range(self.count)[:: -1 if reverse else 1]:
                self.set_data(stage)
                yield stage


def create_time_stages(time: Time, controls: Sequence[fem.Function]) -> Stages:
    """Return a stage for each step of ``time``, weighted by its length."""
    return Stages(
        weights=time.step_lengths,
        coordinates=time.times[1:],
        constant=time.t,
        weight_constant=time.tau if isinstance(time.tau, fem.Constant) else None,
        update=time.update,
        shared_controls=frozenset(
            k for k, control in enumerate(controls) if is_time_independent(time, control)
        ),
        initial_control=next(
            (k for k, control in enumerate(controls) if control is time.initial_control), None
        ),
    )
