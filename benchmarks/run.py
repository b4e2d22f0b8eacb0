"""Benchmark dd_ocp against plain DOLFINx scripts. Tables and plots go to ``--output``.

    ./run python benchmarks/run.py [SUITE]...

Run nothing else meanwhile. All suites together take over an hour on two cores.
"""

import argparse
import importlib.util
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import geometry
from measure import Bench, build_baseline_command, build_dd_ocp_command, run_once

SIZES = {"square": [1024] * 2, "cube": [64] * 3}
DIRECT = "solver.preconditioner=direct"
SCHWARZ = "solver.preconditioner=schwarz"
COLUMNS = ["set-up + solve (s)", "process (s)", "memory (MB)", "iterations"]


def report_comparisons(bench, name, title, cases):
    """Measure groups of programs, and write one table and one plot.

    Args:
        bench: The benchmark runner.
        name: Stem of the output files.
        title: Title of the table.
        cases: Tuples (label, programs, ranks). Time ratios are relative to each case's first
            program.
    """
    panels = {}

    def generate_rows():
        for label, programs, ranks in cases:
            runs = panels[f"{label}, {ranks} rank(s)"] = bench.compare_programs(programs, ranks)
            reference = next(iter(runs.values()))
            for program, run in runs.items():
                statistics = run.solver, run.wall_time, run.memory, run["iterations"]
                yield label, ranks, program, *statistics, run.solver / reference.solver

    bench.write_table(
        name, title, ["problem", "ranks", "program", *COLUMNS, "time ratio"], generate_rows()
    )
    bench.plot_bars(name, panels)


def format_cells(cells):
    return f"{cells[0]}^{len(cells)}"


def run_headline_suite(bench):
    def build_programs(problem, cells):
        scripts = {"Poisson solve": "poisson", "PRESB": "presb", "MINRES": "minres"}
        return {"dd_ocp": build_dd_ocp_command(problem)} | {
            label: build_baseline_command(script, "--cells", *cells)
            for label, script in scripts.items()
        }

    cases = [(format_cells(n), build_programs(p, n), 2) for p, n in SIZES.items()]
    report_comparisons(bench, "headline", "The default solver", cases)


def run_speedup_suite(bench):
    """Compare 1 and 2 ranks. The runs are short, so they are repeated three times as often."""

    def generate_rows():
        for problem, cells in SIZES.items():
            programs = dict.fromkeys((1, 2), build_dd_ocp_command(problem))
            one, two = (
                replace(bench, repeats=3 * bench.repeats)
                .compare_programs(programs, [1, 2])
                .values()
            )
            yield format_cells(cells), one.solver, two.solver, one.solver / two.solver

    bench.write_table(
        "speedup", "Two ranks", ["cells", "1 rank (s)", "2 ranks (s)", "speed-up"], generate_rows()
    )


def run_mumps_suite(bench):
    def build_programs(problem, cells):
        size = f"mesh.cells={cells}"
        return {
            "dd_ocp": build_dd_ocp_command(problem, size),
            "dd_ocp, direct": build_dd_ocp_command(problem, size, DIRECT),
            "MUMPS": build_baseline_command("mumps", "--cells", *cells),
        }

    sizes = {"square": [1024] * 2, "cube": [48] * 3}
    cases = [(format_cells(n), build_programs(p, n), 2) for p, n in sizes.items()]
    report_comparisons(bench, "mumps", "Against MUMPS", cases)


def run_elasticity_suite(bench):
    cells = [101, 25, 25]
    programs = {
        "forward solve, CG + GAMG": build_baseline_command("elastic", "--cells", *cells),
        "dd_ocp": build_dd_ocp_command("beam"),
        "dd_ocp, aggregates": build_dd_ocp_command(
            "beam", "solver.preconditioner=multigrid", "solver.geometric=false"
        ),
        "dd_ocp, schwarz": build_dd_ocp_command("beam", "solver.preconditioner=schwarz"),
    }
    report_comparisons(bench, "elasticity", "A clamped beam", [("101 x 25 x 25", programs, 2)])


