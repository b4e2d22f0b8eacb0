"""Random user-defined parts of Schwarz, for problems in any units."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse.linalg
from mpi4py import MPI

from dd_ocp import pc


@dataclass
class Strips(pc.CustomSubdomains):
    count: int

    def label_cores(self, system):
        x = system.unknowns.points[:, 0]
        width = system.comm.allreduce(x.max(initial=0), op=MPI.MAX)
        return np.minimum((self.count * x / width).astype(int), self.count - 1)


class SuperLU(pc.CustomLocalSolver):
    def factorize(self, matrix, unknowns):
        return scipy.sparse.linalg.splu(matrix)


@dataclass
class StripConstants(pc.CustomCoarseSpace):
    strips: Strips

    def build_basis(self, system):
        in_strip = self.strips.label_cores(system)[:, None] == np.arange(self.strips.count)
        fields = system.unknowns.fields[:, None]
        return np.hstack([in_strip & (fields == name) for name in system.fields])


def draw_schwarz_arguments(seed):
    """Return arguments of ``pc.Schwarz``, in which each part is likely to be user-defined."""
    rng = np.random.default_rng(seed)
    coarse, local = pc.CorrectionStep(coarse=1), pc.CorrectionStep(local=1)
    sequences = [[local, coarse], [coarse, local, coarse], [pc.CorrectionStep(local=1, coarse=1)]]
    parts = {
        "subdomains": Strips(int(rng.integers(1, 6))),
        "local_solver": SuperLU(),
        "coarse": StripConstants(Strips(int(rng.integers(1, 5)))),
        "correction": pc.Composition(sequences[rng.integers(len(sequences))]),
    }
    return {name: part for name, part in parts.items() if rng.random() < 0.75}
