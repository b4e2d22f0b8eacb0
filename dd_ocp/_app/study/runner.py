"""The solves of a parameter study. A failed solve is recorded as a result.

A cell is one combination of the varied values, that is, one entry of the study's table.
"""

import gc
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._app.problem_file.case import ProblemCase
from dd_ocp._app.problem_file.schema import ProblemFile
from dd_ocp._app.study.grid import GridIndex, ParameterGrid
from dd_ocp._app.study.specs import NoEffectError, build_cell_specs
from dd_ocp._base.diagnostics import issue_warning, record_warnings
from dd_ocp._base.errors import (
    ConvergenceError,
    InputError,
    OcpError,
    SingularError,
    UnsuitableError,
)
from dd_ocp._base.parallel import run_on_root
from dd_ocp._base.petsc import OUT_OF_MEMORY
from dd_ocp._base.report import ProgressLogger
from dd_ocp._discrete.memory import TooLargeError
from dd_ocp._geometry.tagged import TaggedMesh
from dd_ocp._optimize.inequality.feasibility import InfeasibleError
from dd_ocp._optimize.tools.diagnostics import suppress_diagnostics

SOLVED, NOT_CONVERGED, TOO_LARGE = "solved", "not converged", "too large"
_UNUSED_OPTIONS_PREFIX = "unused PETSc options"  # of the warning that lists them
_STATUS_BY_ERROR = {
    ConvergenceError: NOT_CONVERGED,
    UnsuitableError: "unsuitable",
    SingularError: "singular",
    TooLargeError: TOO_LARGE,
    InfeasibleError: "infeasible",
    NoEffectError: "no effect",
    InputError: "refused",
    OcpError: "failed",
}


@dataclass(frozen=True)
class StudyEntry:
    """The outcome of one combination of values. The same on all ranks.

    Attributes:
        grid_index: The combination.
        status: ``is_solved``, or the kind of failure.
        cause: The failure's message.
        summary: The solve's summary, if there is one; unconverged unless the cell is solved.
        warnings: The solve's warnings.
    """

    grid_index: GridIndex
    status: str
    cause: str = ""
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    @property
    def is_solved(self) -> bool:
        """Whether the requested method has found the optimum."""
        return self.status == SOLVED


