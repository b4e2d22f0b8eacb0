"""Studies of iteration counts, which do not depend on machine load. Results go to ``--output``.

./run python benchmarks/studies.py [STUDY]...
"""

import argparse
import json
from itertools import groupby, product
from pathlib import Path
from statistics import mean

import geometry
import measure
from matplotlib.figure import Figure
from mpi4py import MPI

import dd_ocp
from dd_ocp._app.cli import main
from dd_ocp._app.problem_file.case import ProblemCase
from dd_ocp._app.reproduce import tan_gong_yan
from dd_ocp._app.reproduce.bartlett import BartlettExample
from dd_ocp._base.report import ProgressLogger

comm = MPI.COMM_WORLD


def count_iterations(problem, *changes, **solver):
    """Return the iteration count for a problem file, with ``changes`` and ``solver`` keys set."""
    changes = [*changes, *(f"solver.{key}={str(value).lower()}" for key, value in solver.items())]
    path = measure.BENCHMARK_DIRECTORY / "problems" / f"{problem}.toml"
    return ProblemCase(path, changes, comm, ProgressLogger(comm)).create_solver().solve().iterations


def draw_claims(paper, labels, quantity, path):
    """Plot one panel for each claim in ``labels``, from a summary of ``reproduce --json``."""
    figure = Figure((3 * len(labels) + 2, 3.5), layout="constrained")
    colours, lines = {}, {}
    for axes, (label, title) in zip(figure.subplots(1, len(labels)), labels.items(), strict=True):
        for cell in (c for c in paper["cells"] if c["table"].startswith(label)):
            split_keys = [key.partition("=") for key in cell["series"]]
            colour = colours.setdefault(cell["row"], f"C{len(colours)}")
            xs, ys = [x for *_, x in split_keys], list(cell["series"].values())
            (lines[cell["row"]],) = axes.plot(xs, ys, "o-", color=colour)
        axes.set(title=title, xlabel=split_keys[0][0], ylim=(0, 1.1 * axes.get_ylim()[1]))
        axes.tick_params(labelsize="small")
    figure.supylabel(quantity)
    figure.legend(lines.values(), lines, loc="outside right")
    figure.savefig(path, dpi=80)


def run_claims_study(bench):
    """Plot the papers' theoretical claims. A summary already in the output directory is reused."""
    levels = {f"Claim {k}": "Two levels" for k in (1, 2, 3)} | {"Claim 4": "One level"}
    theorem = {f"Theorem 4.6 ({k})": f"({k})" for k in "bcde"}
    for name, labels, quantity in (
        ("heinkenschloss-nguyen", levels, "GMRES iterations"),
        ("tan-gong-yan", theorem, "condition number"),
    ):
        path = bench.directory / f"{name}.json"
        if not path.exists():
            main(["reproduce", name, "--full", "--json", str(path)])
        draw_claims(json.loads(path.read_text()), labels, quantity, path.with_suffix(".png"))


def run_table_3_study(bench):
    """Run the default Schwarz with the subdomains and stopping rule of Tan, Gong and Yan."""
    ratios = {}
    for key, group in groupby(
        (e for e in tan_gong_yan.read_published_entries() if e.table == 3), lambda e: e[:3]
    ):
        with tan_gong_yan.create_paper_system(comm, *key) as problem:
            for e in group:
                config = dd_ocp.pc.Schwarz((e.subdomains,) * 2, e.layers, overlap_shape="box")
                ratio = problem.count_iterations(config, "gmres", 1e-8) / e.iterations
                ratios.setdefault(f"{e.alpha:g}", []).append(ratio)
    ratios["all"] = [ratio for alpha_ratios in ratios.values() for ratio in alpha_ratios]
    rows = [
        (alpha, len(alpha_ratios), mean(alpha_ratios), max(alpha_ratios))
        for alpha, alpha_ratios in ratios.items()
    ]
    bench.write_table(
        "table-3", "Default Schwarz over Table 3", ["alpha", "cells", "mean", "worst"], rows
    )


