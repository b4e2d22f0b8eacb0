"""The container images, built and run as an unprivileged user with no home directory."""

import json
import shutil
from contextlib import contextmanager

import pytest
from support import ROOT
from support.deployment import (
    TOOLS_DIRECTORY,
    create_base_system,
    create_cached_directory,
    find_micromamba,
    install_debian_packages,
    run_external,
)

pytestmark = pytest.mark.deployment

USER = 65534  # nobody, whose home directory does not exist
BUILDAH = "buildah", "--storage-driver=vfs", f"--root={TOOLS_DIRECTORY / 'storage'}"


@contextmanager
def build_docker_image(data):
    install_debian_packages("buildah")
    try:
        base = run_external(*BUILDAH, "from", "scratch").split()[-1]
        run_external(*BUILDAH, "add", base, create_base_system(), "/")
        run_external(*BUILDAH, "commit", "--rm", base, "base")
        flags = "--isolation=chroot", "--pull-never", "--build-arg=BASE=localhost/base"
        run_external(
            *BUILDAH, "build", *flags, "-f", "docker/Dockerfile", "-t", "dd_ocp", ".", cwd=ROOT
        )
        config = json.loads(run_external(*BUILDAH, "inspect", "--type=image", "dd_ocp"))["OCIv1"][
            "config"
        ]
        container = run_external(*BUILDAH, "from", "--pull-never", "dd_ocp").split()[-1]
        opt = run_external(*BUILDAH, "mount", container).strip() + "/opt"
        flags = "--isolation=chroot", f"--user={USER}:{USER}", f"-v={data}:/data"
        start = *BUILDAH, "run", *flags, f"-v={opt}:/opt:ro", container, "--", *config["Entrypoint"]
        yield lambda *arguments, **options: run_external(
            *start, *(arguments or config["Cmd"]), **options
        )
    finally:
        shutil.rmtree(TOOLS_DIRECTORY / "storage", ignore_errors=True)


@contextmanager
def build_apptainer_image(data):
    create = find_micromamba(), "create", "--yes", "--channel=conda-forge", "apptainer", "--prefix"
    tool = (
        create_cached_directory("apptainer", lambda directory: run_external(*create, directory))
        / "bin"
    )
    image, program = data.with_suffix(".sif"), ("env", f"PATH={tool}:/usr/bin", "apptainer")
    flags = "--build-arg=SOURCE=localimage", f"--build-arg=BASE={create_base_system()}"
    flags += ("--mksquashfs-args=-comp zstd -Xcompression-level 1",)  # for speed
    demo = "mpirun", "-n", 2, "python", "/opt/demos/demo.py"
    try:  # in user namespaces, as on a cluster
        build = "unshare", "--map-root-user", *program, "build", *flags
        run_external(*build, image, "docker/dd_ocp.def", cwd=ROOT)
        start = "unshare", f"--map-user={USER}", f"--map-group={USER}", *program, "run", "--no-home"
        start += "--cleanenv", "--cwd=/data", f"--bind={data}:/data", image
        environment = {"HOME": "/nonexistent"}
        yield lambda *arguments, **options: run_external(
            *start, *(arguments or demo), env=environment, **options
        )
    finally:
        image.unlink(missing_ok=True)


@pytest.mark.parametrize("image", [build_docker_image, build_apptainer_image])
def test_the_demo_and_a_problem_file_run_in_an_image(image, tmp_directory):
    tmp_directory.chmod(0o777)
    shutil.copy(ROOT / "demos" / "oven.toml", tmp_directory)
    with image(tmp_directory) as run_in_image:
        assert run_in_image("id", "-u").split()[-1] == str(USER)
        assert "Read-only" in run_in_image("touch", "/opt/dd_ocp/new", status=1)
        demo = run_in_image()
        assert "on 2 rank(s)" in demo and "compiling" not in demo
        assert (tmp_directory / "results" / "plate" / "result.png").exists()
        solve = "mpirun", "-n", 2, "dd-ocp", "solve", "oven.toml", "--output", "oven"
        assert "compiling kernels" not in run_in_image(*solve)
        assert "compiling forms" in run_in_image(*solve[:-2], "--set=state.reaction=0.01*x")
    summary = json.loads((tmp_directory / "oven" / "summary.json").read_text())
    assert (summary["ranks"], summary["objective"]) == (2, pytest.approx(3700.91, rel=1e-5))
