"""Compare dd_ocp's halo exchange, mesh readers, assembly and start-up with the libraries' own.

    mpirun -n 2 python benchmarks/libraries.py
    python benchmarks/libraries.py

The first command adds the halo exchange, and the second the form compiler and the start-up.

Times are the minimum CPU time of several runs. Ranks busy-wait, so the halo timings need a free
core for each rank. A PetscSF leaks its communicator because it is garbage-collected, as a halo is,
and not destroyed. meshio is called through its plain reader, not its time-series reader.
"""

import contextlib
import gc
import io
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import basix.ufl
import geometry
import meshio
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.io import XDMFFile
from mpi4py import MPI
from petsc4py import PETSc

import dd_ocp
from dd_ocp._assembly.cellwise import create_cell_assembler
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.jit import compile_with_cache
from dd_ocp._base import startup
from dd_ocp._base.parallel import Halo, compute_ownership_ranges, find_owner_ranks
from dd_ocp._geometry.files.distribution import distribute_mesh
from dd_ocp._geometry.files.elements import build_mesh_arrays
from dd_ocp._geometry.files.msh import read_msh
from dd_ocp._geometry.files.numbers import parse_numbers
from dd_ocp._geometry.files.xdmf import read_xdmf

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
PAIR = MPI.DOUBLE.Create_contiguous(2).Commit()  # the state and the adjoint at one node

# Each script runs in a new process, with the patches that its arguments name, and prints seconds.
IMPORT_SCRIPT = f"""
import contextlib, runpy, sys, time
startup = runpy.run_path({startup.__file__!r})
start = time.process_time()
with startup["suspend_gc_for_imports"]() if "gc" in sys.argv else contextlib.nullcontext():
    if "numba" in sys.argv:
        sys.modules["numba"] = None
    if "numpy" in sys.argv:
        startup["_defer_numpy_imports"]()
    import dolfinx.fem.petsc, scipy.sparse
print(time.process_time() - start)
"""
KERNEL_SCRIPT = """
import sys, time
import numpy as np
from dd_ocp._base import numba_cache
from dd_ocp._linalg.bsr import _compute_product_pattern
if "registries" not in sys.argv:
    del numba_cache._FaultTolerantCache.load_overload
if "unpickler" not in sys.argv:
    del numba_cache._KernelUnpickler.find_class
indptr = np.arange(2, dtype=np.int32)
start = time.process_time()
_compute_product_pattern(indptr, indptr[:1], indptr, indptr[:1], 1)
print(time.process_time() - start)
"""


def measure_cpu_time(function, runs):
    times = []
    for _ in range(runs):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def print_row(*cells):
    if WORLD.rank == 0:
        print("| " + " | ".join(cells) + " |", flush=True)


def print_header(*cells):
    if WORLD.rank == 0:
        print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


class StarForest:
    """The ghost updates of ``Halo``, implemented with PetscSF."""

    def __init__(self, comm, ownership_ranges, ghost_indices):
        owners = find_owner_ranks(ownership_ranges, ghost_indices)
        remote = np.column_stack([owners, ghost_indices - ownership_ranges[owners]]).astype(
            PETSc.IntType
        )
        self.sf = PETSc.SF().create(comm)
        self.sf.setGraph(int(np.diff(ownership_ranges)[comm.rank]), None, remote)
        self.sf.setUp()

    def scatter_forward(self, owned, out):
        unit = MPI.DOUBLE if owned.ndim == 1 else PAIR
        self.sf.bcastBegin(unit, owned, out, MPI.REPLACE)
        self.sf.bcastEnd(unit, owned, out, MPI.REPLACE)

    def scatter_reverse(self, ghost_values, owned):
        unit = MPI.DOUBLE if owned.ndim == 1 else PAIR
        self.sf.reduceBegin(unit, ghost_values, owned, MPI.SUM)
        self.sf.reduceEnd(unit, ghost_values, owned, MPI.SUM)


