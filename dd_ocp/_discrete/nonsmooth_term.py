"""Box constraints and the L1 term, dof by dof."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._discrete.dirichlet_control import ControlledStateBounds


@dataclass(frozen=True)
class BoundedDofMap:
    """The index map that concatenates the owned dofs of the bounded fields into one array.

    Attributes:
        field_slices: The slice of the array for each field index.
    """

    field_slices: dict[int, slice]

    @classmethod
    def from_sizes(cls, sizes: Mapping[int, int]) -> BoundedDofMap:
        """Create the map from the number of owned dofs of each field."""
        ends = np.cumsum(list(sizes.values())).tolist()
        return cls({i: slice(end - sizes[i], end) for i, end in zip(sizes, ends, strict=True)})

    @property
    def size(self) -> int:
        """The length of the array."""
        return max(field_slice.stop for field_slice in self.field_slices.values())

    def gather_fields(self, vector: Sequence[Array] | Mapping[int, Array]) -> Array:
        """Concatenate the mapped fields of ``vector``. The result may alias ``vector``."""
        field_vectors = [vector[i] for i in self.field_slices]
        return np.concatenate(field_vectors) if field_vectors[1:] else field_vectors[0]

    def split_fields(self, array: Array) -> dict[int, Array]:
        """Return a view of ``array`` for each field."""
        return {i: array[field_slice] for i, field_slice in self.field_slices.items()}

    def replace_fields(self, vector: Sequence[Array], array: Array) -> list[Array]:
        """Return ``vector`` with the mapped fields replaced by slices of ``array``."""
        return [
            array[self.field_slices[i]] if i in self.field_slices else field_vector
            for i, field_vector in enumerate(vector)
        ]

    def expand_field_values(self, values: Sequence[float] | Mapping[int, float] | Array) -> Array:
        """Return the array that equals ``values[i]`` at all dofs of the field ``i``."""
        counts = [
            field_slice.stop - field_slice.start for field_slice in self.field_slices.values()
        ]
        return np.repeat([values[i] for i in self.field_slices], counts)


@dataclass(frozen=True)
class BoxConstraint:
    """The bounds of one constraint on a field's owned dofs; infinite at unconstrained dofs.

    Attributes:
        is_control_bound: Whether these are a control's ``lower`` and ``upper``. If so, ``name`` is
            the control's name.
        state_bounds: If a state's bound induces this box on a Dirichlet control, the bounds on the
            state. All boxes of one constraint have the same name.
        is_rate_limit: Whether these bound the differences of the control ``name``.
        step_box: If the control has knots, the bounds in each step that this box helps to enforce.
    """

    name: str
    field: int
    lower: Array
    upper: Array
    is_control_bound: bool = False
    state_bounds: ControlledStateBounds | None = None
    is_rate_limit: bool = False
    step_box: BoxConstraint | None = None

    def __post_init__(self) -> None:
        _compress_constant_arrays(self, "lower", "upper")

    @property
    def description(self) -> str:
        """The constraint's name in messages."""
        if self.is_rate_limit:
            return f"the max_rate of {self.name!r}"
        return (
            f"the bounds of {self.name!r}"
            if self.is_control_bound
            else f"the constraint {self.name!r}"
        )


