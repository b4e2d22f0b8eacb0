"""Products with the reduced Hessian of an initial state, by a tangent run and an adjoint run."""

from contextlib import closing
from functools import reduce
from operator import add

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.stage_hessian import StageHessian
from dd_ocp._linalg.sparse import Block
from dd_ocp._optimize.stepping.stepper import TimeStepper
from dd_ocp._system.system import Vector

type _SparseRows = dict[int, tuple[Array | slice, Array]]  # by slot, nonzero rows and their values

# The relative residuals of the steps. A nonlinear problem's next Newton step corrects the error.
_LINEAR_RTOL, _NONLINEAR_RTOL = 1e-11, 1e-7


class InitialStateHessian:
    """The Hessian of the cost with respect to ``Time.initial_control``. Collective.

    Attributes:
        control: The control's field index.
        rtol: The relative error of a product.
    """

    def __init__(self, discrete: DiscreteModel, stepper: TimeStepper) -> None:
        assert discrete.layout.initial_control
        self._stepper, self._previous_slots = stepper, discrete.layout.previous_slots
        self.control = discrete.layout.initial_control
        self._is_fixed = discrete.fixed[self.control]
        self._last_stage = discrete.forms.spec.stages.count - 1
        self.rtol = _LINEAR_RTOL if discrete.forms.linear else _NONLINEAR_RTOL

    def assemble_penalty(self, values: Vector) -> Block | None:
        """Return the final cost's second derivative with respect to the control, if it has one."""
        key = self.control, self.control
        steps = self._stepper.iter_linearizations(values, exact=False, reverse=True, only=[key])
        with closing(steps):
            blocks = [block for block_key, block in next(steps).blocks if block_key == key]
        return reduce(add, blocks) if blocks else None

    def multiply(self, values: Vector, directions: Array, exact: bool) -> Array:
        """Return the product with a vector, or with each column of a block.

        Args:
            values: The point, with its states and adjoints.
            directions: Changes of the control, which vanish at its fixed dofs. So does the result.
            exact: Whether to use the exact Hessian, and not Gauss-Newton's.
        """
        stepper, previous_slots = self._stepper, self._previous_slots
        sources = self._run_tangents(values, directions, exact)
        couplings = [(slot, p) for slot in previous_slots for p in stepper.adjoints]
        product, slices = np.zeros_like(directions), stepper.solver.layout.slices
        rhs = np.zeros((slices[-1].stop, *directions.shape[1:]))
        for step in stepper.iter_linearizations(values, False, reverse=True, only=couplings):
            step_sources = sources.pop()
            _add_rows(step_sources, {y: rhs[slices[y]] for y in stepper.states})
            _add_rows(step_sources, {self.control: product})
            adjoint = stepper.solver.solve(rhs, transposed=True, rtol=self.rtol)
            adjoints = {p: adjoint[part] for p, part in zip(stepper.adjoints, slices, strict=True)}
            rhs[:] = 0
            for slot, row in step.multiply(adjoints, previous_slots).items():
                rhs[slices[previous_slots[slot]]] -= row
            _add_rows(step_sources, {slot: rhs[slices[y]] for slot, y in previous_slots.items()})
        product += rhs[slices[0]]
        product[self._is_fixed] = 0
        return product

    def _run_tangents(self, values: Vector, directions: Array, exact: bool) -> list[_SparseRows]:
        """Return each step's sources of the adjoint run. Those of sensors have few rows."""
        stepper, previous_slots = self._stepper, self._previous_slots
        previous = {slot: directions for slot, y in previous_slots.items() if y == 0}
        sources = []
        for step in stepper.iter_linearizations(values, exact):
            rhs = np.concatenate([*step.multiply(previous, stepper.adjoints).values()])
            tangent = stepper.solver.solve(np.negative(rhs, out=rhs), rtol=self.rtol)
            states = {y: tangent[stepper.solver.layout.slices[y]] for y in stepper.states}
            vectors = states | previous
            if step.stage == self._last_stage:
                vectors[self.control] = directions
            rows = step.multiply(vectors, _find_coupled_slots(step, {*vectors, *previous_slots}))
            sources.append({slot: _compress_rows(row) for slot, row in rows.items()})
            previous = {slot: states[y] for slot, y in previous_slots.items()}
        return sources


def _find_coupled_slots(step: StageHessian, slots: set[int]) -> list[int]:
    """Return those of ``slots`` that a block or a sensor couples to one of them."""
    coupled = {slot for key, _ in step.blocks if slots.issuperset(key) for slot in key}
    return sorted(coupled.union(*(readings.matrices for readings in step.readings)))


def _compress_rows(array: Array) -> tuple[Array | slice, Array]:
    rows = np.flatnonzero(array if array.ndim == 1 else array.any(axis=1))
    return (rows, array[rows]) if 2 * len(rows) < len(array) else (slice(None), array)


def _add_rows(sources: _SparseRows, targets: dict[int, Array]) -> None:
    for slot in sources.keys() & targets.keys():
        rows, values = sources[slot]
        targets[slot][rows] += values
