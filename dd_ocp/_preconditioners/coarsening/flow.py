"""Coarse levels for incompressible flow, which need no coarser mesh.

Every scalar component is coarsened along a sequence of spaces ``V_1, V_2, ...``, where ``V_1`` has
the hat functions of the vertices, and the others come from BoomerAMG's interpolation for their
Laplacian. On level ``l``, the pressure is in ``V_(l+1)`` and any other component is in ``V_l``. So
the pressure stays one level coarser than the velocity, as in Taylor-Hood elements, and the Galerkin
systems are stable without a stabilising term.

Hat functions are truncated at fixed dofs, not dropped. Without those at a Dirichlet boundary, too
few velocities would determine the pressure there, which doubles the iterations in 3D.

A flow in time is coarsened in space only.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dd_ocp._assembly.fields import Dofs
from dd_ocp._base.parallel import Array, compute_global_max, find_owner_ranks
from dd_ocp._base.report import log_event
from dd_ocp._base.roles import Role
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.coarsening.agglomeration import agglomerate_space
from dd_ocp._preconditioners.coarsening.boomeramg import coarsen_with_boomeramg
from dd_ocp._preconditioners.coarsening.coarse_dofs import CoarseLevelSpace
from dd_ocp._preconditioners.coarsening.flow_in_time import (
    add_artificial_diffusion,
    estimate_control_strength,
)
from dd_ocp._preconditioners.coarsening.interpolation import drop_rows, find_nonempty_columns
from dd_ocp._preconditioners.coarsening.transfer import GridTransfer, project_system
from dd_ocp._preconditioners.coarsening.vertices import (
    VertexInterpolation,
    get_stage_dofs,
    get_vertex_graph,
)
from dd_ocp._system.system import BlockSystem

# Coarsening stops at this many unknowns. A further level would resolve advection too poorly: at
# Re = 100 it takes half as many iterations again.
MAX_COARSEST_SIZE = 5000
# The same in time, for one step. Where the control is strong, a level below the second range would
# not resolve its interface: a local control at alpha = 1e-8 would take twice the iterations.
_COARSEST_STEP_SIZE, _STRONG_CONTROL_STEP_SIZES = 150, range(280, 900)
_MAX_CONTROL_STRENGTH = 4.0
# The factor on the Laplacian's diagonal for a truncated hat function. From 1.3 to 4, it does not
# change the iterations.
_TRUNCATION_FACTOR = 2.0
_RELATIVE_SHIFT = 1e-11  # times a coarse row's norm: above rounding, below any significant entry


def build_flow_hierarchy(system: BlockSystem, levels: int | None = None) -> list[GridTransfer]:
    """Build the Galerkin coarse levels of a flow's 2x2 system, finest first. Collective.

    Args:
        system: The finest level, with the property ``is_incompressible``.
        levels: The maximum number of levels. By default, coarsen until the system is small.
    """
    vertices, fine, steps = get_vertex_graph(system), system, system.fields[0].dofs.stage_count
    states, adjoints = (system.get_field_indices(role) for role in (Role.STATE, Role.ADJOINT))
    interpolations = [vertices.get_interpolation(system, i) for i in range(len(system.fields))]
    spaces = {}
    for y, p in zip(states, adjoints, strict=True):
        fixed = (system.fields[y].fixed | system.fields[p].fixed).reshape(-1, steps).all(axis=1)
        key = _FieldSpaces(
            interpolations[y].components,
            interpolations[y].pressure_components,
            fixed,
            vertices.laplacian,
        )
        with log_event("coarsen"):
            spaces[y] = spaces[p] = interpolations[y].hat_values.get_cached(key)
    transfers: list[GridTransfer] = []
    level = system  # the last level; the Galerkin products go on without its artificial diffusion
    stage_dofs: list[Dofs] = [get_stage_dofs(field.dofs) for field in system.fields]
    for level_spaces in zip(*(spaces[i] for i in range(len(spaces))), strict=False):
        if len(transfers) + 1 == levels or (not levels and _is_coarse_enough(level)):
            break
        pairs = zip(stage_dofs, level_spaces, strict=True)
        agglomerated = [agglomerate_space(dofs, *space) for dofs, space in pairs]
        stage_dofs = [dofs for dofs, _ in agglomerated]
        transfer = project_system(system, agglomerated)
        system = transfer.coarse
        level = add_artificial_diffusion(system) if system.is_transient else system
        transfers.append(replace(transfer, coarse=level))
    if transfers:
        coarsest = regularize_coarse_system(level, fine, interpolations)
        transfers[-1] = replace(transfers[-1], coarse=coarsest)
    return transfers


def _is_coarse_enough(system: BlockSystem) -> bool:
    """Return whether ``system`` should be the coarsest level. Collective."""
    if not system.is_transient:
        return system.size <= MAX_COARSEST_SIZE
    step_size = system.size // system.fields[0].dofs.stage_count
    return step_size <= _COARSEST_STEP_SIZE or (
        step_size in _STRONG_CONTROL_STEP_SIZES
        and estimate_control_strength(system) > _MAX_CONTROL_STRENGTH
    )


def regularize_coarse_system(
    coarse: BlockSystem, fine: BlockSystem, interpolations: Sequence[VertexInterpolation]
) -> BlockSystem:
    """Return a flow's ``coarse`` system with a tiny diagonal shift and its null space. Collective.

    Basis functions truncated by a Dirichlet boundary, or by the boundary of a control's region, may
    be linearly dependent. The shift selects one of the solutions, which all prolong to the same
    fine function. It has the signs of the system's diagonal blocks.

    Args:
        coarse: A Galerkin system, whose dofs have the components of the fine ones.
        fine: The finest system.
        interpolations: The vertex interpolation of each field of ``fine``.
    """
    shifted = coarse
    for i, field in enumerate(coarse.fields):
        rows = (block.row_norms for (row, _), block in coarse.blocks.items() if row == i)
        shift = _RELATIVE_SHIFT * sum(rows, np.zeros(field.dofs.size))
        shifted = shifted.add_diagonal(i, -shift if field.role.is_dual else shift)
    null_space = [
        (i, 1.0 * np.isin(coarse.fields[i].dofs.components, interpolations[i].pressure_components))
        for i, _ in fine.null_space
    ]
    return replace(shifted, null_space=null_space, history=None)


@dataclass(frozen=True, eq=False)
class _FieldSpaces(CachedComputation[list[CoarseLevelSpace]]):
    """All coarse spaces of one field, computed from the values of the hat functions at its dofs.

    They do not depend on the system's entries, so Newton steps share them.

    Attributes:
        components, pressure_components: As in :class:`VertexInterpolation`.
        fixed: The mask of the dofs that get empty rows.
        laplacian: The Laplacian of the hat functions.
    """

    components: Array
    pressure_components: tuple[int, ...]
    fixed: Array
    laplacian: Matrix

    def compute(self, matrix: Matrix) -> list[CoarseLevelSpace]:
        components, sequences = self.components, []
        component_count = int(compute_global_max(matrix.comm, components)) + 1
        for component in range(component_count):
            is_member = components == component
            hats = _select_rows(drop_rows(matrix, self.fixed), is_member)
            if component in self.pressure_components:
                no_vertices = np.zeros(matrix.pattern.shape[1], bool)
                coarser = self._coarsen_vertices(no_vertices)
                sequences.append([*map(hats.multiply_matrix, coarser[:1]), *coarser[1:]])
            else:
                is_truncated = find_nonempty_columns(matrix, self.fixed & is_member)
                sequences.append([hats, *self._coarsen_vertices(is_truncated)])
        spaces: list[CoarseLevelSpace] = []
        fixed = self.fixed
        for prolongations in zip(*sequences, strict=False):
            dofs, P = _combine_components(prolongations, components)
            P = drop_rows(P, fixed)
            spaces.append((dofs, P))
            components, fixed = dofs.components, ~find_nonempty_columns(P)
        return spaces

    def _coarsen_vertices(self, is_truncated: Array) -> list[Matrix]:
        """Return the prolongations below ``V_1``. Components with equal masks share them."""
        return self.laplacian.get_cached(_VertexProlongations(is_truncated))


@dataclass(frozen=True, eq=False)
class _VertexProlongations(CachedComputation[list[Matrix]]):
    """BoomerAMG's prolongations for a Laplacian, whose diagonal is increased at some vertices."""

    is_truncated: Array

    def compute(self, matrix: Matrix) -> list[Matrix]:
        data, size = matrix.data.copy(), len(self.is_truncated)
        data[matrix.pattern.diagonal_indices[self.is_truncated]] *= _TRUNCATION_FACTOR
        dofs = Dofs(matrix.comm, np.empty((size, 0)), np.zeros(size, np.int8))
        # The options for 3D also serve 2D, where they coarsen 3.7-fold instead of 2.3-fold.
        laplacian, fixed = Matrix(matrix.pattern, data), np.zeros(size, bool)
        spaces = coarsen_with_boomeramg(laplacian, dofs, fixed, dim=3)
        return [P for _, P in spaces]


