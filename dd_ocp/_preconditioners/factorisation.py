"""Set-up of sparse factorisations, with collective error checks."""

from collections.abc import Iterable

from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.errors import InputError, SingularPreconditionerError
from dd_ocp._base.parallel import is_true_on_any_rank, propagate_exceptions
from dd_ocp._base.petsc import PetscExitStack, translate_petsc_errors

_WORKSPACE_ICNTL = 14  # MUMPS's ICNTL index of the workspace increase, in per cent
_WORKSPACE_TOO_SMALL = (-8, -9, -14, -15, -17, -20)


def create_preonly_ksp(owner: PetscExitStack, mat: PETSc.Mat, prefix: str) -> PETSc.KSP:
    """Create a KSP for ``mat`` that applies its PC once. ``owner`` destroys it."""
    ksp = owner.register(PETSc.KSP().create(mat.comm))
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(mat)
    ksp.setType("preonly")
    return ksp


def use_richardson(ksp: PETSc.KSP, steps: int) -> None:
    """Make ``ksp`` a linear operator: ``steps`` Richardson iterations, without a stopping test."""
    ksp.setType("richardson")
    ksp.setNormType(PETSc.KSP.NormType.NONE)
    ksp.setTolerances(max_it=steps)


def use_factorisation(ksp: PETSc.KSP, package: str, symmetric: bool = False) -> None:
    """Set the PC of ``ksp`` to LU, or LDL^T if ``symmetric``, by ``package``; then read its
    options.
    """
    pc = ksp.getPC()
    pc.setType("cholesky" if symmetric else "lu")
    if not PETSc.Options(ksp.getOptionsPrefix()).hasName("pc_type"):
        pc.setFactorSolverType(package)
    ksp.setFromOptions()


def try_setup(ksp: PETSc.KSP) -> str | None:
    """Set up ``ksp``, and retry with a larger workspace if MUMPS needs one.

    Returns:
        None on success, else the cause of the failure: ``memory`` or ``singular``.
    """
    pc = ksp.getPC()
    with translate_petsc_errors():
        ksp.setUp()
        for extra_percent in (200, 1000):
            if _get_mumps_status(pc) in _WORKSPACE_TOO_SMALL:
                mat = ksp.getOperators()[0]
                package = pc.getFactorSolverType()
                pc_type = pc.getType()
                pc.setType("none")  # a failed factorisation cannot be resumed
                pc.setFailedReason(0)
                pc.setType(pc_type)
                pc.setFactorSolverType(package)
                pc.setFactorSetUpSolverType()
                pc.getFactorMatrix().setMumpsIcntl(_WORKSPACE_ICNTL, extra_percent)
                ksp.setOperators(mat)
                pc.setUp()
    if not pc.getFailedReason():
        return None
    is_out_of_memory = pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
    return "memory" if is_out_of_memory else "singular"


def _get_mumps_status(pc: PETSc.PC) -> int:
    if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
        return pc.getFactorMatrix().getMumpsInfog(1)
    return 0


def setup_solvers(comm: MPI.Comm, solvers: Iterable[PETSc.KSP], matrix_name: str) -> None:
    """Set up ``solvers``, and raise on all ranks if one fails on any rank.

    Args:
        comm: The communicator of all participating ranks.
        solvers: This rank's solvers.
        matrix_name: The name of their matrix in error messages.

    Raises:
        InputError: If PETSc rejects the set-up, or a factorisation runs out of memory.
        SingularPreconditionerError: If a factorisation meets a zero pivot.
    """
    try:
        with translate_petsc_errors():
            failures, input_error = {try_setup(ksp) for ksp in solvers}, None
    except InputError as error:
        failures, input_error = set(), error
    with propagate_exceptions(comm):
        if input_error:
            raise input_error
    if is_true_on_any_rank(comm, "memory" in failures):
        raise InputError(
            f"the factorisation of {matrix_name} ran out of memory: use smaller subdomains, an "
            "iterative solver or more ranks"
        )
    if is_true_on_any_rank(comm, "singular" in failures):
        raise SingularPreconditionerError.for_matrix(matrix_name)


def is_iterative(ksp: PETSc.KSP) -> bool:
    """Return whether the solution of ``ksp`` depends nonlinearly on the right-hand side."""
    is_stationary = ksp.getType() in ("richardson", "chebyshev") and ksp.getNormType() == 0
    return ksp.getType() != "preonly" and not is_stationary
