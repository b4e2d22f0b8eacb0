"""BlockOperator and symmetric QMR on a user's own KSP."""

import numpy as np
import pytest
from petsc4py import PETSc
from support import allgather_array
from support.blocks import DenseBlockProblem

import dd_ocp
from dd_ocp._base.petsc import translate_petsc_errors
from dd_ocp.pc import Direct, Schwarz


def create_ksp(blocks, config, method):
    ksp = PETSc.KSP().create(blocks.comm)
    ksp.setOperators(blocks.system.A)
    ksp.setTolerances(rtol=1e-12)
    if method == "sqmr":
        dd_ocp.SymmetricQMR().attach(ksp)
    else:
        ksp.setType(method)
    config.attach(ksp.getPC(), blocks.system.operator)
    return ksp


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("fields", [2, 3])
def test_direct_is_the_inverse_and_tracks_matrix_changes(comm, fields):
    blocks = DenseBlockProblem(comm, 6, fields=fields)
    blocks.assert_applies(Direct(), np.linalg.inv(blocks.A))
    system, ksp = blocks.system, create_ksp(blocks, Direct(), "preonly")
    for factor in (1, 3):
        system.A.scale(factor)
        ksp.solve(system.b, system.x)
        A, b = factor * blocks.A, allgather_array(comm, system.b.array_r)
        exact = np.linalg.solve(A, b)
        exact += np.linalg.solve(A, b - A @ exact)  # the unscaled matrix costs LAPACK digits
        assert allgather_array(comm, system.x.array_r) == pytest.approx(exact, rel=1e-8, abs=1e-12)
    ksp.destroy()


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("side", ["left", "right"])
def test_sqmr_reports_its_true_residual(comm, side):
    blocks = DenseBlockProblem(comm, 8, fields=3)
    system, ksp = blocks.system, create_ksp(blocks, Schwarz((2, 2), restricted=False), "sqmr")
    ksp.setPCSide(getattr(PETSc.PC.Side, side.upper()))
    ksp.setTolerances(rtol=1e-6)
    ksp.solve(system.b, system.x)
    residual = system.b - system.A @ system.x
    if side == "left":
        ksp.getPC().apply(residual.copy(), residual)
    assert ksp.getConvergedReason() > 0
    assert ksp.getResidualNorm() == pytest.approx(residual.norm(), rel=1e-5)
    ksp.destroy()


def solve_unpreconditioned(matrix, rhs, method):
    A = PETSc.Mat().createDense(matrix.shape, array=matrix, comm=PETSc.COMM_SELF)
    ksp, (x, b) = PETSc.KSP().create(PETSc.COMM_SELF), A.createVecs()
    b.array[:] = rhs
    ksp.setOperators(A)
    ksp.getPC().setType("none")
    ksp.setType(method)
    if method == "python":
        ksp.setPythonType("dd_ocp.SymmetricQMR")
    ksp.setTolerances(rtol=1e-9)
    ksp.setConvergenceHistory()
    ksp.solve(b, x)
    return ksp


def test_unpreconditioned_sqmr_is_minres():
    matrix, rhs = np.diag(np.r_[np.linspace(-3, -1, 20), np.linspace(1, 4, 30)]), np.ones(50)
    sqmr_history, minres_history = (
        solve_unpreconditioned(matrix, rhs, m).getConvergenceHistory() for m in ("python", "minres")
    )
    assert sqmr_history[:20] == pytest.approx(minres_history[:20], rel=1e-6)


def test_sqmr_reports_a_breakdown():
    ksp = solve_unpreconditioned(np.diag([1.0, -1.0]), np.ones(2), "python")
    assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN


@pytest.mark.parametrize("method", ["minres", "sqmr"])
def test_an_unsuitable_method_is_rejected(comm, method):
    blocks = DenseBlockProblem(comm, 6)
    with pytest.raises(dd_ocp.InputError, match=f"{method} needs"), translate_petsc_errors():
        create_ksp(blocks, Schwarz(), method).solve(blocks.system.b, blocks.system.x)


def test_inconsistent_spaces_and_roles_are_rejected(comm):
    system = DenseBlockProblem(comm, 4).system
    with pytest.raises(dd_ocp.InputError, match="size of the matrix"):
        dd_ocp.BlockOperator(system.A, [*system.spaces, system.spaces[0]])
    with pytest.raises(dd_ocp.InputError, match="needs an adjoint"):
        dd_ocp.BlockOperator(system.A, system.spaces, ["state", "control"])
