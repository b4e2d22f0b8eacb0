"""Sweeps of a problem file over a regularisation weight, with their table and L-curve."""

import csv
import hashlib
import io
import json
import math
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dd_ocp._app.output.output_directory import (
    L_CURVE_PNG,
    SWEEP_CSV,
    SWEEP_JSON,
    get_unfinished_name,
    remove_unfinished,
    replace_result,
)
from dd_ocp._app.output.saving import encode_json, write_json, write_picture
from dd_ocp._app.problem_file.alpha_selection import compute_sweep_range
from dd_ocp._app.problem_file.case import ProblemCase
from dd_ocp._app.problem_file.schema import MIN_NORMAL_FLOAT
from dd_ocp._app.reporting import extend_result
from dd_ocp._base.diagnostics import issue_warning, record_warnings
from dd_ocp._base.errors import ConvergenceError, InputError, add_error_context
from dd_ocp._base.files import replace_files_atomically
from dd_ocp._base.parallel import run_on_root
from dd_ocp._base.report import ProgressLogger, log_event
from dd_ocp._discrete.fingerprint import is_same_fingerprint
from dd_ocp._optimize.checkpoint import Checkpoint, CheckpointWriteError
from dd_ocp._optimize.checkpoint_file import create_corruption_error
from dd_ocp._optimize.result import as_tuple
from dd_ocp._optimize.result_tables import format_text_table
from dd_ocp._optimize.solve import Solver
from dd_ocp._optimize.tools.diagnostics import suppress_diagnostics
from dd_ocp._optimize.tools.discrepancy import (
    find_largest_alpha,
    format_discrepancy_failure,
    has_noise,
)

VERSION = 1
_SIGMA_MISFIT_KEY = "misfit_in_sigmas"
_COST_RTOL = 1e-6  # far above rounding, also where the cost is a difference of large terms
_COLUMN_FORMATS = {
    "alpha": ".3e",
    "objective": ".6e",
    "misfit": ".4e",
    "control_norm": ".4e",
    "iterations": "d",
    "newton_steps": "d",
    "residual": ".1e",
}
_PRINTED_COLUMNS = "alpha", "objective", "iterations"  # printed with the physical quantities
_CONSTANT_MISFIT_RTOL = 0.01  # a misfit with at most this relative range counts as constant
CONSTANT_MISFIT_WARNING = (
    "the misfit hardly changes over these alphas, so the L-curve has no corner. Leave --alphas out "
    "for a range that fits the problem; if you have, the controls can do no more"
)

SweepRow = dict[str, Any]


def parse_alphas(tokens: list[str]) -> list[float]:
    """Parse the values of ``--alphas``, which are separated by spaces or commas."""
    try:
        alphas = [
            float(token) for token in ",".join(tokens).strip("[]").split(",") if token.strip()
        ]
    except ValueError:
        alphas = []
    if not alphas or not all(MIN_NORMAL_FLOAT <= alpha < math.inf for alpha in alphas):
        raise InputError(
            f"--alphas must be positive numbers, such as 1e-2 1e-4, not {' '.join(tokens)}"
        )
    return alphas


