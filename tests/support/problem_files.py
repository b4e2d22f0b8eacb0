"""Problem files given as text, solved in this process."""

import tomllib
from pathlib import Path

from mpi4py import MPI

from dd_ocp._app.problem_file.case import ProblemCase
from dd_ocp._app.problem_file.loading import validate_tables
from dd_ocp._app.problem_file.overrides import apply_override
from dd_ocp._app.reporting import extend_result
from dd_ocp._base.report import ProgressLogger


def parse_problem(text, *overrides):
    content = tomllib.loads(text)
    for assignment in overrides:
        apply_override(content, assignment)
    return validate_tables(content)


def build_case(text, *overrides, directory=Path(), comm=MPI.COMM_WORLD):
    spec = parse_problem(text, *overrides)
    return ProblemCase(directory / "problem.toml", (), comm, ProgressLogger(comm), spec=spec)


def solve_problem(text, *overrides, **options):
    case = build_case(text, *overrides, **options)
    return extend_result(case.create_solver().solve(), case)