def run_advection_suite(bench):
    programs = {
        f"dd_ocp, {name}": build_dd_ocp_command("advection", f"solver.preconditioner={name}")
        for name in ("robin-robin", "schwarz")
    } | {"MUMPS": build_dd_ocp_command("advection", DIRECT)}
    report_comparisons(
        bench, "advection", "Advection, with diffusion 1e-3", [("512^2", programs, 2)]
    )


def run_downstream_suite(bench):
    def build_programs(*changes):
        return {
            "dd_ocp": build_dd_ocp_command("downstream", *changes),
            "MUMPS": build_dd_ocp_command("downstream", *changes, DIRECT),
        }

    cases = [
        (format_cells(n), build_programs(f"mesh.cells={n}"), 2) for n in ([320] * 2, [640] * 2)
    ]
    cases.append(("320^2, alpha = 1e-7", build_programs("control.alpha=1e-7"), 2))
    report_comparisons(bench, "downstream", "Advection to a distant observation", cases)


def prepare_mesh_with_hole(bench, problem):
    """Return the path of the square's or cube's mesh with a hole, and the change that reads it."""
    dim = len(SIZES[problem])
    size = {2: 0.00148, 3: 0.0142}[dim]
    file = geometry.write_mesh_with_hole(bench.directory / f"hole{dim}d.msh", dim, size)
    return file, f"mesh={{file='{file}'}}"


def run_unstructured_suite(bench):
    def build_programs(problem, dim):
        file, change = prepare_mesh_with_hole(bench, problem)
        return {"dd_ocp": build_dd_ocp_command(problem, change)} | {
            label: build_baseline_command(script, "--file", file, "--dim", dim)
            for label, script in (("Poisson solve", "poisson"), ("PRESB", "presb"))
        }

    cases = [(f"Gmsh, {len(n)}D", build_programs(p, len(n)), 2) for p, n in SIZES.items()]
    report_comparisons(bench, "unstructured", "Gmsh meshes with a hole", cases)


def run_ranks_suite(bench):
    """Report iteration counts only: times are meaningless with more ranks than cores."""
    counts = 1, 2, 4, 16
    rows = (
        (
            f"{len(n)}D",
            *(
                run_once(build_dd_ocp_command(p, prepare_mesh_with_hole(bench, p)[1]), k)[
                    "iterations"
                ]
                for k in counts
            ),
        )
        for p, n in SIZES.items()
    )
    bench.write_table("ranks", "Iterations on the Gmsh meshes, by ranks", ["", *counts], rows)


def measure_in_poisson_solves(bench, problem, cells, names):
    """Yield each preconditioner's time, in Poisson solves, and iterations on a box, on 2 ranks."""
    size = f"mesh.cells={cells}"
    programs = {
        name: build_dd_ocp_command(problem, size, f"solver.preconditioner={name}") for name in names
    }
    runs = bench.compare_programs(
        programs | {"": build_baseline_command("poisson", "--cells", *cells)}, 2
    )
    for name in names:
        run = runs[name]
        yield " x ".join(map(str, cells)), name, run.solver / runs[""].solver, run["iterations"]


def run_boxes_suite(bench):
    shapes = [("square", n) for n in ([1023] * 2, [1025] * 2, [1501, 701])]
    shapes += [("cube", n) for n in ([63] * 3, [65] * 3, [91, 61, 47])]
    rows = (row for p, n in shapes for row in measure_in_poisson_solves(bench, p, n, ["auto"]))
    header = ["cells", "method", "Poisson solves", "iterations"]
    bench.write_table("boxes", "Boxes whose grids do not halve evenly", header, rows)


def run_decomposition_suite(bench):
    names = ["schwarz", "neumann-neumann"]
    rows = (row for p, n in SIZES.items() for row in measure_in_poisson_solves(bench, p, n, names))
    header = ["cells", "method", "Poisson solves", "iterations"]
    bench.write_table("decomposition", "Domain decomposition", header, rows)


