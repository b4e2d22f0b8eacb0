"""Immutable preconditioner configurations, for :func:`dd_ocp.solve` or for your own KSP.

To write a preconditioner, derive from :class:`CustomPreconditioner`. To exchange one part of
:class:`Schwarz`, pass it a :class:`CustomSubdomains`, :class:`CustomLocalSolver`,
:class:`CustomCoarseSpace` or :class:`Composition`.
"""

from dd_ocp._preconditioners.block.configs import BlockDiagonal, BlockTriangular, Presb
from dd_ocp._preconditioners.custom import CustomPreconditioner, ScaledSystem
from dd_ocp._preconditioners.direct import Direct
from dd_ocp._preconditioners.low_rank.config import LowRank
from dd_ocp._preconditioners.multigrid.config import Multigrid
from dd_ocp._preconditioners.reduced_space.config import ReducedSpace
from dd_ocp._preconditioners.schwarz.composition import Composition, CorrectionStep
from dd_ocp._preconditioners.schwarz.config import Schwarz
from dd_ocp._preconditioners.schwarz.parts import CustomCoarseSpace, CustomSubdomains
from dd_ocp._preconditioners.streamlines.config import Streamlines
from dd_ocp._preconditioners.subdomains.custom_solver import CustomLocalSolver
from dd_ocp._preconditioners.substructuring.configs import NeumannNeumann, RobinRobin
from dd_ocp._preconditioners.unknowns import Unknowns

__all__ = [
    "BlockDiagonal",
    "BlockTriangular",
    "Composition",
    "CorrectionStep",
    "CustomCoarseSpace",
    "CustomLocalSolver",
    "CustomPreconditioner",
    "CustomSubdomains",
    "Direct",
    "LowRank",
    "Multigrid",
    "NeumannNeumann",
    "Presb",
    "ReducedSpace",
    "RobinRobin",
    "ScaledSystem",
    "Schwarz",
    "Streamlines",
    "Unknowns",
]