def compare_halos(size=500_000):
    """Time the exchanges, with each rank's ghosts at random indices of the next rank."""
    print_header("exchange", "ghosts", "Halo", "PetscSF")
    ownership_ranges = compute_ownership_ranges(WORLD, size)
    random = np.random.default_rng(WORLD.rank)
    for ghosts in (1_000, 30_000):
        ghost_indices = np.sort(random.choice(size, ghosts, replace=False))
        ghost_indices += ownership_ranges[(WORLD.rank + 1) % WORLD.size]
        halo_times, sf_times = (
            measure_exchanges(halo_class, ownership_ranges, ghost_indices)
            for halo_class in (Halo, StarForest)
        )
        for name in halo_times:
            cells = (f"{1e6 * times[name]:.0f}" for times in (halo_times, sf_times))
            print_row(f"{name}, microseconds", f"{ghosts:,}", *cells)
    print_row(
        "communicators lost in 20 problems",
        "1",
        *(str(count_leaked_communicators(halo_class)) for halo_class in (Halo, StarForest)),
    )


def measure_exchanges(halo_class, ownership_ranges, ghost_indices):
    """Return the seconds for the set-up and for each exchange, by name."""
    create_halo = partial(halo_class, WORLD, ownership_ranges, ghost_indices)
    halo, times = create_halo(), {"set-up": measure_cpu_time(create_halo, 20)}
    owned_indices = np.arange(*ownership_ranges[WORLD.rank : WORLD.rank + 2])
    for name, factors in [("scalars", 1.0), ("pairs", [1.0, 2.0])]:
        owned, expected = (np.multiply.outer(i, factors) for i in (owned_indices, ghost_indices))
        ghost_values = np.empty_like(expected)
        scatter = partial(halo.scatter_forward, owned, ghost_values)
        times[f"forward, {name}"] = measure_cpu_time(scatter, 100)
        assert np.array_equal(ghost_values, expected)
        scatter = partial(halo.scatter_reverse, ghost_values, owned)
        times[f"reverse, {name}"] = measure_cpu_time(scatter, 100)
    return times


def count_leaked_communicators(halo_class, problems=20):
    """Count the communicators leaked when each problem has its own and drops its halo."""
    before = count_free_communicators()
    for _ in range(problems):
        comm = WORLD.Dup()
        halo_class(comm, compute_ownership_ranges(comm, 1), np.array([(comm.rank + 1) % comm.size]))
        comm.Free()
    return before - count_free_communicators()


def count_free_communicators():
    """Return how many more communicators MPI can create, up to 5,000."""
    gc.collect()
    PETSc.garbage_cleanup(WORLD)
    duplicates = []
    with contextlib.suppress(MPI.Exception):
        while len(duplicates) < 5000:
            duplicates.append(SELF.Dup())
    for duplicate in duplicates:
        duplicate.Free()
    return len(duplicates)


def create_square_arrays(cells):
    """Return the points and triangles of the unit square, and a tag for each triangle."""
    msh = mesh.create_unit_square(SELF, cells, cells)
    triangles = msh.geometry.dofmaps[0].astype(np.int64)
    return msh.geometry.x[:, :2].copy(), triangles, 1 + np.arange(len(triangles)) % 2


def write_with_meshio(path, cells=4, mixed=False, **options):
    """Write a square's mesh. ``mixed`` adds a boundary edge, as in files converted from Gmsh."""
    points, triangles, tags = create_square_arrays(cells)
    blocks, data = [("triangle", triangles)], [tags]
    if mixed:
        blocks, data = [("line", triangles[:1, :2]), *blocks], [np.array([3]), *data]
    meshio.write(path, meshio.Mesh(points, blocks, cell_data={"tags": data}), **options)