def _select_rows(matrix: Matrix, mask: Array) -> Matrix:
    """Return the matrix of the rows in ``mask``."""
    selected = drop_rows(matrix, ~mask)
    indptr = selected.pattern.indptr[np.append(mask, True)]
    return Matrix(replace(selected.pattern, indptr=indptr), selected.data)


def _combine_components(prolongations: Sequence[Matrix], components: Array) -> CoarseLevelSpace:
    """Return the direct sum of scalar coarse spaces. Each rank numbers them consecutively.

    Args:
        prolongations: The prolongation of each component.
        components: The component of each fine dof.
    """
    comm = prolongations[0].comm
    sizes = np.array([np.diff(P.pattern.column_ranges) for P in prolongations])
    coarse_components = np.repeat(np.arange(len(sizes), dtype=np.int16), sizes[:, comm.rank])
    coarse = Dofs(comm, np.empty((len(coarse_components), 0)), coarse_components)
    entries = []
    for component, P in enumerate(prolongations):
        pattern, columns = P.pattern, P.pattern.get_column_map()
        shifts = (coarse.ownership_ranges - pattern.column_ranges)[:-1] + sizes[:component].sum(0)
        columns = columns + shifts[find_owner_ranks(pattern.column_ranges, columns)]
        rows = np.flatnonzero(components == component)[pattern.get_entry_rows()]
        entries.append((rows, columns[pattern.indices], P.data))
    coo_arrays = map(np.concatenate, zip(*entries, strict=True))
    return coarse, Matrix.from_entries(comm, len(components), coarse.ownership_ranges, *coo_arrays)
