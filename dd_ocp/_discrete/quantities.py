"""Summary quantities of a result, in the units of its state and controls."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dd_ocp._assembly.forms import Functional
from dd_ocp._assembly.series import Series
from dd_ocp._base.parallel import Array, compute_global_max
from dd_ocp._discrete.lagrangian import FunctionValues
from dd_ocp._discrete.misfit import MisfitEvaluator
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.regions import find_control_region
from dd_ocp._formulation.scalar_parameters import is_real_space
from dd_ocp._formulation.squares import find_regularization_weight
from dd_ocp._system.system import Vector

_CHUNK_SIZE = 1 << 16  # values reduced at a time, so that the peak memory does not grow


class QuantityEvaluator:
    """Computes ``Result.quantities``, and caches the compiled forms. Collective."""

    def __init__(self, discrete: DiscreteModel) -> None:
        self._discrete, self._spec, self._comm = discrete, discrete.forms.spec, discrete.comm
        self._control_integrals = [
            self._compile_control_integral(k) for k in range(len(self._spec.controls))
        ]
        self._misfit_evaluator = MisfitEvaluator(discrete)  # last, since it may await the compiler

    def _compile_control_integral(self, k: int) -> tuple[Functional, fem.Constant] | None:
        """Return the integral of ``inner(control, unit)`` for control ``k``, and ``unit``.

        Return None if the control has no single region, as for several scalar parameters.
        """
        control, region = self._spec.controls[k], find_control_region(self._spec, k)
        is_parameter_vector = is_real_space(control.function_space) and control.ufl_shape
        if not region or (
            is_parameter_vector and control.ufl_shape != self._spec.states[0].ufl_shape
        ):
            return None
        unit = fem.Constant(region.mesh, np.zeros(control.ufl_shape))
        return Functional(
            region.create_form(ufl.inner(control, unit)), self._spec.entity_maps
        ), unit

    def __call__(
        self,
        values: Vector,
        state: fem.Function | Series,
        controls: dict[str, dict[str, Any]],
        cost: Mapping[str, float],
    ) -> dict[str, Any]:
        """Compute the quantities.

        Args:
            values: The unknowns.
            state: The first state at ``values``.
            controls: ``Result.controls`` at ``values``.
            cost: The terms of the cost at ``values``, which can save an integration.
        """
        spec, point = self._spec, self._discrete.compute_function_values(values)
        misfit_rms, misfit_max = self._misfit_evaluator.compute_norms(values, point, cost)
        totals = [self._integrate_control(k, point) for k in range(len(controls))]
        low, high = _compute_state_range(state, point)
        return {
            "misfit_rms": misfit_rms,
            "misfit_max": misfit_max,
            "state_min": low,
            "state_max": high,
            "controls": {
                name: {
                    "alpha": find_regularization_weight(spec.costs, control),
                    "integral": total,
                    "min": control_summary["min"],
                    "max": control_summary["max"],
                }
                for (name, control_summary), control, total in zip(
                    controls.items(), spec.controls, totals, strict=True
                )
            },
        }

    def _integrate_control(self, k: int, point: FunctionValues) -> float | list[Any] | None:
        """Return the integral of control ``k`` over its region and, unless shared, the stages."""
        if not (compiled_integral := self._control_integrals[k]):
            return None
        stages, function = self._spec.stages, self._spec.controls[k]
        values = point.fields[len(self._spec.states) + k]
        if k not in stages.shared_controls:  # the integral is linear, so sum the stages first
            values = values.reshape(-1, stages.count) @ stages.weights
        function.x.array[: len(values)] = values
        function.x.scatter_forward()
        functional, unit = compiled_integral
        return functional.evaluate_components(self._comm, unit).tolist()


def _compute_state_range(
    state: fem.Function | Series, point: FunctionValues
) -> tuple[float | None, float | None]:
    """Return the minimum and maximum nodal value, or magnitude for a vector field.

    For a mixed element, use the first subfunction. A series is read from ``point``.
    """
    while isinstance(state, fem.Function) and state.ufl_element().is_mixed:
        state = state.sub(0).collapse()
    V = state.function_space
    if not V.element.interpolation_ident:
        return None, None
    block_size, tables = V.dofmap.index_map_bs, list[Array]()
    if isinstance(state, Series):
        node_count = V.dofmap.index_map.size_local
        for values in (point.fields[0], point.initial_states.get(0)):
            if values is not None and node_count:
                tables.append(values.reshape(node_count, block_size, -1))
    else:
        tables.append(state.x.array.reshape(-1, block_size, 1))
    signed_maxima = np.full(2, -np.inf)
    for table in tables:
        for chunk in np.array_split(table, table.size // _CHUNK_SIZE + 1):
            magnitudes = np.linalg.norm(chunk, axis=1) if block_size > 1 else chunk
            extrema = -magnitudes.min(initial=np.inf), magnitudes.max(initial=-np.inf)
            signed_maxima = np.maximum(signed_maxima, extrema)
    low, high = (compute_global_max(V.mesh.comm, np.array(m), -np.inf) for m in signed_maxima)
    return -low, high
