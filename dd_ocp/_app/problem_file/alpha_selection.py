"""The characteristic scale of a problem file's alpha, and the selection of ``alpha = "auto"``."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from dd_ocp._app.problem_file.model import ProblemModel
from dd_ocp._base.errors import InputError
from dd_ocp._base.report import ProgressLogger
from dd_ocp._optimize.solve import Solver
from dd_ocp._optimize.tools.discrepancy import INITIAL_ALPHA_FRACTION, find_alpha_for_tolerance

_DECADES_ABOVE, _DECADES_BELOW = 1, 5  # a sweep's default range around the scale


@contextmanager
def _preserve_initial_guess(model: ProblemModel) -> Iterator[None]:
    """Restore the values of the problem's states and controls at the end of a block."""
    spec = model.problem.spec()
    saved_values = [(f, f.x.array.copy()) for f in (*spec.states, *spec.controls)]
    yield
    for function, values in saved_values:
        function.x.array[:] = values


def estimate_weight_scale(model: ProblemModel, solver: Solver, key: str = "alpha") -> float:
    """Return the value of the weight ``key`` at which its penalty balances the misfit."""
    weights = [
        (k, weight, float(weight.value))
        for builder in model.control_builders
        for k, weight in builder.weights.items()
    ]
    for name, constant, _ in weights:
        constant.value = float(name == key)
    try:
        return solver.alpha_scale()
    finally:
        for _, constant, value in weights:
            constant.value = value


def compute_sweep_range(model: ProblemModel, solver: Solver, key: str) -> list[float]:
    """Return descending powers of ten around the scale of the weight ``key``."""
    max_exponent = round(math.log10(estimate_weight_scale(model, solver, key))) + _DECADES_ABOVE
    return [float(f"1e{max_exponent - k}") for k in range(_DECADES_ABOVE + _DECADES_BELOW + 1)]


def select_alpha(
    model: ProblemModel, solver: Solver, tolerance: float, report: ProgressLogger
) -> None:
    """Set each ``alpha = "auto"`` to the largest value with RMS misfit within ``tolerance``.

    Collective.

    Args:
        model: The model, whose weights are modified in place.
        solver: The solver of the model, called once for each trial value.
        tolerance: The upper bound on the quantity ``misfit_rms``.
        report: The logger of the trial values.
    """
    auto_weights = [
        builder.weights["alpha"]
        for builder in model.control_builders
        if builder.spec.alpha == "auto"
    ]

    def compute_misfit(alpha: float) -> float:
        for constant in auto_weights:
            constant.value = alpha
        rms_misfit = solver.solve().quantities["misfit_rms"]
        report.log_message(f"alpha = {alpha:.3e} leaves a misfit of {rms_misfit:.5g}")
        return rms_misfit

    with _preserve_initial_guess(model):
        try:
            alpha = find_alpha_for_tolerance(
                compute_misfit,
                tolerance,
                INITIAL_ALPHA_FRACTION * estimate_weight_scale(model, solver),
                model.problem.spec().mesh.comm,
            )
        except InputError as error:
            raise type(error)(f"objective.tolerance: {error}") from None
    for constant in auto_weights:
        constant.value = alpha
    report.log_message(f"auto chooses alpha = {alpha:.3e}")