@dataclass(frozen=True)
class WeightSweep:
    """Solves a case for a sequence of regularisation weights. All methods are collective.

    Attributes:
        case: The problem, built with the first weight.
        solver: The solver of that problem.
        key: The weight that varies: ``alpha``, ``h1`` or ``tv``.
        report: Prints progress lines.
    """

    case: ProblemCase
    solver: Solver
    key: str
    report: ProgressLogger

    def __post_init__(self) -> None:
        if not any(self.key in builder.penalties for builder in self.case.model.control_builders):
            raise InputError(f"--weight: no control has a gradient for {self.key} to weigh")

    @property
    def _comm(self) -> MPI.Comm:
        return self.case.domain.mesh.comm

    def compute_default_alphas(self) -> list[float]:
        """Return powers of ten around the problem's characteristic scale of the weight."""
        self.report.log_message(f"estimating the problem's own scale of {self.key}")
        return compute_sweep_range(self.case.model, self.solver, self.key)

    def run(self, checkpoint: Checkpoint | None, alphas: list[float], rows: list[SweepRow]) -> None:
        """Solve for each alpha.

        Args:
            checkpoint: The solver's checkpoint. It stores the completed rows and the current
                iterate.
            alphas: All weights, including those whose rows the checkpoint has.
            rows: Output list of a summary per alpha, which remains valid after an error.
        """
        if checkpoint:
            rows += _restore_rows(checkpoint, self.case, alphas)
            checkpoint.metadata["rows"] = rows
        with checkpoint.guard_run() if checkpoint else nullcontext():
            for alpha in alphas[len(rows) :]:
                rows.append(self._solve_row(alpha))
                if checkpoint:
                    checkpoint.write_as_start()

    def find_discrepancy_row(self, rows: list[SweepRow]) -> SweepRow | None:
        """Return the row of the largest alpha whose RMS sensor misfit is at most one sigma.

        Return ``None`` if the sensors have no sigma, or if the search finds no such alpha.
        """
        if not has_noise(self.case.model.problem):
            return None
        rows_by_alpha = {row["alpha"]: row for row in rows if _SIGMA_MISFIT_KEY in row}
        misfit_by_alpha = {alpha: row[_SIGMA_MISFIT_KEY] for alpha, row in rows_by_alpha.items()}

        def compute_misfit(alpha: float) -> float:
            try:
                rows_by_alpha[alpha] = self._solve_row(alpha)
            except ConvergenceError as error:  # not fatal while the search extends its bracket
                issue_warning(self._comm, f"in the discrepancy principle's search, {error}")
                raise
            return rows_by_alpha[alpha][_SIGMA_MISFIT_KEY]

        self.report.log_message("looking for the alpha of the discrepancy principle")
        choice = find_largest_alpha(compute_misfit, 1.0, rows[-1]["alpha"], misfit_by_alpha)
        if choice.discrepancy_sign:
            issue_warning(self._comm, format_discrepancy_failure(choice))
        return None if choice.discrepancy_sign else rows_by_alpha[choice.alpha]

    def _solve_row(self, alpha: float) -> SweepRow:
        model = self.case.model
        self.report.log_message(f"{self.key} = {alpha:g}")
        model.set_alpha(alpha, self.key)
        try:
            with suppress_diagnostics():
                result = self.solver.solve()
        except CheckpointWriteError as error:
            result = error.result
            issue_warning(self._comm, f"{error}. The sweep goes on")
        except ConvergenceError as error:
            raise ConvergenceError(f"{self.key} = {alpha:g}: {error}", error.result) from None
        misfit = math.sqrt(2 * max(result.cost["tracking"], 0.0))
        norm = model.compute_control_norm(as_tuple(result.control), self.key)
        l_curve_values = {"alpha": alpha, "misfit": misfit, "control_norm": norm}
        return l_curve_values | extend_result(result, self.case).summary()


def _restore_rows(checkpoint: Checkpoint, case: ProblemCase, alphas: list[float]) -> list[SweepRow]:
    """Record the problem's digest in ``checkpoint``, and return the rows that it has stored.

    Raises:
        InputError: If the checkpoint is corrupt, or is for another problem or other ``alphas``.
    """
    keys = case.spec.model_dump(exclude={"solver", "output"}, exclude_defaults=True)
    digest = hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()
    stored_notes, fingerprint = checkpoint.metadata, checkpoint.compute_fingerprint()
    checkpoint.metadata, checkpoint.expects_change = {"problem": digest, "data": fingerprint}, True
    if not checkpoint.saved:
        return []
    with add_error_context(checkpoint.path):
        rows = stored_notes.get("rows", [])
        try:
            _format_rows(rows)  # validates the rows, for which format 1 has no checksum
        except LookupError, TypeError, ValueError, OverflowError:
            raise create_corruption_error() from None
        if (
            stored_notes.get("problem") != digest
            or [row["alpha"] for row in rows] != alphas[: len(rows)]
        ):
            raise InputError(
                "was written for another problem or other alphas. Run without --resume"
            )
        if "data" not in stored_notes and checkpoint.saved.history:
            return []  # format 1, mid-solve: the rows cannot be verified, so solve again
        if not (
            is_same_fingerprint(stored_notes["data"], fingerprint)
            if "data" in stored_notes
            else _matches_checkpoint_cost(checkpoint, case, rows)
        ):
            raise InputError(
                "was written for another problem: the mesh file or the sensor table has changed. "
                "Run without --resume"
            )
    return rows


def _matches_checkpoint_cost(
    checkpoint: Checkpoint, case: ProblemCase, rows: list[SweepRow]
) -> bool:
    """Return whether the checkpoint's iterate has the objective of the last of ``rows``.

    This identifies the problem of a format 1 checkpoint, which has no fingerprint. It is valid only
    between two solves.
    """
    if not rows:
        return True
    case.model.set_alpha(rows[-1]["alpha"])
    return math.isclose(checkpoint.compute_saved_cost(), rows[-1]["objective"], rel_tol=_COST_RTOL)


def is_misfit_constant(rows: list[SweepRow]) -> bool:
    """Return whether there are several rows, and their misfits are nearly equal."""
    misfits = [row["misfit"] for row in rows]
    return len(rows) > 1 and min(misfits) >= (1 - _CONSTANT_MISFIT_RTOL) * max(misfits) > 0


def _extract_quantities(row: SweepRow) -> SweepRow:
    """Return a row's physical quantities, or ``None`` for each. Totals are summed over controls."""
    quantities = row.get("quantities") or {"controls": {}}
    state_quantities = {
        key: quantities.get(key) for key in ("misfit_rms", "misfit_max", "state_min", "state_max")
    }
    controls = quantities["controls"].values()
    totals = [control["integral"] for control in controls]
    return state_quantities | {
        "control_total": sum(totals) if totals and all(type(t) is float for t in totals) else None,
        "control_min": min((control["min"] for control in controls), default=None),
        "control_max": max((control["max"] for control in controls), default=None),
    }


