"""Eliminating the control: from the 3x3 system to the 2x2 one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dd_ocp._assembly.fields import Dofs, Field, SpaceDofs
from dd_ocp._base.arrays import reduce_rows
from dd_ocp._base.errors import InputError, SingularError
from dd_ocp._base.parallel import (
    Array,
    compute_global_max,
    compute_global_norm,
    is_true_on_all_ranks,
    is_true_on_any_rank,
)
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.report import log_event
from dd_ocp._base.roles import Role
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.columns import ImplicitMatrix
from dd_ocp._linalg.galerkin import compute_galerkin_products
from dd_ocp._linalg.kronecker import (
    Kronecker,
    create_identity_kronecker,
    create_space_time_diagonal,
)
from dd_ocp._linalg.sparse import Block, Matrix, create_diagonal_matrix, create_random_vector
from dd_ocp._system.control_relaxation import ControlRelaxation
from dd_ocp._system.h1_surrogate import (
    L2Surrogate,
    compute_l2_surrogate,
    compute_surrogate_response,
)
from dd_ocp._system.measurements.structure import is_mass_like
from dd_ocp._system.system import BlockSystem, SystemTransform


@dataclass(frozen=True)
class ControlMap:
    """The sparse ``E`` with ``Q E + B^T = 0``, which maps an adjoint to its optimal control.

    Attributes:
        matrix: ``E``. If no sparse ``E`` exists, an approximation exact for constant adjoints.
        is_exact: Whether ``Q E + B^T = 0`` holds.
        is_identity: Whether ``E`` is a multiple of the identity.
        l2_surrogate: For an H1 cost, the L2 surrogate that ``E`` includes.
        is_lumped: Whether the Schur complement is replaced by the diagonal of its row sums.
    """

    matrix: Block
    is_exact: bool
    is_identity: bool = False
    l2_surrogate: L2Surrogate | None = None
    is_lumped: bool = False


def check_regularisation(system: BlockSystem) -> None:
    """Raise InputError if a control has no free dof, or a free dof without regularisation."""
    for u in system.get_field_indices(Role.CONTROL):
        free = ~system.fields[u].fixed
        if not is_true_on_any_rank(system.comm, free.any()):
            raise InputError(
                "the control acts nowhere: its region is empty. Choose a region that contains a dof"
            )
        block = system.blocks.get((u, u))
        if u in system.scalar_fields and block:
            continue  # the misfit may determine a parameter, which the second-order test checks
        if block is None or is_true_on_any_rank(
            system.comm, (block.get_diagonal()[free] <= 0).any()
        ):
            raise InputError(
                "the cost must penalise the control, with alpha > 0, wherever the control acts"
            )


def check_control_determined(system: BlockSystem) -> None:
    """Raise SingularError if ``Q`` is singular on control dofs that do not affect the state.

    A full gradient in a boundary cost involves such dofs, inside the cells along the boundary.
    """
    for u in system.get_field_indices(Role.CONTROL):
        if system.fields[u].is_coefficient:  # no effect at a zero state, but at later iterates
            continue
        coupling_blocks = {key: b for key, b in system.blocks.items() if key[0] == u != key[1]}
        row_norms = sum((block.row_norms for block in coupling_blocks.values()), np.zeros(1))
        is_coupled = row_norms > 1e-13 * compute_global_max(system.comm, row_norms)
        uncoupled_system = system.fix_dofs(u, is_coupled)
        if not is_true_on_any_rank(system.comm, not uncoupled_system.fields[u].fixed.all()):
            continue
        try:
            rhs = system.blocks[u, u].row_norms * create_random_vector(
                system.comm, system.fields[u].dofs.size
            )
            solve_regularisation(
                uncoupled_system, u, rhs, 1e-8 * compute_global_norm(system.comm, rhs)
            )
        except SingularError:
            raise SingularError(
                "nothing determines some of the control's dofs: they have no effect on the state, "
                "and the cost does not fix them. On a boundary, penalise the tangential gradient "
                "and not the whole one, or put the control on a submesh"
            ) from None


def compute_control_map(system: BlockSystem, u: int, p: int) -> ControlMap:
    """Return ``E = -Q^-1 B^T`` from an adjoint to a control, or a sparse surrogate. Collective.

    It is exact if ``Q`` is diagonal (a DG0 control), or if the control's space contains the
    adjoint's trace on the control region and the control enters with a constant weight. ``E`` then
    has one entry per row, at the nearest adjoint dof; a random vector tests that. If the test
    fails, that entry is set so that ``E 1 = -Q^-1 B^T 1``, which is exact for constants, with
    ``Q`` lumped if it can be. A control that acts on several components, such as a pressure, has
    such an entry for each. An H1 cost first gets the L2 surrogate of :func:`compute_l2_surrogate`.

    Args:
        system: The 3x3 system.
        u: The control's field index; ``Q`` is block ``(u, u)``.
        p: The adjoint's field index; ``B^T`` is block ``(u, p)``.
    """
    comm, control, adjoint = system.comm, system.fields[u], system.fields[p]
    Q, Bt = system.blocks[u, u], system.blocks[u, p]
    if system.is_transient and (control_map := _compute_kronecker_control_map(system, u, p)):
        return control_map
    free = ~control.fixed
    diagonal = np.where(free, Q.get_diagonal(), np.inf)
    identity = Block(create_diagonal_matrix(comm, free.astype(float)), -Bt.factor / Q.factor)
    if Q.matrix is Bt.matrix and is_true_on_all_ranks(
        comm, (adjoint.fixed | free | (Q.matrix.get_diagonal() == 0)).all()
    ):
        return ControlMap(identity, is_exact=True, is_identity=True)
    if Q.matrix.is_diagonal:
        return ControlMap(Block(Bt.matrix.scale_rows(-1 / diagonal), Bt.factor), is_exact=True)
    if Q.matrix is Bt.matrix:  # some of the control is fixed
        return ControlMap(identity, is_exact=False)

    nearest = Bt.matrix.get_cached(_NearestEntries(control.dofs, adjoint.dofs))
    pattern = nearest.pattern
    is_multicomponent = is_true_on_any_rank(comm, (np.diff(pattern.indptr) > 1).any())
    if surrogate := compute_l2_surrogate(system, u):
        component_weights = Matrix(pattern, np.ones_like(nearest.data))
        if is_multicomponent:
            sign = np.sign(comm.allreduce(nearest.data.sum()))
            component_weights = nearest.scale_rows(sign / np.maximum(nearest.row_norms, 1e-300))
        E = Block(component_weights.scale_rows(compute_surrogate_response(system, u, p, surrogate)))
        return ControlMap(E, is_exact=False, l2_surrogate=surrogate, is_lumped=True)
    E = Block(nearest.scale_rows(-1 / diagonal), Bt.factor)
    x = np.where(adjoint.fixed, 0.0, create_random_vector(comm, adjoint.dofs.size))
    Bt_x = Bt.mult(x)[free]
    if compute_global_norm(comm, Q.mult(E.mult(x))[free] + Bt_x) <= 1e-12 * compute_global_norm(
        comm, Bt_x
    ):
        return ControlMap(E, is_exact=True)
    components = (
        adjoint.dofs.components if is_multicomponent else np.zeros_like(adjoint.dofs.components)
    )
    # Row sums that dominate the diagonal, as those of a degree-1 mass matrix do, replace a solve.
    row_sums = Q.mult(1.0 * free)
    is_lumpable = is_true_on_all_ranks(comm, (row_sums >= (1 - 1e-12) * diagonal)[free].all())
    responses = []
    for component in range(adjoint.dofs.component_count if is_multicomponent else 1):
        load = -Bt.mult(1.0 * (components == component))
        if is_lumpable:
            responses.append(load / np.where(free, row_sums, np.inf))
            continue
        try:
            responses.append(
                solve_regularisation(system, u, load, 1e-6 * compute_global_norm(comm, load))
            )
        except SingularError:  # a seminorm, whose constants only the state equation determines
            responses.append(load / diagonal)
    data = np.array(responses)[
        pattern.halo.append_ghosts(components)[pattern.indices], pattern.get_entry_rows()
    ]
    return ControlMap(Block(Matrix(pattern, data)), is_exact=False)


def _compute_kronecker_control_map(system: BlockSystem, u: int, p: int) -> ControlMap | None:
    """Return a transient control's map without an explicit space-time matrix, if it has one.

    If ``Q`` and ``B^T`` are single Kronecker products, so is ``E``, with the steady problem's map
    as its spatial factor. An active set, a barrier or a gradient term gets a lumped map.
    """
    Q, Bt, comm = system.blocks[u, u], system.blocks[u, p], system.comm
    if not (isinstance(Q.matrix, Kronecker) and isinstance(Bt.matrix, Kronecker)):
        return None
    # A difference in time does not penalise the modes that the surrogate's shift would.
    if Q.matrix.time_offsets == [0] and (surrogate := compute_l2_surrogate(system, u)):
        norms = Bt.matrix.row_norms
        sign = np.sign(Bt.matrix.sum_entries())
        factors = compute_surrogate_response(system, u, p, surrogate)
        factors /= np.where(norms > 0, sign * norms, np.inf)
        response = Block(_RowScaledMatrix(Bt.matrix, lambda: factors))
        return ControlMap(response, is_exact=False, l2_surrogate=surrogate, is_lumped=True)
    masks = [
        system.fields[i].fixed.reshape(-1, n) for i, n in zip((u, p), Bt.matrix.steps, strict=True)
    ]
    has_single_terms = all(
        len(A.terms) == 1 and not A.varying_terms and len(A.time_offsets) == 1
        for A in (Q.matrix, Bt.matrix)
    )
    has_constant_masks = all((mask.all(axis=1) == mask.any(axis=1)).all() for mask in masks)
    if not is_true_on_all_ranks(comm, has_single_terms and has_constant_masks):
        lumped = _compute_lumped_control_map(system, u, p)
        if Q.matrix.is_diagonal:  # the general map is exact
            return lumped if lumped.is_exact else None
        is_constant_in_time = Q.matrix.steps != Bt.matrix.steps
        has_sparse_map = Q.matrix is Bt.matrix or is_constant_in_time
        return None if has_sparse_map and not has_constrained_control(system) else lumped
    ((A, theta),), ((C, coupling),) = Q.matrix.terms, Bt.matrix.terms
    fields = [
        Field(f.role, cast(SpaceDofs, f.dofs).stage_dofs, f.fixed[:: f.dofs.stage_count])
        for f in system.fields
    ]
    blocks = {(u, u): Block(A, Q.factor), (u, p): Block(C, Bt.factor)}
    spatial = compute_control_map(BlockSystem(comm, fields, blocks), u, p)
    E, factor = spatial.matrix.matrix, spatial.matrix.factor
    if spatial.is_identity and Q.matrix is Bt.matrix:
        return replace(spatial, matrix=Block(create_identity_kronecker(E, theta.shape[0]), factor))
    temporal = (scipy.sparse.diags_array(1 / theta.diagonal()) @ coupling).todia()
    return ControlMap(Block(Kronecker([(E, temporal)]), factor), spatial.is_exact)


def _invert_lumped_regularisation(system: BlockSystem, u: int) -> Array:
    """Return the reciprocal row norms of control ``u``'s block ``Q``, and 0 at its fixed dofs."""
    Q, is_free = system.blocks[u, u], ~system.fields[u].fixed
    if system.is_transient:  # without the fixed columns, it is exact for an isolated free dof
        norms = Block(Q.matrix.to_absolute(), abs(Q.factor)).mult(1.0 * is_free)
    else:
        norms = Q.row_norms
    return np.divide(1.0, norms, out=np.zeros(len(norms)), where=is_free)


