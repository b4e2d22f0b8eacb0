"""Reference cost: one Poisson solve by CG and BoomerAMG."""

from common import BaselineProblem, create_ksp, time_phase

problem = BaselineProblem()
with time_phase("assemble"):
    K = problem.assemble_matrix(problem.stiffness)
    x = K.createVecRight()
with time_phase("setup"):
    ksp = create_ksp(K, "cg", problem.create_boomeramg(K))
    ksp.setUp()
with time_phase("solve"):
    ksp.solve(problem.load, x)
problem.report_solution(ksp)
