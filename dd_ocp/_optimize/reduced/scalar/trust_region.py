"""A box around the coefficients, within which their quadratic model is trusted."""

import numpy as np

from dd_ocp._base.parallel import Array

_INITIAL_RADIUS, _MIN_RADIUS, _GROWTH_FACTOR = 0.5, 0.1, 2.0


class TrustRegion:
    """Limits each coefficient's change to a radius times its own size, or times 1.

    A line search does not suffice. A coefficient with a weak effect gets a long step, which the
    other variables' gain pays for, and may end where it has no effect at all.

    Args:
        is_coefficient: The mask of the variables to limit.

    Attributes:
        max_changes: The limit for each variable.
        proposed_change: The last step that was computed.
    """

    def __init__(self, is_coefficient: Array) -> None:
        self._is_coefficient, self._radius = is_coefficient, _INITIAL_RADIUS
        self._center, self.proposed_change = np.zeros((2, len(is_coefficient)))
        self.max_changes = np.full(len(is_coefficient), np.inf)

    def move_center(self, variables: Array) -> None:
        """Grow the radius if the step to ``variables`` was full and limited; shrink it if short."""
        proposed, actual = (
            np.max(np.abs(change) / self.max_changes)
            for change in (self.proposed_change, variables - self._center)
        )
        if actual < 0.9 * proposed:
            self._radius = max(actual * self._radius, _MIN_RADIUS)
        elif actual > 0.9:
            self._radius *= _GROWTH_FACTOR
        self._center, sizes = variables, np.maximum(np.abs(variables), 1.0)
        self.max_changes = np.where(self._is_coefficient, self._radius * sizes, np.inf)
