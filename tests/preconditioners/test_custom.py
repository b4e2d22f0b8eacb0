"""Preconditioners that users derive from the public base class."""

import sys

import numpy as np
import pytest
from petsc4py import PETSc
from support import (
    assert_matches_direct,
    create_stokes_model,
    create_test_model,
    gather_dense_matrix,
    run_mpirun,
)
from support.blocks import DenseBlockProblem

import dd_ocp
from dd_ocp.pc import CustomPreconditioner


class DenseInverse(CustomPreconditioner):
    symmetric = True
    setup_count = destroy_count = 0

    def setup(self, system):
        self.system, self.setup_count = system, self.setup_count + 1
        self.inverse = np.linalg.pinv(gather_dense_matrix(system.matrix))

    def apply(self, x, y):
        global_x = np.concatenate(self.system.comm.allgather(x.array_r))
        y.array[:] = self.inverse[slice(*y.getOwnershipRange())] @ global_x

    def view(self, viewer):
        viewer.printfASCII("a dense inverse\n")

    def destroy(self):
        self.destroy_count += 1


class CustomBlockDiagonal(CustomPreconditioner):
    """``diag(M + K, M + K)^-1``, from the blocks."""

    name, shape, definite = "custom", "2x2", True

    def setup(self, system):
        self.comm = system.comm
        W = gather_dense_matrix(system.block("state", "state")) + gather_dense_matrix(
            system.block("adjoint", "state")
        )
        self.inverse = np.linalg.inv(W)[slice(*system.block("state", "state").owner_range)]

    def apply(self, x, y):
        fields = np.hstack(self.comm.allgather(x.array_r.reshape(2, -1)))
        y.array[:] = (fields @ self.inverse.T).ravel()


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    "create_case", [lambda: create_test_model("dg0", cells=4), lambda: create_stokes_model(cells=2)]
)
@pytest.mark.parametrize("system", ["2x2", "3x3"])
def test_the_inverse_of_the_matrix_takes_one_step(create_case, system):
    preconditioner = DenseInverse()
    result = assert_matches_direct(create_case().problem, preconditioner, system=system, rtol=1e-8)
    assert (
        result.iterations,
        result.preconditioner,
        preconditioner.setup_count,
        preconditioner.destroy_count,
    ) == (1, "DenseInverse", 1, 1)
    received_system = preconditioner.system
    assert (
        received_system.fields.keys()
        == received_system.spaces.keys()
        == received_system.fixed.keys()
        == received_system.scales.keys()
    )
    assert ("control" in received_system.fields) == (system == "3x3") and not received_system.matrix


@pytest.mark.parallel(ranks=3)
def test_setup_is_called_for_each_active_set():
    preconditioner = DenseInverse()
    result = assert_matches_direct(
        create_test_model(cells=5, control={"upper": 5}).problem, preconditioner
    )
    assert (
        result.preconditioner == "DenseInverse"
        and preconditioner.setup_count == preconditioner.destroy_count > 1
    )
    assert (
        preconditioner.system.comm.allreduce(preconditioner.system.fixed["control"].sum())
        == result.active["upper"]
    )


@pytest.mark.parallel(ranks=3)
def test_custom_preconditioner_is_accepted_wherever_a_builtin_is(comm):
    problem = create_test_model(cells=6).problem
    builtin = dd_ocp.pc.BlockDiagonal(block_solver="lu")
    for measure in (dd_ocp.condition_number, lambda *a: np.abs(dd_ocp.spectrum(*a))):
        assert measure(problem, CustomBlockDiagonal()) == pytest.approx(measure(problem, builtin))
    result = dd_ocp.Solver(problem, CustomBlockDiagonal()).solve()
    assert (result.krylov, result.preconditioner) == ("minres", "custom")
    assert result.history[0] == pytest.approx(dd_ocp.solve(problem, builtin).history[0], rel=1e-3)
    assert assert_matches_direct(problem, CustomBlockDiagonal(), system="3x3").krylov == "gmres"
    blocks = DenseBlockProblem(comm, 4, fields=3)
    blocks.assert_applies(DenseInverse(), np.linalg.inv(blocks.A))


def test_one_object_serves_two_pcs(comm, capfd):
    preconditioner = DenseInverse()
    systems = [DenseBlockProblem(comm, 4, alpha).system for alpha in (1.0, 1e-3)]
    pcs = [PETSc.PC().create(comm) for _ in systems]
    for pc, system in zip(pcs, systems, strict=True):
        pc.setOperators(system.A)
        preconditioner.attach(pc, system.operator)
        pc.setUp()
    for pc, system in zip(pcs, systems, strict=True):
        pc.applyTranspose(system.b, system.x)
        assert (system.A * system.x - system.b).norm() < 1e-10 * system.b.norm()
        pc.view()
        pc.destroy()
    assert capfd.readouterr().out.count("a dense inverse") == 2


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("method", ["setup", "apply"])
def test_an_exception_on_one_rank_is_raised_on_all(comm, method):
    def raise_on_last_rank(self, *arguments):
        getattr(DenseInverse, method)(self, *arguments)
        if comm.rank == comm.size - 1:
            raise KeyError("oops")

    problem = create_test_model(cells=4).problem
    with pytest.raises(dd_ocp.OcpError, match=r"of Broken failed.*KeyError: 'oops'"):
        dd_ocp.solve(problem, type("Broken", (DenseInverse,), {method: raise_on_last_rank})())
    assert not problem.state.x.array.any()
    assert dd_ocp.solve(problem, DenseInverse()).converged


def test_nan_output_raises_a_convergence_error():
    class Useless(DenseInverse):
        def apply(self, x, y):
            y.set(np.nan)

    with pytest.raises(dd_ocp.ConvergenceError, match="with Useless did not converge"):
        dd_ocp.solve(create_test_model(cells=4).problem, Useless())


DEADLOCK_SCRIPT = """
import sys; sys.path.insert(0, "tests")
import dd_ocp, support
dd_ocp._base.callback_guard._TIMEOUT_SECONDS = 1
class Stuck(dd_ocp.pc.CustomPreconditioner):
    apply = None
    def setup(self, system):
        1 / system.comm.rank
        system.comm.Barrier()
dd_ocp.solve(support.create_test_model(cells=4).problem, Stuck())
"""


@pytest.mark.slow
def test_exception_during_a_collective_call_aborts_the_job():
    process = run_mpirun(2, sys.executable, "-c", DEADLOCK_SCRIPT, timeout_seconds=100)
    assert process.returncode == 1 and "ZeroDivisionError" in process.stderr
