"""Small random problems with several controls and with constraints, in random units.

The constraints are sampled around a random control that satisfies them all.
``draw_infeasible_case`` adds one that makes the problem infeasible.
"""

from types import SimpleNamespace

import numpy as np
import ufl
from constrained_reference import ConstrainedReference
from dolfinx import fem
from mpi4py import MPI
from random_problems import (
    BLOCK_METHODS,
    METHODS,
    CaseDiscretization,
    CaseSampler,
    create_simplex_grid,
)
from reference import find_exterior_facets

import dd_ocp

TOLERANCES = {"cost": 1e-6, "control": 1e-4, "state": 1e-4, "violation": 1e-6, "multiplier": 1e-3}


def draw_case(seed, quick=False, nodes=None):
    """Return a random solvable case. With ``quick``, it is 2D and has at most two controls.

    The mesh is too small for coarse levels unless ``nodes``, an approximate node count, refines it.
    """
    sampler = CaseSampler(seed)
    rng = sampler.rng
    case = sampler.case
    sample_log_uniform = sampler.sample_log_uniform
    sample_bool = sampler.sample_bool
    dim = 2 if quick else rng.choice([1, 2, 2, 2, 2, 3])
    max_cells = 9 if quick else {1: 60, 2: rng.choice([8, 16]), 3: 4}[dim]
    counts = rng.integers(max_cells // 2, max_cells, dim, endpoint=True)
    refinement = (nodes / np.prod(counts + 1)) ** (1 / dim) if nodes else 1
    case.points, case.cells = create_simplex_grid(
        rng, np.round((counts + 1) * refinement - 1).astype(int)
    )
    case.method = str(rng.choice(["direct", *METHODS, *METHODS, *BLOCK_METHODS]))
    is_block_method = case.method in BLOCK_METHODS  # these need one control and full observation
    case.facets = find_exterior_facets(case.cells)
    left_facets, *available_faces = (
        case.facets[(case.points[case.facets, axis] == end).all(axis=1)]
        for axis, end in [(0, 0), (0, 1), (1, 1)][: dim + 1]
    )
    case.observed = case.cells[
        sampler.sample_region(case.cells) | (is_block_method or sample_bool(0.7))
    ]
    case.is_dirichlet = np.isin(np.arange(len(case.points)), left_facets) & sample_bool(0.6)
    case.dirichlet_values = sampler.sample_function(sample_bool(0.5) * 0.3)
    case.source = sampler.sample_function(sample_bool(0.5) * sample_log_uniform(-1, 0))
    case.target, case.ambient = sampler.sample_function(1), sampler.sample_function(0.3)
    case.robin_facets = case.facets[sampler.sample_region(case.facets)]
    case.transfer = sample_bool(0.4) * sample_log_uniform(-1, 2)
    case.diffusion = np.where(
        sampler.sample_region(case.cells),
        sample_log_uniform(-1, 3) if sample_bool(0.3 * (not is_block_method)) else 1,
        1,
    )
    case.reaction = sample_log_uniform(-1, 2) * (
        sample_bool(0.3) or not (case.is_dirichlet.any() or case.transfer)
    )
    case.flow = rng.normal(size=dim) * (case.method != "block-diagonal" and sample_bool(0.2))
    case.strength = sample_log_uniform(-1, 2) * (not is_block_method and sample_bool(0.25))
    case.nonlinearity = str(rng.choice(["cubic", "cubic" if quick else "sinh"]))
    case.nonlinearity = case.nonlinearity if case.strength else "none"
    case.units = {name: sample_log_uniform(-4, 4) for name in ("state", "equation", "cost")}
    case.units["length"] = sample_log_uniform(-3, 1)
    case.offset, case.guess, case.alpha = rng.choice([0, 293]), 0.0, sample_log_uniform(-7, -1)

    count = 1 if is_block_method else rng.integers(1, 3 if quick else 4)
    case.controls = [
        _draw_control(sampler, f"u{k}", available_faces, is_block_method) for k in range(count)
    ]
    if any(c.kind == "dirichlet" and (c.l1 or c.shaped) for c in case.controls):
        case.offset = 0  # otherwise control and state have different origins
    reference = ConstrainedReference(case)
    case.feasible = np.concatenate([c.feasible for c in case.controls])
    case.feasible = np.where(reference.free, case.feasible, reference.pinned)
    case.constraints, equalities = [], []
    for k in range(rng.choice([0, 1, 1, 1, 2, 2, 3])):
        c = _draw_constraint(sampler, f"c{k}")
        values = reference.evaluate_constraint(
            c, case.feasible, *reference.solve_state(case.feasible)
        )[0]
        if not len(values):
            continue
        size = abs(values).max()
        c.lower = values.min() - size * sample_log_uniform(-2, 0)
        c.upper = values.max() + size * sample_log_uniform(-2, 0)
        bound_kind = "upper" if c.squared else rng.choice(["lower", "upper", "both", "equal"])
        c.lower = -np.inf if bound_kind == "upper" else c.lower
        c.upper = np.inf if bound_kind == "lower" else c.upper
        can_add_equality = len(equalities) < reference.free.sum() and c.of not in equalities
        if bound_kind == "equal" and c.integral and can_add_equality:
            c.lower = c.upper = values[0]
            equalities.append(c.of)
        case.constraints.append(c)
    return _with_compatible_method(case)


def _with_compatible_method(case):
    if case.method in BLOCK_METHODS and not all(c.integral for c in case.constraints):
        case.method = "auto"  # block methods reject pointwise bounds
    return case


def _draw_control(sampler, name, available_faces, is_block_method):
    """Draw a control with ``feasible`` values. A Dirichlet control pops an available face."""
    rng = sampler.rng
    case = sampler.case
    sample_log_uniform = sampler.sample_log_uniform
    sample_bool = sampler.sample_bool
    c = SimpleNamespace(
        name=name, unit=sample_log_uniform(-4, 4), alpha=case.alpha * sample_log_uniform(-1, 1)
    )
    kinds = ["source", "source", "neumann", "dirichlet" if available_faces else "neumann"]
    c.kind = "source" if is_block_method else str(rng.choice(kinds))
    elements = ["P1", "DG0" if c.kind == "source" else "P1", "P1" if is_block_method else "numbers"]
    c.element = str(rng.choice(elements))
    c.inside = sampler.sample_region(case.cells) | (is_block_method or sample_bool(0.3))
    c.region = (
        case.cells[c.inside]
        if c.kind == "source"
        else case.facets[sampler.sample_region(case.facets)]
    )
    count = rng.choice([1, 3]) if c.element == "numbers" else 1
    c.shapes = np.array([sampler.sample_function(1) for _ in range(count)])
    c.shaped = sample_bool(0.5)
    if c.kind == "dirichlet":
        c.region = available_faces.pop(rng.integers(len(available_faces)))
        c.shapes = (rng.choice([-1, 1]) * (2 + np.sin(3 * c.shapes[:1]))) ** c.shaped
    has_h1_term = (
        c.element == "P1" and c.region.shape[1] > 1 and not is_block_method and sample_bool(0.3)
    )
    c.h1 = has_h1_term * c.alpha * sample_log_uniform(-3, 0)
    size = sample_log_uniform(-0.5, 1.5 if c.kind == "source" else 0.3)
    c.lower, c.upper, c.l1 = -np.inf, np.inf, 0.0
    if not is_block_method and sample_bool(0.6):
        c.lower = rng.choice([-np.inf, 0, -size, -size])
        c.upper = rng.choice([np.inf, size, size])
        c.l1 = sample_bool(0.35) * sample_log_uniform(-4, -2) / size
    if has_h1_term and sample_bool(0.3):
        c.alpha = 0.0
    nodal_values = sampler.sample_function(1)
    values_by_element = {
        "P1": nodal_values,
        "DG0": nodal_values[case.cells].mean(axis=1),
        "numbers": rng.normal(size=len(c.shapes)),
    }
    c.feasible = size * (0.2 * np.tanh(values_by_element[c.element]) + 0.25 * (c.lower == 0))
    return c


def _draw_constraint(sampler, name):
    """Draw a constraint without its bounds. A state bound applies to ``y - profile``."""
    case, sample_bool = sampler.case, sampler.sample_bool
    c = SimpleNamespace(
        name=name, integral=sample_bool(0.5), unit=sampler.sample_log_uniform(-4, 4)
    )
    c.of = (
        int(sampler.rng.integers(len(case.controls)))
        if sample_bool(0.5 if c.integral else 0.1)
        else "state"
    )
    c.region = case.facets if sample_bool(0.2) else case.cells
    c.region = c.region[sampler.sample_region(c.region) | sample_bool(0.4)]
    c.squared = c.integral and c.of == "state" and sample_bool(0.15)
    c.profile = sampler.sample_function(sample_bool(0.3) * 0.1)
    return c


def draw_infeasible_case(seed, quick=False, nodes=None):
    """Return a case whose last constraint, ``demand``, is incompatible with the others."""
    case, sampler = draw_case(seed, quick, nodes), CaseSampler([seed, 1])
    sampler.case, reference = case, ConstrainedReference(case)
    case.constraints = [c for c in case.constraints if not c.squared]
    state = reference.solve_state(case.feasible)
    while True:
        c = _draw_constraint(sampler, "demand")
        values = reference.evaluate_constraint(c, case.feasible, *state)[0]
        if len(reference.compute_nodal_weights(c)) and not c.squared:
            break
    size = abs(values).max()
    max_feasible = (
        np.inf
        if case.strength
        else reference.compute_max_lower_bound(c, reference.list_constraints(), case.feasible)
    )
    if max_feasible > 100 * size:
        # An upper bound on the same region, pointwise or integral, conflicts for any PDE.
        nodal, integrated = (SimpleNamespace(**vars(c) | {"integral": k}) for k in (False, True))
        at_nodes, (integral,) = (
            reference.evaluate_constraint(k, case.feasible, *state)[0] for k in (nodal, integrated)
        )
        nodal_upper = at_nodes.max() + 0.1 * abs(at_nodes).max()
        nodal.upper = nodal_upper
        integrated.upper = integral + reference.compute_nodal_weights(c) @ (nodal_upper - at_nodes)
        same, other = (integrated, nodal) if c.integral else (nodal, integrated)
        cap, max_feasible = same if sampler.sample_bool(0.2) else other, same.upper
        cap.name, cap.lower = "cap", -np.inf
        case.constraints.append(cap)
    c.lower = max_feasible + max(size, abs(max_feasible)) * sampler.sample_log_uniform(-2, 0)
    c.upper = np.inf
    case.constraints.append(c)
    return _with_compatible_method(case)


def create_problem(case, comm):
    """Return the case's ControlProblem, and a converter of results to the reference's units."""
    discretization = CaseDiscretization(case, comm)
    y, v, cost, pde, bcs = discretization.create_uncontrolled_forms()
    create_constant = discretization.create_constant
    (Y, E, W) = (case.units[k] for k in ("state", "equation", "cost"))
    if case.transfer:
        ds, length_factor = discretization.create_measure(case.robin_facets)
        ambient = discretization.create_function(discretization.V, Y * (case.offset + case.ambient))
        pde += create_constant(E * length_factor * case.transfer / Y) * (y - ambient) * v * ds
    options = {name: [] for name in ("control", "lower", "upper", "l1", "controlled_facets")}
    scales = {"state": (y, Y, case.offset)}  # each function, its unit, and its origin in that unit
    for k, c in enumerate(case.controls):
        U, origin = (Y, case.offset) if c.kind == "dirichlet" else (c.unit, 0.0)
        shapes = [discretization.create_function(discretization.V, shape) for shape in c.shapes]
        if c.element == "numbers":
            u = dd_ocp.parameters(
                discretization.mesh, len(shapes) if shapes[1:] else None, name=c.name
            )
            source = ufl.dot(u, ufl.as_vector(shapes)) if shapes[1:] else u * shapes[0]
        else:
            source = u = fem.Function(
                discretization.V if c.element == "P1" else discretization.D, name=c.name
            )
        u.x.array[:] = U * origin * bool(case.strength)
        (dc, length_factor), facets = discretization.create_measure(c.region), None
        if c.alpha:
            deviation = u - create_constant(np.full(u.ufl_shape, U * origin))
            cost += (
                create_constant(W * length_factor * c.alpha / U**2 / 2)
                * ufl.inner(deviation, deviation)
                * dc
            )
        if c.h1:
            gradient, n = ufl.grad(u), ufl.FacetNormal(discretization.mesh)
            gradient = gradient if c.kind == "source" else gradient - ufl.dot(gradient, n) * n
            weight = create_constant(W * length_factor * c.h1 * discretization.length**2 / U**2 / 2)
            cost += weight * ufl.inner(gradient, gradient) * dc
        if c.kind == "dirichlet":
            facets = discretization.create_tags(c.region).indices
            facets = (facets, shapes[0]) if c.shaped else facets
        else:
            pde -= create_constant(E * length_factor / U) * source * v * dc
        bounds = (
            U * (origin + bound) if np.isfinite(bound) else None for bound in (c.lower, c.upper)
        )
        entries = u, *bounds, W * length_factor * c.l1 / U or None, facets
        for option_values, entry in zip(options.values(), entries, strict=True):
            option_values.append(entry)
        scales[k] = u, U, origin
    constraints = [_create_constraint(discretization, c, *scales[c.of]) for c in case.constraints]

    def convert_result(result):
        state, *controls = (
            discretization.gather_values(f) / unit - zero for f, unit, zero in scales.values()
        )
        multipliers = {
            c.name: result.constraints[c.name]["multiplier"]
            * (c.unit if c.integral else scales[c.of][1])
            / W
            for c in case.constraints
        }
        return result.objective / W, state, np.concatenate(controls), multipliers

    problem = dd_ocp.ControlProblem(cost, pde, state=y, bcs=bcs, constraints=constraints, **options)
    return problem, convert_result


def _create_constraint(discretization, c, f, unit, origin):
    bounds = {
        name: getattr(c, name) for name in ("lower", "upper") if np.isfinite(getattr(c, name))
    }
    dc, length_factor = discretization.create_measure(
        c.region if c.of == "state" else discretization.case.controls[c.of].region
    )
    if c.integral:
        deviation = (sum(f) if f.ufl_shape else f) - discretization.create_constant(unit * origin)
        power = 2 if c.squared else 1
        form = (
            discretization.create_constant(c.unit * length_factor / unit**power)
            * deviation**power
            * dc
        )
        return dd_ocp.Integral(
            form, name=c.name, **{k: c.unit * bound for k, bound in bounds.items()}
        )
    bounds = {name: unit * (origin + bound) for name, bound in bounds.items()}
    if c.of != "state":
        return dd_ocp.Bound(f, name=c.name, **bounds)
    if c.profile.any():
        bounds = {
            k: discretization.create_function(discretization.V, bound + unit * c.profile)
            for k, bound in bounds.items()
        }
    return dd_ocp.Bound(f, on=dc, name=c.name, **bounds)


def solve_case(case, comm):
    problem, convert_result = create_problem(case, comm)
    result = dd_ocp.solve(problem, case.method, verbose=getattr(case, "verbose", False))
    return result, *convert_result(result)


def compute_errors(case, comm=MPI.COMM_WORLD):
    """Return dd_ocp's result for a case, and its relative errors keyed as in ``TOLERANCES``."""
    result, cost, y, u, multipliers = solve_case(case, comm)
    reference = ConstrainedReference(case)
    u = np.where(reference.mass.diagonal() > 0, u, 0.0)  # unused dofs are zero for every offset
    expected_u, expected_multipliers = reference.solve_linearized(u, y)
    expected_y = reference.solve_state(expected_u, y)[0]
    expected_cost = reference.compute_cost(expected_y, expected_u)
    state = reference.solve_state(u, y)
    violations, multiplier_errors = [0.0], [0.0]
    for c in reference.list_constraints():
        values = reference.evaluate_constraint(c, u, *state)[0]
        size = max(abs(values).max(initial=0), 1e-3)
        violations.append(np.maximum(c.lower - values, values - c.upper).max(initial=0) / size)
        if c.name in expected_multipliers:
            scale = max(abs(expected_multipliers[c.name]), 1e-2 * expected_cost / size)
            multiplier_errors.append(
                abs(multipliers[c.name] - expected_multipliers[c.name]) / scale
            )
    control_masks = (reference.control_index == k for k in range(len(case.controls)))
    return result, {
        "cost": abs(cost - expected_cost) / expected_cost,
        "control": max(
            abs(u - expected_u)[k].max() / max(abs(expected_u[k]).max(), 1e-2)
            for k in control_masks
        ),
        "state": abs(y - expected_y).max() / max(abs(expected_y).max(), 1e-3),
        "violation": max(violations),
        "multiplier": max(multiplier_errors),
    }


def check_infeasibility_report(case, comm=MPI.COMM_WORLD):
    """Return a description of what is wrong with dd_ocp's report of infeasibility, or ``None``.

    For a linear PDE, the constraints named in the error message must be infeasible by themselves.
    """
    try:
        solve_case(case, comm)
    except dd_ocp.OcpError as error:
        message = str(error)
    else:
        return "an infeasible problem returned a solution"
    reference, demand = ConstrainedReference(case), case.constraints[-1]
    named_constraints = [c for c in reference.list_constraints()[:-1] if repr(c.name) in message]
    if demand.name not in message:
        return f"the constraint 'demand' is not named: {message}"
    if (
        not case.strength
        and reference.compute_max_lower_bound(demand, named_constraints, case.feasible)
        >= demand.lower
    ):
        return f"the named constraints are feasible: {message}"
    return None


def describe_case(case):
    controls = (
        f"{c.kind} {c.element}{' x3' if len(c.shapes) > 1 else ''} alpha {c.alpha:.0e}"
        f"{' h1' if c.h1 else ''}{' l1' if c.l1 else ''} [{c.lower:.2g}, {c.upper:.2g}]"
        for c in case.controls
    )
    constraints = (
        f"{'integral' if c.integral else 'bound'} of {c.of}{' squared' if c.squared else ''} "
        f"[{c.lower:.3g}, {c.upper:.3g}]"
        for c in case.constraints
    )
    return (
        f"{case.seed}: {case.method}, {case.points.shape[1]}D, {len(case.points)} nodes, "
        f"offset {case.offset}, nonlinearity {case.nonlinearity}; "
        f"{'; '.join([*controls, *constraints])}"
    )
