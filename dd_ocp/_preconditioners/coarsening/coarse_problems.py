"""The coarse problems of two-level methods, for 2x2 and 3x3 systems."""

from dataclasses import dataclass

from dolfinx import fem, mesh
from mpi4py import MPI

from dd_ocp._assembly.fields import Dofs, Modes, SpaceDofs
from dd_ocp._assembly.interpolation import build_evaluation_matrix
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array, is_true_on_all_ranks, is_true_on_any_rank
from dd_ocp._base.report import log_event
from dd_ocp._base.roles import Role
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.coarsening.agglomeration import agglomerate_space
from dd_ocp._preconditioners.coarsening.coefficients import create_control_coarse_space
from dd_ocp._preconditioners.coarsening.interpolation import (
    drop_columns,
    drop_rows,
    extract_injection,
    find_nonempty_columns,
    restrict_to_free_dofs,
)
from dd_ocp._preconditioners.coarsening.smoothed_aggregation import build_smoothed_aggregation
from dd_ocp._preconditioners.coarsening.transfer import GridTransfer, project_system
from dd_ocp._preconditioners.spatial_system import get_spatial_system
from dd_ocp._system.near_null_space import get_near_null_space
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem


def project_on_shared_space(operator: Operator, dofs: Dofs, P: Matrix) -> GridTransfer:
    """Return the 2x2 coarse system with one space for state and adjoint. Collective.

    The control is prolonged from the adjoint: ``(y, u, p) = (P y_0, E P p_0, P p_0)``, with the
    ``E`` of the elimination. So the coarse system is again a 2x2 control problem. With a
    coefficient control it is 3x3, and each control has a separate coarse space.

    Args:
        operator: The fine system, 2x2 or 3x3.
        dofs: The coarse dofs; in time, those of one step.
        P: The prolongation from ``dofs`` to the state's dofs.
    """
    system = operator.system
    dofs, P = agglomerate_space(get_state_dofs(get_spatial_system(system))[0], dofs, P)
    if system.kind == "2x2":
        return project_system(system, [(dofs, P)] * len(system.fields))
    if system.has_coefficient:
        control_spaces = {
            u: create_control_coarse_space(system, u) for u in system.distributed_controls
        }
        return project_system(
            system, [control_spaces.get(i, (dofs, P)) for i in range(len(system.fields))]
        )
    elimination = operator.elimination
    reduced = project_system(elimination.system, [(dofs, P)] * len(elimination.retained_fields))
    P = reduced.blocks[0, 0].matrix  # in time, for all steps
    blocks = {(i, a): Block(P) for a, i in enumerate(elimination.retained_fields)}
    for u, (p, E) in elimination.control_maps.items():
        blocks[u, elimination.retained_fields.index(p)] = Block(
            E.matrix.matrix.multiply_matrix(P), E.matrix.factor
        )
    return GridTransfer(system, reduced.coarse, blocks)


def get_state_dofs(system: BlockSystem) -> tuple[Dofs, Array]:
    """Return the single state field's dofs, and the mask of those fixed in state or adjoint."""
    state, adjoint = (
        system.fields[system.get_field_indices(r)[0]] for r in (Role.STATE, Role.ADJOINT)
    )
    return state.dofs, state.fixed | adjoint.fixed


def project_on_aggregates(operator: Operator, K: Matrix) -> GridTransfer:
    """Return the coarse system from smoothed aggregation of the operator ``K``. Collective."""
    system = get_spatial_system(operator.system)
    aggregation = _CachedAggregation(*get_state_dofs(system), get_near_null_space(system))
    return project_on_shared_space(operator, *K.get_cached(aggregation))


@dataclass(frozen=True, eq=False)
class _CachedAggregation(CachedComputation[tuple[Dofs, Matrix]]):
    """An operator's smoothed aggregates, and the prolongation from them."""

    dofs: Dofs
    fixed: Array
    modes: Modes | None

    def compute(self, matrix: Matrix) -> tuple[Dofs, Matrix]:
        with log_event("coarsen"):
            return build_smoothed_aggregation(matrix, self.dofs, self.fixed, self.modes)


@dataclass(frozen=True, eq=False)
class _MeshInterpolation(CachedComputation[tuple[SpaceDofs, Matrix]]):
    """The degree-1 dofs of a coarse mesh, and their interpolation at an operator's dofs."""

    dofs: SpaceDofs
    coarse_mesh: mesh.Mesh

    def compute(self, matrix: Matrix) -> tuple[SpaceDofs, Matrix]:
        block_size = self.dofs.block_size
        element = ("Lagrange", 1, (block_size,)) if block_size > 1 else ("Lagrange", 1)
        coarse = SpaceDofs(matrix.comm, fem.functionspace(self.coarse_mesh, element))
        return coarse, build_evaluation_matrix(coarse, self.dofs.points[::block_size])[0]


def project_on_mesh(operator: Operator, K: Matrix, coarse_mesh: mesh.Mesh) -> GridTransfer:
    """Return the coarse system on the degree-1 elements of ``coarse_mesh``.

    A control in the state's space gets a separate coarse space if the meshes are nested.

    Args:
        operator: The fine system.
        K: The state operator, which caches the interpolation.
        coarse_mesh: A mesh on the same ranks.
    """
    system = operator.system
    dofs, fixed = get_state_dofs(get_spatial_system(system))
    if MPI.Comm.Compare(coarse_mesh.comm, system.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(
            "the coarse mesh must be distributed over the same ranks as the fine one: create it "
            "on the fine mesh's communicator "
            f"(communicator sizes: coarse {coarse_mesh.comm.size}, fine {system.comm.size})"
        )
    assert isinstance(dofs, SpaceDofs)

    coarse, interpolation = K.get_cached(_MeshInterpolation(dofs, coarse_mesh))
    if not is_true_on_any_rank(system.comm, len(interpolation.data)):
        raise InputError(
            "the coarse mesh does not overlap the fine one: set coarse to a mesh of the same domain"
        )
    P = restrict_to_free_dofs(interpolation, dofs, fixed)
    injection = extract_injection(interpolation)
    if (
        system.kind == "2x2"
        or system.node_size == 1
        or system.is_transient
        or not is_true_on_all_ranks(system.comm, find_nonempty_columns(injection).all())
    ):
        return project_on_shared_space(operator, coarse, P)
    spaces = []
    for field in system.fields:
        if field.role is Role.CONTROL:
            free_rows = drop_rows(interpolation, field.fixed)
            spaces.append(
                (coarse, drop_columns(free_rows, ~find_nonempty_columns(injection, ~field.fixed)))
            )
        else:
            spaces.append((coarse, P))
    return project_system(system, spaces)