def run_process_suite(bench):
    """Measure the process's time outside the solver: output and start-up."""
    large = build_dd_ocp_command("cube", "mesh.cells=[96,96,96]")
    directory = bench.directory / "output"
    runs = bench.compare_programs(
        {"96^3": large, "96^3, with --output": [*large, "--output", directory]}, 2
    )
    for n in (32, 64):  # the second loads Numba
        small = {
            f"{n}^2, {k} rank(s)": build_dd_ocp_command("square", f"mesh.cells={[n, n]}")
            for k in (1, 2)
        }
        runs |= replace(bench, repeats=3 * bench.repeats).compare_programs(small, [1, 2])
    rows = ((name, run.wall_time) for name, run in runs.items())
    bench.write_table("process", "The whole process", ["run", "seconds"], rows)


def run_stokes_suite(bench):
    script = Path(__file__).with_name("stokes.py")
    cases = [
        (
            f"k = 7, alpha = {alpha:g}",
            {
                label: [script, "--alpha", alpha, *extra_arguments]
                for label, extra_arguments in (("dd_ocp", []), ("(4.17)", ["--paper"]))
            },
            1,
        )
        for alpha in (1e-4, 1)
    ]
    report_comparisons(bench, "stokes", "Stokes control, against Zulehner's (4.17)", cases)


def prepare_channel_mesh(bench, size):
    return geometry.write_channel_mesh(bench.directory / f"channel-{size}.msh", size)


def run_cylinder_suite(bench):
    """Report iteration counts only."""
    alphas = 1, 1e-2, 1e-4, 1e-6

    def generate_rows():
        for size in (0.1, 0.05, 0.025):
            arguments = f"mesh.file='{prepare_channel_mesh(bench, size)}'", SCHWARZ
            runs = [
                run_once(build_dd_ocp_command("cylinder", *arguments, f"control.alpha={a}"), 2)
                for a in alphas
            ]
            yield runs[0]["unknowns"], *(run["iterations"] for run in runs)

    title = "Schwarz for Stokes flow past a cylinder, by alpha"
    bench.write_table("cylinder", title, ["unknowns", *alphas], generate_rows())


def run_wake_suite(bench):
    def generate_rows():
        script = Path(__file__).with_name("wake.py")
        for size in (0.07, 0.045):
            programs = {
                name: [script, prepare_channel_mesh(bench, size), "--preconditioner", name]
                for name in ("schwarz", "direct")
            }
            # The problem has several local optima, and a method's path decides which it finds.
            for name, run in bench.compare_programs(programs, 2, cost_rtol=None).items():
                steps = run["newton_steps"], run["longest"]
                yield run["unknowns"], name, *steps, run.solver, run["objective"]

    header = ["unknowns", "method", "Newton steps", "most iterations in one", COLUMNS[0], "cost"]
    bench.write_table("wake", "Navier-Stokes flow at Re = 100", header, generate_rows())


def build_mumps_comparison(problem, change):
    return {
        "dd_ocp": build_dd_ocp_command(problem, change),
        "dd_ocp, schwarz": build_dd_ocp_command(problem, change, SCHWARZ),
        "MUMPS": build_dd_ocp_command(problem, change, DIRECT),
    }


def run_flow_suite(bench):
    changes = {size: f"mesh.file='{prepare_channel_mesh(bench, size)}'" for size in (0.025, 0.0125)}
    cases = [
        (f"h = {h}", build_mumps_comparison("cylinder", change), 2) for h, change in changes.items()
    ]
    report_comparisons(bench, "flow", "Stokes flow past a cylinder, with local control", cases)


def run_duct_suite(bench):
    run_once(build_dd_ocp_command("duct", "mesh.cells=[4,4,4]", SCHWARZ), 2)  # compiles
    n = [bench.duct] * 3
    cases = [(format_cells(n), build_mumps_comparison("duct", f"mesh.cells={n}"), 2)]
    report_comparisons(bench, "duct", "Stokes flow in 3D, with local control", cases)


def run_growth_suite(bench):
    def generate_rows():
        for problem, dim, sides in (("square", 2, (320, 1024, 2048)), ("cube", 3, (48, 104))):
            programs = {n: build_dd_ocp_command(problem, f"mesh.cells={[n] * dim}") for n in sides}
            for n, run in bench.compare_programs(programs, 1, cost_rtol=None).items():
                yield (
                    f"{n}^{dim}",
                    run["unknowns"],
                    run.solver,
                    run.wall_time,
                    run.memory,
                    run["iterations"],
                )

    bench.write_table("growth", "Size, on 1 rank", ["cells", "unknowns", *COLUMNS], generate_rows())