def _format_rows(rows: list[SweepRow]) -> str:
    """Format the main columns of ``rows`` as a text table."""
    lines = []
    for row in rows:
        entries = {
            key: format(row[key], format_spec) for key, format_spec in _COLUMN_FORMATS.items()
        }
        quantity_entries = {
            key: "-" if value is None else f"{value:.6g}"
            for key, value in _extract_quantities(row).items()
        }
        lines.append(
            {key: entries[key] for key in _PRINTED_COLUMNS[:2]}
            | quantity_entries
            | {_PRINTED_COLUMNS[2]: entries[_PRINTED_COLUMNS[2]]}
        )
    header = list(lines[0]) if lines else []
    return format_text_table(header, ">" * len(header), [list(line.values()) for line in lines])


def create_summary(
    rows: list[SweepRow], converged: bool, key: str, discrepancy_row: SweepRow | None
) -> dict[str, Any]:
    """Return the content of ``sweep.json``.

    Args:
        rows: The summary of each solve.
        converged: Whether the sweep finished.
        key: The weight that varies.
        discrepancy_row: The row that the discrepancy principle selects, if any.
    """
    content = {"schema": VERSION, "converged": converged, "runs": rows}
    return (
        content
        | ({"weight": key} if key != "alpha" else {})
        | ({"discrepancy": discrepancy_row} if discrepancy_row else {})
    )


def format_summary(content: dict[str, Any]) -> str:
    """Format a sweep's summary: its table, and the alpha of the discrepancy principle."""
    lines = [_format_rows(content["runs"])]
    if discrepancy_row := content.get("discrepancy"):
        lines.append(
            f"the discrepancy principle chooses {content.get('weight', 'alpha')} = "
            f"{discrepancy_row['alpha']:.3e}, with a misfit of "
            f"{discrepancy_row[_SIGMA_MISFIT_KEY]:.3f} standard deviations"
        )
    return "\n\n".join(lines)


def write_sweep(comm: MPI.Comm, content: dict[str, Any], directory: Path, unit: str | None) -> None:
    """Write a sweep's summary, table and L-curve to a locked directory. Collective.

    An unfinished sweep preserves a previous sweep's files, and labels the new ones as unfinished.

    Args:
        comm: The communicator.
        content: The content of ``sweep.json``.
        directory: The output directory.
        unit: The state's unit, for the label of the misfit axis.
    """
    rows = content["runs"]
    has_previous = run_on_root(comm, (directory / SWEEP_JSON).exists)
    should_replace = content["converged"] or (rows and not has_previous)
    names = {
        n: n if should_replace else get_unfinished_name(n)
        for n in (SWEEP_CSV, SWEEP_JSON, L_CURVE_PNG)
    }
    files = {names[SWEEP_CSV]: _format_csv(rows), names[SWEEP_JSON]: encode_json(content)}

    def write_files() -> None:
        if should_replace:
            replace_result(directory, SWEEP_JSON, files)
        else:
            with replace_files_atomically({directory / name: data for name, data in files.items()}):
                remove_unfinished(directory, SWEEP_JSON)

    with log_event("output"):
        run_on_root(comm, write_files)
    with record_warnings() as messages:
        if rows:
            _draw_l_curve(comm, content, directory / names[L_CURVE_PNG], unit)
    if messages:
        warnings = [*content["warnings"], *messages]
        write_json(comm, directory / names[SWEEP_JSON], content | {"warnings": warnings})


def _format_csv(rows: list[SweepRow]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(
        text,
        [*_COLUMN_FORMATS, *_extract_quantities({})],
        extrasaction="ignore",
        lineterminator="\n",
    )
    writer.writeheader()
    writer.writerows(row | _extract_quantities(row) for row in rows)
    return text.getvalue().encode()


def _draw_l_curve(comm: MPI.Comm, content: dict[str, Any], path: Path, unit: str | None) -> None:
    """Plot the L-curve of misfit and control norm. Collective.

    Args:
        comm: The communicator.
        content: The sweep summary, with ``runs`` and optionally ``discrepancy``.
        path: The image file.
        unit: The unit of the RMS misfit, if any.
    """
    rows, discrepancy_row = content["runs"], content.get("discrepancy")
    if discrepancy_row and discrepancy_row not in rows:
        rows = [*rows, discrepancy_row]
    columns = [[row[key] for row in rows] for key in ("alpha", "misfit", "control_norm")]
    rms_misfits, label = [_extract_quantities(row)["misfit_rms"] for row in rows], "misfit"
    if None not in rms_misfits and not discrepancy_row:
        columns[1], label = rms_misfits, "misfit (root mean square)"
        if unit:
            label += f" [{unit}]"
    plot_arguments = *columns, discrepancy_row and discrepancy_row["alpha"], label
    write_picture(
        comm,
        path,
        lambda charts: run_on_root(comm, lambda: charts.plot_l_curve(*plot_arguments)),
        "charts",
    )