class ParameterStudy:
    """The problems of a parameter grid. All methods are collective.

    A value raises InputError if no combination that contains it is valid, since it is probably a
    typo. Any other invalid combination is recorded as a failed cell.

    Args:
        comm: The communicator, whose ranks solve each cell together.
        path: The problem file, which is read once.
        overrides: The ``KEY=VALUE`` assignments for all cells.
        grid: The varied keys and their values.
    """

    def __init__(
        self, comm: MPI.Comm, path: Path, overrides: Sequence[str], grid: ParameterGrid
    ) -> None:
        self._comm, self._path, self._grid = comm, path, grid
        self._mesh_cache: dict[str, TaggedMesh] = {}
        self._specs = run_on_root(comm, lambda: build_cell_specs(path, overrides, grid))
        self._reject_invalid_values(range(len(grid.axes)), self._check_spec)

    @property
    def specs(self) -> list[ProblemFile]:
        """The valid problems."""
        return [spec for spec in self._specs.values() if isinstance(spec, ProblemFile)]

    def check_region_names(self) -> None:
        """Raise InputError for values, such as unknown regions, that fail only on a mesh."""

        def build_case(grid_index: GridIndex) -> None:
            try:
                with record_warnings(silent=True):
                    self._create_case(grid_index, ProgressLogger(self._comm))
            except TooLargeError:
                return

        axis_indices = [
            k
            for k, axis in enumerate(self._grid.axes)
            if not axis.key.lower().startswith(("mesh", "solver"))
            and not all(isinstance(value, float) for value in axis.values)
        ]
        self._reject_invalid_values(axis_indices, build_case)

    def solve_entries(self, report: ProgressLogger) -> Iterator[StudyEntry]:
        """Solve and yield each cell from scratch. Cells are grouped by mesh, and share it."""
        indices_by_mesh: dict[str, list[GridIndex]] = {}
        for grid_index, spec in self._specs.items():
            indices_by_mesh.setdefault(repr(getattr(spec, "mesh", None)), []).append(grid_index)
        issued_warnings: set[str] = set()
        for number, grid_index in enumerate(
            (p for group in indices_by_mesh.values() for p in group), 1
        ):
            with record_warnings(silent=True) as messages:
                entry = replace(self._solve_entry(grid_index), warnings=messages)
            gc.collect()  # collectively, since spaces and meshes hold communicators
            PETSc.garbage_cleanup(self._comm)
            yield entry
            outcome = (
                f"{entry.summary['iterations']} iterations" if entry.is_solved else entry.status
            )
            report.log_message(
                f"{number}/{len(self._specs)}  "
                f"{self._grid.format_combination(grid_index)}: {outcome}"
            )
            for warning in (w for w in entry.warnings if w not in issued_warnings):
                issue_warning(self._comm, warning)
            issued_warnings.update(entry.warnings)

    def _reject_invalid_values(
        self, axes: Sequence[int], check: Callable[[GridIndex], object]
    ) -> None:
        """Raise InputError unless some combination passes ``check``, and one for each value of
        ``axes``.
        """
        errors: dict[GridIndex, InputError | None] = {}

        def is_valid(grid_index: GridIndex) -> bool:
            if grid_index not in errors:
                try:
                    check(grid_index)
                    errors[grid_index] = None
                except InputError as error:
                    errors[grid_index] = type(error)(str(error))  # drops the traceback and its mesh
            return errors[grid_index] is None

        grid_indices = self._grid.indices
        if not any(map(is_valid, grid_indices)):
            raise InputError(
                f"with {self._grid.format_combination(grid_indices[0])}: {errors[grid_indices[0]]}"
            )
        valid_index = next(filter(is_valid, grid_indices))
        for k in axes:
            axis = self._grid.axes[k]
            for index in range(len(axis.texts)):
                neighbor_index = (
                    *valid_index[:k],
                    index,
                    *valid_index[k + 1 :],
                )  # differs in this value only
                if not (
                    is_valid(neighbor_index)
                    or any(is_valid(p) for p in grid_indices if p[k] == index)
                ):
                    raise InputError(
                        f"--vary {axis.key}={axis.format_value(index)}: {errors[neighbor_index]}"
                    )

    def _get_spec(self, grid_index: GridIndex) -> ProblemFile:
        if isinstance(spec := self._specs[grid_index], InputError):
            raise type(spec)(str(spec))
        return spec

    def _check_spec(self, grid_index: GridIndex) -> None:
        with suppress(NoEffectError):  # its values are valid
            self._get_spec(grid_index)

    def _create_case(self, grid_index: GridIndex, report: ProgressLogger) -> ProblemCase:
        return ProblemCase(
            self._path,
            (),
            self._comm,
            report,
            spec=self._get_spec(grid_index),
            mesh_cache=self._mesh_cache,
        )

    def _check_method(self, grid_index: GridIndex, summary: dict[str, Any]) -> None:
        """Raise InputError if the method that has run is not the cell's, due to PETSC_OPTIONS."""
        solver = self._get_spec(grid_index).solver
        for key in ("preconditioner", "krylov"):
            expected, actual = getattr(solver, key), summary[key]
            if summary["iterations"] and expected not in (None, "auto", actual):
                raise InputError(
                    f"solver.{key} is {expected}, but {actual} has run: remove the PETSc option "
                    "that replaces it"
                )

    def _check_varied_options(self, grid_index: GridIndex, summary: dict[str, Any]) -> None:
        """Raise NoEffectError if no solver has read a PETSc option that differs between cells."""
        for name, value in self._get_spec(grid_index).solver.petsc_options.items():
            is_unused = any(
                name.lstrip("-").lower() in re.split(r"[\s,]+", message.lower())
                for message in summary["warnings"]
                if message.startswith(_UNUSED_OPTIONS_PREFIX)
            )
            if is_unused and any(s.solver.petsc_options.get(name) != value for s in self.specs):
                raise NoEffectError(
                    f"solver.petsc_options.{name} has no effect, since no solver has read it"
                )

    def _solve_entry(self, grid_index: GridIndex) -> StudyEntry:
        try:
            case = self._create_case(grid_index, ProgressLogger(self._comm))
            case.resolve_auto_alpha()
            with case.map_errors_to_keys(), suppress_diagnostics():
                summary = case.create_solver(allow_direct_fallback=False).solve().summary()
            self._check_method(grid_index, summary)
            self._check_varied_options(grid_index, summary)
        except OcpError as error:
            status = next(
                name
                for error_type, name in _STATUS_BY_ERROR.items()
                if isinstance(error, error_type)
            )
            # in a factorisation
            status = TOO_LARGE if "ran out of memory" in str(error) else status
            result = getattr(error, "result", None)
            return StudyEntry(grid_index, status, str(error), result.summary() if result else {})
        except (MemoryError, PETSc.Error) as error:
            # The other ranks may not have this error, and would deadlock.
            if self._comm.size > 1 or getattr(error, "ierr", OUT_OF_MEMORY) != OUT_OF_MEMORY:
                raise
            return StudyEntry(grid_index, TOO_LARGE, "out of memory", {})
        return StudyEntry(grid_index, SOLVED, "", summary)
