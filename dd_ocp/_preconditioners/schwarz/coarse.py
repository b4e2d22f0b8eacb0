"""Selection of the Schwarz coarse space, and validation of user-defined coarse spaces."""

from dataclasses import replace

import numpy as np
from dolfinx import mesh
from petsc4py import PETSc

from dd_ocp._assembly.fields import Dofs
from dd_ocp._base.errors import InputError, format_value
from dd_ocp._base.parallel import Array, compute_global_max, is_true_on_all_ranks
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.coarsening.coarse_problems import (
    get_state_dofs,
    project_on_aggregates,
    project_on_mesh,
    project_on_shared_space,
)
from dd_ocp._preconditioners.coarsening.transfer import GridTransfer
from dd_ocp._preconditioners.requirements import require_elliptic
from dd_ocp._preconditioners.schwarz.options import CoarseSpaceCallback, SchwarzOptions
from dd_ocp._preconditioners.schwarz.parts import CustomSubdomains
from dd_ocp._preconditioners.schwarz.spectral import DEFAULT_GENEO_THRESHOLD, SpectralSpace
from dd_ocp._preconditioners.schwarz.subdomains import SubdomainIncidence, SubdomainIncidenceKey
from dd_ocp._preconditioners.spatial_system import get_spatial_system
from dd_ocp._system.near_null_space import get_near_null_space
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem

_COARSE_LEVEL_THRESHOLD = 6.1  # GenEO threshold: the default would keep nearly half of the unknowns
# In time, the unknowns at one step of the largest coarse problem that is factorised by default.
# Each step may need a dense pivot, which should be small beside the finest level's vectors.
_MAX_DIRECT_STEP_SIZE = 150
# Up to this many dofs on a core's boundary, a subdomain's eigenproblem costs at most a few times
# its solves. This corresponds to H/h = 100 in 2D, and 8 in 3D.
_MAX_CORE_BOUNDARY_DOFS = 400


def uses_spectral_space(options: SchwarzOptions, system: BlockSystem) -> bool:
    """Return whether the coarse space is spectral, by request or by contrast. Collective."""
    system = get_spatial_system(system)
    properties = require_elliptic(system, "schwarz")
    if options.coarse is not True or options.levels == 1:
        return False
    if options.adaptive is not None:
        return options.adaptive
    if options.threshold is not None:
        return True
    # The eigenproblems use a graph Laplacian, whose null space contains no rotations.
    return not get_near_null_space(system) and properties.has_contrast


def resolve_defaults(options: SchwarzOptions, system: BlockSystem) -> SchwarzOptions:
    """Return ``options`` with ``restricted`` and ``correction`` set for ``system``. Collective."""
    # Truncating a correction inside a stiff inclusion gives it a large energy. On random grains,
    # the restricted form then takes over 100 iterations, and the basic form under 20.
    is_spectral, restricted = uses_spectral_space(options, system), options.restricted
    if restricted is None:
        restricted = not is_spectral and options.local_problem != "spd"
    return replace(options, restricted=restricted, correction=options.effective_correction)


def needs_next_level_in_time(coarse: BlockSystem, fine: BlockSystem) -> bool:
    """Return whether a transient ``coarse`` problem gets a further level by default."""
    is_large = coarse.size > _MAX_DIRECT_STEP_SIZE * coarse.fields[0].dofs.stage_count
    return is_large and 2 * coarse.size < fine.size


def derive_next_level_options(options: SchwarzOptions, space_name: str) -> SchwarzOptions:
    """Return the options of the Schwarz level that solves the problem on a coarse space."""
    is_spectral = space_name.startswith("spectral")
    return replace(
        options,
        subdomains=None,
        overlap=1,
        coarse=True,
        levels=options.levels and options.levels - 1,
        overlap_shape="layers",
        local_solver="lu",
        adaptive=is_spectral,
        threshold=_COARSE_LEVEL_THRESHOLD if is_spectral else None,
    )