def write_with_dolfinx(path, tags=True):
    msh = mesh.create_unit_square(SELF, 4, 4)
    msh.topology.create_connectivity(1, 2)
    with XDMFFile(SELF, path, "w") as file:
        file.write_mesh(msh)
        if tags:
            facets = mesh.exterior_facet_indices(msh.topology)
            file.write_meshtags(mesh.meshtags(msh, 1, facets, np.ones_like(facets)), msh.geometry)


def write_time_series(path):
    points, triangles, _ = create_square_arrays(4)
    with meshio.xdmf.TimeSeriesWriter(path, data_format="XML") as writer:
        writer.write_points_cells(points, [("triangle", triangles)])
        for step in range(2):
            writer.write_data(step, point_data={"u": points[:, 0] * step})


def count_cells_with_dd_ocp(path):
    return dd_ocp.read_mesh(path, comm=SELF).mesh.topology.index_map(2).size_global


def count_cells_with_meshio(path):
    return len(meshio.xdmf.read(path).cells_dict["triangle"])


def count_cells_with_dolfinx(path):
    """Count the cells with XDMFFile, which must be passed the grid's name."""
    name = "Grid" if 'Name="Grid"' in path.read_text() else "mesh"
    with XDMFFile(SELF, path, "r") as file:
        return file.read_mesh(name=name).topology.index_map(2).size_global


def check_reader(count_cells, path):
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            return "reads" if count_cells(path) == 32 else "misreads"
    except Exception:
        return "refuses"


def compare_readers(directory):
    print_header("XDMF file", "dd_ocp", "meshio", "XDMFFile")
    writers = {
        "meshio: triangles": write_with_meshio,
        "meshio: XML data": partial(write_with_meshio, data_format="XML"),
        "meshio: triangles and edges, as from Gmsh": partial(write_with_meshio, mixed=True),
        "meshio: a time series": write_time_series,
        "DOLFINx: a mesh": partial(write_with_dolfinx, tags=False),
        "DOLFINx: a mesh and facet tags": write_with_dolfinx,
    }
    counters = count_cells_with_dd_ocp, count_cells_with_meshio, count_cells_with_dolfinx
    for index, (name, write) in enumerate(writers.items()):
        write(path := directory / f"{index}.xdmf")
        print_row(name, *(check_reader(counter, path) for counter in counters))

    write_with_meshio(path := directory / "large.xdmf", cells=500)

    def read_arrays_with_dolfinx():
        with XDMFFile(SELF, path, "r") as file:
            return file.read_topology_data("Grid"), file.read_geometry_data("Grid")

    functions = partial(read_xdmf, path), partial(meshio.xdmf.read, path), read_arrays_with_dolfinx
    print_row(
        "ms for the arrays of 500,000 cells",
        *(f"{1e3 * measure_cpu_time(w, 3):.0f}" for w in functions),
    )