def run_alpha_suite(bench):
    values = [1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12]

    def generate_rows():
        for problem, cells in SIZES.items():
            programs = {a: build_dd_ocp_command(problem, f"control.alpha={a}") for a in values}
            runs = bench.compare_programs(programs, 2, cost_rtol=None).values()
            yield format_cells(cells), *(f"{run.solver:.2f} ({run['iterations']})" for run in runs)

    header = ["cells", *(f"{a:g}" for a in values)]
    bench.write_table("alpha", "Seconds (iterations) by alpha, on 2 ranks", header, generate_rows())


def run_guide_suite(bench):
    graded = geometry.write_square_mesh(bench.directory / "graded.msh", 1 / 190, grading=100)
    middle, fine = "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25", "mesh.cells=[400,400]"
    edge = [fine, "boundary=[{on='right', dirichlet=0}]", "control.on=['left', 'bottom']"]
    checkerboard = "{domain = 1, 'sin(8*pi*x)*sin(8*pi*y) > 0' = 1e4}"
    low_diffusion = fine, "state.diffusion=1e-4"
    problems = {
        "local control": build_dd_ocp_command("square", fine, f"control.on={middle}"),
        "Neumann control": build_dd_ocp_command("square", *edge, "control.kind=neumann"),
        "Dirichlet control": build_dd_ocp_command("square", *edge, "control.kind=dirichlet"),
        "partial observation": build_dd_ocp_command(
            "square", fine, "objective.on=y > 0.25 and x < 0.75"
        ),
        "boundary observation": build_dd_ocp_command(
            "square", *edge[:2], "objective.on_boundary=left"
        ),
        "jumps of 1e4": build_dd_ocp_command("square", fine, f"state.diffusion={checkerboard}"),
        "graded 100:1": build_dd_ocp_command("square", f"mesh={{file='{graded}'}}"),
        "P2": build_dd_ocp_command("square", "mesh.cells=[200,200]", "state.degree=2"),
        "hexahedra": build_dd_ocp_command("cube", "mesh.cells=[40,40,40]", "mesh.cell=hexahedron"),
        "quadrilaterals, 50:1": build_dd_ocp_command(
            "square", "mesh.cells=[3000,60]", "mesh.cell=quadrilateral"
        ),
        "advection, diffusion 1e-4": build_dd_ocp_command("advection", *low_diffusion),
        "the same, alpha = 1": build_dd_ocp_command("advection", *low_diffusion, "control.alpha=1"),
        "the same, local control": build_dd_ocp_command(
            "advection", *low_diffusion, f"control.on={middle}"
        ),
    }

    def generate_rows():
        for name, auto in problems.items():
            auto_run, direct = bench.compare_programs(
                {"auto": auto, "": [*auto, f"--set={DIRECT}"]}, 2
            ).values()
            choice = auto_run["unknowns"], auto_run["preconditioner"], auto_run["iterations"]
            yield name, *choice, auto_run.solver, direct.solver

    header = ["problem", "unknowns", "auto chooses", "iterations", "auto (s)", "MUMPS (s)"]
    bench.write_table("guide", "Other problems, on 2 ranks", header, generate_rows())


def run_newton_suite(bench):
    counterparts = {
        "box": ["control.lower=-inf", "control.upper=inf"],
        "sparse": ["control.lower=-inf", "control.upper=inf", "control.l1=0"],
        "semilinear": ["state={}"],
    }

    def generate_rows():
        for name, changes in counterparts.items():
            smaller = [
                run_once(build_dd_ocp_command(name, f"mesh.cells={[n, n]}"), 2)
                for n in (64, 128, 256)
            ]
            programs = {
                "full": build_dd_ocp_command(name),
                "linear": build_dd_ocp_command(name, *changes),
            }
            full, linear = bench.compare_programs(programs, 2, cost_rtol=None).values()
            steps = ", ".join(str(run["newton_steps"]) for run in (*smaller, full))
            ratios = (
                full.solver / linear.solver,
                (full.solver + full.assembly - linear.assembly) / linear.solver,
                full.wall_time / linear.wall_time,
            )
            yield name, steps, full.solver, linear.solver, *ratios

    header = ["problem", "steps, 64^2 to 512^2", "set-up + solve (s)", "linear (s)"]
    header += ["ratio", "with the extra assembly", "process ratio"]
    bench.write_table("newton", "Newton's method at 512^2, on 2 ranks", header, generate_rows())


