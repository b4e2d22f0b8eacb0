"""Compare dd_ocp's BDDC with PETSc's PCBDDC on Poisson control's optimality system.

    python benchmarks/bddc.py [--scale 2] [--repeats 2] [--option KEY=VALUE ...]

Both run within ``dd_ocp.solve``, on the same scaled 2x2 system, subdomain matrices, GMRES and
stopping test. Both set-up times include the assembly of the subdomain matrices. PCBDDC gets them as
a MATIS with many subdomains on each rank, and without the Dirichlet dofs. Times are the minimum of
the repeats. It also runs under ``mpirun``.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from petsc4py import PETSc

import dd_ocp
from dd_ocp._base.parallel import Halo, compute_ownership_ranges
from dd_ocp._base.petsc import as_petsc_indices, set_temporary_options
from dd_ocp._geometry.decomposition import decompose_mesh
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.substructuring.broken import create_broken_system
from dd_ocp._preconditioners.substructuring.substructures import gather_substructures

WORLD = MPI.COMM_WORLD
ALPHAS = 1e-2, 1e-6
# Cells along a subdomain's side, as in dd_ocp's default, and subdomains along the domain's side.
SUBDOMAIN_CELLS, SUBDOMAINS_PER_SIDE = {2: 20, 3: 6}, {2: 10, 3: 4}
# PCBDDC's default constraints and scaling, with the fastest local solver. Face averages, deluxe
# scaling and a change of basis cost it more time than they save. The local matrices are
# quasi-definite, so CHOLMOD's simplicial LDL^T needs no pivoting.
PCBDDC_OPTIONS = {
    **{
        f"pc_bddc_{problem}_{key}": value
        for problem in ("dirichlet", "neumann")
        for key, value in [
            ("pc_type", "cholesky"),
            ("pc_factor_mat_solver_type", "cholmod"),
            ("mat_cholmod_factor", "simplicial"),
        ]
    },
    "pc_bddc_coarse_pc_type": "cholesky",
    "pc_bddc_coarse_pc_factor_mat_solver_type": "mumps",
}


class PCBDDCOperator(PreconditionerOperator):
    """PCBDDC on the free dofs of ``system``, for ``subdomains`` and PETSc's ``options``."""

    summary = "PCBDDC"

    def __init__(self, system, subdomains, options):
        super().__init__()
        comm = system.comm
        self._is_free = np.ones(np.diff(subdomains.row_starts)[comm.rank], dtype=bool)
        self._is_free[system.fixed_rows] = False
        free_ranges = compute_ownership_ranges(comm, self._is_free.sum())
        free_indices = free_ranges[comm.rank] + np.cumsum(self._is_free) - 1
        rows = Halo(comm, subdomains.row_starts, subdomains.rows).scatter_forward(free_indices)
        # State and adjoint alternate, so that the block size separates their constraints.
        order = np.lexsort((rows, subdomains.subdomain_indices))
        matrix = subdomains.matrix[order][:, order].tobsr((2, 2)).tocsr().sorted_indices()
        csr = as_petsc_indices(matrix.indptr), as_petsc_indices(matrix.indices), matrix.data
        local = PETSc.Mat().createAIJ(matrix.shape, bsize=2, csr=csr, comm=PETSc.COMM_SELF)
        self.register(local).setOption(PETSc.Mat.Option.SYMMETRIC, True)
        nodes = as_petsc_indices(rows[order][::2] // 2)
        local_to_global = self.register(PETSc.LGMap().create(nodes, bsize=2, comm=comm))
        sizes = int(self._is_free.sum()), int(free_ranges[-1])
        mat = self.register(PETSc.Mat().createIS((sizes, sizes), bsize=2, comm=comm))
        mat.setISAllowRepeated(True)
        mat.setLGMap(local_to_global, local_to_global)
        mat.setISLocalMat(local)
        mat.assemble()
        mat.getISLocalMat().setVariableBlockSizes(as_petsc_indices(np.diff(subdomains.starts)))
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._x, self._y = map(self.register, mat.createVecs())
        self._pc = self.register(PETSc.PC().create(comm))
        self._pc.setOptionsPrefix("benchmark_")
        self._pc.setOperators(mat)
        self._pc.setType("bddc")
        with set_temporary_options("benchmark_", options):
            self._pc.setFromOptions()
            self._pc.setUp()

    def apply(self, x, y):
        self._x.array_w[:] = x.array_r[self._is_free]
        self._pc.apply(self._x, self._y)
        x.copy(y)
        y.array[self._is_free] = self._y.array_r


@dataclass(frozen=True)
class PCBDDC(PreconditionerConfig):
    """Configures :class:`PCBDDCOperator` for the ``subdomains`` of ``pc.NeumannNeumann``."""

    name = "pcbddc"

    subdomains: tuple[int, ...] | int
    options: dict

    def build(self, context):
        system = context.system
        labels = decompose_mesh(system.mesh, self.subdomains).labels
        subdomains = gather_substructures(system, create_broken_system(system, labels, None))
        return PCBDDCOperator(system, subdomains, self.options)


def create_problem(dim, cell_count, alpha):
    """Return distributed control on the unit square or cube, tracking a corner's indicator."""
    create_mesh = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create_mesh(WORLD, *[cell_count] * dim)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, u, target, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    target.interpolate(lambda x: 1.0 * (x[:dim] < 0.5).all(axis=0))
    msh.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(msh.topology))
    cost = ((y - target) ** 2 + fem.Constant(msh, alpha) * u**2) / 2 * ufl.dx
    pde = (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx
    bcs = [fem.dirichletbc(0.0, dofs, V)]
    return dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=bcs)


