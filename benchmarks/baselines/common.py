"""The benchmark problem in plain DOLFINx, and the timing that the baseline scripts share.

With s = sqrt(alpha) and u = p / s, the optimum solves [[M, sK], [sK, -M]] (y, p) = (b, 0).
Nothing here uses dd_ocp.
"""

import argparse
import json
import math
import resource
import time
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

comm = MPI.COMM_WORLD
seconds = dict.fromkeys(["mesh", "assemble", "setup", "solve"], 0.0)


@contextmanager
def time_phase(name):
    start = time.perf_counter()
    yield
    comm.Barrier()
    seconds[name] += time.perf_counter() - start


def parse_arguments():
    parser = argparse.ArgumentParser()
    parser.add_argument("--cells", type=int, nargs="+")
    parser.add_argument("--file", help="a Gmsh mesh, instead of --cells")
    parser.add_argument("--dim", type=int, default=2, help="the dimension of the Gmsh mesh")
    parser.add_argument("--alpha", type=float, default=1e-6)
    parser.add_argument("--steps", type=int, help="of a transient problem")
    parser.add_argument("--json")
    return parser.parse_args()


class BaselineProblem:
    """Poisson control with zero boundary values, tracking the indicator of x, y (, z) < 1/2."""

    def __init__(self):
        self.args = args = parse_arguments()
        with time_phase("mesh"):
            if args.file:
                msh = io.gmsh.read_from_msh(args.file, comm, gdim=args.dim).mesh
            else:
                create = mesh.create_unit_square if len(args.cells) == 2 else mesh.create_unit_cube
                msh = create(comm, *args.cells, ghost_mode=mesh.GhostMode.none)
        with time_phase("assemble"):
            self.dim = dim = msh.topology.dim
            self.V = V = fem.functionspace(msh, ("Lagrange", 1))
            msh.topology.create_connectivity(dim - 1, dim)
            facets = mesh.exterior_facet_indices(msh.topology)
            self.bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dim - 1, facets), V)
            x = ufl.SpatialCoordinate(msh)
            self.target = math.prod(ufl.conditional(x[k] < 0.5, 1.0, 0.0) for k in range(dim))
            self.s = fem.Constant(msh, math.sqrt(args.alpha))
            y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            self.mass = y * v * ufl.dx
            self.stiffness = self.s * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
            self.load = petsc.assemble_vector(fem.form(self.target * v * ufl.dx))
            self.load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            petsc.set_bc(self.load, [self.bc])

    def assemble_matrix(self, form, diagonal=1.0):
        A = petsc.assemble_matrix(fem.form(form), [self.bc], diag=diagonal)
        A.assemble()
        return A

    def assemble_blocks(self):
        """Return M and sK, each assembled once, and the MatNest A with its vectors x and b."""
        with time_phase("assemble"):
            M, K = self.assemble_matrix(self.mass), self.assemble_matrix(self.stiffness, 0.0)
            negative_M = M.copy()
            negative_M.scale(-1)
            A = PETSc.Mat().createNest([[M, K], [K, negative_M]], comm=comm)
            x, b = A.createVecs()
            b.array[: self.load.getLocalSize()] = self.load.array_r
        return M, K, A, x, b

    def create_boomeramg(self, matrix):
        """Return a PC for one V-cycle, with the fastest settings for the spatial dimension."""
        options = PETSc.Options("amg_pc_hypre_boomeramg_")
        if self.dim == 3:
            options_3d = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}
            for key, value in (options_3d | {"strong_threshold": 0.5}).items():
                options[key] = value
        pc = PETSc.PC().create(comm)
        pc.setOptionsPrefix("amg_")
        pc.setOperators(matrix)
        pc.setType("hypre")
        pc.setFromOptions()
        pc.setUp()
        return pc

    def report_solution(self, ksp, y=None, p=None, iterations=None):
        """Compute the cost of a solution, and write the summary.

        Args:
            ksp: The solver after its solve.
            y: Owned values of the state; None reports no cost.
            p: Owned values of the adjoint.
            iterations: Overrides the iteration count of ``ksp``.
        """
        objective = None
        if y is not None:
            state, adjoint = fem.Function(self.V), fem.Function(self.V)
            for function, values in ((state, y), (adjoint, p)):
                function.x.array[: len(values)] = values
                function.x.scatter_forward()
            cost = 0.5 * ((state - self.target) ** 2 + adjoint**2) * ufl.dx
            objective = comm.allreduce(fem.assemble_scalar(fem.form(cost)))
        write_summary(self.args, ksp, objective, iterations)


def write_summary(args, ksp, objective=None, iterations=None):
    summary = {
        "objective": objective,
        "converged": ksp.getConvergedReason() > 0,
        "iterations": iterations or ksp.getIterationNumber(),
        "peak_memory_mb": comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1024,
        "seconds": {name: comm.allreduce(value, op=MPI.MAX) for name, value in seconds.items()},
    }
    if comm.rank == 0:
        print(summary)
        if args.json:
            with open(args.json, "w") as file:
                json.dump(summary, file)


def create_ksp(A, method, pc=None):
    ksp = PETSc.KSP().create(comm)
    if pc:
        ksp.setPC(pc)
    ksp.setOperators(A)
    ksp.setType(method)
    ksp.setTolerances(rtol=1e-8)
    return ksp


def split_fields(x):
    return np.split(x.array_r, 2)


class FieldShell:
    """PCSHELL context that calls ``apply(f, g, y, p)`` on the state and adjoint subvectors."""

    def __init__(self, A, apply):
        self._apply, self._index_sets = apply, A.getNestISs()[0]

    def apply(self, pc, x, y):
        views = [
            (v, index_set, v.getSubVector(index_set))
            for v in (x, y)
            for index_set in self._index_sets
        ]
        self._apply(*(view for _, _, view in views))
        for v, index_set, view in views:
            v.restoreSubVector(index_set, view)