def _compute_lumped_control_map(system: BlockSystem, u: int, p: int) -> ControlMap:
    """Return ``E = -D^-1 B^T``, for the lumped regularisation ``D`` of control ``u``."""
    Q, Bt = system.blocks[u, u], system.blocks[u, p]
    compute_factors = partial(_invert_lumped_regularisation, system, u)
    if not system.is_transient:
        E = Block(Bt.matrix.scale_rows(compute_factors()), -Bt.factor)
        return ControlMap(E, is_exact=False, is_lumped=True)
    is_square = system.fields[u].dofs is system.fields[p].dofs
    is_exact = is_square and Q.matrix.is_diagonal and Bt.matrix.is_diagonal
    E = Block(_RowScaledMatrix(Bt.matrix, compute_factors), -Bt.factor)
    return ControlMap(E, is_exact, is_lumped=True)


class _RowScaledMatrix(ImplicitMatrix):
    """``diag(compute_factors()) matrix``, which stores no entries of its own."""

    def __init__(self, matrix: Matrix, compute_factors: Callable[[], Array]) -> None:
        super().__init__(matrix.comm)
        self._matrix, self._compute_factors = matrix, compute_factors

    @cached_property
    def explicit(self) -> Matrix:  # type: ignore[override]
        """The same matrix with stored entries."""
        return self._matrix.scale_rows(self._compute_factors())

    def mult(self, x: Array) -> Array:
        product = self._matrix.mult(x)
        product *= self._compute_factors()
        return product

    @property
    def row_norms(self) -> Array:
        """The 1-norm of each row."""
        return np.abs(self._compute_factors()) * self._matrix.row_norms


