"""Reference for transient problems: one forward run of the heat equation, by backward Euler.

BoomerAMG is set up once, and CG starts from the last step. The source is the moving spot that
``problems/heat.toml`` tracks. Neither its values nor the matrices count towards set-up and solve.
"""

import numpy as np
import ufl
from common import BaselineProblem, create_ksp, time_phase
from dolfinx import fem

problem = BaselineProblem()
V, steps = problem.V, problem.args.steps
with time_phase("assemble"):
    inverse_dt = fem.Constant(V.mesh, float(steps))
    stiffness = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    A = problem.assemble_matrix(inverse_dt * problem.mass + stiffness)
    M = problem.assemble_matrix(problem.mass, 0.0)
    state, source, load = (A.createVecRight() for _ in range(3))
    points = V.tabulate_dof_coordinates()[: state.getLocalSize()] @ np.array([1, 1j, 0])
with time_phase("setup"):
    ksp = create_ksp(A, "cg", problem.create_boomeramg(A))
    ksp.setInitialGuessNonzero(True)
    ksp.setErrorIfNotConverged(True)
    ksp.setUp()
iterations = 0
for step in range(1, steps + 1):
    with time_phase("assemble"):
        centre = 0.5 + 0.5j + 0.25 * np.exp(2j * np.pi * step / steps)
        source.array[:] = np.exp(-30 * np.abs(points - centre) ** 2)
    with time_phase("solve"):
        source.axpy(steps, state)
        M.mult(source, load)
        ksp.solve(load, state)
    iterations += ksp.getIterationNumber()
problem.report_solution(ksp, iterations=iterations)
