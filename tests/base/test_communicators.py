"""Point-to-point messages of dd_ocp match neither each other's nor those of a user's program."""

import sys
import textwrap

import numpy as np
import pytest
from mpi4py import MPI
from support import meshes, run_mpirun

import dd_ocp
from dd_ocp._base.parallel import (
    Halo,
    compute_ownership_ranges,
    get_private_comm,
    redistribute_rows,
)
from dd_ocp._geometry.structured import create_box_mesh


@pytest.mark.parallel(ranks=2)
def test_pending_wildcard_receive_matches_no_internal_message(comm, tmp_directory):
    request = comm.irecv(source=MPI.ANY_SOURCE, tag=MPI.ANY_TAG)
    next_rank = (comm.rank + 1) % comm.size
    dd_ocp.read_mesh(meshes.write_halves_mesh(tmp_directory / "a.msh"))
    create_box_mesh(comm, [4, 4])
    halo = Halo(comm, compute_ownership_ranges(comm, 1), np.array([next_rank]))
    assert halo.scatter_forward(np.array([comm.rank])).tolist() == [next_rank]
    comm.send("user message", next_rank)
    assert request.wait() == "user message"


@pytest.mark.parallel(ranks=3)
def test_private_communicator_is_freed_with_its_parent(comm):
    parent = comm.Dup()
    redistribute_rows(parent, np.zeros(1, dtype=int), np.ones(1))
    private_comm = get_private_comm(parent)
    assert (private_comm == parent) == (comm.size == 1)
    parent.Free()
    assert private_comm == MPI.COMM_NULL


def launch_script(text):
    return run_mpirun(2, sys.executable, "-c", textwrap.dedent(text), timeout_seconds=90)


@pytest.mark.parametrize("failing_rank", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_exception_during_exchange_aborts_the_job(failing_rank):
    process = launch_script(f"""
        import numpy as np
        from mpi4py import MPI
        from dd_ocp._base.parallel import redistribute_rows

        comm = MPI.COMM_WORLD
        redistribute_rows(comm, np.zeros(1, dtype=int), np.ones(1))
        if comm.rank == {failing_rank}:
            raise KeyError("single rank")
        request = comm.irecv(source=MPI.ANY_SOURCE, tag=MPI.ANY_TAG)
        redistribute_rows(comm, np.full(1, {failing_rank}), np.ones(1))
    """)
    assert process.returncode == 1
    assert process.stderr.count("KeyError: 'single rank'") == 1


@pytest.mark.slow
def test_import_on_one_rank_does_not_communicate():
    process = launch_script("""
        from mpi4py import MPI
        import dolfinx.fem.petsc

        if MPI.COMM_WORLD.rank == 1:
            import dd_ocp
        assert MPI.COMM_WORLD.allreduce(1) == 2
    """)
    assert process.returncode == 0, process.stderr


def test_mesh_is_not_destroyed_while_an_exception_propagates():
    process = launch_script("""
        import gc
        import sys

        import ufl
        from dolfinx import fem, mesh
        from mpi4py import MPI

        import dd_ocp

        def create_mesh():
            msh = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
            msh.comm.allgather(0)  # attaches mpi4py's callback
            msh.comm.Set_attr(key, None)
            return msh

        def create_problem():
            V = fem.functionspace(create_mesh(), ("Lagrange", 1))
            y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
            return dd_ocp.ControlProblem(y**2 * ufl.dx, (y - u) * v * ufl.dx, state=y, control=u)

        sys.unraisablehook = lambda _: MPI.COMM_WORLD.Abort(3)
        deletions = []
        key = MPI.Comm.Create_keyval(delete_fn=lambda *_: deletions.append(None))
        for create in (create_problem, create_problem, lambda: dd_ocp.TaggedMesh(create_mesh())):
            try:
                print(create(), 1 / 0)
            except ZeroDivisionError:
                pass
        gc.collect()
        gc.collect()
        assert len(deletions) >= 2, deletions  # a cache of UFL may hold one problem's mesh
    """)
    assert process.returncode == 0, process.stderr
