"""Post-processing for the commands: fluxes, fitted coefficients and point values of a result."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from dd_ocp._app.problem_file.case import ProblemCase
from dd_ocp._app.problem_file.controls import ControlBuilder
from dd_ocp._assembly.series import Series
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._optimize.result import Result, as_tuple
from dd_ocp._optimize.result_tables import format_number, format_text_table
from dd_ocp._optimize.tools.discrepancy import compute_normalized_misfit, has_noise

_STEADY_INTERIOR_LABEL = "reaction and advection"
_TRANSIENT_INTERIOR_LABEL = "storage, reaction and advection"


@dataclass(frozen=True, kw_only=True)
class ExtendedResult(Result):
    """A result with the post-processed quantities that its problem file requests.

    Attributes:
        extra_summary: Additional keys of the summary.
        units: The unit labels of ``output.units``.
    """

    extra_summary: dict[str, Any]
    units: dict[str, str]

    def summary(self) -> dict[str, Any]:
        excluded_keys = "extra_summary", "units"
        return {
            key: value for key, value in super().summary().items() if key not in excluded_keys
        } | self.extra_summary

    def __str__(self) -> str:
        sections = [
            self._format_text(self.units),
            _format_flux_table(self.quantities, self.units, bool(self.times)),
            _format_coefficient_table(self.extra_summary.get("coefficients", {})),
        ]
        if (misfit := self.extra_summary.get("misfit_in_sigmas")) is not None:
            sections.append(
                f"sensors     off by {misfit:.3g} standard deviations, root mean square"
            )
        sections.append(_format_point_table(self.extra_summary.get("points", []), bool(self.times)))
        return "\n\n".join(filter(None, sections))


def extend_result(result: Result, case: ProblemCase) -> ExtendedResult:
    """Add fluxes, coefficients, the misfit in sigmas and point values to ``result``. Collective."""
    extra_summary: dict[str, Any] = {}
    pairs = zip(case.model.control_builders, result.controls.items(), strict=True)
    coefficients = {
        name: _summarize_coefficient(case, a, statistics)
        for a, (name, statistics) in pairs
        if a.is_coefficient
    }
    if coefficients:
        extra_summary["coefficients"] = coefficients
    if has_noise(result.problem):
        extra_summary["misfit_in_sigmas"] = compute_normalized_misfit(result)
    if points := case.spec.output.points:
        states = as_tuple(result.state)
        second_name = "pressure" if case.spec.state.is_flow else "velocity"
        fields = dict(zip(["state", second_name], states, strict=False))
        point_values = {
            name: _evaluate_at_points(result, points, field) for name, field in fields.items()
        }
        controls = zip(
            case.model.control_builders, result.controls, as_tuple(result.control), strict=True
        )
        for builder, name, field in controls:
            if not builder.on_boundary:
                point_values[name] = _evaluate_at_points(result, points, field)
                if builder.spec.on is not None:
                    point_values[name][result.at(points, builder.create_indicator()) == 0] = 0
        extra_summary["points"] = [
            {
                "at": point,
                "values": {name: values[k].tolist() for name, values in point_values.items()},
            }
            for k, point in enumerate(points)
        ]
    quantities = result.quantities | case.balance.compute_fluxes(result)
    for builder, statistics in zip(
        case.model.control_builders, quantities["controls"].values(), strict=True
    ):
        has_l2_penalty = "alpha" in builder.penalties
        statistics["alpha"] = float(builder.weights["alpha"].value) if has_l2_penalty else 0.0
    units = case.spec.output.units.model_dump(exclude_none=True)
    return ExtendedResult(
        **vars(replace(result, quantities=quantities)), extra_summary=extra_summary, units=units
    )


def _evaluate_at_points(result: Result, points: Any, field: fem.Function | Series) -> Array:
    """Evaluate ``field`` at ``points``.

    Axis 0 of the returned array indexes the points and, for a series, axis 1 the times.
    """
    return np.moveaxis(result.at(points, field), int(isinstance(field, Series)), 0)


def _format_flux_table(
    quantities: dict[str, Any], units: dict[str, str], is_transient: bool
) -> str:
    """Format the balance, with each named boundary's nonzero flux before the boundary total."""
    balance, rows = quantities["balance"], []
    for label, value in balance.items():
        if label == "boundaries" or len(balance) == 1:
            fluxes = (item for item in quantities["fluxes"].items() if item[0] != "boundary")
            rows += [
                [f"through {name}", format_number(flux)] for name, flux in fluxes if np.any(flux)
            ]
        interior_label = _TRANSIENT_INTERIOR_LABEL if is_transient else _STEADY_INTERIOR_LABEL
        row_labels = {"boundaries": "through all boundaries", "interior": interior_label}
        rows.append(
            [row_labels.get(label, label), format_number(value, digits=2 if label == "sum" else 6)]
        )
    header = "into the part, in the last step" if is_transient else "into the part"
    return format_text_table(
        [header, f"[{units['flux']}]" if "flux" in units else "rate"], "<>", rows
    )


