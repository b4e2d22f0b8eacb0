"""The forward solve of a problem with time, step by step."""

from dataclasses import replace

import numpy as np

from dd_ocp._base.errors import NotFiniteError, SingularError
from dd_ocp._base.parallel import Array
from dd_ocp._base.report import ProgressLogger
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.stage_blocks import BlockTerms
from dd_ocp._linalg.sparse import Block
from dd_ocp._optimize.monitor import Progress, StepFailed
from dd_ocp._optimize.newton import NewtonResult
from dd_ocp._optimize.reduced.iterates import (
    compute_run_rtol,
    create_context,
    solve_adjoint,
    solve_state,
)
from dd_ocp._optimize.reduced.subproblem import Optimality, ReducedContext
from dd_ocp._optimize.reduced.summary import create_result, create_solver_info
from dd_ocp._system.system import Vector, create_fields


def solve_forward_by_steps(
    discrete: DiscreteModel, values: Vector, rtol: float, report: ProgressLogger
) -> tuple[NewtonResult, Progress] | None:
    """Overwrite the states and the adjoints in ``values``, for its controls. Collective.

    Returns:
        The result, whose residual is the steps' tolerance; or None if some step has no solution
        of its own.
    """
    context, run_rtol = create_context(discrete, rtol, report), compute_run_rtol(rtol)
    with report.time_phase("solve"), context.stepper:
        try:
            solve_state(context, values, run_rtol)
            point = solve_adjoint(context, values, {}, run_rtol)
            fixed = _find_unused_dofs(context, values)
        except StepFailed, SingularError, NotFiniteError:
            return None
    cost = discrete.compute_cost_terms(values)
    result = create_result(context, point, Optimality(run_rtol, 0.0, 0.0, {}), cost, None, fixed)
    summary = replace(result.constraint_summary, active={}, active_set=None)
    progress = Progress(values, [[1.0, run_rtol]], [run_rtol], create_solver_info(discrete))
    return replace(result, constraint_summary=summary, rounding_level=None), progress


def _find_unused_dofs(context: ReducedContext, values: Vector) -> list[Array]:
    """Return the masks of the fixed dofs, and of a control field's dofs that no step uses."""
    discrete, unknowns = context.discrete, context.discrete.stage_unknowns
    masks: dict[int, Array] = {}
    controls = [u for u in context.stepper.controls if not discrete.dofs[u].is_real_space]
    linearizations = context.stepper.iter_linearizations(discrete.expand_knots(values), exact=False)
    terms: BlockTerms = []
    for hessian in linearizations if controls else ():
        known_matrices, terms = {(key, block.matrix) for key, block in terms}, hessian.blocks
        for (i, j), block in (t for t in terms if (t[0], t[1].matrix) not in known_matrices):
            for u in {i, j}.intersection(controls):
                blocks = {
                    (u, i + j - u): Block(block.matrix if u == i else block.matrix.transpose())
                }
                field = create_fields(discrete.forms.roles, unknowns.dofs, unknowns.fixed, blocks)[
                    u
                ]
                masks[u] = masks.get(u, True) & field.fixed
    return [
        fixed | np.repeat(masks[i], discrete.dofs[i].stage_count) if i in masks else fixed
        for i, fixed in enumerate(discrete.fixed)
    ]
