"""The keys under ``[solver]``: their mapping to arguments, and those that have no effect."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from dd_ocp._app.problem_file import schema
from dd_ocp._base.errors import InputError, add_error_context, check_count
from dd_ocp._base.petsc import normalize_options
from dd_ocp._linear.settings import PRECONDITIONER_TYPES, Settings
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.schwarz.config import Schwarz

_GENERAL_KEYS = {field.name for field in fields(Settings)}


class SolverArguments(NamedTuple):
    """The arguments of ``dd_ocp.Solver``, and the named preconditioner's class and arguments."""

    general: dict[str, Any]
    config_type: type[PreconditionerConfig] | None
    config_arguments: dict[str, Any]


def split_arguments(solver: schema.SolverTable) -> SolverArguments:
    """Return the keys that are set, by the object that takes them."""
    values = solver.model_dump(exclude_unset=True)
    return SolverArguments(
        {key: values[key] for key in _GENERAL_KEYS & values.keys()},
        PRECONDITIONER_TYPES.get(solver.preconditioner),
        {key: values[key] for key in _get_config_keys(solver.preconditioner) & values.keys()},
    )


def check_solver(spec: schema.ProblemFile) -> None:
    """Raise InputError for keys without effect, and for values that are invalid on any mesh."""
    for key, reason in find_ineffective_keys(spec).items():
        raise InputError(describe_ineffective_key(key, reason))
    with add_error_context("solver"):
        solver_arguments, config_type, arguments = split_arguments(spec.solver)
        Settings(**solver_arguments)
        if config_type is Schwarz and isinstance(arguments.get("coarse"), list):
            for count in arguments["coarse"]:
                check_count("each count of coarse cells", count, 1)
            arguments["coarse"] = True
        if config_type:
            config_type(**arguments)


def describe_ineffective_key(key: str, reason: str) -> str:
    """Return the error message for an item of :func:`find_ineffective_keys`."""
    return f"solver.{key} has no effect, since {reason}. Remove it, or change that setting"


def find_ineffective_keys(spec: schema.ProblemFile) -> dict[str, str]:
    """Return the reason for each key under ``[solver]`` that is set but cannot affect the solve."""
    reasons: dict[str, str] = {}
    for keys, reason in _list_disabled_keys(spec):
        for key in sorted(keys & spec.solver.model_fields_set):
            reasons.setdefault(key, reason)
    if any(control.element == "broken" for _, control in spec.controls.values()):
        reasons.pop("subdomains", None)  # they define that control's space
    return reasons


def remove_solver_keys(spec: schema.ProblemFile, keys: Mapping[str, str]) -> schema.ProblemFile:
    """Return a copy of ``spec`` in which ``keys`` under ``[solver]`` are unset."""
    values = spec.solver.model_dump(exclude_unset=True, exclude=set(keys))
    return spec.model_copy(update={"solver": schema.SolverTable.model_validate(values)})


def _get_config_keys(name: str) -> set[str]:
    if name not in PRECONDITIONER_TYPES:
        return set()
    return {field.name for field in fields(PRECONDITIONER_TYPES[name])}  # type: ignore[arg-type]


def _list_disabled_keys(spec: schema.ProblemFile) -> Iterator[tuple[set[str], str]]:
    """Yield sets of keys that other settings disable, each with the reason."""
    solver, name = spec.solver, spec.solver.preconditioner
    with add_error_context("solver"):
        options = normalize_options(solver.petsc_options)
    config_keys = schema.SolverTable.model_fields.keys() - _GENERAL_KEYS
    if options.get("ksp_type", solver.krylov) != solver.krylov:
        yield {"krylov"}, f"petsc_options.ksp_type = {options['ksp_type']} replaces the method"
    if options.get("pc_type", "python") != "python" or "pc_python_type" in options:
        reason = f"petsc_options.pc_type = {options.get('pc_type', 'python')} replaces the method"
        yield (config_keys if name == "auto" else config_keys | {"preconditioner"}), reason
    for key in sorted(config_keys - _get_config_keys(name)):
        methods = " or ".join(
            method for method in PRECONDITIONER_TYPES if key in _get_config_keys(method)
        )
        yield {key}, f"solver.preconditioner is {name}, and the key is for {methods}"
    if name == "multigrid":
        yield from _list_disabled_multigrid_keys(solver, is_transient=spec.time is not None)
    elif "coarse" in _get_config_keys(name):
        yield from _list_disabled_coarse_keys(solver)


def _list_disabled_coarse_keys(solver: schema.SolverTable) -> Iterator[tuple[set[str], str]]:
    # A value that describes what runs, such as adaptive = false with one level, is accepted.
    spectral_keys = {"threshold", "adaptive"} if solver.adaptive else {"threshold"}
    keys = spectral_keys if solver.correction == "additive" else spectral_keys | {"correction"}
    if solver.coarse is False:
        yield (keys if solver.levels == 1 else keys | {"levels"}), "solver.coarse is false"
    elif solver.preconditioner == "schwarz" and solver.levels == 1:
        yield keys | {"coarse"}, "solver.levels is 1"
    if isinstance(solver.coarse, list):
        yield spectral_keys, "solver.coarse takes the coarse space from a mesh"
    if solver.adaptive is False:
        yield {"threshold"}, "solver.adaptive is false"
    if solver.preconditioner != "schwarz" and solver.local_solver not in (None, "lu"):
        yield spectral_keys, f"solver.local_solver is {solver.local_solver}"


def _list_disabled_multigrid_keys(
    solver: schema.SolverTable, is_transient: bool
) -> Iterator[tuple[set[str], str]]:
    has_patches = solver.smoother not in (None, "gauss-seidel")
    cycle_keys = set()  # those that ask for more than a V(1,1) cycle
    if solver.cycle == "W":
        cycle_keys.add("cycle")
    if solver.steps not in (None, 1):
        cycle_keys.add("steps")
    if solver.levels == 1:
        keys = {"cycle", "smoother", "steps", "geometric", "compiled", "modified", "sigma", "tau"}
        yield keys, "solver.levels is 1"
    if not has_patches:
        yield {"modified", "sigma", "tau"}, "solver.smoother is gauss-seidel"
    if is_transient:
        keys = cycle_keys if solver.compiled else cycle_keys | {"compiled"}
        yield keys, "multigrid in a problem with [time] is one compiled V(1,1) cycle"
    if solver.compiled and (has_patches or cycle_keys):
        yield {"compiled"}, "only the V(1,1) cycle with gauss-seidel is compiled"
