"""PETSc's stopping options for Krylov methods, which override the solver's own tolerances."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from dd_ocp._base.errors import InputError, format_value
from dd_ocp._linear.settings import MAX_PETSC_ITERATIONS, Settings


@dataclass(frozen=True)
class KrylovStoppingOptions:
    """The user's stopping criteria for each linear solve. The outer stopping test still applies.

    Attributes:
        rtol: ``ksp_rtol``, if it is set.
        atol: ``ksp_atol``, if it is set.
        max_iterations: The iteration limit.
        max_iterations_name: The option or argument that set the limit.
    """

    rtol: float | None
    atol: float | None
    max_iterations: int
    max_iterations_name: str

    @classmethod
    def from_options(cls, prefix: str, max_iterations: int) -> KrylovStoppingOptions:
        """Read the options under ``prefix``. If the user set both limits, the lower applies."""
        options = PETSc.Options(prefix)
        rtol = _read_numeric_option(options, "ksp_rtol", 0, 1)
        atol = _read_numeric_option(options, "ksp_atol", 0, math.inf)
        ksp_max_it = _read_numeric_option(options, "ksp_max_it", 1, MAX_PETSC_ITERATIONS + 1)
        if ksp_max_it and (
            ksp_max_it < max_iterations or max_iterations == Settings.max_iterations
        ):
            return cls(rtol, atol, int(ksp_max_it), "ksp_max_it")
        return cls(rtol, atol, max_iterations, "max_iterations")

    def compute_tolerance(self, rhs_norm: float) -> float | None:
        """Return ``max(rtol * rhs_norm, atol)``, or None if the user set neither."""
        if self.rtol is None and self.atol is None:
            return None
        return max((self.rtol or 0.0) * rhs_norm, self.atol or 0.0)


def _read_numeric_option(
    options: PETSc.Options, key: str, lower: float, upper: float
) -> float | None:
    """Return the option ``key``, or None; raise InputError unless ``lower <= value < upper``."""
    if not options.hasName(key):
        return None
    text = options.getString(key, "")
    try:
        if lower <= float(text) < upper:
            return float(text)
    except ValueError:
        pass
    raise InputError(
        f"petsc_options.{key} must be a number from {lower} and below {upper}, "
        f"not {format_value(text)}"
    )
