"""The choice of a level's next coarser space. Fixed dofs get empty rows in the prolongation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dolfinx import mesh

from dd_ocp._assembly.fields import Dofs, Modes, SpaceDofs
from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._linalg.bsr import expand_to_components
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.coarsening.boomeramg import coarsen_with_boomeramg
from dd_ocp._preconditioners.coarsening.coarse_dofs import (
    CoarseLevelSpace,
    GreedyAggregateDofs,
    NodalDofs,
)
from dd_ocp._preconditioners.coarsening.control_region import is_conforming
from dd_ocp._preconditioners.coarsening.grid_halving import halve_grid
from dd_ocp._preconditioners.coarsening.grids import GridDofs, detect_grid
from dd_ocp._preconditioners.coarsening.interpolation import (
    CoarseMeshDofs,
    coarsen_to_degree_one,
    drop_columns,
    drop_rows,
    extract_injection,
    restrict_to_free_dofs,
)
from dd_ocp._preconditioners.coarsening.rigid_aggregation import (
    aggregate_rigid_bodies,
    coarsen_truss,
    find_truss,
)
from dd_ocp._preconditioners.coarsening.smoothed_aggregation import build_smoothed_aggregation
from dd_ocp._system.measurements.contrast import has_contrast
from dd_ocp._system.near_null_space import decouple_component_groups

# Interpolation weights to this power vanish at all but each coarse function's nearest fine node.
_NEAREST_NODE_EXPONENT = 64
# Rigid aggregates that keep more than this fraction of the dofs show a linkage of many hinged
# bodies, whose coarser levels would only fill in. It is factorised up to the given size, which
# takes seconds. A larger one gets plain aggregates, which bounds the memory but converges slowly.
_MAX_RIGID_FRACTION, _MAX_FACTORISED_DOFS = 0.6, 20_000


@dataclass(frozen=True, eq=False)
class CoarserSpaces(CachedComputation[list[CoarseLevelSpace]]):
    """The next coarser space of an elliptic operator; with BoomerAMG, all coarser spaces.

    In order of preference: ``coarse_mesh``, degree 1, every second grid line, smoothed aggregation.
    Aggregation needs a few more iterations than BoomerAMG's interpolation and half the time
    including the set-up, but does not adapt to coefficient jumps.

    Attributes:
        dofs: The dofs of the operator.
        fixed: The mask of the fixed dofs.
        modes: The near-null space of a system of PDEs, which is coarsened by nodes and never by
            BoomerAMG. The geometric spaces contain all linear functions, and so the rigid-body
            modes. Grids are not halved if the modes are the user's.
        coarse_mesh: A mesh of the same domain, which need not be nested in the fine one.
        geometric: Whether to halve grids. If not, a scalar operator is coarsened by BoomerAMG.
        dim: The dimension of the mesh.
        region: The mask of the control's region, if it is local. Aggregates conform to it.
        must_conform: Whether a grid is halved only if that conforms to ``region`` too.
    """

    dofs: Dofs
    fixed: Array
    modes: Modes | None
    coarse_mesh: mesh.Mesh | None
    geometric: bool
    dim: int
    region: Array | None = None
    must_conform: bool = False

    def compute(self, matrix: Matrix) -> list[CoarseLevelSpace]:
        if space := self._coarsen_function_space():
            return [space]
        if (space := self._coarsen_grid(matrix)) and self._is_acceptable(space[1]):
            return [space]
        if self._should_use_boomeramg(matrix):
            return coarsen_with_boomeramg(matrix, self.dofs, self.fixed, self.dim)
        return self._aggregate(matrix)

    def _is_acceptable(self, P: Matrix) -> bool:
        return self.region is None or not self.must_conform or is_conforming(P, self.region)

    def _aggregate(self, K: Matrix) -> list[CoarseLevelSpace]:
        """Return the space of smoothed aggregation, or none if the level is to be factorised."""
        dofs, fixed, modes, region = self.dofs, self.fixed, self.modes, self.region
        build_space = partial(build_smoothed_aggregation, K, dofs, fixed, modes, True, region)
        if not (modes and (truss := find_truss(K, dofs, fixed, modes))):
            return [build_space()]
        labels, nodes = aggregate_rigid_bodies(truss, dofs, region)
        dof_count = dofs.ownership_ranges[-1]
        if nodes.ownership_ranges[-1] * truss.block_size > _MAX_RIGID_FRACTION * dof_count:
            return [build_space()] if dof_count > _MAX_FACTORISED_DOFS else []
        coarse, P = build_space((labels, nodes))
        assert isinstance(coarse, NodalDofs)
        coarse.truss = coarsen_truss(truss, labels, nodes)
        return [(coarse, P)]

    def _coarsen_function_space(self) -> CoarseLevelSpace | None:
        """Return the space on ``coarse_mesh``, or else that of degree 1 if it is smaller."""
        dofs = self.dofs
        if not isinstance(dofs, SpaceDofs):
            return None
        element = dofs.space.ufl_element()
        coarse: SpaceDofs
        if self.coarse_mesh is not None:
            if dofs.padding is not None and is_true_on_any_rank(dofs.comm, dofs.padding.any()):
                raise UnsuitableError(
                    "meshes needs coupled fields of one degree: remove the argument meshes"
                )
            coarse = CoarseMeshDofs(dofs, self.coarse_mesh)
            interpolation = coarse.interpolation
        elif element.degree > 1 or element.discontinuous:
            coarse, interpolation = coarsen_to_degree_one(dofs)
        else:
            return None
        if self.modes:
            weights = Matrix(interpolation.pattern, interpolation.data**_NEAREST_NODE_EXPONENT)
            coarse.modes = _average_modes(self.modes, weights)
        return coarse, restrict_to_free_dofs(interpolation, dofs, self.fixed)

    def _coarsen_grid(self, K: Matrix) -> CoarseLevelSpace | None:
        """Return the space on every second grid line, if the dofs form a grid that has one."""
        fixed, modes, grid = self.fixed, self.modes, self._find_grid(K)
        # A node of a system may be fixed in only some components, so it stays a coarse node.
        if not (halving := grid and halve_grid(grid, None if modes else fixed)):
            return None
        if not modes:
            P = halving.build_mean_interpolation(K.pattern, fixed)
            return (halving.coarse, P) if P else None
        P = expand_to_components(halving.build_multilinear_interpolation(), self.dofs.block_size)
        injection = extract_injection(P)
        is_coarse_fixed = injection.mult_transpose(fixed.astype(float)) > 0
        coarse = NodalDofs(halving.coarse, _average_modes(modes, injection))
        return coarse, drop_columns(drop_rows(P, fixed), is_coarse_fixed)

    def _find_grid(self, K: Matrix) -> GridDofs | None:
        dofs, modes = self.dofs, self.modes
        if not isinstance(dofs, SpaceDofs):
            nodes = dofs.nodes if isinstance(dofs, NodalDofs) else dofs
            return nodes if isinstance(nodes, GridDofs) else None
        if not self.geometric or (modes and modes.is_user_defined):
            return None
        if not modes:
            return detect_grid(K, dofs, self.fixed)
        decoupled = decouple_component_groups(K, dofs, modes)
        return detect_grid(decoupled, dofs, self.fixed, modes.component_groups)

    def _should_use_boomeramg(self, K: Matrix) -> bool:
        # The stiffness of aggregates varies with their size, which is not a coefficient jump.
        if self.modes or isinstance(self.dofs, GreedyAggregateDofs):
            return False
        return not self.geometric or has_contrast(K, self.fixed)


def _average_modes(modes: Modes, weights: Matrix) -> Modes:
    """Return the mean of ``modes`` under each column of ``weights``. Collective."""
    sums = weights.mult_transpose(np.ones(len(modes.vectors)))
    vectors = weights.mult_transpose(modes.vectors)
    return replace(modes, vectors=vectors / np.where(sums, sums, 1)[:, None])
