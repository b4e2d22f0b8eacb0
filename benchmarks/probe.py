"""Solve a problem file, and record what limits a large run: memory, messages and coarse size."""

import argparse
import json
import resource
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._app.problem_file.case import ProblemCase
from dd_ocp._base.parallel import Halo
from dd_ocp._base.report import ProgressLogger
from dd_ocp._linear.krylov import KrylovSolver
from dd_ocp._preconditioners.direct_solver import DirectSolver

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path)
parser.add_argument("--set", action="append", default=[])
parser.add_argument("--json", type=Path, required=True)
options, comm = parser.parse_args(), MPI.COMM_WORLD
destination_ranks, factorised_sizes = [], [0]


def add_call_hook(owner, name, hook):
    """Patch the method ``name`` of the class ``owner`` to call ``hook(*args)`` first."""
    original = getattr(owner, name)
    setattr(
        owner, name, lambda self, *args, **kwargs: (hook(*args), original(self, *args, **kwargs))[1]
    )


add_call_hook(
    Halo,
    "_start_sends",
    lambda _, outgoing: destination_ranks.extend(r for r, _ in outgoing if r != comm.rank),
)
add_call_hook(KrylovSolver, "solve", lambda *_: destination_ranks.clear())
add_call_hook(
    DirectSolver,
    "__init__",
    lambda matrix, *_: factorised_sizes.append(int(matrix.pattern.column_ranges[-1])),
)
PETSc.Log.begin()
result = ProblemCase(options.file, options.set, comm, ProgressLogger(comm)).create_solver().solve()
messages = len(destination_ranks) + PETSc.Log.Event("KSPSolve").getPerfInfo()["numMessages"]
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
summary = result.summary() | {
    "rank_memory_mb": comm.allreduce(peak, op=MPI.MAX),
    "messages": round(comm.allreduce(messages, op=MPI.MAX) / result.iterations),
    "coarse": max(factorised_sizes),
}
if comm.rank == 0:
    options.json.write_text(json.dumps(summary))