@dataclass(frozen=True, eq=False)
class _NearestEntries(CachedComputation[Matrix]):
    """The matrix with, per row and component, only the entry nearest to the row's dof."""

    rows: Dofs
    columns: Dofs

    def compute(self, matrix: Matrix) -> Matrix:
        rows, columns = self.rows, self.columns
        if rows is columns:
            return create_diagonal_matrix(matrix.comm, matrix.get_diagonal())
        matrix = matrix.select_entries(matrix.data != 0)
        pattern, row = matrix.pattern, matrix.pattern.get_entry_rows()
        if not (rows.is_nodal and columns.is_nodal):
            distance = -np.abs(matrix.data)
        else:
            points = pattern.halo.append_ghosts(columns.points)
            differences = (points[pattern.indices, k] - rows.points[row, k] for k in range(3))
            distance = sum((difference**2 for difference in differences), np.zeros(len(row)))
        keep = np.zeros(len(row), dtype=bool)
        components = pattern.halo.append_ghosts(columns.components)[pattern.indices]
        for component in range(columns.component_count):
            component_distance = np.where(components == component, distance, np.inf)
            min_distance = reduce_rows(np.minimum, component_distance, pattern.indptr)
            nearest_entries = np.flatnonzero(
                (component_distance == min_distance[row]) & (components == component)
            )
            keep[nearest_entries[np.unique(row[nearest_entries], return_index=True)[1]]] = True
        return matrix.select_entries(keep)


