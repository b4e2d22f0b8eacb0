"""Checks of memory, index range and floating-point range, made before a mesh is created."""

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._app.problem_file.schema import ProblemFile
from dd_ocp._base.errors import InputError
from dd_ocp._discrete.memory import TooLargeError, get_job_memory
from dd_ocp._discrete.size_check import estimate_min_bytes

# Per cell type: the dimension, vertices per cell, and nonzeros per row of a P1 matrix.
_CELL_SHAPES = {
    "interval": (1, 1, 3),
    "triangle": (2, 1 / 2, 7),
    "quadrilateral": (2, 1, 9),
    "tetrahedron": (3, 1 / 6, 15),
    "hexahedron": (3, 1, 27),
}
# Lower bounds, from the solver that needs least memory: bytes per state dof and per nonzero.
_BYTES_PER_DOF, _BYTES_PER_NONZERO = 350, 45
# About half of what was measured with multigrid on 512^2 cells: bytes per dof of an additional
# control; and bytes per state dof for each scalar parameter, and if there are constraints.
_BYTES_PER_CONTROL_DOF, _BYTES_PER_PARAMETER, _CONSTRAINT_BYTES = 120, 5, 120
_MAX_LENGTH = 1e154  # its square is about the largest float


def check_capacity(comm: MPI.Comm, spec: ProblemFile, shape: str, cell_count: int) -> None:
    """Raise TooLargeError if the problem exceeds the job's memory or the range of PETSc's indices.

    Args:
        comm: The communicator.
        spec: The problem file.
        shape: The name of the cell type.
        cell_count: The global number of cells.
    """
    dim, vertices_per_cell, stencil_size = _CELL_SHAPES[shape]
    degree = spec.state.degree or (2 if spec.state.is_flow else 1)
    cell_count = min(cell_count, 10**100)  # avoids overflow in the conversion to float
    dof_count = cell_count * vertices_per_cell * degree**dim * (dim if spec.state.is_vector else 1)
    nonzero_count = dof_count * stencil_size * (1 + degree) / 2
    # elasticity couples the components
    nonzero_count *= dim if spec.state.equation == "elasticity" else 1
    component_count = dim if spec.state.is_vector else 1
    controls = [c for _, c in spec.controls.values()]
    # A control has dofs on the whole mesh wherever it acts, except for DG0 on a boundary.
    control_sizes = []
    for control in controls:
        if control.element == "DG0":
            control_sizes.append(
                cell_count * component_count if control.kind == "distributed" else 0
            )
        elif control.element != "constant":
            control_sizes.append(dof_count)
    control_sizes.sort()
    extra_control_dofs = sum(control_sizes[:-1])
    parameter_count = (len(controls) - len(control_sizes)) * component_count
    bytes_per_dof = _BYTES_PER_DOF + _BYTES_PER_PARAMETER * parameter_count
    if spec.constraint:
        bytes_per_dof += _CONSTRAINT_BYTES
    required_bytes = (
        bytes_per_dof * dof_count
        + _BYTES_PER_NONZERO * nonzero_count
        + _BYTES_PER_CONTROL_DOF * extra_control_dofs
    )
    available_bytes = get_job_memory(comm)
    size_description = f"{cell_count:.3g} cells"
    reducible_quantity = "cells"
    unknown_count = 3 * dof_count + extra_control_dofs
    if spec.time:  # the state, the adjoint and the controls that act in each step
        step_count = len(spec.time.times) - 1
        state_count = 1 if spec.state.inertia is None else 2
        unknowns_per_step = 2 * state_count * dof_count + sum(control_sizes)
        if has_initial_control := any(control.kind == "initial" for control in controls):
            unknowns_per_step -= dof_count
        is_all_at_once = len(control_sizes) > has_initial_control
        required_bytes += estimate_min_bytes(step_count, unknowns_per_step, is_all_at_once)
        unknown_count = step_count * unknowns_per_step
        size_description = f"{size_description} and {step_count:,} steps"
        reducible_quantity = "cells or steps"
    if required_bytes > available_bytes:
        raise TooLargeError(
            f"mesh: {size_description} need at least {required_bytes / 1e9:.3g} GB, "
            "and this job has "
            f"{available_bytes / 1e9:.3g} GB: use fewer {reducible_quantity}, or more machines"
        )
    if unknown_count > np.iinfo(PETSc.IntType).max or 4 * nonzero_count / comm.size > 2**31:
        raise TooLargeError(
            f"mesh: {size_description} overflow 32-bit indices: use more ranks and, beyond 2e9 "
            "unknowns, a PETSc with 64-bit indices"
        )


def check_box(box: list[list[float]], cells: list[int]) -> None:
    """Raise InputError if the box's cell widths or volumes are not representable in double
    precision.
    """
    widths = [(high - low) / count for low, high, count in zip(*box, cells, strict=True)]
    if any(w < math.ulp(max(-low, high)) for low, high, w in zip(*box, widths, strict=True)):
        raise InputError(
            "mesh.box: its cells are thinner than the rounding of its corners "
            f"(cell widths {widths}): move the box nearer to the origin"
        )
    if not all(
        1 / _MAX_LENGTH < size < _MAX_LENGTH for size in (*widths, math.prod(widths) ** 0.5)
    ):
        raise InputError(
            "mesh.box: its cells are too large or too small: choose other units "
            f"(cell widths {widths})"
        )
