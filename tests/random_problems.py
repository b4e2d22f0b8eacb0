"""Small random control problems, solved by dd_ocp in random units and compared with the reference.

A case is defined with unit scales and zero state offset, which is how the reference solves it.
"""

from itertools import permutations
from types import SimpleNamespace

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from reference import ReferenceProblem, assemble_p1_mass, find_exterior_facets

import dd_ocp
from dd_ocp._linear.settings import PRECONDITIONER_TYPES

METHODS = ["auto", "direct", "multigrid", "schwarz", "neumann-neumann", "robin-robin"]
BLOCK_METHODS = ["block-diagonal", "presb"]
TOLERANCES = {"cost": 1e-6, "control": 1e-4, "state": 1e-4}


def create_simplex_grid(rng, counts):
    """Return the points and simplices of a possibly graded grid on the unit box."""
    dim, power = len(counts), rng.choice([1, 1, 2])
    lines = [np.linspace(0, 1, n + 1) ** power for n in counts]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dim)
    indices = np.arange(len(points)).reshape(np.add(counts, 1))
    strides, origins = np.array(indices.strides) // indices.itemsize, indices[(slice(-1),) * dim]
    paths = [np.cumsum([0, *strides[list(order)]]) for order in permutations(range(dim))]
    return points, (origins.reshape(-1, 1, 1) + np.array(paths)).reshape(-1, dim + 1)


class CaseSampler:
    """Samples numbers, and regions and functions on the mesh of ``self.case``."""

    def __init__(self, seed):
        self.rng, self.case = np.random.default_rng(seed), SimpleNamespace(seed=seed)

    def sample_log_uniform(self, low, high):
        return 10 ** self.rng.uniform(low, high)

    def sample_bool(self, p):
        return self.rng.random() < p

    def sample_region(self, simplices):
        points, rng = self.case.points, self.rng
        heights = points[simplices].mean(axis=1) @ rng.normal(size=points.shape[1])
        return heights <= np.quantile(heights, rng.uniform(0.15, 0.7))

    def sample_function(self, size):
        points, normal = self.case.points, self.rng.normal
        return size * (normal() + np.sin(points @ normal(0, 4, points.shape[1]) + normal()))


