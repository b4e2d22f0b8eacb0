"""Run several scripts in one MPI job, since start-up takes longer than most scripts."""

import os
import runpy
import sys
from pathlib import Path

from mpi4py import MPI

from dd_ocp._app.output.pictures import sampling
from support import PIXELS, ROOT, run_mpirun

_SCRIPT_END_MARKER = "\n--- end of a script ---\n"


class ScriptBatch:
    """Runs scripts sequentially under mpirun. ``scripts`` maps working directories to paths."""

    def __init__(self, ranks, scripts, env):
        for directory in scripts:
            directory.mkdir(exist_ok=True)
        arguments = [argument for pair in scripts.items() for argument in pair]
        env = env | {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), str(ROOT)])}
        self.process = run_mpirun(ranks, sys.executable, "-m", __name__, *arguments, env=env)
        self._outputs = dict(
            zip(scripts, self.process.stdout.split(_SCRIPT_END_MARKER)[:-1], strict=False)
        )

    def get_output(self, directory):
        """Return the stdout of the script in ``directory``. It must have finished on all ranks."""
        assert directory in self._outputs, (
            f"this or an earlier script failed:\n{self.process.stderr}"
        )
        return self._outputs[directory]


def _run_scripts(arguments):
    sampling._PIXEL_COUNT = PIXELS
    script_globals = []  # keeps objects alive until exit, as in a standalone script
    for directory, script in zip(arguments[::2], arguments[1::2], strict=True):
        os.chdir(directory)
        sys.argv, sys.path[0] = [script], str(Path(script).parent)
        script_globals.append(runpy.run_path(script, run_name="__main__"))
        MPI.COMM_WORLD.Barrier()
        if MPI.COMM_WORLD.rank == 0:
            print(_SCRIPT_END_MARKER, end="", flush=True)


if __name__ == "__main__":
    _run_scripts(sys.argv[1:])
