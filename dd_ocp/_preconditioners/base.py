"""The base class of a preconditioner's operator, and the PC that applies it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from dolfinx import fem
from petsc4py import PETSc

from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.report import log_event


@dataclass(frozen=True)
class DecompositionInfo:
    """Sizes and methods of a domain decomposition. Identical on all ranks.

    Attributes:
        subdomains: The number of subdomains.
        overlap: The number of overlap layers; 0 for a non-overlapping method.
        interface: The number of free unknowns that belong to more than one subdomain.
        coarse: The number of unknowns of the coarse problem; 0 for a one-level method.
        coarse_space: The name of the coarse space, or ``none``.
        local_solver: A short description of the subdomain solver.
        partition: Creates a function with the subdomain index of each cell or dof. Collective.
    """

    subdomains: int
    overlap: int
    interface: int
    coarse: int
    coarse_space: str
    local_solver: str
    partition: Callable[[], fem.Function]

    def to_statistics(self) -> dict[str, int | str]:
        """Return all fields except ``partition`` as Python integers and strings."""
        statistics = {name: value for name, value in vars(self).items() if name != "partition"}
        return {name: v if isinstance(v, str) else int(v) for name, v in statistics.items()}


class PreconditionerOperator(PetscExitStack, ABC):
    """A preconditioner that has been set up for one system.

    Attributes:
        summary: A one-line description for logs and ``-ksp_view``.
        symmetric: Whether the preconditioner is a symmetric matrix.
        definite: Whether it is also positive definite.
        variable: Whether it contains an inner Krylov method, and so is not a fixed linear operator.
        krylov: The preferred Krylov method.
        restart: The iteration count after which GMRES restarts, which bounds its memory.
        is_convergence_verified: Whether the set-up has verified convergence, so that slow initial
            convergence does not count as a failure.
        decomposition_info: The sizes of the domain decomposition, if there is one.
    """

    summary = ""
    symmetric = definite = variable = is_convergence_verified = False
    krylov = "gmres"
    restart = 100  # PETSc's 30 would restart solves that are about to converge
    decomposition_info: DecompositionInfo | None = None

    @abstractmethod
    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = P^-1 x``."""

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = P^-T x``. Nonsymmetric preconditioners override this method."""
        if not self.symmetric:
            raise UnsuitableError(f"this preconditioner ({self.summary}) has no transpose")
        self.apply(x, y)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Print the inner solvers."""

    def check_krylov(self, method: str) -> None:
        """Raise UnsuitableError if the preconditioner violates an assumption of KSP type
        ``method``.
        """
        flexible_methods = "fgmres", "sfgmres", "gcr", "preonly", "richardson", "fbcgs"
        if self.variable and method not in flexible_methods:
            raise UnsuitableError(
                f"{method} needs a fixed preconditioner, and this one has an inner Krylov "
                "method: use fgmres"
            )
        if method in ("minres", "symmlq") and not self.definite:
            alternatives = "sqmr or gmres" if self.symmetric else "gmres"
            raise UnsuitableError(
                f"{method} needs a symmetric positive definite preconditioner, and this one "
                f"({self.summary}) is not: use block-diagonal, or schwarz with "
                f"local_problem='spd'; or keep it and use {alternatives}"
            )
        if method == "sqmr" and not self.symmetric:
            raise UnsuitableError(
                f"sqmr needs a symmetric system and preconditioner, and this one ({self.summary}) "
                "is not: use schwarz with restricted=False, neumann-neumann or robin-robin; or "
                "keep it and use gmres"
            )


def install_preconditioner(
    pc: PETSc.PC, build: Callable[[str], PreconditionerOperator], owns: bool = True
) -> None:
    """Turn ``pc`` into a Python PC that applies a preconditioner operator.

    Args:
        pc: The PC to configure.
        build: Creates the operator from the options prefix, at each set-up.
        owns: Whether ``pc`` destroys the operator.
    """
    set_shell_context(pc, PCShellContext(lambda pc: build(pc.getOptionsPrefix() or ""), owns))


def set_shell_context(pc: PETSc.PC, shell: PCShellContext) -> None:
    """Turn ``pc`` into a Python PC with the context ``shell``."""
    if pc.getType() == "python":  # only a change of type frees a shell, and undoes its set-up
        pc.setType("none")
    pc.setType("python")
    pc.setPythonContext(shell)


def get_krylov_name(ksp: PETSc.KSP) -> str:
    """Return the type of ``ksp``, or the name of its Python implementation."""
    ksp_type = ksp.getType()
    return getattr(ksp.getPythonContext(), "name", ksp_type) if ksp_type == "python" else ksp_type


class PCShellContext:
    """The Python context of a PC."""

    def __init__(self, build: Callable[[PETSc.PC], PreconditionerOperator], owns: bool) -> None:
        self._build, self._owns_operator = build, owns
        self._apply_event = log_event(
            "pc_apply"
        )  # looked up once, since smoothers are applied so often
        self.preconditioner: PreconditionerOperator | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        self.destroy(pc)
        self.preconditioner = self._build(pc)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, *_: PETSc.Vec) -> None:
        self._get_operator(pc).check_krylov(get_krylov_name(ksp))

    def _get_operator(self, pc: PETSc.PC) -> PreconditionerOperator:
        if not self.preconditioner:  # PETSc marks the PC as set up even if the set-up failed
            self.setUp(pc)
        assert self.preconditioner
        return self.preconditioner

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self._apply_event:
            self._get_operator(pc).apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self._apply_event:
            self._get_operator(pc).apply_transpose(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self.preconditioner and viewer.getType() == "ascii":
            viewer.pushASCIITab()
            viewer.printfASCII(self.preconditioner.summary + "\n")
            self.preconditioner.view(viewer)
            viewer.popASCIITab()

    def destroy(self, pc: PETSc.PC) -> None:
        preconditioner, self.preconditioner = self.preconditioner, None
        if preconditioner and self._owns_operator:
            preconditioner.destroy()

    reset = destroy


class PreconditionerWrapper(PreconditionerOperator, ABC):
    """A preconditioner that delegates to an inner preconditioner, and copies its properties."""

    def set_inner(self, inner: PreconditionerOperator) -> None:
        """Take ownership of ``inner``, and copy its properties."""
        self.inner = self.register(inner)
        self.summary, self.krylov, self.variable = inner.summary, inner.krylov, inner.variable
        self.symmetric, self.definite = inner.symmetric, inner.definite
        self.decomposition_info, self.restart = inner.decomposition_info, inner.restart

    def view(self, viewer: PETSc.Viewer) -> None:
        self.inner.view(viewer)
