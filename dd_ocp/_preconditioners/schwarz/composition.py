"""The order and the weights in which a Schwarz method applies its two corrections."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

from dd_ocp._base.errors import InputError, format_value


@dataclass(frozen=True)
class CorrectionStep:
    """The update ``x += (local * S + coarse * C) (b - A x)``, as a step of a :class:`Composition`.

    Args:
        local: The weight of the subdomain solves ``S``.
        coarse: The weight of the coarse correction ``C``.
    """

    _: KW_ONLY
    local: float = 0.0
    coarse: float = 0.0

    def __post_init__(self) -> None:
        for name, weight in (("local", self.local), ("coarse", self.coarse)):
            if not (isinstance(weight, Real) and math.isfinite(weight)):
                raise InputError(f"{name} must be a finite number, not {format_value(weight)}")
        if not (self.local or self.coarse):
            raise InputError("a CorrectionStep needs a nonzero weight local or coarse")


@dataclass(frozen=True)
class Composition:
    """The steps by which Schwarz computes ``x`` from ``b``, starting at ``x = 0``.

    Pass it to :class:`Schwarz` as ``correction``. Each step after the first costs a product with
    ``A``. The transpose takes the steps in reverse order, so a palindrome preserves symmetry.

    Args:
        steps: The :class:`CorrectionStep` objects, in order. At least one must weight ``S``.
    """

    steps: Sequence[CorrectionStep]

    def __post_init__(self) -> None:
        steps = self.steps
        if not (isinstance(steps, Sequence) and all(isinstance(s, CorrectionStep) for s in steps)):
            raise InputError(f"steps must be a list of CorrectionStep, not {format_value(steps)}")
        if not any(step.local for step in steps):
            raise InputError(
                "steps needs a CorrectionStep with a nonzero weight local: the coarse correction "
                "alone is singular"
            )
        object.__setattr__(self, "steps", tuple(steps))

    @property
    def uses_coarse_space(self) -> bool:
        """Whether a step weights ``C``."""
        return any(step.coarse for step in self.steps)


ADDITIVE = Composition([CorrectionStep(local=1, coarse=1)])
MULTIPLICATIVE = Composition([CorrectionStep(coarse=1), CorrectionStep(local=1)])