def draw_case(seed, quick=False):
    """Return a random solvable case. With ``quick``, the cases share a few compiled forms."""
    sampler = CaseSampler(seed)
    rng = sampler.rng
    case = sampler.case
    dim = 2 if quick else rng.choice([1, 2, 2, 2, 3])
    max_cells = 23 if quick else {1: 600, 2: rng.choice([12, 30, 52]), 3: 9}[dim]
    case.points, case.cells = create_simplex_grid(
        rng, rng.integers(max_cells // 2, max_cells, dim, endpoint=True)
    )
    case.method = str(rng.choice(METHODS + BLOCK_METHODS))
    is_block_method = case.method in BLOCK_METHODS  # these need control and observation everywhere
    case.kind = str(
        rng.choice(
            ["P1", "DG0"] if is_block_method else ["P1", "DG0"] * 2 + ["neumann", "dirichlet"]
        )
    )
    facets = find_exterior_facets(case.cells)
    left, right = (facets[(case.points[facets, 0] == end).all(axis=1)] for end in (0, 1))
    case.in_control = sampler.sample_region(case.cells) | (
        is_block_method or sampler.sample_bool(0.5)
    )
    case.controlled = (
        right if case.kind in ("neumann", "dirichlet") else case.cells[case.in_control]
    )
    case.observed = (
        facets
        if not is_block_method and sampler.sample_bool(0.15)
        else case.cells[
            sampler.sample_region(case.cells) | (is_block_method or sampler.sample_bool(0.5))
        ]
    )
    case.is_dirichlet = np.isin(np.arange(len(case.points)), left) & sampler.sample_bool(0.7)
    case.dirichlet_values = sampler.sample_function(
        sampler.sample_bool(0.5) * sampler.sample_log_uniform(-1, 1)
    )
    case.source = sampler.sample_function(
        sampler.sample_bool(0.5) * sampler.sample_log_uniform(-1, 2)
    )
    case.target = sampler.sample_function(1) + sampler.sample_bool(0.3) * (case.points[:, 0] > 0.5)
    contrast = (
        sampler.sample_log_uniform(-3, 6)
        if not is_block_method and sampler.sample_bool(0.3)
        else 1.0
    )
    case.diffusion = np.where(
        sampler.sample_region(case.cells) & sampler.sample_region(case.cells), contrast, 1.0
    )
    case.reaction = sampler.sample_bool(0.4) * sampler.sample_log_uniform(-2, 2)
    case.flow = (
        rng.normal(size=dim)
        * (case.method != "block-diagonal" and sampler.sample_bool(0.3))
        * 3
        * min(contrast, 1)
    )
    case.alpha = sampler.sample_log_uniform(-10, 2)
    case.h1 = (
        case.alpha * sampler.sample_log_uniform(-4, 0)
        if case.kind == "P1" and not (quick or is_block_method) and sampler.sample_bool(0.15)
        else 0
    )
    case.nonlinearity = str(
        rng.choice(["cubic"] if quick or case.kind == "dirichlet" else ["cubic", "sinh", "exp"])
    )
    case.strength = sampler.sample_log_uniform(-1, 3) * (
        not is_block_method and sampler.sample_bool(0.2)
    )
    case.nonlinearity = case.nonlinearity if case.strength else "none"
    case.insulated = not (
        case.is_dirichlet.any() or case.reaction or case.strength or case.kind == "dirichlet"
    )
    case.flow *= not case.insulated

    case.lower, case.upper, case.l1 = -np.inf, np.inf, 0.0
    if not is_block_method and sampler.sample_bool(0.6):
        size, center = sampler.sample_log_uniform(-1, 2), rng.normal() * sampler.sample_bool(0.5)
        if case.insulated or (
            case.nonlinearity == "exp" and not (case.is_dirichlet.any() or case.reaction)
        ):
            total, region = (
                assemble_p1_mass(case.points, s).sum(axis=1) for s in (case.cells, case.controlled)
            )
            center = float(-(total @ case.source) / region.sum()) / size  # balances the source
        else:
            center += rng.normal() * sampler.sample_bool(0.3)
        case.lower = size * (center - rng.uniform(0.05, 1)) if sampler.sample_bool(0.8) else -np.inf
        case.upper = size * (center + rng.uniform(0.05, 1)) if sampler.sample_bool(0.8) else np.inf
        case.l1 = (
            sampler.sample_bool(0.4)
            * sampler.sample_log_uniform(-2, 1)
            * min(case.alpha * size * sampler.sample_log_uniform(0, 3), 0.03)
        )

    case.units = {
        name: sampler.sample_log_uniform(-6, 6) for name in ("state", "control", "equation", "cost")
    }
    case.units["length"] = sampler.sample_log_uniform(-4, 2)
    case.offset = rng.choice([0, 293, 1e5]) * sampler.sample_log_uniform(-1, 0)
    case.guess = sampler.sample_bool(0.5) * sampler.sample_log_uniform(-1, 1)
    case.arguments = {}
    if case.method in ("schwarz", "neumann-neumann", "robin-robin") and sampler.sample_bool(0.5):
        case.arguments = {
            "subdomains": int(rng.integers(1, 20)),
            "adaptive": [None, True][rng.integers(2)],
            "local_solver": str(rng.choice(["lu", "lu", "ilu", "amg"])),
        }
        if case.method != "schwarz" and case.arguments["local_solver"] != "lu":
            del case.arguments["adaptive"]  # BDDC's eigenproblems need exact solves
        case.arguments["levels"] = [None, 2, 3, 4][rng.integers(4)]
    return case


def is_convex_case(case):
    return not case.strength


class CaseDiscretization:
    """A case's DOLFINx mesh, in its length unit, with conversions to and from NumPy arrays."""

    def __init__(self, case, comm):
        self.case, self.dim, self.length = case, case.points.shape[1], case.units["length"]
        cell = ("interval", "triangle", "tetrahedron")[self.dim - 1]
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(self.dim,)))
        local_slice = slice(None if comm.rank == 0 else 0)
        self.mesh = msh = mesh.create_mesh(
            comm, case.cells[local_slice], domain, self.length * case.points[local_slice]
        )
        self.V, self.D = V, D = [fem.functionspace(msh, e) for e in (("Lagrange", 1), ("DG", 0))]
        self.nodes, self.cells = (np.empty(len(fem.Function(W).x.array), int) for W in (V, D))
        self.nodes[V.dofmap.list] = msh.geometry.input_global_indices[msh.geometry.dofmaps[0]]
        self.cells[D.dofmap.list[:, 0]] = msh.topology.original_cell_index

    def get_input_indices(self, space):
        return self.cells if space.ufl_element().discontinuous else self.nodes

    def create_function(self, space, values):
        f = fem.Function(space)
        f.x.array[:] = values[self.get_input_indices(space)]
        return f

    def create_constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, dtype=float))

    def create_tags(self, simplices):
        msh, k = self.mesh, simplices.shape[1] - 1
        msh.topology.create_connectivity(k, self.dim)
        msh.topology.create_entity_permutations()
        entities = np.arange(msh.topology.connectivity(k, self.dim).num_nodes, dtype=np.int32)
        corners = msh.geometry.input_global_indices[mesh.entities_to_geometry(msh, k, entities)]
        keys = (
            np.sort(rows, axis=1) @ len(self.case.points) ** np.arange(k + 1)
            for rows in (corners, simplices)
        )
        return mesh.meshtags(msh, k, entities[np.isin(*keys)], 1)

    def create_measure(self, simplices):
        """Return the measure, and the factor that makes its integrals dimensionless."""
        markers = self.create_tags(simplices)
        kind = "dx" if markers.dim == self.dim else "ds"
        return ufl.Measure(kind, self.mesh, 1, subdomain_data=markers), self.length**-markers.dim

    def gather_values(self, f):
        space = f.function_space
        if space.ufl_element().is_real:
            return f.x.array.copy()
        values = np.zeros(space.dofmap.index_map.size_global)
        owned = space.dofmap.index_map.size_local
        values[self.get_input_indices(space)[:owned]] = f.x.array[:owned]
        return self.mesh.comm.allreduce(values)

    def create_uncontrolled_forms(self):
        """Return the state, test function, tracking cost, PDE and Dirichlet conditions."""
        case, V, D, length = self.case, self.V, self.D, self.length
        create_function, create_constant = self.create_function, self.create_constant
        Y, E, W = (case.units[name] for name in ("state", "equation", "cost"))
        y = create_function(V, Y * (case.offset + case.guess + 0 * case.target))
        v = ufl.TestFunction(V)
        y.x.array[:] *= bool(case.guess or (case.strength and case.offset))
        do, observation_scale = self.create_measure(case.observed)
        misfit = y - create_function(V, Y * (case.offset + case.target))
        cost = create_constant(W * observation_scale / Y**2 / 2) * misfit**2 * do
        scale, deviation = E / length**self.dim / Y, y - create_constant(Y * case.offset)
        pde = create_function(D, scale * length**2 * case.diffusion) * ufl.inner(
            ufl.grad(y), ufl.grad(v)
        )
        pde += ufl.dot(create_constant(scale * length * case.flow), ufl.grad(y)) * v
        pde += (
            create_constant(scale * case.reaction) * deviation
            - create_function(V, scale * Y * case.source)
        ) * v
        pde *= ufl.dx
        if case.strength:
            f = {"cubic": lambda s: s**3, "sinh": ufl.sinh, "exp": lambda s: ufl.exp(s) - 1}
            term = create_constant(scale * Y * case.strength) * f[case.nonlinearity](
                deviation / create_constant(Y)
            )
            pde += term * v * ufl.dx(scheme="vertex", degree=1)
        fixed = np.flatnonzero(case.is_dirichlet[self.nodes]).astype(np.int32)
        bc = fem.dirichletbc(create_function(V, Y * (case.offset + case.dirichlet_values)), fixed)
        return y, v, cost, pde, [bc] if case.is_dirichlet.any() else []


