"""MINRES with diag(M + sK, M + sK), and one BoomerAMG hierarchy for both blocks."""

from common import BaselineProblem, FieldShell, create_ksp, split_fields, time_phase
from petsc4py import PETSc


def apply_preconditioner(f, g, y, p):
    amg.apply(f, y)
    amg.apply(g, p)


problem = BaselineProblem()
M, K, A, x, b = problem.assemble_blocks()
with time_phase("setup"):
    W = M.copy()
    W.axpy(1, K, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    amg = problem.create_boomeramg(W)
    ksp = create_ksp(A, "minres")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(FieldShell(A, apply_preconditioner))
    ksp.setUp()
with time_phase("solve"):
    ksp.solve(b, x)
problem.report_solution(ksp, *split_fields(x))
