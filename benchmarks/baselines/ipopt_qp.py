"""Optional baseline for a state bound: Ipopt, on the matrices that ceiling.py saves.

    minimise  y M y / 2 - load y + alpha u M u / 2   with   K y = M u,   y <= upper

The settings favour Ipopt: constant exact derivatives, blocks scaled to the same magnitude,
Mehrotra's method for convex programmes, and a tolerance that just gives the cost to 1e-6.
"""

import argparse
import json
import resource
import time
from types import SimpleNamespace

import cyipopt
import numpy as np
import scipy.sparse as sp

OPTIONS = {
    "hessian_constant": "yes",
    "jac_c_constant": "yes",
    "nlp_scaling_method": "none",
    "mehrotra_algorithm": "yes",
    "bound_push": 0.1,  # with the next option, this saves 3 of 14 steps
    "bound_mult_init_val": 1.0,
    "min_refinement_steps": 0,
    "tol": 1e-7,
    "print_level": 0,
    "sb": "yes",
}

parser = argparse.ArgumentParser()
parser.add_argument("file")
parser.add_argument("--set", nargs=2, action="append", default=[], help="an option, and its JSON")
parser.add_argument("--json")
args = parser.parse_args()

arrays = dict(np.load(args.file))
n = len(arrays["load"])
# With u = w / sqrt(alpha), and after division by the area per node, the Hessian's entries are O(1).
M, K = (sp.coo_array((n * arrays[name], arrays[f"{name}_indices"]), (n, n)) for name in "MK")
H, A = sp.block_diag([M, M], "csr"), sp.hstack([np.sqrt(arrays["alpha"]) * K, -M], "csr")
load = np.append(n * arrays["load"], np.zeros(n))
lower_triangle = sp.tril(H)
jacobian_coo = A.tocoo()
steps = []
callbacks = SimpleNamespace(
    objective=lambda x: x @ (H @ x / 2 - load),
    gradient=lambda x: H @ x - load,
    constraints=lambda x: A @ x,
    jacobianstructure=lambda: jacobian_coo.coords,
    jacobian=lambda x: jacobian_coo.data,
    hessianstructure=lambda: lower_triangle.coords,
    hessian=lambda x, multipliers, factor: factor * lower_triangle.data,
    intermediate=lambda mode, step, *statistics: steps.append(step),
)

start = time.perf_counter()
upper = np.repeat([arrays["upper"], np.inf], n)
problem = cyipopt.Problem(2 * n, n, callbacks, ub=upper, cl=np.zeros(n), cu=np.zeros(n))
for option in (OPTIONS | {name: json.loads(value) for name, value in args.set}).items():
    problem.add_option(*option)
_, info = problem.solve(np.zeros(2 * n))
summary = {
    "objective": float(info["obj_val"] / n + arrays["constant"]),
    "converged": info["status"] == 0,
    "iterations": steps[-1],
    "peak_memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    "seconds": {"setup": 0.0, "solve": time.perf_counter() - start},
}
print(summary)
if args.json:
    with open(args.json, "w") as file:
        json.dump(summary, file)