@dataclass(frozen=True)
class NonsmoothTerm:
    """The nonsmooth term ``sum_i l1_weight_i |x_i|`` subject to ``lower <= x <= upper``.

    Attributes:
        dof_map: The dofs ``x``: all controls, then any bounded states and the values of integrals.
        boxes: The constraints whose intersection gives ``lower`` and ``upper``.
    """

    # The active-set status of a dof. The last three are inactive.
    FIXED, LOWER, UPPER, ZERO, NEGATIVE, FREE, POSITIVE = range(7)
    ACTIVE_SET_CODES: ClassVar = {"lower": (LOWER, -1), "upper": (UPPER, 1), "zero": (ZERO, 2)}

    dof_map: BoundedDofMap
    lower: Array
    upper: Array
    l1_weight: Array
    boxes: Sequence[BoxConstraint] = ()

    def __post_init__(self) -> None:
        _compress_constant_arrays(self, "lower", "upper", "l1_weight")

    def clip(self, values: Array) -> Array:
        """Project ``values`` onto the bounds."""
        return np.clip(values, self.lower, self.upper)

    @cached_property
    def _has_l1_weight(self) -> bool:
        """Whether any of this rank's dofs has an L1 weight."""
        return bool(self.l1_weight.any())

    def shrink(self, values: Array, weights: Array) -> Array:
        """Return the minimiser of ``weights (u - values)^2 / 2`` plus the L1 term alone."""
        if not self._has_l1_weight:
            return values
        threshold = self.l1_weight / weights
        return values - np.clip(values, -threshold, threshold)

    def compute_proximal(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Return the minimiser of ``weights (u - values)^2 / 2`` plus this term, and its status."""
        shrunk, status = self.shrink(values, weights), np.full(len(values), self.FREE, np.int8)
        if self._has_l1_weight:
            has_l1 = self.l1_weight > 0
            status[has_l1 & (shrunk < 0)] = self.NEGATIVE
            status[has_l1 & (shrunk > 0)] = self.POSITIVE
            status[has_l1 & (shrunk == 0)] = self.ZERO
        np.copyto(status, self.LOWER, where=shrunk < self.lower)
        np.copyto(status, self.UPPER, where=(shrunk > self.upper) | self._has_equal_bounds)
        return self.clip(shrunk), status

    @cached_property
    def _has_equal_bounds(self) -> Array:
        return self.lower == self.upper

    def limit_status_changes(
        self, previous_status: Array, status: Array, projected_values: Array
    ) -> tuple[Array, Array]:
        """Return the new status and values, with each dof moved at most to an adjacent status.

        A dof that would change sign under an L1 term stops at zero, and a dof that leaves a bound
        or zero first becomes inactive. Skipping a status is what makes active sets cycle.

        Args:
            previous_status: The active-set status of each dof in the previous step.
            status: The status that :meth:`compute_proximal` proposes.
            projected_values: The values that it proposes.
        """
        status, projected_values, changed = (
            status.copy(),
            projected_values.copy(),
            np.flatnonzero(previous_status != status),
        )
        old, new, lower, upper = (
            a[changed] for a in (previous_status, status, self.lower, self.upper)
        )
        has_l1, signs = self.l1_weight[changed] > 0, np.array([0, -1, 1, 0, -1, 0, 1])
        has_kink = has_l1 & (lower < 0) & (upper > 0)
        bounds = self.LOWER, self.UPPER
        switches_bound = ~has_kink & np.isin(old, bounds) & np.isin(new, bounds)
        status[changed[switches_bound]] = (self.FREE + has_l1 * np.where(upper > 0, 1, -1))[
            switches_bound
        ]
        is_released = has_kink & self.is_active(old)
        status[changed[is_released]] = (
            self.FREE + np.where(old == self.ZERO, signs[new], signs[old])
        )[is_released]
        sign_changes = changed[has_kink & ~is_released & (signs[old] == -signs[new])]
        status[sign_changes], projected_values[sign_changes] = self.ZERO, 0.0
        return status, projected_values

    @classmethod
    def is_active(cls, status: Array) -> Array:
        """Return a mask of the dofs whose ``status`` prescribes their value."""
        return status < cls.NEGATIVE

    def compute_l1_gradient(self, status: Array) -> Array:
        """Return the gradient of the L1 term at the inactive dofs, and zero elsewhere."""
        if not self._has_l1_weight:
            return np.broadcast_to(0.0, len(status))
        return np.where(self.is_active(status), 0.0, (status - self.FREE) * self.l1_weight)


def _compress_constant_arrays(instance: BoxConstraint | NonsmoothTerm, *names: str) -> None:
    """Replace each constant array among the attributes ``names`` by a read-only broadcast view."""
    for name in names:
        values = getattr(instance, name)
        if len(values) and (values == values[0]).all():
            object.__setattr__(instance, name, np.broadcast_to(values[0], values.shape))