def measure_solve(problem, config, repeats):
    """Return the cost, and the table cells: iterations, set-up time and solve time."""
    results = []
    for _ in range(repeats):
        problem.state.x.array[:] = problem.control.x.array[:] = 0
        results.append(dd_ocp.solve(problem, config, rtol=1e-8, krylov="gmres"))
    assert results[0].preconditioner == config.name
    times = [min(result.seconds[phase] for result in results) for phase in ("setup", "solve")]
    return results[0].objective, [results[0].iterations, *(f"{t:.2f}" for t in times)]


def print_row(*cells):
    if WORLD.rank == 0:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="factor of the subdomains per side")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--option", action="append", default=[], help="for PCBDDC, as KEY=VALUE")
    arguments = parser.parse_args()
    user_options = dict(option.split("=", 1) for option in arguments.option)

    columns = [
        f"{name}: {quantity}"
        for name in ("dd_ocp", "PCBDDC")
        for quantity in ("iterations", "set-up", "solve")
    ]
    print_row("Subdomains", "Unknowns", "alpha", *columns)
    print_row(*["---"] * (3 + len(columns)))
    for dim in (2, 3):
        side = max(round(SUBDOMAINS_PER_SIDE[dim] * arguments.scale), 2)
        cell_count = side * SUBDOMAIN_CELLS[dim]
        measure_solve(
            create_problem(dim, 6, ALPHAS[0]), dd_ocp.pc.NeumannNeumann(3), 1
        )  # loads kernels
        problems = {alpha: create_problem(dim, cell_count, alpha) for alpha in ALPHAS}
        partitions = {
            f"{side}^{dim} boxes": (side,) * dim,
            f"{side**dim} graph parts in {dim}D": side**dim,
        }
        for label, subdomains in partitions.items():
            configs = (
                dd_ocp.pc.NeumannNeumann(subdomains),
                PCBDDC(subdomains, PCBDDC_OPTIONS | user_options),
            )
            for alpha, problem in problems.items():
                (cost, cells), (petsc_cost, petsc_cells) = (
                    measure_solve(problem, config, arguments.repeats) for config in configs
                )
                if abs(cost - petsc_cost) > 1e-6 * cost:
                    raise SystemExit(f"the optimal costs differ: {cost} and {petsc_cost}")
                print_row(label, f"{2 * (cell_count + 1) ** dim:,}", alpha, *cells, *petsc_cells)


if __name__ == "__main__":
    main()