def run_partitions_study(bench):
    """Count iterations on unstructured meshes, with graph partitions of a fixed subdomain size."""
    counts = 16, 64, 256

    def count_for_partition(name, side, alpha, subdomains):
        cells = round(side * subdomains**0.5)
        file = geometry.write_square_mesh(bench.directory / f"{cells}.msh", 1 / cells)
        changes = f"mesh={{file='{file}'}}", f"control.alpha={alpha}"
        return count_iterations("square", *changes, preconditioner=name, subdomains=subdomains)

    rows = (
        (
            name,
            side,
            f"{alpha:g}",
            *(count_for_partition(name, side, alpha, subdomains) for subdomains in counts),
        )
        for name, side in (("schwarz", 32), ("schwarz", 16), ("neumann-neumann", 16))
        for alpha in (1, 1e-4, 1e-8)
    )
    header = ["method", "H/h", "alpha", *counts]
    bench.write_table("partitions", "By the number of graph parts", header, rows)


def run_bddc_study(bench):
    alphas = 1, 1e-4, 1e-8
    flow = ["state.diffusion=1e-3", "state.advection=[1, 2, 0.5]"]
    cases = {f"Poisson, {n}^2 boxes": ("square", [8 * n] * 2, [n] * 2, []) for n in (4, 8, 16, 32)}
    cases |= {
        "Poisson, 4^3 boxes": ("cube", [24] * 3, [4] * 3, []),
        "Poisson, 64 graph parts in 3D": ("cube", [24] * 3, 64, []),
        "advection, 16^2 boxes": ("advection", [128] * 2, [16] * 2, []),
        "advection, 256 graph parts": ("advection", [128] * 2, 256, []),
        "advection, 4^3 boxes": ("cube", [20] * 3, [4] * 3, flow),
        "advection, 64 graph parts in 3D": ("cube", [20] * 3, 64, flow),
    }

    def generate_rows():
        for name, (problem, cells, subdomains, changes) in cases.items():
            changes = [f"mesh.cells={cells}", *changes]
            solver = {"preconditioner": "robin-robin", "subdomains": subdomains}
            yield (
                name,
                *(
                    count_iterations(problem, *changes, f"control.alpha={a}", **solver)
                    for a in alphas
                ),
            )
        for name, example in (
            (
                "Table 5.3, 16^2 boxes (47 with one level)",
                BartlettExample(False, 1.0, (16, 16), 128),
            ),
            (
                "Table 5.7, 16^2 boxes (82 with one level)",
                BartlettExample(True, 1e-4, (16, 16), 128).with_fitted_parameters(),
            ),
        ):
            problem, a = example.create_system(comm)
            with problem:
                iteration_count = problem.count_iterations(
                    dd_ocp.pc.RobinRobin((16, 16), advection=a), "sqmr", 1e-9
                )
            yield (
                name,
                *((iteration_count, "", "") if example.alpha == 1 else ("", iteration_count, "")),
            )

    bench.write_table(
        "bddc",
        "Two-level Robin-Robin, by alpha",
        ["", *map("{:g}".format, alphas)],
        generate_rows(),
    )


def run_robustness_study(bench):
    """Report the range of iteration counts over 64^2 to 512^2 cells, and over 1 and 2 ranks."""
    alphas, names = [1, 1e-3, 1e-6, 1e-9, 1e-12], ("block-diagonal", "presb", "multigrid")

    def generate_rows():
        for name in names:
            counts = [
                [
                    measure.run_once(
                        measure.build_dd_ocp_command(
                            "square",
                            f"mesh.cells={[n, n]}",
                            f"control.alpha={a}",
                            f"solver.preconditioner={name}",
                        ),
                        ranks,
                    )["iterations"]
                    for n, ranks in product((64, 128, 256, 512), (1, 2))
                ]
                for a in alphas
            ]
            yield (
                name,
                *(
                    "-".join(map(str, sorted({min(alpha_counts), max(alpha_counts)})))
                    for alpha_counts in counts
                ),
            )

    bench.write_table(
        "robustness", "Iterations by alpha", ["", *map("{:g}".format, alphas)], generate_rows()
    )