def build_coarse_level(
    options: SchwarzOptions, fine: Operator, K: Block, subdomains: SubdomainIncidence
) -> tuple[GridTransfer, str]:
    """Return the coarse system with its prolongation, and the name of its space. Collective.

    Args:
        options: The Schwarz options.
        fine: The fine system.
        K: The spatial state operator, whose matrix caches the coarse space.
        subdomains: The subdomains of the fine level.
    """
    dofs, fixed = get_state_dofs(get_spatial_system(fine.system))
    if isinstance(options.coarse, mesh.Mesh):
        return project_on_mesh(fine, K.matrix, options.coarse), "mesh"
    if callable(options.coarse):
        return project_on_shared_space(
            fine, *_build_user_space(options.coarse, K.matrix, dofs, fixed)
        ), "own"
    if not uses_spectral_space(options, fine.system):
        return project_on_aggregates(fine, K.matrix), "aggregation"
    has_custom_subdomains = isinstance(options.subdomains, CustomSubdomains)
    space_name = "spectral on clusters" if has_custom_subdomains else "spectral"
    if (
        options.cell_partition is not None
        and not options.adaptive
        and _has_large_subdomain(subdomains, dofs)
    ):
        subdomains = K.matrix.get_cached(_DefaultIncidenceKey(dofs, None, 1, False))
        space_name = "spectral on clusters"
    space = SpectralSpace(dofs, fixed, subdomains, options.threshold or DEFAULT_GENEO_THRESHOLD)
    return project_on_shared_space(fine, *K.matrix.get_cached(space)), space_name


class _DefaultIncidenceKey(SubdomainIncidenceKey):
    """A separate cache key for the default subdomains, so that the user's stay cached too."""


def _has_large_subdomain(subdomains: SubdomainIncidence, dofs: Dofs) -> bool:
    """Return whether the largest subdomain, treated as a cube, has too many boundary dofs."""
    assert dofs.space is not None
    members, dim = subdomains.incidence, dofs.space.mesh.topology.dim
    max_size = compute_global_max(dofs.comm, members.mult_transpose(np.ones(dofs.size)))
    return 2 * dim * max_size ** (1 - 1 / dim) > _MAX_CORE_BOUNDARY_DOFS


def _build_user_space(
    callback: CoarseSpaceCallback, K: Matrix, dofs: Dofs, fixed: Array
) -> tuple[Dofs, Matrix]:
    """Call ``callback``, validate its prolongation, and zero the rows of the ``fixed`` dofs.

    Args:
        callback: Called with the function space and ``K`` as a PETSc matrix.
        K: The state operator.

    Raises:
        InputError: If the result is not an assembled matrix with one row for each owned dof, or is
            zero or not finite at the free dofs.
    """
    comm = dofs.comm
    with PetscExitStack() as scratch:
        user_matrix = callback(dofs.space, scratch.register(K.to_petsc()))
        is_assembled = isinstance(user_matrix, PETSc.Mat) and user_matrix and user_matrix.assembled
        if not is_true_on_all_ranks(comm, is_assembled and user_matrix.comm.size == comm.size):
            raise InputError(
                "coarse must return an assembled PETSc matrix on the mesh's ranks, not "
                + format_value(type(user_matrix).__name__)
            )
        if not is_true_on_all_ranks(comm, user_matrix.getLocalSize()[0] == dofs.size):
            raise InputError(
                "coarse must return a row for each dof that a rank owns in the space: the matrix "
                f"has {user_matrix.getSize()[0]} rows, and the space {dofs.ownership_ranges[-1]} "
                "dofs. Use the space's parallel layout for the rows"
            )
        P = Matrix.from_petsc(comm, scratch.register(user_matrix.convert("aij", PETSc.Mat())))
    P = P.select_entries((P.data != 0) & ~fixed[P.pattern.get_entry_rows()])
    norm = P.entrywise_l1_norm
    if not 0 < norm < np.inf:
        raise InputError(
            "coarse returned a matrix that is zero at the free dofs, or not finite "
            f"(entrywise 1-norm: {norm:g})"
        )
    # A coarser level needs a point for each basis function: use its centre of mass.
    absolute_P = Matrix(P.pattern, np.abs(P.data))
    mass = np.maximum(absolute_P.mult_transpose(np.ones(dofs.size)), 1e-300)
    points = np.column_stack([absolute_P.mult_transpose(x) / mass for x in dofs.points.T])
    return Dofs(comm, points, np.zeros(len(points), np.int8)), P
