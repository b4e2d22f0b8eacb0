"""MUMPS's LDL^T factorisation of the 2x2 system."""

from common import BaselineProblem, create_ksp, split_fields, time_phase
from petsc4py import PETSc

problem = BaselineProblem()
M, K, A, x, b = problem.assemble_blocks()
with time_phase("assemble"):
    A.convert("aij")
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    M.destroy()
    K.destroy()
with time_phase("setup"):
    ksp = create_ksp(A, "preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.setFromOptions()
    ksp.setUp()
with time_phase("solve"):
    ksp.solve(b, x)
problem.report_solution(ksp, *split_fields(x))
