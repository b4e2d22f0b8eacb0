"""The subcommands of ``dd-ocp``. The docstring of ``run_NAME`` is the help text of NAME."""

import importlib
import math
import os
import re
import shlex
import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from dd_ocp._app import sweeps
from dd_ocp._app.output import exporting, output_directory
from dd_ocp._app.output.destinations import check_output_file
from dd_ocp._app.output.saving import (
    DECOMPOSITION_METHODS,
    describe_missing_partition,
    preload_pictures,
    save,
    write_json,
    write_picture,
)
from dd_ocp._app.output.schedule_files import read_schedules
from dd_ocp._app.output.stored import StoredResult
from dd_ocp._app.problem_file.describe import create_starter_file, describe_mesh
from dd_ocp._app.reporting import extend_result
from dd_ocp._app.reproduce import tables
from dd_ocp._app.run import RunContext, prepare_run, reserve_outputs
from dd_ocp._app.study.grid import ParameterGrid
from dd_ocp._app.study.record import STUDY_FILES, StudyRecorder
from dd_ocp._app.study.runner import NOT_CONVERGED, ParameterStudy
from dd_ocp._app.summaries import DeferredErrors, get_json_path, write_json_summary
from dd_ocp._assembly.jit import is_compiling
from dd_ocp._base.diagnostics import issue_warning
from dd_ocp._base.errors import ConvergenceError, InputError, OcpError
from dd_ocp._base.files import write_atomically
from dd_ocp._base.parallel import is_true_on_any_rank, run_on_root
from dd_ocp._base.petsc import set_temporary_options
from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.streams import write_stream
from dd_ocp._geometry.files.reading import load_mesh
from dd_ocp._linear import spectrum as spectra
from dd_ocp._linear.driver import PREFIX
from dd_ocp._optimize.checkpoint import CheckpointWriteError
from dd_ocp._optimize.result import SUMMARY_VERSION, Result
from dd_ocp._optimize.solve import Solver
from dd_ocp._optimize.tools.diagnostics import suppress_diagnostics

PAPERS = tables.PAPERS

_RESULT_FILES = output_directory.PICTURE_FILE, output_directory.SUMMARY_FILE


def run_solve(options: Namespace, comm: MPI.Comm) -> None:
    """Solve the problem that a TOML file states."""
    failures = DeferredErrors(comm)
    result = None
    if options.partition and not options.output:
        raise InputError("--partition goes with --output")
    with prepare_run(options, comm, _RESULT_FILES, output_directory.SUMMARY_FILE) as run:
        preconditioner_name = run.case.spec.solver.preconditioner
        if options.partition and preconditioner_name not in ("auto", *DECOMPOSITION_METHODS):
            raise InputError(f"--partition: {describe_missing_partition(preconditioner_name)}")
        with failures.capture_errors(), run.case.map_errors_to_keys():
            try:
                result = extend_result(_create_solver(options, run).solve(), run.case)
            except CheckpointWriteError as error:
                result = extend_result(error.result, run.case)
                raise
            except ConvergenceError as error:
                result = error.result
                raise
        _publish_result(result, options, run, failures)


def run_forward(options: Namespace, comm: MPI.Comm) -> None:
    """Solve the state equation for a given control, or for control.start, and give its cost."""
    failures, result = DeferredErrors(comm), None
    _convert_control_flags(options)
    with prepare_run(options, comm, _RESULT_FILES, output_directory.SUMMARY_FILE) as run:
        with failures.capture_errors(), run.case.map_errors_to_keys():
            control = _get_forward_control(options, run)
            result = extend_result(_create_solver(options, run).forward(control), run.case)
        _publish_result(result, options, run, failures)


def _publish_result(
    result: Result | None, options: Namespace, run: RunContext, failures: DeferredErrors
) -> None:
    """Write and print the result of ``solve`` or ``forward``, then raise the first deferred error.

    Args:
        result: The result, or ``None`` if the run ended without one.
        options: The parsed command line.
        run: The case, checkpoint and warnings of the run.
        failures: The errors so far. Output errors are appended.
    """
    comm, is_saved = run.case.domain.mesh.comm, False
    if result is None and isinstance(failures.errors[0], InputError):
        failures.raise_first()
    if result and result.converged:
        with failures.capture_errors():
            if options.output:
                _save_result(replace(result, warnings=run.warnings), options, run)
            is_saved = True
            _commit_checkpoint(options, run)
    summary = result.summary() if result else {"schema": SUMMARY_VERSION, "converged": False}
    if options.output and failures.errors:
        with failures.capture_errors():
            name = (
                output_directory.SUMMARY_FILE
                if is_saved
                else output_directory.get_unfinished_name(output_directory.SUMMARY_FILE)
            )
            path = options.output / name
            content = (
                run_on_root(comm, lambda: output_directory.read_summary(path))
                if is_saved
                else summary
            )
            write_json(comm, path, content | failures.get_summary_fields(run.warnings))
    if json_path := get_json_path(options, output_directory.SUMMARY_FILE):
        with failures.capture_errors():
            content = summary | failures.get_summary_fields(run.warnings)
            write_json_summary(comm, json_path, content if result else None)
    if result and result.converged:
        if options.output and is_saved:
            run.report.log_message(f"wrote {options.output}")
        with failures.capture_errors():
            _print_result(options, comm, str(result))
    failures.raise_first()


