"""Export of the optimality system, with the unknowns in an order independent of the partition."""

import io
import itertools
import json
import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._app.output.matrix_files import (
    SUFFIXES,
    write_in_rank_order,
    write_matrix,
    write_vector,
)
from dd_ocp._app.output.saving import encode_json
from dd_ocp._app.problem_file.case import ProblemCase
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.arrays import compute_offsets, sort_unique
from dd_ocp._base.diagnostics import issue_warning
from dd_ocp._base.errors import OcpError
from dd_ocp._base.parallel import (
    Array,
    Halo,
    compute_ownership_ranges,
    find_owner_ranks,
    redistribute_rows,
    run_on_root,
)
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.report import log_event
from dd_ocp._base.roles import Role
from dd_ocp._discrete.dof_keys import compute_dof_keys
from dd_ocp._geometry.partition.sorting import compute_sorted_indices
from dd_ocp._geometry.tagged import compute_bounding_box, get_geometric_dimension
from dd_ocp._optimize.open_system import NewtonSystem, optimality_system

VERSION = 1
INDEX_FILE, MATLAB_FILE, DOFS_FILE = "system.json", "system.mat", "dofs.csv"
_STEMS = ["matrix", "rhs", *(f"{row}_{column}" for row in Role for column in Role)]
EXPORT_FILES = [
    *(stem + suffix for stem in _STEMS for suffix in SUFFIXES),
    DOFS_FILE,
    MATLAB_FILE,
    INDEX_FILE,
]

_STAGING_DIRECTORY = ".export.partial"
# One rank writes the MATLAB file, and needs about 60 bytes per nonzero of the matrix.
_MAX_MATLAB_NONZEROS = 20_000_000


@dataclass(frozen=True)
class _OrderedSystem:
    """This rank's rows of the reordered system, in which each field's rows are contiguous.

    Attributes:
        row_start: The global index of the first local row.
        matrix: The local rows, with global column indices.
        rhs: The local part of the right-hand side.
        dofs: Per local row: the field index, component, x, y, z, and whether the dof is fixed.
        fields: The half-open global row range of each field.
    """

    row_start: int
    matrix: scipy.sparse.csr_array
    rhs: Array
    dofs: Array
    fields: dict[str, tuple[int, int]]

    @property
    def roles(self) -> dict[str, tuple[int, int]]:
        """The half-open global row range of each role's fields together."""
        ranges: dict[str, tuple[int, int]] = {}
        for name, (start, end) in self.fields.items():
            role = name.partition("_")[0]
            ranges[role] = ranges.get(role, (start,))[0], end
        return ranges

    def extract_blocks(self) -> dict[str, scipy.sparse.csr_array]:
        """Return this rank's rows of the block of each pair of roles."""
        return {
            f"{row}_{column}": self.matrix[
                max(a - self.row_start, 0) : max(b - self.row_start, 0), c:d
            ]
            for (row, (a, b)), (column, (c, d)) in itertools.product(self.roles.items(), repeat=2)
        }


def export_system(case: ProblemCase, system_form: str, directory: Path) -> str:
    """Write the system at zero state and control, replacing any previous export. Collective.

    Args:
        case: The problem.
        system_form: ``3x3`` or ``2x2``.
        directory: A locked output directory.

    Returns:
        The message to print.
    """
    comm, spec = case.domain.mesh.comm, case.spec
    with optimality_system(case.model.problem, system_form) as system:
        ordered_system, null_space = _reorder_system(comm, system), system.matrix.getNullSpace()
        is_singular = bool(null_space)
        null_space.destroy()
    is_nonlinear = spec.state.nonlinearity is not None or spec.state.equation == "navier-stokes"
    is_linear = not (is_nonlinear or case.model.problem.spec().has_nonsmooth_terms)
    row_count = ordered_system.matrix.shape[1]
    nonzero_count = comm.allreduce(ordered_system.matrix.nnz)
    index = {
        "schema": VERSION,
        "system": system_form,
        "unknowns": row_count,
        "solution": "optimum" if is_linear else "first Newton step",
        "singular": is_singular,
        "roles": {name: list(rows) for name, rows in ordered_system.roles.items()},
        "fields": {name: list(rows) for name, rows in ordered_system.fields.items()},
    }
    staging_directory = directory / _STAGING_DIRECTORY
    try:
        with log_event("output"):
            run_on_root(comm, lambda: _create_empty_directory(staging_directory))
            files = _write_distributed_files(comm, ordered_system, staging_directory)
            if nonzero_count <= _MAX_MATLAB_NONZEROS:
                local_systems = comm.gather(ordered_system)
                run_on_root(
                    comm,
                    lambda: _write_matlab(local_systems or [], staging_directory / MATLAB_FILE),
                )
                files[MATLAB_FILE] = "all of these, for MATLAB's load"
            else:
                issue_warning(
                    comm,
                    f"{MATLAB_FILE} is left out above {_MAX_MATLAB_NONZEROS:,} entries: "
                    "MATLAB reads the .petsc files with PETSc's PetscBinaryRead",
                )
            run_on_root(comm, lambda: _commit_files(staging_directory, index | {"files": files}))
    except OSError as error:
        raise OcpError(f"cannot write to {directory}: {error.strerror}") from None
    finally:
        if comm.rank == 0:
            shutil.rmtree(staging_directory, ignore_errors=True)
    return (
        f"wrote the {system_form} system of {row_count:,} unknowns to {directory}, "
        f"whose {INDEX_FILE} lists the files\n"
        f"its solution is the {index['solution']}"
    )