def solve_regularisation(system: BlockSystem, u: int, rhs: Array, atol: float = 0.0) -> Array:
    """Return ``Q^-1 rhs`` on a control's free dofs. Collective.

    It uses Gauss-Seidel for an L2 cost in time, and otherwise Jacobi-preconditioned CG.

    Args:
        system: The 3x3 system.
        u: The control's field index.
        rhs: The right-hand side. Its fixed dofs are ignored.
        atol: The absolute residual tolerance. By default CG iterates to round-off.

    Raises:
        SingularError: If CG does not converge.
    """
    control = system.fields[u]
    rhs = np.where(control.fixed, 0.0, rhs)
    if compute_global_norm(system.comm, rhs) <= atol:
        return 0 * rhs
    Q = system.blocks[u, u]
    if Q.matrix.is_diagonal:
        return rhs / np.where(control.fixed, 1.0, Q.get_diagonal())
    if relaxation := ControlRelaxation.create(system, u):
        return relaxation.solve(rhs, atol=atol)
    control_system = BlockSystem(system.comm, [control], {(0, 0): Block(Q.matrix)})
    with PetscExitStack() as scratch:
        mat = scratch.register(control_system.assemble_matrix().to_petsc())
        x, b = map(scratch.register, mat.createVecs())
        ksp = scratch.register(PETSc.KSP().create(system.comm))
        ksp.setOperators(mat)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-14, atol=atol)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        b.array[:] = rhs
        ksp.solve(b, x)
        if ksp.getConvergedReason() < 0:
            raise SingularError(
                "the regularisation is not positive definite in the control: CG on its block "
                f"failed with reason {ksp.getConvergedReason()}. Add an L2 cost with alpha > 0"
            )
        return x.array / Q.factor


