"""Solve the state equation of a problem of the suite with DOLFINx and PETSc, and time that.

dd_ocp only reads the mesh and holds the forms. A smooth load replaces the control, and the
quadrature is the lowest that is exact for constant coefficients. The time is that of assembly,
set-up and solve, without the compilation of the forms and the matrix's sparsity pattern. In time,
the load circles once, each step starts from the last, and a linear problem keeps its set-up.
"""

import json
import time

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI
from petsc4py import PETSc
from statements import STATEMENTS, parse_arguments

import dd_ocp

PREFIX = "forward_"
BOOMERAMG_3D = {"strong_threshold": 0.5, "coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}


def create_residuals(problem, states, is_convective):
    """Return the residual of each state, with the load in place of the control."""
    forms = problem.pde if len(states) > 1 else [problem.pde]
    (v,), x = forms[0].arguments(), ufl.SpatialCoordinate(states[0].function_space.mesh)
    steps = problem.spec().time
    shift = 0.2 * ufl.cos(2 * ufl.pi * steps.t / steps.end) if steps else 0.2
    load = ufl.exp(-10 * ((x[0] - 0.4 - shift) ** 2 + (x[1] - 0.5) ** 2))
    forms = [forms[0] - load * (v[1] if v.ufl_shape else v) * ufl.dx, *forms[1:]]
    metadata = {"quadrature_degree": 2 * states[0].ufl_element().degree + is_convective}
    controls = problem.control if isinstance(problem.control, list) else [problem.control]
    no_control = {control: ufl.zero(*control.ufl_shape) for control in controls}
    return [
        ufl.Form(
            [i.reconstruct(metadata=metadata) for i in ufl.replace(form, no_control).integrals()]
        )
        for form in forms
    ]


def select_amg_options(dim, prefix=""):
    tuning = BOOMERAMG_3D if dim == 3 else {}
    options = {f"{prefix}pc_hypre_boomeramg_{key}": value for key, value in tuning.items()}
    return options | {f"{prefix}pc_type": "hypre"}


def create_flow_solver(residuals, states, options, **arguments):
    """Return MUMPS in 2D. In 3D, MINRES with BoomerAMG and the pressure's mass matrix."""
    velocity, pressure = states
    if velocity.function_space.mesh.topology.dim == 2:
        options |= {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        return NonlinearProblem(residuals, states, kind="mpi", petsc_options=options, **arguments)
    Q = pressure.function_space
    mass = ufl.TrialFunction(Q) * ufl.TestFunction(Q) * ufl.dx
    P = [[ufl.derivative(residuals[0], velocity), None], [None, mass]]
    options |= {"ksp_type": "minres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    solver = NonlinearProblem(
        residuals, states, P=P, kind="nest", petsc_options=options, **arguments
    )
    block_options = select_amg_options(3), {"pc_type": "jacobi"}
    for ksp, selected in zip(
        solver.solver.ksp.pc.getFieldSplitSubKSP(), block_options, strict=True
    ):
        for key, value in (selected | {"ksp_type": "preonly"}).items():
            PETSc.Options(ksp.getOptionsPrefix())[key] = value
        ksp.setFromOptions()
    return solver


def create_elastic_solver(residual, state, options, **arguments):
    """Return CG with GAMG and the rigid-body modes."""
    options |= {"ksp_type": "cg", "pc_type": "gamg"}
    solver = NonlinearProblem(residual, state, petsc_options=options, **arguments)
    points = fem.Function(state.function_space)
    points.interpolate(lambda x: x)
    solver.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points.x.petsc_vec))
    solver.A.setOption(PETSc.Mat.Option.SPD, True)
    return solver


def create_solver(name, problem):
    states = problem.state if "stokes" in name else [problem.state]
    is_convective = "navier" in name
    residuals = create_residuals(problem, states, is_convective)
    is_nonlinear = is_convective or "nonlinear" in name
    options = {"snes_type": "newtonls" if is_nonlinear else "ksponly"}
    options |= {"snes_rtol": 1e-8, "ksp_rtol": 1e-8}
    if not is_nonlinear:
        options |= {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
    arguments = {"bcs": problem.bcs, "petsc_options_prefix": PREFIX}
    if len(states) > 1:
        return create_flow_solver(residuals, states, options, **arguments)
    if states[0].ufl_shape:
        return create_elastic_solver(*residuals, *states, options, **arguments)
    options |= select_amg_options(states[0].function_space.mesh.topology.dim)
    options |= {"ksp_type": "gmres" if "advection" in name else "cg"}
    return NonlinearProblem(*residuals, *states, petsc_options=options, **arguments)


def run_solver(solver, steps):
    """Solve once, or in each of the time steps ``steps``. Return the number of iterations."""
    iteration_count = 0
    for now in steps.times[1:] if steps else [None]:
        if steps:
            steps.t.value = now
        state = solver.solve()
        if steps:
            steps.previous.x.array[:] = (state[0] if isinstance(state, list) else state).x.array
        iteration_count += solver.solver.getLinearSolveIterations()
    return iteration_count


if __name__ == "__main__":
    args = parse_arguments(__doc__)
    part = dd_ocp.read_mesh(args.mesh)
    comm, problem = part.mesh.comm, STATEMENTS[args.name](part)
    solver = create_solver(args.name, problem)
    comm.Barrier()
    start = time.perf_counter()
    iteration_count = run_solver(solver, problem.spec().time)
    summary = {
        "seconds": {"solve": comm.allreduce(time.perf_counter() - start, MPI.MAX)},
        "converged": solver.solver.getConvergedReason() > 0,
        "iterations": iteration_count,
        "unknowns": solver.x.getSize(),
    }
    if comm.rank == 0:
        args.json.write_text(json.dumps(summary))