def compare_mesh_and_assembly(directory, dim, size):
    """Time the creation of a Gmsh mesh with its boundary, then two matrices. Collective."""
    arrays = None
    if WORLD.rank == 0:
        arrays = build_mesh_arrays(
            read_msh(
                geometry.write_mesh_with_hole(directory / f"{dim}.msh", dim, size).read_bytes()
            )
        )
    arrays = WORLD.bcast(arrays)
    name, end = f"{len(arrays.cells.nodes):,} cells in {dim}D", 0 if WORLD.rank else None
    nodes, points = arrays.cells.nodes[:end], arrays.points[:end]
    arrays = arrays._replace(points=points, cells=arrays.cells._replace(nodes=nodes))

    def create_mesh_with_dolfinx():
        element = basix.ufl.element("P", arrays.shape, 1, shape=(dim,))
        partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, 2)
        msh = mesh.create_mesh(WORLD, nodes.astype(np.int64), element, points, partitioner)
        msh.topology.create_connectivity(dim - 1, dim)
        return mesh.exterior_facet_indices(msh.topology)

    create_mesh_with_dd_ocp = partial(distribute_mesh, WORLD, arrays, ghosts=False)
    print_row(
        f"mesh and boundary, {name}",
        *(
            f"{measure_cpu_time(w, 2):.2f}"
            for w in (create_mesh_with_dd_ocp, create_mesh_with_dolfinx)
        ),
    )
    V = fem.functionspace(create_mesh_with_dd_ocp()[0], ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = fem.form([u * v * ufl.dx, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx])

    def assemble_with_dd_ocp():
        dofs = SpaceDofs(WORLD, V)
        return create_cell_assembler(dofs, dofs, forms).assemble([[form] for form in forms])

    def assemble_with_dolfinx():
        matrix = fem.create_matrix(forms[0])
        for form in forms:
            fem.assemble_matrix(matrix, form).scatter_reverse()

    times = (
        f"{measure_cpu_time(function, 3):.2f}"
        for function in (assemble_with_dd_ocp, assemble_with_dolfinx)
    )
    print_row(f"mass and stiffness matrices, {name}", *times)


def compare_number_parsers(count=2_000_000):
    random = np.random.default_rng(0)
    text = " ".join(f"{x:.16g} {int(1e6 * x)}" for x in random.random(count // 2)).encode()
    functions = partial(parse_numbers, text), partial(np.fromstring, text, sep=" ")
    print_row(
        f"{count:,} numbers in text",
        *(f"{measure_cpu_time(function, 3):.2f}" for function in functions),
    )


def get_cpu_time_with_children():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def compare_form_compilers():
    """Time the forms of a P1 problem with an empty cache, and then with a filled one."""
    print_header("ms for a form", "dd_ocp", "DOLFINx")
    V = fem.functionspace(mesh.create_unit_square(SELF, 1, 1), ("P", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    integrands = u * v, ufl.inner(ufl.grad(u), ufl.grad(v)), f * v, f**2

    def measure_compilation(build, cache_directory):
        start = get_cpu_time_with_children()
        for integrand in integrands:
            build(partial(fem.form, integrand * ufl.dx, jit_options={"cache_dir": cache_directory}))
        return f"{1e3 * (get_cpu_time_with_children() - start) / len(integrands):.1f}"

    builders = partial(compile_with_cache, SELF), lambda create_form: create_form()
    with tempfile.TemporaryDirectory() as directory:
        for build in builders:  # imports the compilers
            measure_compilation(build, f"{directory}/warm-up")
        for name in ("compile", "load"):
            print_row(name, *(measure_compilation(build, directory) for build in builders))


def compare_patches(runs=3):
    """Time each patch of ``startup.py`` and ``numba_cache.py`` by omitting it."""
    print_header("ms in a new process", "with all patches", "without this one")

    def measure_script(script, patches):
        command = [sys.executable, "-c", script, *patches]
        seconds = min(float(subprocess.check_output(command)) for _ in range(runs))
        return f"{1e3 * seconds:.0f}"

    import_patches = {
        "gc": "imports, with the garbage collector suspended",
        "numba": "imports, with Numba hidden from DOLFINx",
        "numpy": "imports, with NumPy's unused submodules deferred",
    }
    kernel_patches = {
        "registries": "first kernel, without Numba's compiler registries",
        "unpickler": "first kernel, without the modules that generated its code",
    }
    for script, patches in [(IMPORT_SCRIPT, import_patches), (KERNEL_SCRIPT, kernel_patches)]:
        patched_time = measure_script(script, patches)
        for name, label in patches.items():
            print_row(label, patched_time, measure_script(script, patches.keys() - {name}))


if __name__ == "__main__":
    if WORLD.size > 1:
        compare_halos()
    else:
        compare_form_compilers()
        compare_patches()
    with tempfile.TemporaryDirectory() as name:
        print_header("seconds", "dd_ocp", "DOLFINx or NumPy")
        compare_mesh_and_assembly(Path(name), 2, 0.003)
        compare_mesh_and_assembly(Path(name), 3, 0.025)
        if WORLD.rank == 0:
            compare_number_parsers()
            compare_readers(Path(name))