def _compute_schur_term(system: BlockSystem, u: int, p: int, E: ControlMap) -> Block:
    """Return ``-B Q^-1 B^T`` for control ``u`` and adjoint ``p``, or a surrogate from ``E``."""
    Q, B, E_matrix = system.blocks[u, u], system.blocks[p, u], E.matrix.matrix
    if E.is_lumped:  # an H1 cost has the gradient of E p in E^T Q E
        lumped, factor = B.matrix.to_absolute().mult(E.matrix.row_norms), -abs(B.factor)
        if not system.is_transient:
            return Block(create_diagonal_matrix(system.comm, lumped), factor)
        if is_mass_like(B.matrix):  # the negative entries of higher degrees inflate the row norms
            factor *= abs(B.matrix.sum_entries()) / B.matrix.entrywise_l1_norm
        step_count = system.fields[p].dofs.stage_count
        return Block(create_space_time_diagonal(system.comm, lumped, step_count), factor)
    if E.is_exact:
        product = B.matrix if E.is_identity else B.matrix.multiply_matrix(E_matrix)
        return Block(product, B.factor * E.matrix.factor)
    if system.fields[u].dofs is system.fields[p].dofs and E_matrix.is_diagonal:
        product = Q.matrix.scale_symmetrically(E_matrix.get_diagonal())
    elif isinstance(E_matrix, Kronecker):
        product = E_matrix.transpose().multiply_matrix(Q.matrix.multiply_matrix(E_matrix))
    else:
        (product,) = compute_galerkin_products([Q.matrix], E_matrix, E_matrix)
    return Block(product, -Q.factor * E.matrix.factor**2)


@dataclass(frozen=True)
class ConstrainControl(SystemTransform):
    """Records that the transforms before it apply an active set or a barrier to a control."""

    def apply_to(self, broken: BlockSystem) -> BlockSystem:
        return broken


def has_constrained_control(system: BlockSystem) -> bool:
    """Return whether ``system`` has an active set or a barrier term on a distributed control.

    The control's influence then varies by orders of magnitude between neighbouring dofs.
    """
    return any(isinstance(transform, ConstrainControl) for transform in system.transforms)


@dataclass(frozen=True)
class EliminateControl(SystemTransform):
    """The elimination of the control, with the argument ``is_lumped`` of :class:`Elimination`."""

    is_lumped: bool = False

    def apply_to(self, broken: BlockSystem) -> BlockSystem:
        return Elimination(broken, self.is_lumped).system


