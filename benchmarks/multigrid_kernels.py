"""Compare multigrid's specialised kernels with PETSc's versions, and with its general kernels.

    python benchmarks/multigrid_kernels.py

The problem is Poisson control on a square and on a cube. Times are the minimum CPU time of several
runs, on one rank. Cycles are timed on a hierarchy that is already built.
"""

import time
import tomllib
from functools import partial

import numpy as np
from measure import BENCHMARK_DIRECTORY
from mpi4py import MPI

from dd_ocp._app.problem_file.loading import validate_tables
from dd_ocp._app.problem_file.model import ProblemModel
from dd_ocp._assembly.fields import Modes
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._linalg.sparse import create_random_vector
from dd_ocp._preconditioners.coarsening.grid_halving import halve_grid
from dd_ocp._preconditioners.coarsening.grids import detect_grid
from dd_ocp._preconditioners.coarsening.hierarchy import build_hierarchy
from dd_ocp._preconditioners.coarsening.smoothed_aggregation import build_smoothed_aggregation
from dd_ocp._preconditioners.multigrid.cycle import MultigridCycle
from dd_ocp._preconditioners.multigrid.gauss_seidel import GaussSeidelSmoother
from dd_ocp._preconditioners.multigrid.nodal_sweeps import NodalSweeps
from dd_ocp._preconditioners.multigrid.pcmg import create_richardson_cycle
from dd_ocp._preconditioners.multigrid.richardson import RichardsonSmoothing, configure_gauss_seidel
from dd_ocp._preconditioners.multigrid.scalar_sweeps import ScalarSweeps
from dd_ocp._system.elimination import Elimination
from dd_ocp._system.operator import Operator
from dd_ocp._system.scaling import compute_field_scales

CELLS = {"square": [384] * 2, "cube": [40] * 3}
SETUP_RUNS, APPLY_RUNS = 2, 10  # the first run of a kernel loads or compiles it


def measure_milliseconds(function, runs):
    times = []
    for _ in range(runs):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return 1e3 * min(times)


def assemble_system(name):
    """Return the scaled 2x2 system of a problem file, on the mesh of ``CELLS``."""
    tables = tomllib.loads((BENCHMARK_DIRECTORY / "problems" / f"{name}.toml").read_text())
    spec = validate_tables(tables | {"mesh": {"cells": CELLS[name]}})
    msh = create_box_mesh(MPI.COMM_SELF, spec.mesh.cells, spec.mesh.box, spec.mesh.cell)
    forms = LagrangianForms(ProblemModel(spec, msh).problem.spec())
    system = DiscreteModel(forms).assemble_hessian()
    return Elimination(system.scale_fields(compute_field_scales(system))).system


def create_vectors(system):
    """Return a random right-hand side and a zero solution."""
    b, x = system.create_vector(), system.create_vector()
    b.array[:] = create_random_vector(system.comm, b.local_size)
    return b, x


def measure_cycles(system, transfers):
    create_smoother = partial(GaussSeidelSmoother, over_relax=False)
    sor_cycle = partial(
        create_richardson_cycle, smoothing=RichardsonSmoothing(configure_gauss_seidel)
    )
    builders = {
        "compiled sweeps": partial(MultigridCycle, create_smoother=create_smoother),
        "PETSc's SOR": sor_cycle,
        "PCMG": partial(sor_cycle, use_pcmg=True),
    }

    def set_up(build):
        with Operator(system) as operator:
            operator.register(build(operator, transfers, "benchmark_"))

    b, x = create_vectors(system)
    for label, build in builders.items():
        yield f"V-cycle's set-up, {label}", measure_milliseconds(partial(set_up, build), SETUP_RUNS)
    for label, build in builders.items():
        with Operator(system) as operator, build(operator, transfers, "benchmark_") as cycle:
            yield f"V-cycle, {label}", measure_milliseconds(partial(cycle.apply, b, x), APPLY_RUNS)


def measure_sweeps(system):
    b, x = create_vectors(system)
    arrays = b.array_r.reshape(-1, 2), x.array.reshape(-1, 2), np.empty((b.local_size // 2, 2))

    def run_sweeps(sweeps):
        sweeps.sweep_forward(*arrays)
        sweeps.sweep_backward(*arrays)

    for label, sweeps in {
        "2x2 blocks": ScalarSweeps(system, None, scale=1.0, over_relax=False),
        "blocks of any size": NodalSweeps(system, scale=1.0),
    }.items():
        yield f"Two sweeps, {label}", measure_milliseconds(partial(run_sweeps, sweeps), APPLY_RUNS)


def measure_transfers(transfer):
    (b, x), grid, P = (
        create_vectors(transfer.fine),
        transfer.create_coarse_grid(),
        transfer.to_petsc(),
    )

    def transfer_by_kernels():
        grid.restrict_residual([b.array_r])
        grid.add_correction(x)

    def transfer_by_petsc():
        P.multTranspose(b, grid.b)
        P.multAdd(grid.x, x, x)

    for label, run in {"compiled": transfer_by_kernels, "PETSc's AIJ": transfer_by_petsc}.items():
        milliseconds = measure_milliseconds(run, APPLY_RUNS)
        yield f"Restriction and prolongation, {label}", milliseconds


def measure_coarse_spaces(system):
    K, dofs, fixed = system.blocks[1, 0].matrix, system.fields[0].dofs, system.fields[0].fixed
    grid, constant = detect_grid(K, dofs, fixed), Modes(np.ones((dofs.size, 1)), (0,), (0,))
    aggregate = partial(build_smoothed_aggregation, K, dofs, fixed, greedy=True)
    for label, build in {
        "Grid halving, means": lambda: halve_grid(grid, fixed).build_mean_interpolation(
            K.pattern, fixed
        ),
        "Grid halving, multilinear": lambda: halve_grid(grid).build_multilinear_interpolation(),
        "Aggregation, scalar entries": aggregate,
        "Aggregation, blocks and modes": partial(aggregate, constant),
    }.items():
        yield label, measure_milliseconds(build, SETUP_RUNS)


def measure_problem(name):
    """Return the milliseconds of each kernel, by label."""
    system = assemble_system(name)
    transfers = build_hierarchy(system, (1, 0))
    return dict(
        [
            *measure_cycles(system, transfers),
            *measure_sweeps(system),
            *measure_transfers(transfers[0]),
            *measure_coarse_spaces(system),
        ]
    )


def main():
    columns = [measure_problem(name) for name in CELLS]
    print("| milliseconds |", " | ".join(f"{n[0]}^{len(n)}" for n in CELLS.values()), "|")
    print("|" + "---|" * (len(columns) + 1))
    for label in columns[0]:
        print(f"| {label} |", " | ".join(f"{column[label]:.1f}" for column in columns), "|")


if __name__ == "__main__":
    main()
