"""The reuse of a preconditioner for a nearby system."""

from dataclasses import replace

import numpy as np
import pytest
from support.inverse import assemble_plate_hessian

from dd_ocp._base.report import ProgressLogger
from dd_ocp._linalg.sparse import create_random_vector
from dd_ocp._linear.driver import LinearSolver
from dd_ocp._linear.scaled_problem import ScaledLinearProblem
from dd_ocp._linear.settings import Settings
from dd_ocp._system.scaling import compute_field_scales


@pytest.mark.parallel(ranks=2)
def test_only_a_nearby_system_reuses_the_preconditioner(monkeypatch):
    system, builds, build_solver = assemble_plate_hessian(64), [], ScaledLinearProblem.build_solver
    monkeypatch.setattr(
        ScaledLinearProblem, "build_solver", lambda *args: builds.append(build_solver(*args))
    )
    comm, scales = system.comm, compute_field_scales(system)
    rhs = [create_random_vector(comm, f.dofs.size) * ~f.fixed for f in system.fields]

    def count_builds(system, scales):
        builds.clear()
        step = solver.solve(system, rhs, scales, 1e-6).step
        products = system.multiply_unconstrained(step)
        for field, scale, a, b in zip(system.fields, scales, products, rhs, strict=True):
            assert np.linalg.norm(scale * (a - b)[~field.fixed]) <= 1e-6
        return len(builds)

    def scale_block(key, factor):
        return replace(system, blocks=system.blocks | {key: system.blocks[key] * factor})

    with LinearSolver(Settings(), ProgressLogger(comm), True) as solver:
        assert count_builds(system, scales) == 1
        with solver.reuse_preconditioner():
            assert count_builds(scale_block((1, 1), 1.2), [1, 3 * scales[1], scales[2] / 5]) == 0
            assert count_builds(scale_block((1, 1), 0.9), scales) == 0
            assert count_builds(scale_block((1, 1), 3.0), scales) == 1
            assert (
                count_builds(system.fix_dofs(1, system.fields[1].dofs.points[:, 1] > 0.9), scales)
                == 1
            )
            assert count_builds(system, scales) == 1
            assert count_builds(scale_block((0, 0), 1e3), scales) == 1  # GMRES stagnates
        assert count_builds(scale_block((0, 0), 1e3), scales) == 1
