"""The eigenvalues and the condition number of a preconditioned optimality system."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy

from dd_ocp._base.errors import InputError, UnsuitableError
from dd_ocp._base.parallel import Array, run_on_root
from dd_ocp._base.petsc import translate_petsc_errors
from dd_ocp._discrete.model import create_steady_model
from dd_ocp._formulation.problem import ControlProblem
from dd_ocp._linalg.eigenvalues import Map, estimate_condition_arnoldi, estimate_condition_lanczos
from dd_ocp._linalg.sparse import create_random_vector
from dd_ocp._linear.choice import select_candidates
from dd_ocp._linear.scaled_problem import PREFIX, select_system_form
from dd_ocp._linear.settings import PreconditionerChoice, Settings
from dd_ocp._preconditioners.bordered.builder import build_standalone
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.from_options import get_native_pc_config
from dd_ocp._system.block_operator import BlockOperator
from dd_ocp._system.null_space import project_out_null_space
from dd_ocp._system.scaling import compute_field_scales
from dd_ocp._system.system import BlockSystem

DENSE_LIMIT = 5000  # unknowns, whose dense matrix takes 200 MB


def condition_number(
    problem: ControlProblem | BlockOperator,
    preconditioner: PreconditionerChoice = "auto",
    *,
    system: str | None = None,
) -> float:
    """Estimate a lower bound on the preconditioned system's condition number. Collective.

    For a positive definite preconditioner it is ``max |lambda| / min |lambda|``, by the Lanczos
    method. For any other it is the ratio of the extreme singular values on a Krylov space, in the
    Euclidean norm of the scaled system. Null spaces and Dirichlet dofs are excluded.

    Args:
        problem: A problem, which is linearised at its functions' values, or your own matrix.
        preconditioner: As for :func:`dd_ocp.solve`. It must not contain an inner Krylov method.
        system: As for :func:`dd_ocp.solve`.
    """
    with _open_preconditioned_system(problem, preconditioner, system) as (
        scaled,
        A,
        B,
        is_definite,
    ):
        start = A(
            create_random_vector(scaled.comm, sum(field.dofs.size for field in scaled.fields))
        )

        def project_vector(vector: Array) -> None:
            project_out_null_space(scaled, scaled.split_fields(vector))

        estimate = estimate_condition_lanczos if is_definite else estimate_condition_arnoldi
        return estimate(scaled.comm, A, B, start, project_vector)


def spectrum(
    problem: ControlProblem | BlockOperator,
    preconditioner: PreconditionerChoice = "auto",
    *,
    system: str | None = None,
) -> Array:
    """Return the preconditioned system's complex eigenvalues, sorted by magnitude. Collective.

    The zero eigenvalues of its null space are excluded. The
    arguments are those of :func:`condition_number`.

    Raises:
        InputError: If the system has more than 5,000 unknowns, or no free dof.
    """
    with _open_preconditioned_system(problem, preconditioner, system) as (scaled, A, B, _):
        comm = scaled.comm
        if scaled.size > DENSE_LIMIT:
            raise InputError(
                f"a spectrum is computed for up to {DENSE_LIMIT} unknowns, not {scaled.size}"
            )
        free = ~scaled.join_fields([field.fixed for field in scaled.fields])
        if not comm.allreduce(int(free.sum())):
            raise InputError(
                f"the system has no spectrum, since no dof is free: all {scaled.size} are fixed"
            )
        rows = np.arange(len(free)) + scaled.node_ranges[comm.rank] * scaled.node_size
        free_indices = np.concatenate(comm.allgather(rows[free]))
        unit_vectors = ((rows == j).astype(float) for j in free_indices)
        columns = [A(B(unit_vector))[free] for unit_vector in unit_vectors]
    row_blocks = comm.gather(np.transpose(columns))
    values = run_on_root(comm, lambda: scipy.linalg.eigvals(np.vstack(row_blocks)))
    return values[np.argsort(np.abs(values))][len(scaled.null_space) :]


@contextmanager
def _open_preconditioned_system(
    problem: ControlProblem | BlockOperator,
    preconditioner: PreconditionerChoice,
    system_form: str | None,
) -> Iterator[tuple[BlockSystem, Map, Map, bool]]:
    """Yield ``(scaled_system, apply_operator, apply_preconditioner, is_definite)``.

    ``is_definite`` is whether the preconditioner is symmetric positive definite.

    Args:
        problem: The problem to linearise, or the user's matrix.
        preconditioner: The preconditioner, unless a PETSc option overrides it.
        system_form: As for the ``system`` argument of :func:`spectrum`.

    Raises:
        UnsuitableError: If the preconditioner has an inner Krylov method.
    """
    explicit_config = Settings(preconditioner, system=system_form).preconditioner_config
    config = get_native_pc_config(PREFIX) or explicit_config
    if isinstance(problem, BlockOperator):
        unscaled, system_form = problem.snapshot().system, system_form or "3x3"
    else:
        unscaled = create_steady_model(problem.spec()).assemble_hessian()
    operator, _ = select_system_form(
        unscaled.scale_fields(compute_field_scales(unscaled)), system_form, config
    )
    system = operator.system
    with operator, translate_petsc_errors():
        if not config:
            (config, _), *_ = select_candidates(operator)
        pc_operator = operator.register(build_standalone(config, SetupContext(operator, PREFIX)))
        if pc_operator.variable:
            raise UnsuitableError(
                "a preconditioner with an inner Krylov method has no spectrum: configure "
                f"{config.name} without one"
            )
        x, y = operator.register(system.create_vector()), operator.register(system.create_vector())

        def wrap_for_arrays(action: Callable[..., None]) -> Map:
            def apply(values: Array) -> Array:
                x.array_w[:] = values
                action(x, y)
                result = y.array_r.copy()
                result[system.fixed_rows] = 0
                return result

            return apply

        yield (
            system,
            wrap_for_arrays(operator.product.mult),
            wrap_for_arrays(pc_operator.apply),
            pc_operator.definite,
        )
