"""A linear system in the form in which it is solved: scaled, condensed, and with its KSP."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import Array, compute_global_norm, is_true_on_all_ranks
from dd_ocp._base.petsc import PetscExitStack, set_default_options
from dd_ocp._base.report import log_event
from dd_ocp._base.roles import MAIN_ROLES
from dd_ocp._linalg.sparse import Block
from dd_ocp._linear.choice import SMALL_SYSTEM_SIZE
from dd_ocp._linear.krylov import LOW_MEMORY_METHODS, KrylovSolver
from dd_ocp._linear.settings import Settings
from dd_ocp._linear.sqmr import SymmetricBiCG
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.bordered.builder import BorderedPreconditionerBuilder
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.direct import Direct
from dd_ocp._preconditioners.from_options import NativePC
from dd_ocp._preconditioners.multigrid.config import Multigrid
from dd_ocp._preconditioners.schwarz.config import Schwarz
from dd_ocp._preconditioners.substructuring.configs import NeumannNeumann, RobinRobin
from dd_ocp._system.elimination import Elimination
from dd_ocp._system.implicit_elimination import ImplicitElimination
from dd_ocp._system.null_space import project_out_null_space
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem, Vector
from dd_ocp._system.time_lines import has_time_lines

PREFIX = "dd_ocp_"

_ROUNDOFF_RTOL = 1e-14  # some tens of rounding errors in a row's sum, relative to its terms
# The relative change of a diagonal entry up to which an earlier preconditioner is worth a try.
_MAX_DIAGONAL_CHANGE = 0.5
# The residual of an implicit elimination's inner solves, relative to the outer tolerance. The
# errors of about ten products add up in the true residual.
_INNER_TOLERANCE_FRACTION = 0.1
_MAX_INNER_RTOL = 1e-3  # short recurrences stall if the products are visibly nonlinear
# MUMPS's default threshold of 0.01 lets the factors of some saddle point systems grow too much.
_STRICT_PIVOTS = {"direct_mat_mumps_cntl_1": 0.5}
# In time, these eliminate a bounded control approximately themselves, at the cost of more vectors.
_TRANSIENT_SUBDOMAIN_METHODS = Schwarz(), NeumannNeumann(), RobinRobin()


@dataclass(frozen=True)
class LinearSolverConfig:
    """A preconditioner and Krylov method to try on a system."""

    preconditioner_config: PreconditionerConfig
    reason: str = ""  # why auto chooses it
    krylov: str | None = None
    strict_pivots: bool = False


def allows_approximate_elimination(
    settings: Settings, other_methods: tuple[PreconditionerConfig, ...] = ()
) -> bool:
    """Return whether the preconditioner may get a 2x2 system that has a lumped control.

    Any method that the user names gets the system that it documents, except plain multigrid and
    ``other_methods``.
    """
    methods = None, Multigrid(), *other_methods
    return not settings.system and settings.preconditioner_config in methods


def select_system_form(
    scaled: BlockSystem, requested_form: str | None, config: PreconditionerConfig | None
) -> tuple[Operator, Elimination | None]:
    """Return the operator to iterate on, and the elimination that yields it, if any. Collective.

    The control is eliminated if that is requested, or is exact and suits ``config``.

    Args:
        scaled: The scaled system, including its control.
        requested_form: ``2x2``, ``3x3``, or ``None`` to choose automatically.
        config: The preconditioner, or ``None`` if it is still to be chosen.

    Raises:
        UnsuitableError: If ``2x2`` is requested, and the elimination is not exact.
    """
    full = Operator(scaled)
    if requested_form == "3x3" or (scaled.scalar_fields and scaled.kind == "2x2"):
        return full, None
    if not requested_form and (scaled.has_coefficient or (config and config.keeps_control)):
        return full, None
    elimination = full.elimination
    if elimination.inexact_reason and requested_form:
        raise UnsuitableError(
            f"the control cannot be eliminated exactly, since {elimination.inexact_reason}: use "
            "the 3x3 system"
        )
    return (
        (full, None) if elimination.inexact_reason else (Operator(elimination.system), elimination)
    )


class _RescaledPreconditioner(PreconditionerOperator):
    """The preconditioner ``inner`` of a system ``A``, for a system near ``D^-1 A D^-1``.

    Args:
        inner: The preconditioner, which the caller still owns.
        factors: The diagonal of ``D``, in the layout of a system vector.
        work: A system vector, which this object then owns.
    """

    def __init__(self, inner: PreconditionerOperator, factors: Array, work: PETSc.Vec) -> None:
        super().__init__()
        self._inner, self._factors, self._work = inner, factors, self.register(work)
        self.summary, self.decomposition_info = inner.summary, inner.decomposition_info
        self.symmetric, self.variable = inner.symmetric, inner.variable
        self.restart = inner.restart

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        np.multiply(x.array_r, self._factors, out=self._work.array_w)
        self._inner.apply(self._work, y)
        y.array[:] *= self._factors

    def view(self, viewer: PETSc.Viewer) -> None:
        self._inner.view(viewer)


class ScaledLinearProblem(PetscExitStack):
    """A scaled and possibly condensed system, with the solver that was last built for it.

    Args:
        full: The unscaled system, including its control.
        scales: The scale of each field.
        settings: The user's options.
        is_lumped: Whether to eliminate the control approximately, with a lumped regularisation.
    """

    def __init__(
        self, full: BlockSystem, scales: list[float], settings: Settings, is_lumped: bool = False
    ) -> None:
        super().__init__()
        self.full, self.scales, self.scaled = full, scales, full.scale_fields(scales)
        self.is_lumped = is_lumped
        self.elimination: Elimination | None
        if is_lumped:
            self.elimination = Elimination(self.scaled, is_lumped=True)
            operator = Operator(self.elimination.system)
        elif (
            allows_approximate_elimination(settings, _TRANSIENT_SUBDOMAIN_METHODS)
            and full.size > 2 * SMALL_SYSTEM_SIZE
            and (implicit := ImplicitElimination.create(self.scaled))
        ):
            self.elimination, operator = implicit, Operator(implicit.system)
        else:
            operator, self.elimination = select_system_form(
                self.scaled, settings.system, settings.preconditioner_config
            )
        self.operator, self.system = self.register(operator), operator.system
        self._preconditioner = self.register(PetscExitStack())
        self._ksp = self.register(PetscExitStack())
        self.method: LinearSolverConfig | None = None
        self.built: PreconditionerOperator
        self.krylov: KrylovSolver

    @cached_property
    def _product(self) -> PETSc.Mat:
        """The matrix of the Krylov method."""
        if isinstance(self.elimination, ImplicitElimination):
            return self.elimination.create_matrix(self)
        return self.operator.product

    def set_inner_tolerance(self, tolerance: float, rhs_norm: float) -> None:
        """Adapt any inner solves to a solve to ``tolerance`` from a residual of ``rhs_norm``."""
        if isinstance(self.elimination, ImplicitElimination):
            rtol = _INNER_TOLERANCE_FRACTION * tolerance / rhs_norm if rhs_norm else 0.0
            self.elimination.rtol = min(rtol, _MAX_INNER_RTOL)

    def build_solver(
        self,
        method: LinearSolverConfig,
        borders: BorderedPreconditionerBuilder,
        prefix: str = PREFIX,
    ) -> None:
        """Build the solver, reusing the preconditioner if only the Krylov method changes.

        Args:
            method: The preconditioner and Krylov method.
            borders: Handles scalar unknowns, and may have cached the other fields' preconditioner.
            prefix: The PETSc options prefix.
        """
        previous_method, self.method = self.method, None
        self._ksp.destroy()
        if not previous_method or (
            previous_method.preconditioner_config,
            previous_method.strict_pivots,
        ) != (
            method.preconditioner_config,
            method.strict_pivots,
        ):
            self._preconditioner.destroy()
            with set_default_options(prefix, _STRICT_PIVOTS if method.strict_pivots else {}):
                # Factorising with the border's dense rows is the most robust, but the slowest.
                factorize_border = method.strict_pivots or self.system.size <= SMALL_SYSTEM_SIZE
                with log_event("pc_setup"):
                    is_implicit = isinstance(self.elimination, ImplicitElimination)
                    context = SetupContext(
                        self.operator, prefix, self.scaled if is_implicit else None
                    )
                    if factorize_border and method.preconditioner_config == Direct():
                        borders.destroy()
                        built = method.preconditioner_config.build(context)
                    else:
                        built = borders.build(method.preconditioner_config, context)
                self.built = self._preconditioner.register(built)
        mat = self.built.operators[0] if isinstance(self.built, NativePC) else self._product
        self.krylov = self._create_krylov_solver(mat, method.krylov, prefix)
        self.method = method

    def _create_krylov_solver(
        self, mat: PETSc.Mat, krylov: str | None, prefix: str
    ) -> KrylovSolver:
        """Return the solver around ``built``. In time, its vectors take most of the memory."""
        built, is_transient = self.built, self.system.is_transient
        if is_transient and not (krylov or built.variable) and built.krylov == "sqmr":
            krylov = SymmetricBiCG.name
        return self._ksp.register(KrylovSolver(mat, built, krylov, prefix, not is_transient))

    @property
    def has_inexpensive_setup(self) -> bool:
        """Whether it has time-line multigrid, whose set-up costs about two iterations. Collective.

        A lagged preconditioner adds as many, and keeps an earlier space-time system in memory.
        """
        config = self.method.preconditioner_config if self.method else None
        return isinstance(config, Multigrid) and has_time_lines(self.system)

    def is_near(self, other: ScaledLinearProblem) -> bool:
        """Return whether both have the same unknowns, and similar state operators and penalties.

        Collective. The operators are compared by their diagonals.
        """
        full, comm = self.full, self.full.comm
        is_same = len(self.system.fields) == len(other.system.fields) and all(
            a.dofs is b.dofs and np.array_equal(a.fixed, b.fixed)
            for a, b in zip(full.fields, other.full.fields, strict=True)
        )
        if not is_true_on_all_ranks(comm, is_same):
            return False
        states, controls, adjoints = (full.get_field_indices(role) for role in MAIN_ROLES)
        keys = [*zip(adjoints, states, strict=True), *zip(controls, controls, strict=True)]
        is_similar = True
        for i, j in keys:
            if (i, j) in full.blocks and (i, j) in other.full.blocks:
                a, b = (problem.full.blocks[i, j].get_diagonal() for problem in (self, other))
                limit = _MAX_DIAGONAL_CHANGE * np.minimum(np.abs(a), np.abs(b))
                is_similar &= bool((full.fields[j].fixed | (np.abs(a - b) <= limit)).all())
        return is_true_on_all_ranks(comm, is_similar)

    def borrow_preconditioner(self, owner: ScaledLinearProblem, prefix: str = PREFIX) -> None:
        """Build FGMRES around the preconditioner of ``owner``, a system with the same unknowns.

        ``owner`` must outlive that solver, which the next :meth:`build_solver` replaces.
        """
        assert owner.method
        system = self.system
        ratios = np.divide(owner.system.scales, system.scales)
        factors = [np.full(f.dofs.size, r) for f, r in zip(system.fields, ratios, strict=True)]
        self.built = self._preconditioner.register(
            _RescaledPreconditioner(
                owner.built, system.join_fields(factors), system.create_vector()
            )
        )
        # In time, a basis for FGMRES would take more memory than the earlier system.
        krylov = owner.krylov.method if owner.krylov.method in LOW_MEMORY_METHODS else "fgmres"
        self.krylov = self._create_krylov_solver(self._product, krylov, prefix)
        self.method = owner.method

    @property
    def retained_fields(self) -> Sequence[int]:
        """The indices in ``full`` of the fields of ``system``."""
        return self.elimination.retained_fields if self.elimination else range(len(self.scales))

    def unscale_solution(self, x: Array, offsets: dict[int, Array]) -> Vector:
        """Return the unscaled fields of the solution ``x`` as new arrays, with any controls."""
        field_vectors = [values.copy() for values in self.system.split_fields(x)]
        if self.elimination:
            field_vectors = self.elimination.expand_solution(field_vectors, offsets)
        for scale, values in zip(self.scales, field_vectors, strict=True):
            if scale != 1:
                values *= scale
        return field_vectors

    def estimate_roundoff_level(self, x: Array) -> float:
        """Return the residual norm that round-off may cause: a multiple of ``eps |A| |x|``."""
        system = self.system
        blocks = {
            key: Block(b.matrix.to_absolute(), abs(b.factor)) for key, b in system.blocks.items()
        }
        sums = replace(system, blocks=blocks).multiply_unconstrained(
            system.copy_free_values(np.abs(x))
        )
        return _ROUNDOFF_RTOL * compute_global_norm(system.comm, *sums)

    def unscale_residual(self, r: Array) -> Vector:
        """Return the unscaled fields of the residual ``r``; zero for an eliminated control."""
        field_vectors = dict(zip(self.retained_fields, self.system.split_fields(r), strict=True))
        return [
            field_vectors[i] / self.scales[i] if i in field_vectors else np.zeros(field.dofs.size)
            for i, field in enumerate(self.full.fields)
        ]


class ScaledRightHandSide:
    """The right-hand side of a problem's scaled and condensed system. Collective.

    It is rebuilt from the caller's fields for each true residual, and so takes no memory between.

    Args:
        problem: The system.
        rhs: The right-hand side of each field of ``problem.full``. It must not change.
        tolerance: The absolute residual tolerance of the solve.

    Attributes:
        offsets: ``Q^-1 g`` for each eliminated control whose right-hand side ``g`` matters.
        norm: The 2-norm of the vector.
    """

    def __init__(self, problem: ScaledLinearProblem, rhs: Vector, tolerance: float) -> None:
        self._problem, self._rhs = problem, rhs
        self.offsets: dict[int, Array] = {}
        if elimination := problem.elimination:
            if isinstance(elimination, ImplicitElimination):
                atol = _INNER_TOLERANCE_FRACTION * tolerance
            else:
                atol = 1e-3 * tolerance
            self.offsets = elimination.compute_offsets(
                {u: problem.scales[u] * rhs[u] for u in elimination.control_maps}, atol
            )
        self._unused_vectors = [self._assemble_vector()]
        self.norm = compute_global_norm(problem.system.comm, *self._unused_vectors)

    def create_vector(self) -> Array:
        """Return the right-hand side as a system vector, which the caller may overwrite."""
        return self._unused_vectors.pop() if self._unused_vectors else self._assemble_vector()

    def _assemble_vector(self) -> Array:
        problem, system = self._problem, self._problem.system
        vector = np.empty(sum(field.dofs.size for field in system.fields))
        field_vectors = system.split_fields(vector)
        for i, values in zip(problem.retained_fields, field_vectors, strict=True):
            np.multiply(self._rhs[i], problem.scales[i], out=values)
        if problem.elimination:
            problem.elimination.subtract_offset_loads(field_vectors, self.offsets)
        vector[system.fixed_rows] = 0
        project_out_null_space(system, field_vectors)
        return vector