def run_ceiling_suite(bench):
    def generate_rows():
        for n in bench.sides:
            bounded = build_dd_ocp_command("ceiling", f"mesh.cells={[n, n]}")
            programs = {"bounded": bounded, "free": [*bounded, "--set=constraint=[]"]}
            run, free = bench.compare_programs(programs, 2, cost_rtol=None).values()
            counts = run["newton_steps"], run["iterations"]
            yield f"{n}^2", *counts, run.solver, free.solver, run.solver / free.solver

    header = ["cells", "steps", "iterations", "set-up + solve (s)", "without it (s)", "ratio"]
    bench.write_table("ceiling", "A bound on the state, on 2 ranks", header, generate_rows())


def run_bang_suite(bench):
    values = [1e-6, 1e-8, 1e-10]
    edge = "boundary=[]", "control.kind=neumann", "control.lower=-1", "control.upper=0.5"
    problems = {
        "DG0": ["box"],
        "DG0 with L1": ["sparse"],
        "P1": ["square", "control.lower=0", "control.upper=50"],
        "Neumann, insulated": ["square", *edge],
        "advection": ["advection", "control.lower=0", "control.upper=2"],
    }

    def generate_rows():
        for name, arguments in problems.items():
            for n in bench.sides:
                runs = (
                    build_dd_ocp_command(*arguments, f"mesh.cells={[n, n]}", f"control.alpha={a}")
                    for a in values
                )
                yield name, f"{n}^2", *(run_once(run, 2)["newton_steps"] for run in runs)

    header = ["problem", "cells", *(f"{a:g}" for a in values)]
    bench.write_table(
        "bang", "Steps for nearly bang-bang controls, by alpha", header, generate_rows()
    )


def run_ipopt_suite(bench):
    if subprocess.run([bench.python, "-I", "-c", "import cyipopt"], capture_output=True).returncode:
        print("\nipopt: skipped, since cyipopt is not installed: see --python")
        return

    def build_programs(n):
        baseline_command = build_baseline_command("ceiling", "--cells", n, "--python", bench.python)
        return {
            "dd_ocp": build_dd_ocp_command("ceiling", f"mesh.cells={[n, n]}"),
            "Ipopt": baseline_command,
        }

    cases = [(f"{n}^2", build_programs(n), 1) for n in bench.sides]
    report_comparisons(bench, "ipopt", "Against Ipopt, whose iterations are factorisations", cases)


def run_sweep_suite(bench):
    alphas, size = [10.0**-k for k in range(1, 11)], "mesh.cells=[512,512]"
    programs = {
        "sweep": [*build_dd_ocp_command("square", size, command="sweep"), "--alphas", *alphas]
    }
    programs |= {a: build_dd_ocp_command("square", size, f"control.alpha={a}") for a in alphas}
    sweep_run, *separate_runs = bench.compare_programs(programs, 2, cost_rtol=None).values()
    for row, separate_run in zip(sweep_run["runs"], separate_runs, strict=True):
        assert abs(row["objective"] / separate_run["objective"] - 1) < 1e-6
    rows = [
        ("one sweep", sweep_run.solver, sweep_run.wall_time),
        (
            "separate runs",
            sum(run.solver for run in separate_runs),
            sum(run.wall_time for run in separate_runs),
        ),
    ]
    bench.write_table("sweep", "Ten alphas at 512^2, on 2 ranks", ["", *COLUMNS[:2]], rows)