def run_check(options: Namespace, comm: MPI.Comm) -> None:
    """Test the derived gradient and Hessian by the rates of their Taylor remainders."""
    _convert_control_flags(options)
    options.output = None
    with prepare_run(options, comm, []) as run, run.case.map_errors_to_keys():
        control = None if _starts_from_result(options) else _get_forward_control(options, run)
        taylor_test = _create_solver(options, run).check_derivatives(control)
    try:
        if options.json:
            summary = {
                "schema": 1,
                "passed": bool(taylor_test),
                **vars(taylor_test),
                "warnings": run.warnings,
            }
            write_json(comm, options.json, summary)
    finally:
        _print_result(options, comm, str(taylor_test))
    if not taylor_test:
        raise ConvergenceError("the Taylor test has failed")


def _convert_control_flags(options: Namespace) -> None:
    """Append a ``control.start`` override to ``options.set`` for each ``--control`` flag."""
    if options.control and options.start:
        raise InputError(f"give either --control or --start (got --start {options.start})")
    for text in options.control:
        name_match = re.fullmatch(r'("[^"]+"|[^={\[][^=]*?)(?<![<>!])=(?!=)(.*)', text, re.DOTALL)
        key = f"control.{name_match[1].strip()}.start" if name_match else "control.start"
        options.set = [*options.set, f"{key}={name_match[2] if name_match else text}"]


def _starts_from_result(options: Namespace) -> bool:
    """Return whether ``--start`` names an output directory, and not a table of schedules."""
    return bool(options.start) and options.start.suffix.lower() != ".csv"


def _get_forward_control(options: Namespace, run: RunContext) -> Any:
    """Return the argument ``control`` of a forward solve: ``--start``, or ``control.start``."""
    model = run.case.model
    if _starts_from_result(options):
        return StoredResult(run.case.domain.mesh.comm, options.start)
    defaults = model.get_prescribed_controls()
    if not options.start:
        return defaults
    schedules = read_schedules(options.start, model.problem)
    if not isinstance(schedules, list):
        return schedules
    return [schedule or default for schedule, default in zip(schedules, defaults, strict=True)]


def _create_solver(options: Namespace, run: RunContext) -> Solver:
    comm = run.case.domain.mesh.comm
    start: StoredResult | Result | None = None
    if _starts_from_result(options):
        start = StoredResult(comm, options.start)
    elif options.start and options.command in ("solve", "sweep"):  # the schedules, with their state
        forward_solver = Solver(run.case.model.problem, **run.case.options)
        start = forward_solver.forward(_get_forward_control(options, run))
    resume = getattr(options, "resume", False)
    solver = run.case.create_solver(checkpoint=run.checkpoint, resume=resume, start=start)
    if options.output and is_true_on_any_rank(comm, is_compiling()):  # instead of waiting
        preload_pictures()
    return solver


def _save_result(result: Result, options: Namespace, run: RunContext) -> None:
    """Save ``result`` to ``options.output``, with the target, slices and units of the problem."""
    partition = getattr(options, "partition", False)
    if partition and result.partition is None:
        issue_warning(run.case.domain.mesh.comm, describe_missing_partition(result.preconditioner))
        partition = False
    run.report.log_slow_task(f"writing {options.output}", result.unknowns)
    model, output = run.case.model, run.case.spec.output
    target = model.final_target if model.target is None else model.target
    units = output.units.model_dump(exclude_none=True)
    save(
        result,
        options.output,
        target=target,
        partition=partition,
        slices=output.slices,
        units=units,
        overwrite=options.overwrite,
        animation=options.animation,
    )


