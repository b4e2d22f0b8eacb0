"""The demos, and the code in the manual."""

import re
import shutil
import subprocess
import sys

import pytest
from support import ROOT, mark_slow_cases, run_cli, run_mpirun
from support.batch import ScriptBatch

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# What each demo must print.
DEMOS = {
    "demo": r"(?s)16 subdomains \(PCASM.*gmres with schwarz.*active +[1-9][\d,]+ at lower",
    "chip": r"power\[1\] +211\.\d(?s:.*)80  at 2 nodes +51\d\.(?s:.*)2000  yes +39\.",
    "oven": r"cost +3\.7009\d+e\+03(?s:.*)230  in 1 step(?s:.*)\n16 .* 1\.2\* +2\.5\*",
    "vibration": r"cost +3\.988\d+e\+03(?s:.*)max_rate \(\d+\)",
    "conductivity": r"(?s)Hessian are right.*alpha \S+, error 1?\d%",
    "pollutant": r"gmres with robin-robin",
    "channel": r"gmres with block-triangular",
    "cylinder": r"in 1?\d Newton steps",
    "bend": r"cost +1\.1\d+e-08(?s:.*)with multigrid",
    "actuators": r"l1 = 0.002: actuators cover [1-3]\d%",
    "open_system": r"Newton step [3-6]: residual \S+e-1\d(?s:.*)the same as dd_ocp's",
    "own_coarse_space": r"(?s)level: [5-9]\d iter.*constants: [12]\d iter.*GenEO: [12]\d iter",
    "own_preconditioner": r"minres with robust-amg(?s:.*)condition number 1\.\d",
    "source": r"strength (0\.9|1\.0)\d+ at 0\.6[78]\d 0\.3[12]\d",
}
SLOW_DEMOS = (
    "cylinder",
    "conductivity",
    "channel",
    "bend",
    "pollutant",
    "source",
    "oven",
    "vibration",
    "actuators",
)


def test_every_demo_is_listed():
    assert {path.stem for path in (ROOT / "demos").glob("*.py")} == {
        *DEMOS,
        "own_ksp",
        "geometries",
    }


def parse_code_blocks(page):
    """Return each fenced block's language, the file name after it, and its text."""
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(), re.M | re.S)


def find_pages_with(language):
    return [page for page in PAGES if any(kind == language for kind, *_ in parse_code_blocks(page))]


@pytest.fixture(scope="module")
def work_directory(tmp_path_factory):
    """Return the parent of the directories in which the demos and pages run."""
    return tmp_path_factory.mktemp("manual")


@pytest.fixture(scope="module")
def shell_runs(work_directory):
    """Write each page's named blocks to its directory, and run its ``sh`` blocks there."""
    runs = {page: [] for page in PAGES}
    for page in PAGES:
        (directory := work_directory / page.name).mkdir()
        for kind, name, text in parse_code_blocks(page):
            if name:
                (directory / name).write_text(text)
            elif kind == "sh":
                options = {"capture_output": True, "text": True, "timeout": 300, "cwd": directory}
                runs[page].append(subprocess.run(["bash", "-ec", text], **options))
    return runs


@pytest.fixture(scope="module")
def batch(work_directory, shell_runs, request):
    """One launch on 2 ranks, of the selected demos and of each page's ``python`` blocks."""
    names = [i.callspec.params["name"] for i in request.session.items if i.function is test_demo]
    scripts = {work_directory / name: ROOT / "demos" / f"{name}.py" for name in names}
    for page in find_pages_with("python"):
        script = scripts[work_directory / page.name] = work_directory / page.name / "page.py"
        script.write_text(
            "\n".join(text for kind, _, text in parse_code_blocks(page) if kind == "python")
        )
    return ScriptBatch(2, scripts, env={"PETSC_OPTIONS": "-log_view"})


@pytest.mark.parametrize("name", mark_slow_cases(DEMOS, *SLOW_DEMOS))
def test_demo(work_directory, batch, name):
    assert re.search(DEMOS[name], batch.get_output(work_directory / name)), batch.get_output(
        work_directory / name
    )
    assert list((work_directory / name).glob("results/*/result.png"))


@pytest.mark.slow
def test_chip_problem_file_reproduces_the_tutorial_powers(tmp_directory, capfd):
    for name in ("chip.geo", "chip.toml"):
        shutil.copy(ROOT / "demos" / name, tmp_directory)
    subprocess.run(["gmsh", "-2", tmp_directory / "chip.geo"], check=True, timeout=60)
    assert run_cli("solve", tmp_directory / "chip.toml", "--quiet") == 0
    actual, expected = (
        [float(power) for power in re.findall(r"^\w+-(?:east|west) +([\d.]+)", text, re.M)]
        for text in (
            capfd.readouterr().out,
            (ROOT / "docs" / "tutorial-constraints.md").read_text(),
        )
    )
    assert len(actual) == 4
    assert actual == pytest.approx(expected, rel=1e-3)  # Gmsh's versions differ a little


@pytest.mark.slow
def test_oven_problem_file_reproduces_the_demo_result(capfd):
    assert run_cli("solve", ROOT / "demos" / "oven.toml", "--quiet") == 0
    assert re.search(DEMOS["oven"], capfd.readouterr().out)


def test_ksp_demo_accepts_petsc_flags(tmp_directory):
    process = run_mpirun(
        2, sys.executable, ROOT / "demos" / "own_ksp.py", "-ksp_view", cwd=tmp_directory
    )
    assert process.returncode == 0, process.stderr
    assert re.search(r"(?s)16 subdomains of up to.*cost 5\.949301\d+e-04", process.stdout), (
        process.stdout
    )


@pytest.mark.parametrize("page", find_pages_with("sh"), ids=lambda page: page.name)
def test_the_commands_of_a_page_run(shell_runs, page):
    for process in shell_runs[page]:
        assert process.returncode == 0, process.stdout + process.stderr


@pytest.mark.parametrize("page", find_pages_with("python"), ids=lambda page: page.name)
def test_the_code_of_a_page_runs(work_directory, batch, page):
    batch.get_output(work_directory / page.name)


def test_log_view_lists_the_phases(batch):
    assert batch.process.returncode == 0, batch.process.stderr
    events = set(re.findall(r"^(dd_ocp\w*) +[1-9]", batch.process.stdout, re.M))
    assert events >= {"dd_ocp_assemble", "dd_ocp_setup", "dd_ocp_solve"}


def parse_links(page):
    """Return the target file and the anchor, possibly empty, of each link."""
    matches = re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text())
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in matches]


def parse_anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text().lower(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_link_targets_exist(page):
    assert [file for file, _ in parse_links(page) if not file.exists()] == []
    assert [
        (file, name) for file, name in parse_links(page) if name and name not in parse_anchors(file)
    ] == []


def test_the_readme_lists_every_page():
    assert {page.resolve() for page in PAGES[1:]} <= {file for file, _ in parse_links(PAGES[0])}
