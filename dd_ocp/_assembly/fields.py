"""The unknowns of a block system."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from dd_ocp._base.arrays import unroll_dofs
from dd_ocp._base.parallel import Array, compute_ownership_ranges, is_true_on_all_ranks
from dd_ocp._base.roles import Role
from dd_ocp._formulation.scalar_parameters import is_real_space
from dd_ocp._geometry.tagged import get_dof_coordinates


class Dofs:
    """A distributed set of scalar dofs. Fields with the same numbering share one such object.

    The dofs have the axes (node, component, stage), flattened in that order.

    Args:
        points: The coordinates of each owned dof.
        components: The vector component of each owned dof.

    Attributes:
        block_size: The number of consecutive dofs at one node: components times stages.
        parents: For the subdomain copies of a broken space, the original dof of each copy.
        labels: For a broken space, the subdomain of each copy.
        has_stage_axis: Whether they have values in each stage, such as a time step.
        stage_count: The length of that axis; 1 without it.
        padding: For merged fields, the mask of the dofs that correspond to no original dof.
        modes: For a coarse level, the near-null space that it inherits.
        is_agglomerated: For a coarse level, whether its dofs were moved onto fewer ranks.
    """

    space: fem.FunctionSpace | None = None
    block_size = 1
    parents: Array | slice = slice(None)
    labels: Array
    has_stage_axis = False
    stage_count = 1
    padding: Array | None = None
    modes: Modes | None = None
    is_agglomerated = False

    def __init__(self, comm: MPI.Comm, points: Array, components: Array) -> None:
        self.comm, self.size = comm, len(points)
        self.ownership_ranges = compute_ownership_ranges(comm, self.size)
        self.points, self.components = points, components

    def get_cached[T](self, create: Callable[..., T], *arguments: object) -> T:
        """Return ``create(*arguments)``, reusing the last result for identical argument objects.

        A problem's dofs outlive the matrices of its Newton steps, so they cache what all steps
        share, such as compiled forms. Neither ``arguments`` nor the result may refer to these dofs:
        a reference cycle would delay freeing the mesh.
        """
        entry = self._cache.get(create)
        if entry is None or not all(map(operator.is_, entry[0], arguments, strict=True)):
            entry = self._cache[create] = arguments, create(*arguments)
        return entry[1]

    @cached_property
    def _cache(self) -> dict[Callable[..., Any], tuple[tuple[object, ...], Any]]:
        return {}

    def create_subdomain_copies(self, global_dofs: SpaceDofs) -> SpaceDofs:
        """Return ``global_dofs``, broken into the same subdomains as these, if any. Collective."""
        return global_dofs

    @property
    def component_count(self) -> int:
        """The number of components at a node."""
        return self.block_size // self.stage_count

    @property
    def stages(self) -> Array:
        """The stage of each owned dof."""
        return np.arange(self.size, dtype=np.int32) % self.stage_count

    @property
    def block_indices(self) -> Array:
        """One index for the component and the stage of each owned dof."""
        if not self.has_stage_axis:
            return self.components
        return self.components.astype(np.int32) * self.stage_count + self.stages

    @property
    def is_real_space(self) -> bool:
        """Whether the dofs are scalar parameters, which one rank owns and have no coordinates."""
        return self.space is not None and is_real_space(self.space)

    @property
    def is_nodal(self) -> bool:
        """Whether the dofs are point values, which excludes mixed and edge elements."""
        space = self.space
        return not space or (not space.ufl_element().is_mixed and space.element.interpolation_ident)


class SpaceDofs(Dofs):
    """The dofs of a function space, with vector components unrolled."""

    space: fem.FunctionSpace

    def __init__(self, comm: MPI.Comm, space: fem.FunctionSpace) -> None:
        self.comm, self.space = comm, space
        self.block_size = space.dofmap.index_map_bs
        self.size = space.dofmap.index_map.size_local * self.block_size
        self.ownership_ranges = compute_ownership_ranges(comm, self.size)

    @cached_property
    def points(self) -> Array:  # type: ignore[override]
        points = get_dof_coordinates(self.space)[: self.size // self.block_size]
        return points if self.block_size == 1 else np.repeat(points, self.block_size, axis=0)

    @cached_property
    def components(self) -> Array:  # type: ignore[override]
        index_type = np.min_scalar_type(-self.block_size)  # signed, and int8 up to 128 components
        return (np.arange(self.size, dtype=np.int32) % self.block_size).astype(index_type)

    @property
    def stage_dofs(self) -> SpaceDofs:
        """The dofs of one stage."""
        return self

    def create_function(
        self, values: Array, space: fem.FunctionSpace | None = None
    ) -> fem.Function:
        """Return a new function with the owned ``values``. Collective.

        Its ``space`` may be any of those that share these dofs.
        """
        function = fem.Function(space or self.space)
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function

    def get_cell_dofs(self) -> Array:
        """Return the local dofs, including ghosts, of each owned cell."""
        topology = self.space.mesh.topology
        nodes = self.space.dofmap.list[: topology.index_map(topology.dim).size_local]
        return unroll_dofs(nodes, self.block_size)

    def get_ghost_dofs(self) -> Array:
        """Return the global indices of the ghost dofs."""
        return unroll_dofs(self.space.dofmap.index_map.ghosts, self.block_size)

    def has_same_numbering(self, other: fem.FunctionSpace) -> bool:
        """Return whether the space ``other`` has the same dofs in the same order. Collective."""
        space = self.space
        if space.mesh is not other.mesh or space.ufl_element() != other.ufl_element():
            return False
        return space is other or is_true_on_all_ranks(
            self.comm,
            np.array_equal(space.dofmap.list, other.dofmap.list)
            and np.array_equal(space.dofmap.index_map.ghosts, other.dofmap.index_map.ghosts),
        )


def create_space_dofs(comm: MPI.Comm, spaces: list[fem.FunctionSpace]) -> list[SpaceDofs]:
    """Return the dofs of each space, shared between spaces with the same numbering."""
    result: list[SpaceDofs] = []
    for space in spaces:
        existing = next((dofs for dofs in result if dofs.has_same_numbering(space)), None)
        result.append(existing or SpaceDofs(comm, space))
    return result


def mark_dirichlet_dofs(dofs: SpaceDofs, bcs: list[fem.DirichletBC]) -> Array:
    """Return the mask of the owned dofs that ``bcs`` fix."""
    fixed = np.zeros(dofs.size, dtype=bool)
    for bc in bcs:
        indices, owned_count = bc.dof_indices()
        fixed[indices[:owned_count]] = True
    return fixed


@dataclass(frozen=True, eq=False)
class Modes:
    """A near-null space: vectors that an elliptic operator nearly annihilates, ignoring fixed dofs.

    A node's components form *groups*, such as a temperature and a displacement. Each mode vanishes
    outside one group.

    Attributes:
        vectors: A row for each owned dof, and a column for each mode.
        component_groups: The group index of each component of a node.
        mode_groups: The group index of each mode.
        is_user_defined: Whether the user supplied the modes, which then need not be linear.
    """

    vectors: Array
    component_groups: tuple[int, ...]
    mode_groups: tuple[int, ...]
    is_user_defined: bool = False


@dataclass(frozen=True, eq=False)
class Field:
    """One block row and column of a system.

    Attributes:
        fixed: The mask of the owned dofs that have identity rows and columns.
        modes: A state's near-null space, or None to detect it from the operator.
        is_coefficient: Whether it is a control that enters the equation other than as a source.
        name: Its name in results and messages. Fields that a preconditioner derives have none.
    """

    role: Role
    dofs: Dofs
    fixed: Array
    modes: Modes | None = None
    is_coefficient: bool = False
    name: str = ""