def run_peer_suite(bench):
    if not importlib.util.find_spec("dolfinx_adjoint"):
        print("\npeer: skipped, since dolfinx-adjoint is not installed")
        return
    cases = []
    for problem, cells, accuracy in (
        ("square", 256, 1e-6),
        ("box", 512, 1e-6),
        ("box", 512, 1e-10),
    ):
        dd_ocp_command = build_dd_ocp_command(problem, f"mesh.cells={[cells] * 2}")
        optimum = run_once([*dd_ocp_command, "--set=solver.rtol=1e-11"], 1)["objective"]
        assert abs(run_once(dd_ocp_command, 1)["objective"] / optimum - 1) < accuracy
        arguments = "--cells", cells, "--optimum", optimum, "--accuracy", accuracy
        programs = {
            "dd_ocp": dd_ocp_command,
            "dolfinx-adjoint": build_baseline_command("adjoint", problem, *arguments),
        }
        cases.append((f"{problem}, {cells}^2, to {accuracy:g}", programs, 1))
    report_comparisons(bench, "peer", "Against L-BFGS(-B), whose iterations are gradients", cases)


def run_inverse_suite(bench):
    """Identify a log-conductivity on each mesh, with an H1 cost and with total variation."""
    script = Path(__file__).with_name("conductivity.py")

    def generate_rows():
        for name, extra_arguments in (("H1", []), ("total variation", ["--tv", 1e-2])):
            for n in bench.sides:
                run = bench.compare_programs({"": [script, "--cells", n, *extra_arguments]}, 2)[""]
                counts = run["newton_steps"], max(map(len, run["history"])) - 1
                yield name, f"{n}^2", run["preconditioner"], *counts, run.solver

    header = ["penalty", "cells", "method", "steps", "most iterations in a solve", "seconds"]
    bench.write_table(
        "inverse", "A log-conductivity from 100 sensors, on 2 ranks", header, generate_rows()
    )


def run_inverse_peer_suite(bench):
    if not importlib.util.find_spec("dolfinx_adjoint"):
        print("\ninverse_peer: skipped, since dolfinx-adjoint is not installed")
        return
    cases = []
    for n in bench.sides:
        dd_ocp_command = [Path(__file__).with_name("conductivity.py"), "--cells", n]
        baseline_command = [*dd_ocp_command, "--optimum", run_once(dd_ocp_command, 1)["objective"]]
        cases.append(
            (f"{n}^2, to 1e-06", {"dd_ocp": dd_ocp_command, "dolfinx-adjoint": baseline_command}, 1)
        )
    report_comparisons(
        bench, "inverse_peer", "Against L-BFGS, whose iterations are gradients", cases
    )


def build_heat_command(cells, steps, *changes):
    return build_dd_ocp_command(
        "heat", f"mesh.cells={[cells] * 2}", f"time.steps={steps}", *changes
    )


def compute_doubles_per_node_step(run, tiny_run, cells, steps):
    """Return the memory in doubles per node and step: in total, and in excess of ``tiny_run``."""
    unit = 8 * (cells + 1) ** 2 * steps / 2**20
    return run.memory / unit, (run.memory - tiny_run.memory) / unit


def run_heat_suite(bench):
    """Compare a transient problem with one forward run, for each alpha."""
    (cells, steps), alphas = bench.heat, (1, 1e-2, 1e-4, 1e-6, 1e-8)
    programs = {"empty": build_heat_command(16, 16)}
    programs["forward"] = build_baseline_command("heat", "--cells", cells, cells, "--steps", steps)
    programs |= {
        alpha: build_heat_command(cells, steps, f"control.alpha={alpha}") for alpha in alphas
    }
    runs = bench.compare_programs(
        {str(key): value for key, value in programs.items()}, 2, cost_rtol=None
    )
    tiny_run, forward = runs.pop("empty"), runs["forward"]

    def build_row(name, run):
        statistics = (
            run.solver,
            run.wall_time,
            run.memory,
            run["iterations"],
            run.solver / forward.solver,
        )
        if run is forward:
            return "forward run", *statistics, "", ""
        return (
            f"alpha = {name}",
            *statistics,
            *compute_doubles_per_node_step(run, tiny_run, cells, steps),
        )

    header = ["", *COLUMNS, "forward runs", "doubles a node and step", "less a tiny run's"]
    title = f"The heat equation, {cells}^2 cells and {steps} steps, on 2 ranks"
    bench.write_table("heat", title, header, (build_row(*item) for item in runs.items()))


