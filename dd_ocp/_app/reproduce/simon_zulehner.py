"""Tables 1 to 4 of Simon and Zulehner: W-cycles with the patch smoother, as a solver."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from dd_ocp._app.reproduce.cells import ComparisonBasis, ComparisonCell
from dd_ocp._app.reproduce.harness import PaperSystem
from dd_ocp._app.reproduce.tables import Paper
from dd_ocp._base.arrays import hash_uint64
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._preconditioners.multigrid.config import Multigrid

_SMOOTHING_STEPS = 5, 7, 10, 15
_FITTED = Multigrid(cycle="W", smoother="patch", sigma=0.5, tau=1.8)
_AUTOMATIC = replace(_FITTED, sigma=None, tau=None)
# The iterations on the levels 5 to 9.
_ADDITIVE = (50, 35, 24, 16), (53, 37, 26, 18), *[(54, 38, 27, 18)] * 3
_MULTIPLICATIVE = (34, 26, 15, 12), *[(40, 29, 16, 12)] * 2, *[(41, 28, 16, 12)] * 2
_UNMODIFIED = (
    (84, 60, 41, 29),
    (105, 75, 52, 35),
    (119, 84, 58, 38),
    (133, 91, 62, 41),
    (139, 96, 66, 43),
)
_BY_NU = {1.0: 27, 1e-2: 33, 1e-4: 40}


def _create_system(comm: MPI.Comm, level: int, nu: float) -> PaperSystem:
    """Return the system for ``-laplace y + y = u`` with natural conditions and zero data.

    Args:
        comm: The communicator.
        level: The refinement level: the mesh has ``2**level`` cells along each axis.
        nu: The regularisation weight.
    """
    msh = create_box_mesh(comm, (2**level, 2**level)).mesh
    V = fem.functionspace(msh, ("Lagrange", 1))
    spaces = V, V.clone(), V.clone()
    (y, u, p), (v, w, q) = (
        map(argument_type, spaces) for argument_type in (ufl.TrialFunction, ufl.TestFunction)
    )
    dx, zero = ufl.dx, fem.Constant(msh, 0.0)

    def create_state_form(trial: ufl.Argument, test: ufl.Argument) -> ufl.Form:
        return (ufl.inner(ufl.grad(trial), ufl.grad(test)) + trial * test) * dx

    a = [
        [y * v * dx, None, create_state_form(p, v)],
        [None, fem.Constant(msh, nu) * u * w * dx, -p * w * dx],
        [create_state_form(y, q), -u * q * dx, None],
    ]
    return PaperSystem(a, [zero * test * dx for test in (v, w, q)])


def _count_cycles(problem: PaperSystem, level: int, config: Multigrid, steps: int) -> float:
    """Count the cycles that reduce the error by 1e-8, with ``steps`` smoothing steps.

    The initial guess is pseudo-random, and the same on any number of ranks.

    Args:
        problem: The system from :func:`_create_system`.
        level: Its refinement level. The hierarchy has ``level + 1`` levels.
        config: The multigrid configuration, whose ``steps`` and ``levels`` are overridden.
        steps: The number of smoothing steps.
    """
    V = problem.spaces[0]
    nodes = np.rint(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local] * 2**level)
    keys = nodes @ [1, 2**12, 0] + 2**24 * np.arange(3)[:, None]
    initial_guess = hash_uint64(keys.ravel()) / 2.0**64
    config = replace(config, steps=steps, levels=level + 1)
    return problem.count_iterations(
        config, "richardson", 1e-8, 200, lambda ksp: ksp.getSolution().norm(), initial_guess
    )


def _compute_cells(comm: MPI.Comm, full: bool) -> Iterator[ComparisonCell]:
    tables = (
        (
            "Table 1: additive, with fitted sigma = 0.5 and tau = 1.8",
            _FITTED,
            _ADDITIVE,
            ComparisonBasis.FITTED,
            None,
        ),
        (
            "Table 2: multiplicative, automatic parameters; the paper's count is an upper bound",
            replace(_AUTOMATIC, smoother="patch-multiplicative"),
            _MULTIPLICATIVE,
            ComparisonBasis.BOUND,
            None,
        ),
        (
            "Table 3: additive, unmodified (27), automatic parameters",
            replace(_AUTOMATIC, modified=False),
            _UNMODIFIED,
            ComparisonBasis.PRINTED,
            "not reproduced: shown as measured",
        ),
    )
    for level in range(5, 10 if full else 7):
        with _create_system(comm, level, 1.0) as problem:
            for title, config, counts, basis, exemption in tables:
                lower_tolerance, upper_tolerance = (
                    (math.inf, 0) if basis is ComparisonBasis.BOUND else (3, 3)
                )
                for steps, published in zip(_SMOOTHING_STEPS, counts[level - 5], strict=True):
                    measured = _count_cycles(problem, level, config, steps)
                    location = title, f"level {level}", f"{steps}+{steps}"
                    limits = published - lower_tolerance, published + upper_tolerance
                    yield ComparisonCell(
                        *location, published, measured, *limits, exemption, basis=basis
                    )
    level, basis = (9, ComparisonBasis.FITTED) if full else (7, ComparisonBasis.VARIANT)
    for nu, published in list(_BY_NU.items())[: 3 if full else 2]:  # the last depends on the level
        with _create_system(comm, level, nu) as problem:
            measured = _count_cycles(problem, level, _FITTED, 10)
        title = "Table 4: as Table 1, by nu; the paper's level is 9"
        location = title, f"level {level}, 10+10", f"nu={nu:g}"
        yield ComparisonCell(
            *location, published, measured, published - 3, published + 3, basis=basis
        )


PAPER = Paper(
    'Simon and Zulehner, "On Schwarz-type smoothers for saddle point problems with applications '
    'to PDE-constrained optimization problems"',
    "W-cycles down to two triangles, from a start uniform in [0, 1], until the Euclidean error "
    "has fallen by 1e-8. Tolerance: 3.",
    _compute_cells,
    published_count=3 * 20 + 3,  # a count and the rate that follows from it are one cell
)