def _reorder_system(comm: MPI.Comm, system: NewtonSystem) -> _OrderedSystem:
    """Renumber the unknowns by field and coordinates, and distribute the rows evenly."""
    fields = [SpaceDofs(comm, space) for space in system.spaces.values()]
    field_offsets = compute_offsets(
        np.array([dofs.ownership_ranges[-1] for dofs in fields])
    ).tolist()
    new_indices = np.concatenate(
        [field_offsets[k] + _compute_dof_order(dofs) for k, dofs in enumerate(fields)]
    )
    with PetscExitStack() as stack:
        aij_matrix = stack.register(system.matrix.convert("aij", PETSc.Mat()))
        indptr, indices, values = aij_matrix.getValuesCSR()
    column_indices = sort_unique(indices)
    local_rows = np.repeat(np.arange(len(new_indices)), np.diff(indptr))
    new_column_indices = Halo(
        comm, compute_ownership_ranges(comm, len(new_indices)), column_indices
    ).scatter_forward(new_indices)
    rows = new_indices[local_rows]
    columns = new_column_indices[np.searchsorted(column_indices, indices)]
    is_fixed = (
        np.bincount(local_rows, values != (rows == columns), len(new_indices)) == 0
    )  # identity rows
    dofs = np.vstack(
        [
            np.column_stack(
                [
                    np.full(field_dofs.size, k),
                    np.arange(field_dofs.size) % field_dofs.block_size,
                    _get_dof_coordinates(field_dofs),
                ]
            )
            for k, field_dofs in enumerate(fields)
        ]
    )

    ownership_ranges = np.arange(comm.size + 1) * field_offsets[-1] // comm.size
    rows, columns, values = redistribute_rows(
        comm, find_owner_ranks(ownership_ranges, rows), rows, columns, values
    )
    new_indices, rhs, dofs = redistribute_rows(
        comm,
        find_owner_ranks(ownership_ranges, new_indices),
        new_indices,
        system.rhs.array.copy(),
        np.c_[dofs, is_fixed],
    )
    row_start, order = int(ownership_ranges[comm.rank]), np.argsort(new_indices)
    matrix = scipy.sparse.csr_array(
        (values, (rows - row_start, columns)), (len(order), field_offsets[-1])
    )
    ranges = dict(zip(system.spaces, itertools.pairwise(field_offsets), strict=True))
    return _OrderedSystem(row_start, matrix, rhs[order], dofs[order], ranges)


def _get_dof_coordinates(dofs: SpaceDofs) -> Array:
    """Return the coordinates of each dof; NaN for scalar parameters."""
    return np.full((dofs.size, 3), np.nan) if dofs.is_real_space else dofs.points