def create_problem(case, comm):
    """Return the case's ControlProblem, and a converter of results to the reference's units."""
    discretization = CaseDiscretization(case, comm)
    length = discretization.length
    create_constant = discretization.create_constant
    gather_values = discretization.gather_values
    Y, U, E, W = (case.units[name] for name in ("state", "control", "equation", "cost"))
    U, origin = (Y, case.offset) if case.kind == "dirichlet" else (U, 0.0)
    y, v, cost, pde, bcs = discretization.create_uncontrolled_forms()
    u = fem.Function(discretization.D if case.kind == "DG0" else discretization.V)
    (dc, control_scale) = discretization.create_measure(case.controlled)
    deviation = u - create_constant(U * origin)
    cost += create_constant(W * control_scale * case.alpha / U**2 / 2) * deviation**2 * dc
    if case.h1:
        weight = create_constant(W * control_scale * case.h1 * length**2 / U**2 / 2)
        cost += weight * ufl.inner(ufl.grad(u), ufl.grad(u)) * dc
    options = {"bcs": bcs}
    if case.kind == "dirichlet":
        options["controlled_facets"] = discretization.create_tags(case.controlled).indices
    else:
        pde -= create_constant(E * control_scale / U) * u * v * dc
    for name in ("lower", "upper"):
        if np.isfinite(getattr(case, name)):
            options[name] = U * (origin + getattr(case, name))
    if case.l1:
        options["l1"] = W * control_scale * case.l1 / U

    def convert_result(result):
        state = gather_values(result.state) / Y - case.offset
        control = gather_values(result.control) / U - origin
        return result.objective / W, state, control

    return dd_ocp.ControlProblem(cost, pde, state=y, control=u, **options), convert_result


