"""Peak memory with scalar parameters as controls, against a distributed control on the same mesh.

python benchmarks/heaters.py --cells 1024 --count 20

The heaters lie side by side along the lowest quarter of a square. Their powers are one vector of
parameters, or one control each, as in a problem file. Each variant runs twice in separate
processes, and the second run is reported, so that compilation is excluded.
"""

import argparse
import json
from pathlib import Path

import ufl
from dolfinx import fem
from measure import run_once
from mpi4py import MPI

import dd_ocp
from dd_ocp._geometry.structured import create_box_mesh

VARIANTS = "distributed", "vector", "scalars"


def create_problem(variant, cells, count):
    square = create_box_mesh(MPI.COMM_WORLD, (cells, cells))
    V, x = fem.functionspace(square.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(square.mesh)
    y, v = fem.Function(V), ufl.TestFunction(V)
    if variant == "distributed":
        control = powers = [fem.Function(V)]
        regions = [ufl.dx]
    else:
        if variant == "vector":
            control = powers = dd_ocp.parameters(square.mesh, count)
        else:
            control = powers = [dd_ocp.parameters(square.mesh) for _ in range(count)]
        regions = [
            square.dx(f"y < 0.25 and x > {k / count} and x < {(k + 1) / count}")
            for k in range(count)
        ]
    cost = 0.5 * (y - 1 - x[0] * x[1]) ** 2 * ufl.dx
    pde = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
    for k, region in enumerate(regions):
        cost += 0.5e-6 * powers[k] ** 2 * region
        pde -= powers[k] * v * region
    bcs = [fem.dirichletbc(0.0, square.dofs(V), V)]
    return dd_ocp.ControlProblem(cost, pde, state=y, control=control, bcs=bcs)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=1024)
parser.add_argument("--count", type=int, default=20)
parser.add_argument("--ranks", type=int, default=1)
parser.add_argument(
    "--way", dest="variant", choices=VARIANTS, help="run only this variant, in this process"
)
parser.add_argument("--json", type=Path, help="the file for that run's summary")
options = parser.parse_args()

if options.variant:
    summary = dd_ocp.solve(create_problem(options.variant, options.cells, options.count)).summary()
    if MPI.COMM_WORLD.rank == 0:
        options.json.write_text(json.dumps(summary))
else:
    print("| control | memory (MB) | iterations | set-up + solve (s) |\n|---|---|---|---|")
    for variant in VARIANTS:
        sizes = "--cells", options.cells, "--count", options.count
        _, run = (run_once([__file__, "--way", variant, *sizes], options.ranks) for _ in range(2))
        seconds = run["seconds"]["setup"] + run["seconds"]["solve"]
        print(f"| {variant} | {run['peak_memory_mb']:,.0f} | {run['iterations']} | {seconds:.2f} |")
