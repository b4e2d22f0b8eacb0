"""Attached preconditioners behave like PETSc's built-in ones."""

import numpy as np
import pytest
from petsc4py import PETSc
from support import allgather_array, create_stokes_model, create_test_model
from support.blocks import DenseBlockProblem

import dd_ocp
from dd_ocp._base.petsc import PetscExitStack, translate_petsc_errors
from dd_ocp._preconditioners.direct_solver import DirectSolver
from dd_ocp.pc import BlockDiagonal, BlockTriangular, Direct, Multigrid, NeumannNeumann, Presb

FLOW = {"diffusion": 0.2, "advection": [1, 2]}
PROBLEMS = {
    "poisson": lambda comm: create_test_model(comm=comm, cells=4),
    "advection": lambda comm: create_test_model(
        comm=comm, cells=4, state=FLOW | {"stabilization": "none"}
    ),
    "supg": lambda comm: create_test_model(
        comm=comm, cells=4, state=FLOW | {"stabilization": "supg-otd"}
    ),
    "stokes": lambda comm: create_stokes_model(comm, 2),
}


@pytest.fixture
def register():
    """Yield a function that registers a PETSc object for destruction after the test."""
    with PetscExitStack() as resources:
        yield resources.register


def as_matrix(action, x, y):
    """Return the matrix of ``action``, restricted to a sample of about 30 dofs."""
    columns, sample = [], slice(None, None, 1 + x.size // 40)
    for unit in np.eye(x.size)[sample]:
        x.array[:] = unit[slice(*x.getOwnershipRange())]
        action(x, y)
        columns.append(allgather_array(x.comm.tompi4py(), y.array_r)[sample])
    return np.transpose(columns)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("name", "shape", "config"),
    [
        ("supg", "3x3", Direct()),
        ("supg", "3x3", Multigrid(levels=2)),
        ("supg", "3x3", Multigrid(levels=3, cycle="W", steps=2)),
        ("supg", "3x3", Presb(block_solver="lu")),
        ("poisson", "2x2", Multigrid(levels=2)),
        ("poisson", "3x3", Multigrid(levels=2, smoother="patch-multiplicative", steps=1)),
        ("poisson", "2x2", Presb(block_solver="amg")),
        ("advection", "2x2", Presb()),
        ("advection", "3x3", BlockDiagonal()),
        ("stokes", "3x3", BlockTriangular()),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_transpose_is_that_of_the_dense_matrix(comm, register, name, shape, config):
    system = register(dd_ocp.optimality_system(PROBLEMS[name](comm).problem, shape))
    pc = register(PETSc.PC().create(comm))
    x = register(system.rhs.copy())
    y = register(system.rhs.copy())
    pc.setOperators(system.matrix)
    config.attach(pc, system.operator)
    B, Bt = as_matrix(pc.apply, x, y), as_matrix(pc.applyTranspose, x, y)
    sizes = np.sqrt(np.outer(*[np.abs(B).max(axis=k) for k in (0, 1)]))
    assert (np.abs(Bt - B.T) <= 1e-9 * sizes).all()
    assert name != "supg" or (np.abs(Bt - B) > 1e-4 * sizes).any()


def create_preonly_ksp(register, A):
    ksp = register(PETSc.KSP().create(A.comm))
    ksp.setOperators(A)
    ksp.setType("preonly")
    return ksp


def compute_relative_residual(ksp, A):
    """Return ``|A x - b| / |b|`` for the solution x of ``ksp`` with b = 1."""
    with PetscExitStack() as scratch, translate_petsc_errors():
        x, b = map(scratch.register, A.createVecs())
        b.set(1.0)
        ksp.solve(b, x)
        return scratch.register(scratch.register(A * x) - b).norm() / b.norm()


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("skip_first_solve", [False, True])
def test_preconditioner_tracks_set_operators(comm, register, skip_first_solve):
    old, new, larger = (
        DenseBlockProblem(comm, *arguments).system for arguments in ((4, 1.0), (4, 1e-4), (5, 1.0))
    )
    ksp = create_preonly_ksp(register, old.A)
    Direct().attach(ksp.getPC(), old.operator)
    assert skip_first_solve or compute_relative_residual(ksp, old.A) < 1e-10
    ksp.setOperators(new.A)
    assert compute_relative_residual(ksp, new.A) < 1e-10
    old.A.destroy()
    new.A.scale(3)
    assert compute_relative_residual(ksp, new.A) < 1e-10
    ksp.reset()
    ksp.setOperators(larger.A)
    with pytest.raises(dd_ocp.InputError, match="size of the matrix"):
        compute_relative_residual(ksp, larger.A)


@pytest.mark.parallel(ranks=2)
def test_surrogate_operator_stays_fixed_and_a_matrix_copy_is_tracked(comm, register):
    exact, surrogate = (DenseBlockProblem(comm, 4, alpha).system for alpha in (1.0, 1e-4))
    for pc_system, factor in ((surrogate, 1), (exact, 2)):
        ksp = create_preonly_ksp(register, copy := register(exact.A.copy()))
        Direct().attach(ksp.getPC(), pc_system.operator)
        assert compute_relative_residual(ksp, pc_system.A) < 1e-10
        copy.scale(2)
        assert compute_relative_residual(ksp, pc_system.A) == pytest.approx(
            1 - 1 / factor, abs=1e-10
        )


@pytest.mark.parallel(ranks=2)
def test_substructuring_tracks_a_matrix_copy_and_the_next_system(comm, register):
    first_system, next_system = (
        register(
            dd_ocp.optimality_system(
                create_test_model(comm=comm, cells=6, alpha=alpha).problem, "2x2"
            )
        )
        for alpha in (1.0, 1e-6)
    )
    ksp = register(PETSc.KSP().create(comm))
    ksp.setTolerances(rtol=1e-12, max_it=15)
    ksp.setOperators(first_system.matrix)
    NeumannNeumann((2, 2)).attach(ksp.getPC(), first_system.operator)
    for A in (register(first_system.matrix.convert("aij", PETSc.Mat())), next_system.matrix):
        ksp.setOperators(A)
        assert compute_relative_residual(ksp, A) < 1e-7 and ksp.getConvergedReason() > 0


@pytest.mark.parallel(ranks=2)
def test_reattaching_frees_old_factors_and_view_lists_the_inner_solvers(
    comm, register, tmp_directory, monkeypatch
):
    live_factors, build, destroy = set(), DirectSolver.__init__, DirectSolver.destroy
    monkeypatch.setattr(DirectSolver, "__init__", lambda s, *a: live_factors.add(s) or build(s, *a))
    monkeypatch.setattr(DirectSolver, "destroy", lambda s: live_factors.discard(s) or destroy(s))
    system = DenseBlockProblem(comm, 4).system
    ksp = create_preonly_ksp(register, system.A)
    pc = register(ksp.getPC())
    for config in (Direct(), Direct(), Presb(block_solver="lu"), Direct(), Multigrid(levels=2)):
        config.attach(pc, system.operator)
        assert (compute_relative_residual(ksp, system.A) < 1e-10) == (config == Direct())
        assert len(live_factors) == 1
    viewer = PETSc.Viewer().createASCII(str(tmp_directory / "view"), comm=comm)
    ksp.view(viewer)
    viewer.destroy()
    comm.Barrier()
    assert all(
        fragment in (tmp_directory / "view").read_text()
        for fragment in ("V(1,1)", "multigrid_coarsest_")
    )
    pc.destroy(), ksp.destroy()
    assert not live_factors
