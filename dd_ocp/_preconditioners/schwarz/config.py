"""Overlapping Schwarz methods whose subdomain problems are small control problems."""

from dataclasses import dataclass
from functools import partial

from dd_ocp._base.errors import UnsuitableError
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import build_on_merged_system
from dd_ocp._preconditioners.requirements import check_no_waves
from dd_ocp._preconditioners.schwarz.elliptic import build_elliptic_schwarz
from dd_ocp._preconditioners.schwarz.flow.builder import build_flow_schwarz
from dd_ocp._preconditioners.schwarz.options import SchwarzOptions


@dataclass(frozen=True)
class Schwarz(SchwarzOptions, PreconditionerConfig):
    """Overlapping Schwarz for the 2x2 or the 3x3 system ``A``.

    With ``S = sum_i R_i^T D_i (R_i A R_i^T)^-1 R_i`` and ``C = P (P^T A P)^-1 P^T``, it applies
    ``C + S`` (additive) or ``C + S (I - A C)`` (multiplicative). Each ``R_i A R_i^T`` is the
    control problem on a subdomain. It needs elliptic state operators, or an incompressible flow.

    For a flow, a subdomain is a set of pressure nodes with every velocity that they couple to, and
    the multiplicative form sweeps over the subdomains before and after the coarse correction. It
    takes ``subdomains``, ``overlap``, ``restricted``, ``correction``, and one level or two; in
    time any number.

    In time, subdomains and coarse functions span all steps. The default subdomains are then solved
    approximately, by pivots that serve several steps; given ``subdomains`` are solved exactly.

    With ``restricted=False`` it is additive by default, and then symmetric: the method of
    Heinkenschloss and Nguyen, "Domain decomposition preconditioners for linear-quadratic elliptic
    optimal control problems", and ``P_SI`` of Tan, Gong and Yan, "Overlapping domain decomposition
    preconditioners for unconstrained elliptic optimal control problems". The restricted form is
    that of Cai and Sarkis, "A restricted additive Schwarz preconditioner for general sparse linear
    systems".

    The subdomains are solved by PCASM, unless they are many and small: one block-diagonal matrix
    is then faster. ``schwarz_stacked`` overrides this; an option ``schwarz_pc_asm_`` selects PCASM.
    Other prefixes: ``schwarz_sub_`` for the subdomain solvers, ``schwarz_coarse_`` for the coarse
    solver.

    Each of its four parts can be exchanged, for any of these systems. ``subdomains`` also takes a
    :class:`CustomSubdomains`, ``local_solver`` a :class:`CustomLocalSolver`, ``coarse`` a
    :class:`CustomCoarseSpace`, and ``correction`` a :class:`Composition`.

    Args:
        subdomains: A count for a graph partition, counts of boxes along the axes, cell tags, or
            a function that labels the cells' midpoints. The default is small clusters of dofs.
        overlap: The number of cell layers by which a subdomain is extended. It contains the dofs
            interior to that region, so 1 gives the closed subdomain and 0 gives block Jacobi.
            Values above 1,000 are reduced to 1,000.
        coarse: ``True`` for a space computed from the state operator, a mesh for its degree-1
            elements, or ``False``. Or a function of the state's space and operator, an AIJ matrix
            without boundary conditions, that returns a PETSc matrix with a coarse basis function in
            each column. State and adjoint both use this basis.
        adaptive: For ``coarse=True``, whether the space is spectral (GenEO) and not smoothed
            aggregation. By default it is if the coefficients jump, and for large subdomains the
            eigenproblems are then posed on small clusters. ``True`` poses them on the subdomains at
            any size.
        threshold: The eigenvalue, above 1, from which a mode is kept. A lower one gives a larger
            coarse problem and fewer iterations. The default is 3.1.
        levels: The maximum number of levels, up to 12. The coarse problem is solved recursively by
            Schwarz until this limit. By default the recursion continues until the coarse problem
            is small, or two multigrid cycles solve a large one where that is faster.
        restricted: Whether ``D_i`` selects only the subdomain's core in a partition of the dofs.
            By default it does, except with a spectral coarse space or ``local_problem='spd'``.
        correction: ``additive`` or ``multiplicative``; by default the latter, unless
            ``restricted=False`` or ``local_problem='spd'`` is given.
        overlap_shape: ``layers``, or ``box`` to fill the corners of box subdomains.
        local_problem: ``control``, or ``spd`` for ``P_SPD`` of Tan, Gong and Yan: the same method
            for ``diag(M + sqrt(alpha) K, (M + sqrt(alpha) K) / alpha)``, which suits MINRES.
        local_solver: ``lu``; or, for inexact solves, ``ilu`` or ``amg``: one all-at-once
            multigrid cycle. These are applied to the 2x2 system if they cannot handle the control.
    """

    name = "schwarz"

    @property
    def supports_forward_solve(self) -> bool:
        return self.local_problem == "control"

    def build(self, context: SetupContext) -> PreconditionerOperator:
        if context.system.is_transient and (
            self.local_problem != "control" or self.local_solver in ("ilu", "amg")
        ):
            raise UnsuitableError(
                "in time, schwarz needs local_problem='control' and local_solver='lu', not "
                f"{self.local_problem!r} and {self.local_solver!r}"
            )
        check_no_waves(context.system, self.name)
        if context.operator.properties.is_incompressible:
            return build_flow_schwarz(self, context)
        return build_on_merged_system(context, partial(build_elliptic_schwarz, self))
