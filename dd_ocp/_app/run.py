"""Setup shared by the commands that read a problem file: the case and the locked output paths."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from dd_ocp._app.output import destinations, output_directory
from dd_ocp._app.output.saving import list_data_files
from dd_ocp._app.problem_file.case import ProblemCase
from dd_ocp._app.problem_file.schema import ProblemFile
from dd_ocp._app.summaries import get_backup_path, get_json_path
from dd_ocp._base.diagnostics import record_warnings
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import run_on_root
from dd_ocp._base.report import ProgressLogger
from dd_ocp._optimize.checkpoint import Checkpoint, get_unfinished_path


@dataclass(frozen=True)
class RunContext:
    """A problem that is ready to solve, with output paths that are validated and locked.

    Attributes:
        warnings: The messages of all warnings so far. The list grows during the run.
    """

    case: ProblemCase
    report: ProgressLogger
    checkpoint: Checkpoint | None
    warnings: list[str]


@contextmanager
def prepare_run(
    options: Namespace, comm: MPI.Comm, files: Sequence[str], summary_name: str | None = None
) -> Iterator[RunContext]:
    """Build the case, and lock its output directory and checkpoint against other runs. Collective.

    Args:
        options: The parsed command line.
        comm: The communicator.
        files: The names of the files that the command may write in the output directory.
        summary_name: The one of ``files`` that has the same content as ``--json``, and so may be
            the same file.

    Raises:
        InputError: If an output cannot be written, is in use, or would overwrite an input, another
            output, or another kind of result.
    """
    with (
        reserve_outputs(options, comm, files, summary_name) as check_collisions,
        ExitStack() as stack,
    ):
        warnings = stack.enter_context(record_warnings())
        report = ProgressLogger(comm, verbose=not getattr(options, "quiet", True))
        case = ProblemCase(options.file, options.set, comm, report)
        if getattr(options, "animation", False) and not (options.output and case.spec.time):
            raise InputError("--animation goes with --output, and needs a [time] table")
        data_files = list_data_files(case.model.problem)
        check_collisions([case.spec], data_files if options.command in ("solve", "forward") else [])
        checkpoint_path = _get_checkpoint_path(options, comm)
        checkpoint = Checkpoint(comm, checkpoint_path) if checkpoint_path else None
        if checkpoint:
            stack.enter_context(checkpoint.lock_file())
            checkpoint.protect_previous()
        if options.command != "sweep" or options.weight != "alpha":
            case.resolve_auto_alpha()
        yield RunContext(case, report, checkpoint, warnings)


@contextmanager
def reserve_outputs(
    options: Namespace, comm: MPI.Comm, files: Sequence[str], summary_name: str | None = None
) -> Iterator[Callable[[Sequence[ProblemFile], Sequence[str]], None]]:
    """Validate the output paths, and lock the output directory against other runs. Collective.

    The arguments and errors are those of :func:`prepare_run`.

    Yields:
        A function of ``specs`` (variants of the problem file) and ``extra_files``
        (problem-dependent file names in the output directory). It raises InputError if an output
        would overwrite a file that one of ``specs`` reads.
    """
    flag = "DIR" if options.command == "export" else "--output"
    files = (
        [*files, *output_directory.list_unfinished_names(summary_name)] if summary_name else files
    )
    outputs = [(flag, options.output / name) for name in files if options.output]
    if getattr(options, "json", None):
        run_on_root(comm, lambda: destinations.check_output_file(options.json))
    if json_path := get_json_path(options, summary_name):
        outputs.append(("--json", json_path))
        if summary_name and run_on_root(comm, json_path.is_file):
            outputs.append(("--json", get_backup_path(json_path)))
    if checkpoint_path := _get_checkpoint_path(options, comm):
        checkpoint_flag = "--checkpoint" if options.checkpoint else "--output"
        outputs += [
            (checkpoint_flag, checkpoint_path),
            (checkpoint_flag, get_unfinished_path(checkpoint_path)),
        ]
    run_on_root(
        comm,
        lambda: destinations.check_path_collisions(outputs, [("the problem file", options.file)]),
    )

    def check_collisions(specs: Sequence[ProblemFile], extra_files: Sequence[str]) -> None:
        extra_outputs = [(flag, options.output / name) for name in extra_files if options.output]
        viewer_outputs = {
            path: key for spec in specs for key, path in destinations.list_petsc_outputs(spec)
        }
        specs_by_inputs = {(s.mesh.file, s.mesh.facet_file, s.objective.points): s for s in specs}
        input_files = [
            file
            for s in specs_by_inputs.values()
            for file in destinations.list_input_files(options.file, s)
        ]
        if start := getattr(options, "start", None):  # a directory is no output file
            input_files.append(("the table of --start", start))
        destinations.check_path_collisions(
            [*outputs, *extra_outputs, *((k, p) for p, k in viewer_outputs.items())], input_files
        )

    with ExitStack() as stack:
        if directory := options.output:
            stack.enter_context(output_directory.lock_directory(comm, directory))
            if summary_name == output_directory.SUMMARY_FILE and not options.overwrite:
                kind = options.command
                run_on_root(
                    comm,
                    lambda: output_directory.check_replaceable(
                        directory, kind, True, "--overwrite"
                    ),
                )
            if summary_name:
                stack.enter_context(output_directory.mark_unfinished(comm, directory, summary_name))
        yield lambda specs, extra_files: run_on_root(
            comm, lambda: check_collisions(specs, extra_files)
        )


def _get_checkpoint_path(options: Namespace, comm: MPI.Comm) -> Path | None:
    """Return ``--checkpoint`` or, by default, the checkpoint's path in the output directory."""
    if "checkpoint" not in options:
        return None
    path: Path | None = options.checkpoint
    if options.output and not path:
        path = run_on_root(
            comm, lambda: output_directory.find_checkpoint(options.output, options.command)
        )
    if options.resume and not path:
        raise InputError("--resume needs --checkpoint or --output")
    return path