def compute_errors(case, comm=MPI.COMM_WORLD):
    """Return dd_ocp's result for a case, and its relative errors keyed as in ``TOLERANCES``."""
    if case.kind == "dirichlet" and case.l1:
        case.offset = 0.0  # the kink of |u| is at zero for every offset
    problem, convert_result = create_problem(case, comm)
    method = PRECONDITIONER_TYPES[case.method](**case.arguments) if case.arguments else case.method
    result = dd_ocp.solve(problem, method, verbose=getattr(case, "verbose", False))
    cost, y, u = convert_result(result)
    reference = ReferenceProblem(case)
    expected_y, expected_u = reference.compute_optimum(y, u := u * reference.in_control_region)
    expected_cost = reference.compute_cost(expected_y, expected_u)
    # A state offset of 1e5 loses five digits to rounding, whatever the solver.
    roundoff = 1e-14 * max(case.offset, 1)
    return result, {
        "cost": max(abs(cost - expected_cost) - roundoff * np.sqrt(expected_cost), 0)
        / expected_cost,
        "control": max(abs(u - expected_u).max() - roundoff / case.alpha**0.5, 0)
        / max(abs(expected_u).max(), 1e-3),
        "state": max(abs(y - expected_y).max() - roundoff, 0) / max(abs(expected_y).max(), 1e-3),
    }


def describe_case(case):
    return (
        f"{case.seed}: {case.method}, {case.points.shape[1]}D, {len(case.points)} nodes, "
        f"{case.kind} control, alpha {case.alpha:.0e}, h1 {case.h1:.0e}, l1 {case.l1:.0e}, "
        f"in [{case.lower:.2g}, {case.upper:.2g}], "
        f"diffusion {case.diffusion.min():.0e} to {case.diffusion.max():.0e}, "
        f"offset {case.offset:.0e}, "
        f"nonlinearity {case.nonlinearity}{', insulated' if case.insulated else ''}"
    )
