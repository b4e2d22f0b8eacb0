"""A check, before allocation, that a transient problem fits in memory and in PETSc's indices."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.roles import Role
from dd_ocp._discrete.memory import TooLargeError, get_job_memory
from dd_ocp._formulation.optimality import LagrangianForms

# Lower bounds on the memory, in doubles for each time step and dof of any field: for time stepping,
# and for all steps at once, as measured with multigrid in 2D.
_STEPPING_DOUBLES, _ALL_AT_ONCE_DOUBLES = 1, 6


def estimate_min_bytes(step_count: int, dof_count: float, is_all_at_once: bool) -> float:
    """Return a lower bound on the memory, for ``dof_count`` spatial dofs of all fields together."""
    doubles = _ALL_AT_ONCE_DOUBLES if is_all_at_once else _STEPPING_DOUBLES
    return 8 * step_count * doubles * dof_count


def check_problem_size(
    forms: LagrangianForms, dofs: Sequence[SpaceDofs], is_all_at_once: bool = False
) -> None:
    """Check that the problem fits in the job's memory and in PETSc's index type. Collective.

    Args:
        forms: The forms of the Lagrangian.
        dofs: The spatial dofs of each field.
        is_all_at_once: Whether the optimality system over all steps is to be solved. It is if a
            distributed control has values in each step.

    Raises:
        TooLargeError: If it does not.
    """
    stages, first_control = forms.spec.stages, forms.roles.index(Role.CONTROL)
    step_count = stages.count
    staged = [i for i in range(len(dofs)) if i - first_control not in stages.shared_controls]
    sizes = [int(dofs[i].ownership_ranges[-1]) for i in staged]
    is_all_at_once |= any(
        forms.roles[i] is Role.CONTROL and not dofs[i].is_real_space for i in staged
    )
    required_bytes = estimate_min_bytes(step_count, sum(sizes), is_all_at_once)
    size_text = f"{step_count:,} steps of {sizes[0]:,} dofs"
    if required_bytes > (memory := get_job_memory(forms.mesh.comm)):
        raise TooLargeError(
            f"{size_text} need at least {required_bytes / 1e9:.3g} GB, and this job has "
            f"{memory / 1e9:.3g} GB: use fewer steps or cells, or more machines"
        )
    if step_count * sum(sizes) > np.iinfo(PETSc.IntType).max:
        raise TooLargeError(f"{size_text} overflow 32-bit indices: use a PETSc with 64-bit indices")
