"""The papers' systems as plain DOLFINx block matrices, solved under the papers' stopping rules."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

from dd_ocp._assembly.jit import compile_with_cache
from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack, translate_petsc_errors
from dd_ocp._linear.sqmr import SymmetricQMR
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._system.block_operator import BlockOperator


class PaperSystem(PetscExitStack):
    """An unscaled block system, as a paper prints it.

    Args:
        a: The bilinear forms; each field needs a distinct space object.
        L: The linear forms.
        bcs: Homogeneous Dirichlet conditions.
        roles: As for :class:`BlockOperator`.
    """

    def __init__(
        self,
        a: Sequence[Sequence[ufl.Form | None]],
        L: Sequence[ufl.Form],
        bcs: Sequence[fem.DirichletBC] = (),
        roles: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        self.spaces = [form.arguments()[0].ufl_function_space() for form in L]
        comm = self.spaces[0].mesh.comm
        matrix = compile_with_cache(comm, partial(fem.form, a))
        self.A = self.register(petsc.assemble_matrix(matrix, list(bcs), kind="mpi"))
        self.A.assemble()
        self.x, self.b = map(self.register, self.A.createVecs())
        for form, V, field_rhs in zip(L, self.spaces, self.split_fields(self.b.array), strict=True):
            vector = fem.assemble_vector(compile_with_cache(comm, partial(fem.form, form)))
            vector.scatter_reverse(la.InsertMode.add)
            for bc in bcs:
                if V._cpp_object.contains(bc.function_space):
                    bc.set(vector.array)
            field_rhs[:] = vector.array[: len(field_rhs)]
        self.operator = BlockOperator(self.A, self.spaces, roles, forms=a)

    def split_fields(self, array: Array) -> list[Array]:
        """Return views of each field's owned values in ``array``."""
        sizes = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in self.spaces]
        return np.split(array, np.cumsum(sizes)[:-1])

    def count_iterations(
        self,
        config: PreconditionerConfig,
        method: str,
        rtol: float,
        max_iterations: int = 500,
        compute_error: Callable[[PETSc.KSP], float] | None = None,
        initial_guess: Array | None = None,
    ) -> float:
        """Solve with left preconditioning and no restart, and return the iteration count.

        Args:
            config: The preconditioner.
            method: A PETSc KSP type, or ``sqmr``.
            rtol: The required reduction of the preconditioned residual, or of ``compute_error``.
            max_iterations: The iteration limit. Without convergence the result is infinity.
            compute_error: Returns the norm to test instead of the preconditioned residual.
            initial_guess: The owned values of the initial guess; by default zero.
        """
        with PetscExitStack() as scratch, translate_petsc_errors():
            ksp = scratch.register(PETSc.KSP().create(self.A.comm))
            ksp.setOperators(self.A)
            if method == "sqmr":
                SymmetricQMR().attach(ksp)
            else:
                ksp.setType(method)
            ksp.setPCSide(PETSc.PC.Side.LEFT)
            ksp.setGMRESRestart(max_iterations)
            ksp.setTolerances(rtol=rtol, atol=0, divtol=1e300, max_it=max_iterations)
            config.attach(ksp.getPC(), self.operator)
            if initial_guess is not None:
                self.x.array[:] = initial_guess
                ksp.setInitialGuessNonzero(True)
            if compute_error:
                ksp.setConvergenceTest(_create_convergence_test(compute_error, rtol))
            ksp.solve(self.b, self.x)
            return ksp.getIterationNumber() if ksp.getConvergedReason() > 0 else math.inf


def _create_convergence_test(
    compute_error: Callable[[PETSc.KSP], float], rtol: float
) -> Callable[..., int]:
    errors: list[float] = []

    def check_convergence(ksp: PETSc.KSP, *_: float) -> int:
        errors.append(compute_error(ksp))
        if not errors[-1] < 1e30 * errors[0]:
            return PETSc.KSP.ConvergedReason.DIVERGED_DTOL
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if errors[-1] <= rtol * errors[0] else 0

    return check_convergence


def compute_true_residual_norm(ksp: PETSc.KSP) -> float:
    """Return the Euclidean norm of the current unpreconditioned residual."""
    with PetscExitStack() as scratch:
        return scratch.register(ksp.buildResidual()).norm()


def create_homogeneous_bcs(*spaces: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Return a zero Dirichlet condition on the entire boundary for each of ``spaces``."""
    topology = spaces[0].mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    return [
        fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, topology.dim - 1, facets))
        for V in spaces
    ]


def interpolate_formula(V: fem.FunctionSpace, formula: Callable[[Array], Array]) -> fem.Function:
    """Return the nodal interpolant of ``formula`` in ``V``."""
    function = fem.Function(V)
    function.interpolate(formula)
    return function