class Elimination:
    """The condensation of a 3x3 system to a 2x2 one, and the back substitution.

    The control's row ``Q u + B^T p = g`` gives ``u = E p + Q^-1 g``, with ``E = -Q^-1 B^T``::

        [ M  0  K^T ] [y]   [f]
        [ 0  Q  B^T ] [u] = [g]   becomes   [ M     K^T    ] [y] = [      f       ]
        [ K  B   0  ] [p]   [h]             [ K  -E^T Q E  ] [p]   [ h - B Q^-1 g ]

    That is a Schur complement (Benzi, Golub and Liesen, "Numerical solution of saddle point
    problems"), and it is sparse only if ``E`` is. Otherwise :func:`compute_control_map` gives a
    sparse surrogate, and the 2x2 system is suitable only for preconditioning.

    Scalar parameters stay in the system, since eliminating one would make it dense.

    Get a system's elimination from its ``Operator``, so that it is computed once.

    Args:
        full: The 3x3 system.
        is_lumped: Whether to replace ``Q`` and the Schur complement by the diagonals of their row
            sums. For a mass matrix ``Q``, that changes a smooth solution by ``O(h)`` at most.

    Attributes:
        full: The 3x3 system.
        retained_fields: The indices of the 2x2 system's fields in the 3x3 system.
        control_maps: For each control field, the adjoint field that it is coupled to, and ``E``.
        inexact_reason: Why the two systems are not equivalent, or ``None`` if they are.
    """

    def __init__(self, full: BlockSystem, is_lumped: bool = False) -> None:
        self.full, self._is_lumped = full, is_lumped
        compute_map = _compute_lumped_control_map if is_lumped else compute_control_map
        self.retained_fields = [
            i for i in range(len(full.fields)) if i not in full.distributed_controls
        ]
        self.control_maps: dict[int, tuple[int, ControlMap]] = {}
        self.inexact_reason: str | None = None
        for u in full.distributed_controls:
            coupled_fields = [j for i, j in full.blocks if i == u != j]
            adjoints = [j for j in coupled_fields if full.fields[j].role is Role.ADJOINT]
            if len(coupled_fields) != 1 or not adjoints:
                self.inexact_reason = (
                    "it is coupled to the state, to another control, to an integral constraint or "
                    "to several adjoint fields"
                )
            if adjoints:
                self.control_maps[u] = adjoints[0], compute_map(full, u, adjoints[0])
                if not self.control_maps[u][1].is_exact:
                    self.inexact_reason = (
                        "it enters the PDE and the cost differently (a varying weight, "
                        "SUPG, an H1 cost, bounds on a continuous control, or another element)"
                    )

    @cached_property
    def system(self) -> BlockSystem:
        """The 2x2 system. Collective on first use."""
        with log_event("eliminate"):
            return self._build_reduced_system()

    def _build_reduced_system(self) -> BlockSystem:
        full, subsystem = self.full, self.full.restrict_to_fields(self.retained_fields)
        blocks = dict(subsystem.blocks)
        for u, (p, E) in self.control_maps.items():
            schur_term = _compute_schur_term(full, u, p, E)
            operator = full.blocks.get(
                (p, self.retained_fields[full.get_field_indices(Role.ADJOINT).index(p)])
            )
            if (
                operator
                and not full.is_transient
                and schur_term.matrix.pattern is not operator.matrix.pattern
            ):
                data = schur_term.matrix.scatter_to_pattern(
                    operator.matrix.pattern
                )  # share K's pattern
                if data is not None:
                    schur_term = Block(Matrix(operator.matrix.pattern, data), schur_term.factor)
            key = (self.retained_fields.index(p), self.retained_fields.index(p))
            blocks[key] = blocks[key] + schur_term if key in blocks else schur_term
        scales = [full.scales[i] for i in self.retained_fields] if full.scales else ()
        origin = full.extend_history(EliminateControl(self._is_lumped))
        return replace(subsystem, blocks=blocks, scales=scales, history=origin)

    def reduce_rhs(self, rhs: list[Array], atol: float) -> tuple[list[Array], dict[int, Array]]:
        """Return the 2x2 right-hand side, and the control offsets ``Q^-1 g``. Collective.

        Args:
            rhs: The right-hand side of each field of the 3x3 system.
            atol: The absolute residual tolerance in a control's row.
        """
        offsets = self.compute_offsets({u: rhs[u] for u in self.control_maps}, atol)
        reduced_rhs = [rhs[i].copy() for i in self.retained_fields]
        self.subtract_offset_loads(reduced_rhs, offsets)
        return reduced_rhs, offsets

    def compute_offsets(self, rhs: dict[int, Array], atol: float) -> dict[int, Array]:
        """Return ``Q^-1 g`` for each control whose ``g`` in ``rhs`` exceeds the norm ``atol``."""
        return {
            u: self.solve_control(u, g, atol)
            for u, g in rhs.items()
            if not compute_global_norm(self.full.comm, g) <= atol
        }

    def solve_control(self, u: int, rhs: Array, atol: float) -> Array:
        """Return ``Q^-1 rhs`` for control ``u``, to the absolute residual tolerance ``atol``."""
        if self._is_lumped:
            return rhs * _invert_lumped_regularisation(self.full, u)
        return solve_regularisation(self.full, u, rhs, atol)

    def compute_control(self, u: int, adjoint: Array) -> Array:
        """Return ``E p`` for control ``u``, as a new array. Collective."""
        E = self.control_maps[u][1]
        if not E.is_identity:
            return E.matrix.mult(adjoint)
        control = E.matrix.factor * adjoint
        control[self.full.fields[u].fixed] = 0
        return control

    def subtract_offset_loads(self, reduced_rhs: list[Array], offsets: dict[int, Array]) -> None:
        """Subtract ``B`` times the offsets from the free rows of the 2x2 system's fields."""
        for u, offset in offsets.items():
            p = self.control_maps[u][0]
            load = self.full.blocks[p, u].mult(offset)
            load[self.full.fields[p].fixed] = 0
            reduced_rhs[self.retained_fields.index(p)] -= load

    def expand_solution(self, solution: list[Array], offsets: dict[int, Array]) -> list[Array]:
        """Return the solution of the 3x3 system, with ``u = E p + Q^-1 g``. Collective.

        Args:
            solution: The fields of the 2x2 system.
            offsets: ``Q^-1 g``, from :meth:`compute_offsets`.
        """
        field_vectors = dict(zip(self.retained_fields, solution, strict=True))
        for u, (p, _) in self.control_maps.items():
            field_vectors[u] = self.compute_control(u, field_vectors[p])
            if u in offsets:
                field_vectors[u] += offsets[u]
        return [field_vectors[i] for i in sorted(field_vectors)]