def run_sweep(options: Namespace, comm: MPI.Comm) -> None:
    """Solve for a list of alphas, each for all controls, and give a table and the L-curve."""
    alphas = sweeps.parse_alphas(options.alphas) if options.alphas else []
    options.set = [*options.set, f"control.{options.weight}={[*alphas, 1.0][0]!r}"]
    files = [output_directory.SWEEP_CSV, output_directory.L_CURVE_PNG, output_directory.SWEEP_JSON]
    failures = DeferredErrors(comm)
    rows: list[sweeps.SweepRow] = []
    discrepancy_row, is_finished = None, False
    with prepare_run(options, comm, files, output_directory.SWEEP_JSON) as run:
        with failures.capture_errors(), run.case.map_errors_to_keys():
            weight_sweep = sweeps.WeightSweep(
                run.case, _create_solver(options, run), options.weight, run.report
            )
            alphas = alphas or weight_sweep.compute_default_alphas()
            weight_sweep.run(run.checkpoint, alphas, rows)
            discrepancy_row, is_finished = weight_sweep.find_discrepancy_row(rows), True
            if run.checkpoint and run.checkpoint.failure:
                raise CheckpointWriteError(run.checkpoint.failure)
        if not rows and isinstance(failures.errors[0], InputError):
            failures.raise_first()
        if sweeps.is_misfit_constant(rows):
            issue_warning(comm, sweeps.CONSTANT_MISFIT_WARNING)
        summary = sweeps.create_summary(rows, is_finished, options.weight, discrepancy_row)
        warnings = run.warnings
        warnings[:] = [*(text for row in rows for text in row.get("warnings", ())), *warnings]
        with failures.capture_errors():
            if options.output:
                unit = run.case.spec.output.units.state
                sweeps.write_sweep(
                    comm, summary | failures.get_summary_fields(warnings), options.output, unit
                )
            if is_finished:
                _commit_checkpoint(options, run)
        if json_path := get_json_path(options, output_directory.SWEEP_JSON):
            with failures.capture_errors():
                write_json_summary(comm, json_path, summary | failures.get_summary_fields(warnings))
        if rows:  # print the completed rows even if a later solve failed
            with failures.capture_errors():
                _print_result(options, comm, sweeps.format_summary(summary))
        failures.raise_first()


def run_spectrum(options: Namespace, comm: MPI.Comm) -> None:
    """Estimate the preconditioned system's condition number, and give a small one's eigenvalues."""
    failures = DeferredErrors(comm)
    with prepare_run(
        options, comm, [output_directory.SPECTRUM_PNG, output_directory.SPECTRUM_CSV]
    ) as run:
        case, system = run.case, run.case.spec.solver.system
        arguments = case.model.problem, case.options.get("preconditioner", "auto")
        with (
            case.map_errors_to_keys(),
            set_temporary_options(PREFIX, case.spec.solver.petsc_options),
        ):
            eigenvalues = spectra.spectrum(*arguments, system=system) if options.output else None
            estimate = spectra.condition_number(*arguments, system=system)
        if math.isnan(estimate):
            raise InputError(
                "the condition number estimate is NaN: no dof is free, or a coefficient is too "
                "large or too small for double precision"
            )
        if eigenvalues is not None:
            with failures.capture_errors():
                rows = (f"{z.real!r},{z.imag!r},{abs(z)!r}\n" for z in eigenvalues.tolist())
                data = (output_directory.SPECTRUM_CSV_HEADER + "".join(rows)).encode()
                run_on_root(
                    comm,
                    lambda: write_atomically(options.output / output_directory.SPECTRUM_CSV, data),
                )
            with failures.capture_errors():
                path = options.output / output_directory.SPECTRUM_PNG
                write_picture(
                    comm,
                    path,
                    lambda charts: run_on_root(comm, lambda: charts.plot_eigenvalues(eigenvalues)),
                    "charts",
                )
        if options.json:
            with failures.capture_errors():
                summary = {"schema": 1, "condition_number": estimate}
                write_json(comm, options.json, summary | failures.get_summary_fields(run.warnings))
    _print_result(options, comm, f"condition number  {estimate:.4g}")
    failures.raise_first()


