"""The choice of BDDC's constraints: moments, the near-null space, and adaptive ones."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from dd_ocp._assembly.fields import Modes
from dd_ocp._base.arrays import reduce_rows
from dd_ocp._base.parallel import (
    Array,
    Halo,
    compute_ownership_ranges,
    is_true_on_any_rank,
    propagate_exceptions,
)
from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.substructuring.adaptive import add_adaptive_constraints
from dd_ocp._preconditioners.substructuring.energy import (
    EnergySurrogate,
    find_high_contrast_subdomains,
)
from dd_ocp._preconditioners.substructuring.globs import (
    Globs,
    PrimalConstraints,
    compute_glob_dimensions,
    find_globs,
)
from dd_ocp._preconditioners.substructuring.substructures import (
    Substructures,
    get_state_adjoint_indices,
)
from dd_ocp._system.near_null_space import get_near_null_space
from dd_ocp._system.properties import OperatorProperties
from dd_ocp._system.system import BlockSystem

# The eigenvalues cluster at 1, so this adds few more modes than 10 would. It saves iterations,
# of which a Euclidean residual needs more the higher the contrast is.
_DEFAULT_THRESHOLD = 2.0


def select_constraints(
    system: BlockSystem,
    subdomains: Substructures,
    adaptive: bool | None,
    threshold: float | None,
) -> tuple[Globs, str]:
    """Return the globs with their constraints, and the name of the coarse space. Collective.

    Args:
        system: The global system.
        subdomains: This rank's subdomains.
        adaptive: Whether eigenproblems add constraints. If None, they do around the subdomains
            whose coefficients have high contrast. If none has, diffusion in 3D gets only means.
        threshold: The largest eigenvalue that gives no constraint, or None for the default.
    """
    comm, properties = system.comm, OperatorProperties(system)
    roles = get_state_adjoint_indices(system)
    if adaptive is None:
        is_selected = find_high_contrast_subdomains(subdomains, roles)
    else:
        is_selected = np.full(subdomains.count, adaptive)
    any_selected = is_true_on_any_rank(comm, is_selected.any())
    # Means alone cost three more iterations, for a third of the coarse unknowns.
    has_means_only = (
        adaptive is None
        and properties.dim == 3
        and not any_selected
        and properties.has_symmetric_field_operators
    )
    primal = (
        PrimalConstraints(edge_degree=0, face_degree=0) if has_means_only else PrimalConstraints()
    )
    modes = get_near_null_space(system)
    mode_values = _restrict_modes_to_interface(system, subdomains, modes) if modes else None
    constrained = np.array([field.role is not Role.CONTROL for field in system.fields])
    with propagate_exceptions(comm):
        globs = find_globs(subdomains, constrained, properties.dim, primal, mode_values)
    if has_means_only and not modes:
        globs = _drop_minor_corners(comm, subdomains, globs)
    if not any_selected:
        return globs, "moments"
    energy = EnergySurrogate(subdomains, roles, modes)
    enriched_globs = add_adaptive_constraints(
        comm, subdomains, globs, energy, is_selected, threshold or _DEFAULT_THRESHOLD
    )
    return enriched_globs, "moments" if enriched_globs is globs else "adaptive"


def _drop_minor_corners(comm: MPI.Comm, subdomains: Substructures, globs: Globs) -> Globs:
    """Return ``globs`` without constraints at single points that under four subdomains share.

    On the irregular interfaces of a graph partition in 3D, those are up to a quarter of the coarse
    unknowns, and save no iteration. One is retained if no chain of the other constraints connects
    its subdomains, of which some could then float. Collective.
    """
    is_minor = (compute_glob_dimensions(subdomains, globs, 3) == 0) & (
        subdomains.multiplicity[globs.first_members] < 4
    )
    if not is_true_on_any_rank(comm, is_minor.any()):
        return globs
    is_link, glob_counts = (
        ~is_minor & (globs.constraint_counts > 0),
        np.diff(globs.subdomain_offsets),
    )
    # Propagate the largest subdomain index through each connected set.
    labels = np.arange(*compute_ownership_ranges(comm, subdomains.count)[comm.rank : comm.rank + 2])
    while True:
        maxima = globs.compute_max_over_copies(comm, subdomains, np.repeat(labels, glob_counts))
        linked_labels = reduce_rows(np.maximum, maxima * is_link, globs.subdomain_offsets)
        if not is_true_on_any_rank(comm, (linked_labels > labels).any()):
            break
        labels = np.maximum(labels, linked_labels)
    is_bridge = globs.compute_max_over_copies(
        comm, subdomains, maxima != np.repeat(labels, glob_counts)
    )
    pairs = zip(globs.constraints, (is_minor & (is_bridge == 0)).tolist(), strict=True)
    return replace(
        globs, constraints=[rows[:0] if is_dropped else rows for rows, is_dropped in pairs]
    )


def _restrict_modes_to_interface(
    system: BlockSystem, subdomains: Substructures, modes: Modes
) -> Array:
    """Return ``modes`` at the interface unknowns; a control's values are unused. Collective."""
    roles, interface = get_state_adjoint_indices(system), subdomains.interface
    dofs = np.where(np.isin(subdomains.fields[interface], roles), subdomains.dofs[interface], 0)
    return Halo(system.comm, system.fields[roles[0]].dofs.ownership_ranges, dofs).scatter_forward(
        modes.vectors
    )