def run_beams_study(bench):
    """Count multigrid iterations for a clamped beam, with geometric and aggregation coarsening."""
    plane = "mesh.box=[[0,0],[4,1]]", "boundary.0.dirichlet=[0,0]", "objective.target=['y*x', 'x']"
    stiff_inclusions = "state.young=where(sin(23*x) * sin(17*y) > 0.3, 1e4, 1)"
    cellwise_inclusions = "state.young={domain=1, 'sin(23*x) * sin(17*y) > 0.3'=1e4}"
    changes = {
        "None": [],
        "Degree 2, on half the cells along each axis": ["state.degree=2"],
        "Poisson's ratio 0.45": ["state.poisson=0.45"],
        "Tractions on top, alpha = 1e-6": [
            "control={kind='neumann', on='top', alpha=1e-6}",
        ],
        "alpha = 1e-10": ["control.alpha=1e-10"],
        "Inclusions 1e4 times as stiff, one or two cells thick in 3D": [stiff_inclusions],
        "The same with a stiffness that is constant on each cell": [cellwise_inclusions],
    }

    def generate_counts(overrides):
        for cells, shape in (([101, 25], plane), ([33, 9, 9], ())):
            divisor = 2 if "state.degree=2" in overrides else 1
            size = f"mesh.cells={[n // divisor for n in cells]}"
            for grids in (True, False):
                yield count_iterations(
                    "beam", size, *shape, *overrides, preconditioner="multigrid", geometric=grids
                )

    header = ["change", "101 x 25", "on aggregates", "33 x 9 x 9", "on aggregates"]
    rows = ((name, *generate_counts(overrides)) for name, overrides in changes.items())
    bench.write_table("beams", "Multigrid for a beam", header, rows)


def run_streamlines_study(bench):
    alphas = 1, 1e-3, 1e-5, 1e-7, 1e-9

    def build_row(n):
        cases = ((f"mesh.cells={[n, n]}", f"control.alpha={a}") for a in alphas)
        return f"{n}^2", *(
            count_iterations("downstream", *c, preconditioner="streamlines") for c in cases
        )

    header = ["cells", *map("{:g}".format, alphas)]
    bench.write_table("streamlines", "Streamlines, by alpha", header, map(build_row, (80, 160)))


def run_in_time_study(bench):
    cases = {
        f"{n}^2, {steps}, {a:g}": (
            f"mesh.cells={[n, n]}",
            f"time.steps={steps}",
            f"control.alpha={a}",
        )
        for n, steps, a in ((24, 8, 1), (64, 8, 1), (24, 80, 1), (64, 8, 1e-8))
    }
    rows = (
        (name, *(count_iterations("heat", *case, preconditioner=name) for case in cases.values()))
        for name in ("schwarz", "neumann-neumann")
    )
    bench.write_table("in_time", "Subdomains in time", ["cells, steps, alpha", *cases], rows)


def run_h1_study(bench):
    weights = 1e-4, 1e-7, 1e-10
    separated_regions = "control.on=x < 0.6", "objective.on=x > 0.4"

    def build_row(n, regions):
        cases = ((f"mesh.cells={[n, n]}", "control.alpha=0", f"control.h1={w}") for w in weights)
        counts = (
            count_iterations("square", *case, *regions, preconditioner="multigrid")
            for case in cases
        )
        return f"{n}^2", "mostly apart" if regions else "everywhere", *counts

    header = ["cells", "control and observation", *map("{:g}".format, weights)]
    rows = (build_row(n, regions) for regions in ((), separated_regions) for n in (48, 160))
    bench.write_table("h1", "Multigrid, by the weight of an H1 cost", header, rows)


STUDIES = {
    f.__name__.removeprefix("run_").removesuffix("_study"): f
    for f in (
        run_claims_study,
        run_table_3_study,
        run_partitions_study,
        run_bddc_study,
        run_robustness_study,
        run_beams_study,
        run_streamlines_study,
        run_in_time_study,
        run_h1_study,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", choices=STUDIES, help="by default, all")
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.studies or STUDIES:
        STUDIES[name](measure.Bench(options.output))
