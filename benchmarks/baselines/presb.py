"""GMRES with PRESB, [[M + 2sK, sK], [sK, -M]], and one BoomerAMG hierarchy for M + sK."""

from common import BaselineProblem, FieldShell, create_ksp, split_fields, time_phase
from petsc4py import PETSc


def apply_preconditioner(f, g, y, p):
    work.waxpy(-1, g, f)
    amg.apply(work, p)  # y + p
    M.multAdd(p, g, work)
    amg.apply(work, y)
    p.axpy(-1, y)


problem = BaselineProblem()
M, K, A, x, b = problem.assemble_blocks()
with time_phase("setup"):
    W = M.copy()
    W.axpy(1, K, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    amg, work = problem.create_boomeramg(W), W.createVecRight()
    ksp = create_ksp(A, "gmres")
    ksp.setPCSide(PETSc.PC.Side.RIGHT)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(FieldShell(A, apply_preconditioner))
    ksp.setUp()
with time_phase("solve"):
    ksp.solve(b, x)
problem.report_solution(ksp, *split_fields(x))