def _compute_dof_order(dofs: SpaceDofs) -> Array:
    """Return each dof's global index in order of z, y and x, with a node's components adjacent.

    Coincident nodes, as in a discontinuous space, are ordered by their cells.
    """
    if dofs.is_real_space:  # all on one rank
        return np.arange(dofs.size)
    msh, block_size = dofs.space.mesh, dofs.block_size
    (low, high), dim = compute_bounding_box(msh), get_geometric_dimension(msh)
    bits, keys = min(63 // dim, 31), np.zeros(dofs.size, np.int64)
    for axis in reversed(range(dim)):
        fraction = (dofs.points[:, axis] - low[axis]) / (high[axis] - low[axis] or 1.0)
        # The offset keeps regular grids away from the rounding thresholds.
        keys = keys << bits | (fraction.clip(0, 1) * (2**bits - 1) + 0.381966).astype(np.int64)
    node_keys = np.repeat(compute_dof_keys(dofs)[::block_size] >> np.uint64(8), block_size).astype(
        np.int64
    )
    return compute_sorted_indices(dofs.comm, keys, node_keys * block_size + dofs.components)


def _write_distributed_files(
    comm: MPI.Comm, system: _OrderedSystem, staging_directory: Path
) -> dict[str, str]:
    """Write all files but the MATLAB file and the index, and return each file's description."""
    descriptions = {"matrix": "the whole matrix", "rhs": "the right-hand side"}
    write_matrix(comm, staging_directory / "matrix", system.matrix)
    write_vector(comm, staging_directory / "rhs", system.rhs)
    for name, block in system.extract_blocks().items():
        write_matrix(comm, staging_directory / name, block)
        descriptions[name] = "the block in the {} rows and the {} columns".format(*name.split("_"))

    def format_dof_rows() -> bytes:
        buffer = io.BytesIO()
        for k, name in enumerate(system.fields):
            rows = system.dofs[system.dofs[:, 0] == k, 1:]
            np.savetxt(buffer, rows, f"{name},%d,%.17g,%.17g,%.17g,%d")
        return buffer.getvalue()

    write_in_rank_order(
        comm, staging_directory / DOFS_FILE, "field,component,x,y,z,fixed\n", format_dof_rows
    )
    files = {
        stem + suffix: description
        for stem, description in descriptions.items()
        for suffix in SUFFIXES
    }
    return files | {DOFS_FILE: "each row's field, component and point, and whether it is fixed"}


def _write_matlab(local_systems: list[_OrderedSystem], path: Path) -> None:
    matrix = scipy.sparse.vstack(
        [local_system.matrix for local_system in local_systems], format="csr"
    )
    matrix.eliminate_zeros()  # MATLAB expects no stored zeros
    rhs, dofs = (
        np.concatenate([getattr(p, name) for p in local_systems]) for name in ("rhs", "dofs")
    )
    global_system = _OrderedSystem(0, matrix, rhs, dofs, local_systems[0].fields)
    ranges = global_system.roles | global_system.fields
    content = global_system.extract_blocks() | {
        "matrix": matrix,
        "rhs": rhs,
        "rows": {name: np.arange(start, end) + 1.0 for name, (start, end) in ranges.items()},
        "component": dofs[:, 1],
        "points": dofs[:, 2:5],
        "fixed": dofs[:, 5] > 0,
    }
    with path.open("wb") as file:
        scipy.io.savemat(file, content, oned_as="column")


def _create_empty_directory(staging_directory: Path) -> None:
    shutil.rmtree(staging_directory, ignore_errors=True)  # left by a killed run
    staging_directory.mkdir(parents=True)


def _commit_files(staging_directory: Path, index: dict[str, Any]) -> None:
    """Move the staged files to the output directory.

    The old index is removed first and the new one is moved last, so that an index never lists the
    files of another export.
    """
    directory, previous_names = staging_directory.parent, set()
    (staging_directory / INDEX_FILE).write_bytes(encode_json(index))
    names = [*index["files"], INDEX_FILE]
    for name in names:
        if (directory / name).is_dir():
            raise OcpError(f"cannot write {directory / name}: it is a directory")
        with (staging_directory / name).open("rb") as file:
            os.fsync(file.fileno())
    with suppress(OSError, ValueError, LookupError, TypeError):
        if (directory / INDEX_FILE).is_file():
            previous_names = set(json.loads((directory / INDEX_FILE).read_bytes())["files"]) & set(
                EXPORT_FILES
            )
    for name in (INDEX_FILE, *previous_names.difference(names)):
        (directory / name).unlink(missing_ok=True)
    for name in names:
        (staging_directory / name).replace(directory / name)
