import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT


def run_command(*arguments, **options):
    process = subprocess.run(
        [*map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


def list_files(directory):
    return {path.relative_to(directory) for path in directory.rglob("*") if path.is_file()}


def test_an_installed_copy_works_outside_the_checkout(tmp_directory):
    """Install through Git and a wheel, either of which might omit a file."""
    copy, site = tmp_directory / "copy", tmp_directory / "site"
    shutil.copytree(ROOT / "dd_ocp", copy / "dd_ocp", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    pip = (sys.executable, "-m", "pip")
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    author = "-c", "user.name=test", "-c", "user.email=test@example.org"
    for step in (["init"], ["add", "."], [*author, "commit", "-m", "copy"]):
        run_command("git", *step, cwd=copy)
    run_command(*pip, "wheel", *offline, "--wheel-dir", tmp_directory, f"git+file://{copy}")
    (package,) = tmp_directory.glob("*.whl")
    run_command(*pip, "install", *offline, "--no-compile", "--target", site, package)
    assert list_files(site / "dd_ocp") == list_files(copy / "dd_ocp")
    environment = {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": ""}
    run_options = {"cwd": tmp_directory, "env": os.environ | environment}
    run_command(site / "bin" / "dd-ocp", "init", **run_options)
    assert (site / "dd_ocp" / "_app" / "__pycache__").exists()  # this copy ran, not the checkout
    solve_output = run_command(
        site / "bin" / "dd-ocp", "solve", "problem.toml", "--set=mesh.cells=[8,8]", **run_options
    )
    assert "residual" in solve_output


@pytest.mark.slow
def test_the_demo_compiles_no_kernel_after_precompilation(tmp_directory):
    cache = tmp_directory / "kernels"
    options = {"cwd": tmp_directory, "env": os.environ | {"NUMBA_CACHE_DIR": str(cache)}}
    run_command(sys.executable, "-m", "dd_ocp._app.precompile", **options)
    precompiled_files = list_files(cache)
    run_command(sys.executable, ROOT / "demos" / "demo.py", **options)
    assert list_files(cache) == precompiled_files != set()


@pytest.mark.slow
def test_run_script_lets_direct_solves_terminate_across_nodes():
    """With MPIR_CVAR_NOLOCAL, MPICH treats the ranks as being on different nodes."""
    solves = (
        "[dd_ocp.solve(support.create_test_model(cells=n).problem, 'direct') "
        "for n in range(48, 54)]"
    )
    env = {"MPIR_CVAR_NOLOCAL": "1", "MPIEXEC_TIMEOUT": "120", "PYTHONPATH": str(ROOT / "tests")}
    launch = ROOT / "run", "mpirun", "-hosts", "localhost", "-n", 2
    run_command(*launch, "python", "-c", f"import dd_ocp, support; {solves}", env=os.environ | env)