def compare_step_counts(bench, name, methods, cells, counts):
    def generate_rows():
        for method in methods:
            method_change = f"solver.preconditioner={method}"
            programs = {steps: build_heat_command(cells, steps, method_change) for steps in counts}
            runs = bench.compare_programs(
                programs | {0: build_heat_command(16, 16, method_change)}, 2, cost_rtol=None
            )
            for steps in counts:
                run, reference = runs[steps], runs[counts[0]]
                statistics = run.solver, run.wall_time, run.memory, run["iterations"]
                net = compute_doubles_per_node_step(run, runs[0], cells, steps)[1]
                yield method, steps, *statistics, run.solver / reference.solver, net

    header = [
        "method",
        "steps",
        *COLUMNS,
        "time ratio",
        "doubles a node and step, less a tiny run's",
    ]
    bench.write_table(
        name, f"Ten times the steps, {cells}^2 cells, on 2 ranks", header, generate_rows()
    )


def run_heat_steps_suite(bench):
    cells, steps = bench.heat
    compare_step_counts(bench, "heat_steps", ["auto"], cells, (steps, 10 * steps))


def run_heat_subdomains_suite(bench):
    """Use a quarter of the cells per side and of the steps, as these methods need more memory."""
    cells, steps = (max(n // 4, 1) for n in bench.heat)
    methods = "multigrid", "schwarz", "neumann-neumann"
    compare_step_counts(bench, "heat_subdomains", methods, cells, (steps, 10 * steps))


def run_heat_peer_suite(bench):
    """Use far fewer cells and steps, as the baseline needs some hundred gradients."""
    if not importlib.util.find_spec("dolfinx_adjoint"):
        print("\nheat_peer: skipped, since dolfinx-adjoint is not installed")
        return
    cells, steps = max(bench.heat[0] // 4, 1), max(bench.heat[1] // 16, 1)
    dd_ocp_command = build_heat_command(cells, steps)
    optimum = run_once([*dd_ocp_command, "--set=solver.rtol=1e-11"], 1)["objective"]
    arguments = "--cells", cells, "--steps", steps, "--optimum", optimum
    programs = {
        "dd_ocp": dd_ocp_command,
        "dolfinx-adjoint": build_baseline_command("adjoint", "heat", *arguments),
    }
    cases = [(f"heat, {cells}^2, {steps} steps, to 1e-06", programs, 1)]
    report_comparisons(bench, "heat_peer", "Against L-BFGS, whose iterations are gradients", cases)


SUITES = {
    suite.__name__.removeprefix("run_").removesuffix("_suite"): suite
    for suite in (
        run_headline_suite,
        run_speedup_suite,
        run_mumps_suite,
        run_unstructured_suite,
        run_ranks_suite,
        run_boxes_suite,
        run_decomposition_suite,
        run_process_suite,
        run_growth_suite,
        run_alpha_suite,
        run_guide_suite,
        run_elasticity_suite,
        run_advection_suite,
        run_downstream_suite,
        run_stokes_suite,
        run_cylinder_suite,
        run_wake_suite,
        run_flow_suite,
        run_duct_suite,
        run_newton_suite,
        run_ceiling_suite,
        run_bang_suite,
        run_ipopt_suite,
        run_sweep_suite,
        run_peer_suite,
        run_inverse_suite,
        run_inverse_peer_suite,
        run_heat_suite,
        run_heat_steps_suite,
        run_heat_subdomains_suite,
        run_heat_peer_suite,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", choices=SUITES, help="by default, all")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"))
    parser.add_argument(
        "--sides",
        type=int,
        nargs="+",
        default=Bench.sides,
        help="for ceiling, bang, ipopt, inverse*",
    )
    parser.add_argument("--duct", type=int, default=Bench.duct, help="the cells along its edges")
    parser.add_argument("--python", default=sys.executable, help="an interpreter that has cyipopt")
    parser.add_argument(
        "--heat", type=int, nargs=2, default=Bench.heat, help="cells across and steps, for heat*"
    )
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    run_once(
        build_dd_ocp_command("square", "mesh.cells=[256,256]"), 2
    )  # fills the caches of forms and kernels
    for name in options.suites or SUITES:
        SUITES[name](
            Bench(
                options.output,
                options.repeats,
                options.sides,
                options.python,
                options.duct,
                options.heat,
            )
        )