def _summarize_coefficient(
    case: ProblemCase, builder: ControlBuilder, statistics: dict[str, Any]
) -> dict[str, Any]:
    """Return the range of a coefficient control's factor ``exp(u)``, and that of the coefficient.

    The coefficient's range is ``None`` unless this control alone multiplies a single constant. Both
    ranges are ``None`` for a control with a ``shape``.

    Args:
        case: The problem.
        builder: The coefficient control.
        statistics: The control's entry in ``Result.controls``, with ``min`` and ``max``.
    """
    kind, spec = builder.spec.kind, case.spec
    if builder.spec.shape is not None:
        return {"kind": kind, "factor": None, "value": None}
    factors = [math.exp(min(statistics[extremum], 700)) for extremum in ("min", "max")]
    if kind == "transfer":
        base_values = [entry.transfer for entry in spec.boundary if entry.transfer]
    else:
        base_values = [getattr(spec.state, kind) or 1.0]
    is_only_factor = not any(
        other is not builder
        and other.spec.kind == kind
        and is_true_on_any_rank(
            case.domain.mesh.comm, np.isin(other.entities, builder.entities).any()
        )
        for other in case.model.control_builders
    )
    is_constant = (
        is_only_factor
        and isinstance(base_values[0], int | float)
        and base_values.count(base_values[0]) == len(base_values)
    )
    values = [base_values[0] * factor for factor in factors] if is_constant else None
    return {"kind": kind, "factor": factors, "value": values}


def _format_coefficient_table(coefficients: dict[str, dict[str, Any]]) -> str:
    def format_range(extrema: list[float] | None) -> str:
        return (
            " to ".join(dict.fromkeys(f"{extremum:.6g}" for extremum in extrema))
            if extrema
            else "-"
        )

    rows = [
        [
            name,
            coefficient["kind"],
            format_range(coefficient["factor"]),
            format_range(coefficient["value"]),
        ]
        for name, coefficient in coefficients.items()
    ]
    text = format_text_table(["control", "multiplies", "by", "to give"], "<<>>", rows)
    if not text:
        return text
    return f"{text}\n(in the other tables, such a control is the logarithm of its factor)"


def _format_point_table(points: list[dict[str, Any]], is_transient: bool) -> str:
    """Format the values at ``output.points``; for a transient problem, those at the final time."""

    def format_entry(value: Any) -> str:
        value = value[-1] if is_transient and isinstance(value, list) else value
        return ", ".join(f"{number:.7g}" for number in np.ravel(value))

    names = list(points[0]["values"]) if points else []
    rows = [
        [
            format_entry([point["at"]] if is_transient else point["at"]),
            *map(format_entry, point["values"].values()),
        ]
        for point in points
    ]
    header = "point, at the end" if is_transient else "point"
    return format_text_table([header, *names], "<" + ">" * len(names), rows)
