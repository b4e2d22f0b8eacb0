"""Solve many small random problems, and compare each with a plain SciPy solve.

    python benchmarks/trust.py 2000           the draws 0 to 1999
    python benchmarks/trust.py --seeds 7 31   these alone
    python benchmarks/trust.py 300 --family constrained    several controls, and constraints
    python benchmarks/trust.py 300 --family impossible     constraints that cannot all hold
    python benchmarks/trust.py 300 --family transient      time steps, with all of those features
    python benchmarks/trust.py 300 --family inverse        a coefficient from noisy sensors
    python benchmarks/trust.py 300 --family nonconvex      starts at saddle points and maxima

It fails if a result is wrong, or if a solve fails. It also runs under mpirun.
"""

import argparse
import sys
import traceback
from collections import Counter
from pathlib import Path

import numpy as np
from mpi4py import MPI

import dd_ocp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import random_constraints
import random_inverse
import random_nonconvex
import random_problems
import random_transient
from random_problems import is_convex_case
from support.compiler import enable_fast_compilation

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("count", type=int, nargs="?", default=2000)
parser.add_argument("--first", type=int, default=0)
parser.add_argument("--seeds", type=int, nargs="+")
families = {
    "plain": random_problems,
    "transient": random_transient,
    "inverse": random_inverse,
    "nonconvex": random_nonconvex,
}
parser.add_argument("--family", choices=(*families, "constrained", "impossible"), default="plain")
parser.add_argument("--nodes", type=int, help="the size of the meshes, if they are constrained")
parser.add_argument("--method", help="a preconditioner that overrides each draw's")
parser.add_argument("--nonlinear", action="store_true", help="skip the convex draws")
parser.add_argument("--verbose", action="store_true")
options = parser.parse_args()
family = families.get(options.family, random_constraints)
draw = family.draw_infeasible_case if options.family == "impossible" else family.draw_case
enable_fast_compilation()


def print_on_root(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def check_draw(d):
    """Return whether dd_ocp's result for the draw ``d`` is correct, and a text with its errors."""
    if options.family == "impossible":
        defect = family.check_infeasibility_report(d)
        return not defect, defect or "refused"
    result, errors = family.compute_errors(d)
    max_errors.update({name: max(max_errors[name], errors[name]) for name in max_errors})
    steps.append(result.newton_steps)
    detail = ", ".join(f"{name} {error:.0e}" for name, error in errors.items())
    is_correct = all(errors[name] <= family.TOLERANCES[name] for name in errors)
    return is_correct, f"{detail}; {result.newton_steps} steps"


outcomes, max_errors, steps = Counter(), dict.fromkeys(family.TOLERANCES, 0.0), []
for seed in options.seeds or range(options.first, options.first + options.count):
    d = draw(seed, nodes=options.nodes) if options.nodes else draw(seed)
    is_convex = family not in (random_inverse, random_nonconvex) and is_convex_case(d)
    d.verbose = options.verbose
    if options.method:
        d.method, d.arguments = options.method, {}
    if options.nonlinear and is_convex:
        continue
    try:
        is_correct, detail = check_draw(d)
    except dd_ocp.OcpError as error:
        outcome, detail = "failed", str(error)
    except Exception:
        outcome, detail = "crashed", traceback.format_exc(limit=-2)
    else:
        outcome = "right" if is_correct else "wrong"
    outcomes[f"{'convex' if is_convex else 'nonlinear'}, {outcome}"] += 1
    if outcome != "right" or options.seeds:
        print_on_root(f"{outcome} {family.describe_case(d)}\n    {detail}")

print_on_root("\n".join(f"{count:5} {outcome}" for outcome, count in sorted(outcomes.items())))
print_on_root(
    "largest errors: " + ", ".join(f"{name} {error:.0e}" for name, error in max_errors.items())
)
print_on_root(f"Newton steps: median {np.median(steps or 0):.0f}, most {max(steps, default=0)}")
sys.exit(any(not outcome.endswith("right") for outcome in outcomes))