def run_study(options: Namespace, comm: MPI.Comm) -> None:
    """Solve for each combination of some keys' values, and give a table of the iterations."""
    grid = ParameterGrid(options.vary)
    failures = DeferredErrors(comm)
    report = ProgressLogger(comm, not options.quiet)
    with reserve_outputs(
        options, comm, STUDY_FILES, output_directory.STUDY_JSON
    ) as check_collisions:
        parameter_study = ParameterStudy(comm, options.file, options.set, grid)
        check_collisions(parameter_study.specs, ())
        parameter_study.check_region_names()
        record = StudyRecorder(
            comm, grid, options.output, get_json_path(options, output_directory.STUDY_JSON)
        )
        for entry in parameter_study.solve_entries(report):
            with failures.capture_errors():
                record.add_entry(entry)
            del failures.errors[1:]  # a full disk fails for every entry: report it once
        with failures.capture_errors():
            record.finish_study()
    with failures.capture_errors():
        _print_result(options, comm, record.format_table())
    failures.raise_first()
    if not any(entry.is_solved for entry in record.entries):
        has_run = any(entry.status == NOT_CONVERGED for entry in record.entries)
        error_type = ConvergenceError if has_run else InputError
        raise error_type(f"no cell of the study was solved (0 of {len(record.entries)})")


def run_export(options: Namespace, comm: MPI.Comm) -> None:
    """Write the optimality system's blocks and right-hand side, for PETSc, SciPy and MATLAB."""
    with prepare_run(options, comm, exporting.EXPORT_FILES) as run, run.case.map_errors_to_keys():
        system_form = options.system or run.case.spec.solver.system or "3x3"
        text = exporting.export_system(run.case, system_form, options.output)
    _print_result(options, comm, text)


def run_mesh(options: Namespace, comm: MPI.Comm) -> None:
    """List a mesh file's groups, with their sizes."""
    domain = load_mesh(
        comm, options.file, options.facet_file, ghosts=True, periodic=False, cracks=True
    )
    _print_result(options, comm, "\n".join(describe_mesh(domain)))


def run_init(options: Namespace, comm: MPI.Comm) -> None:
    """Write a commented problem file that runs."""
    if run_on_root(comm, lambda: os.path.exists(options.file)):
        raise InputError(f"{options.file} exists already: name another file")
    if options.facet_file and not options.mesh:
        raise InputError(
            f"--facet-file goes with --mesh, which is missing (got {options.facet_file})"
        )
    if options.scale is not None and not (options.mesh and 1e-30 < options.scale < 1e30):
        raise InputError(
            f"--scale goes with --mesh, and is a number from 1e-30 to 1e30 (got {options.scale:g})"
        )
    run_on_root(comm, lambda: check_output_file(options.file))
    text = create_starter_file(comm, options.file, options.mesh, options.facet_file, options.scale)
    run_on_root(comm, lambda: write_atomically(options.file, text.encode()))
    command = shlex.join(["dd-ocp", "solve", str(options.file), "--output", "results"])
    if comm.rank == 0:
        write_stream(sys.stdout, f"wrote {options.file}; now run: {command}")


def run_reproduce(options: Namespace, comm: MPI.Comm) -> None:
    """Compute a paper's tables, and print them beside the published ones."""
    if options.json:
        run_on_root(comm, lambda: check_output_file(options.json))
    paper = importlib.import_module(
        f"dd_ocp._app.reproduce.{options.paper.replace('-', '_')}"
    ).PAPER
    with suppress_diagnostics():
        cells = tables.reproduce_paper(
            paper, comm, options.full, ProgressLogger(comm, not options.quiet)
        )
    try:
        if options.json:
            write_json(
                comm,
                options.json,
                tables.summarize_reproduction(options.paper, options.full, cells),
            )
    finally:
        _print_result(options, comm, "\n".join(tables.format_report_lines(paper, cells)))
    if failure_count := sum(cell.has_failed for cell in cells):
        raise ConvergenceError(f"{failure_count} cell(s) are outside their tolerance")


def _commit_checkpoint(options: Namespace, run: RunContext) -> None:
    """Replace the previous result's checkpoint. Call this after that result has been replaced."""
    if run.checkpoint:
        run.checkpoint.commit()
        if options.output and options.checkpoint:
            arguments = options.output, options.command, options.checkpoint
            run_on_root(
                run.case.domain.mesh.comm, lambda: output_directory.remove_checkpoint(*arguments)
            )


def _print_result(options: Namespace, comm: MPI.Comm, text: str) -> None:
    """Print ``text`` on rank 0. Collective.

    Call this after writing the files, since mpirun kills a job whose stdout pipe is closed.

    Raises:
        OcpError: If printing fails for a reason other than a broken pipe, and neither ``--json``
            nor ``--output`` stores the result.
    """
    error = run_on_root(comm, lambda: write_stream(sys.stdout, text))
    output_path = getattr(options, "json", None) or getattr(options, "output", None)
    if error and not (output_path or isinstance(error, BrokenPipeError)):
        raise OcpError(f"cannot print the result: {error.strerror}")
