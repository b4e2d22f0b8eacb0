"""The ``dd-ocp`` command: its flags and its exit status."""

import argparse
import gc
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp import __version__
from dd_ocp._base.abort import report_fatal_error
from dd_ocp._base.diagnostics import OcpWarning, use_command_line_format
from dd_ocp._base.errors import InputError, OcpError
from dd_ocp._base.files import as_path
from dd_ocp._base.petsc import OUT_OF_MEMORY
from dd_ocp._base.startup import is_command, suspend_gc_for_imports
from dd_ocp._base.streams import write_stream

with suspend_gc_for_imports():
    from dd_ocp._app import commands

_OUT_OF_MEMORY_MESSAGE = "out of memory: use fewer cells, a leaner preconditioner, or more machines"


class _RootRankArgumentParser(argparse.ArgumentParser):
    """An argument parser that prints on rank 0 only, and raises InputError instead of exiting."""

    def _print_message(self, message: str, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            write_stream(file or sys.stderr, message, end="")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


_FLAGS: dict[str, dict[str, Any]] = {
    "file": {"type": Path, "metavar": "FILE"},
    "--set": {
        "action": "append",
        "default": [],
        "metavar": "KEY=VALUE",
        "help": "override a dotted key of the file",
    },
    "--json": {"type": Path, "metavar": "PATH", "help": "write the summary"},
    "--output": {"type": Path, "metavar": "DIR", "help": "write files and a picture there"},
    "--checkpoint": {
        "type": Path,
        "metavar": "PATH",
        "help": "save the run there, also on SIGTERM",
    },
    "--resume": {"action": "store_true", "help": "go on from the checkpoint, if it exists"},
    "--quiet": {"action": "store_true", "help": "print no progress"},
    "--alphas": {
        "nargs": "+",
        "metavar": "ALPHA",
        "help": "best from large to small; by default, seven decades that fit the problem",
    },
    "--weight": {
        "choices": ("alpha", "h1", "tv"),
        "default": "alpha",
        "help": "the cost whose weight the alphas are",
    },
    "--start": {
        "type": Path,
        "metavar": "PATH",
        "help": "an earlier --output, from any mesh, or a .csv file of schedules",
    },
    "--control": {
        "action": "append",
        "default": [],
        "metavar": "[NAME=]VALUE",
        "help": "a number or an expression, for all controls or for one",
    },
    "--partition": {"action": "store_true", "help": "show the subdomains in the output"},
    "--animation": {"action": "store_true", "help": "with time, add a GIF to the output"},
    "--overwrite": {
        "action": "store_true",
        "help": "let forward replace the result of solve in the output, or the reverse",
    },
    "--vary": {
        "action": "extend",
        "nargs": "+",
        "required": True,
        "metavar": "KEY=[A,B]",
        "help": "a dotted key and its values; the last key runs across the table",
    },
    "--system": {"choices": ("3x3", "2x2"), "help": "with the control, or with it eliminated"},
    "paper": {"choices": commands.PAPERS},
    "--full": {"action": "store_true", "help": "all cells, not a quick subset"},
    "--facet-file": {"type": Path, "metavar": "FILE", "help": "a second file with facet tags"},
    "--scale": {"type": float, "metavar": "FACTOR", "help": "for its coordinates: 1e-3 for mm"},
    "--mesh": {"type": Path, "metavar": "FILE", "help": "a mesh to use, whose groups are listed"},
}


def create_parser() -> argparse.ArgumentParser:
    """Create the parser of all subcommands and their flags."""
    root_parser = _RootRankArgumentParser(
        prog="dd-ocp",
        description="Solve PDE-constrained optimal control problems.",
        allow_abbrev=False,
    )
    root_parser.add_argument("--version", action="version", version=f"dd-ocp {__version__}")
    subparsers = root_parser.add_subparsers(dest="command", required=True)

    def add_command(action: Callable[..., None], *flags: str) -> argparse.ArgumentParser:
        name = action.__name__.removeprefix("run_")
        subparser = subparsers.add_parser(
            name, help=action.__doc__, description=action.__doc__, allow_abbrev=False
        )
        subparser.set_defaults(action=action)
        for flag in flags:
            subparser.add_argument(flag, **_FLAGS[flag])
        return subparser

    solve_flags = "file", "--set", "--json", "--output", "--checkpoint", "--resume", "--quiet"
    add_command(
        commands.run_solve, *solve_flags, "--start", "--partition", "--overwrite", "--animation"
    )
    add_command(commands.run_sweep, *solve_flags, "--start", "--alphas", "--weight")
    forward_flags = "file", "--set", "--control", "--start", "--json", "--quiet"
    add_command(commands.run_forward, *forward_flags, "--output", "--overwrite", "--animation")
    add_command(commands.run_check, *forward_flags)
    add_command(commands.run_spectrum, "file", "--set", "--json", "--output")
    add_command(commands.run_mesh, "file", "--facet-file")
    init_parser = add_command(commands.run_init, "--mesh", "--facet-file", "--scale")
    init_parser.add_argument("file", nargs="?", default=Path("problem.toml"), **_FLAGS["file"])
    add_command(commands.run_reproduce, "paper", "--full", "--json", "--quiet")
    add_command(commands.run_study, "file", "--vary", "--set", "--json", "--output", "--quiet")
    export_parser = add_command(commands.run_export, "file", "--set", "--system")
    export_parser.add_argument("output", type=Path, metavar="DIR")
    return root_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Return exit status 0 if solved, 2 for bad input, 3 if not converged."""
    try:
        options = create_parser().parse_args(arguments)
        for name, value in vars(options).items():
            if isinstance(value, Path):
                flag = "FILE" if name == "file" else f"--{name.replace('_', '-')}"
                as_path("DIR" if (options.command, name) == ("export", "output") else flag, value)
        # NaN and infinity are detected later, and reported with the key that caused them.
        with np.errstate(all="ignore"), use_command_line_format():
            options.action(options, MPI.COMM_WORLD)
    except OcpError as error:
        return _report_failure(error.exit_status, str(error))
    except OcpWarning as warning:  # raised under PYTHONWARNINGS=error
        return _report_failure(InputError.exit_status, str(warning))
    except MemoryError:
        return _report_failure(1, _OUT_OF_MEMORY_MESSAGE)
    except PETSc.Error as error:
        if error.ierr != OUT_OF_MEMORY:
            raise
        return _report_failure(1, _OUT_OF_MEMORY_MESSAGE)
    finally:
        if is_command():
            gc.freeze()  # skips 0.1 s of garbage collection at interpreter exit
    return 0


def _report_failure(status: int, message: str) -> int:
    report_fatal_error(status, lambda: write_stream(sys.stderr, f"dd-ocp: error: {message}"))
    return status
