"""Output of distributed matrices and vectors, whose rows are concatenated in rank order."""

import io
from collections.abc import Callable
from pathlib import Path

import scipy
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import coo_array, csr_array

from dd_ocp._base.parallel import Array, compute_ownership_ranges, propagate_exceptions
from dd_ocp._base.petsc import PetscExitStack, as_petsc_indices
from dd_ocp._base.shared_file import write_shared_file

SUFFIXES = ".mtx", ".petsc"


def write_matrix(comm: MPI.Comm, stem: Path, rows: csr_array) -> None:
    """Write a sparse matrix in Matrix Market and PETSc binary format. Collective.

    Args:
        comm: The communicator.
        stem: The path, to which the suffixes ``.mtx`` and ``.petsc`` are applied.
        rows: This rank's rows, with global column indices. Rows are ordered by rank.
    """
    ownership_ranges = compute_ownership_ranges(comm, rows.shape[0])
    column_count = rows.shape[1]
    entries = rows.tocoo()
    shape = int(ownership_ranges[-1]), column_count
    global_entries = coo_array(
        (entries.data, (entries.row + ownership_ranges[comm.rank], entries.col)), shape
    )
    header = "%%MatrixMarket matrix coordinate real general\n"
    header += f"{shape[0]} {column_count} {comm.allreduce(rows.nnz)}\n"
    write_in_rank_order(
        comm,
        stem.with_suffix(".mtx"),
        header,
        lambda: _format_entries(global_entries) if rows.nnz else b"",
    )
    arrays = as_petsc_indices(rows.indptr), as_petsc_indices(rows.indices), rows.data
    sizes = (rows.shape[0], shape[0]), (PETSc.DECIDE, column_count)
    _write_binary(comm, stem, PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm))


def write_vector(comm: MPI.Comm, stem: Path, values: Array) -> None:
    """Write a dense vector in Matrix Market and PETSc binary format. Collective.

    Args:
        comm: The communicator.
        stem: The path, to which the suffixes ``.mtx`` and ``.petsc`` are applied.
        values: This rank's entries. Entries are ordered by rank.
    """
    size = comm.allreduce(len(values))
    header, column = f"%%MatrixMarket matrix array real general\n{size} 1\n", values[:, None]
    write_in_rank_order(
        comm,
        stem.with_suffix(".mtx"),
        header,
        lambda: _format_entries(column) if len(values) else b"",
    )
    _write_binary(comm, stem, PETSc.Vec().createWithArray(values, (len(values), size), comm=comm))


def write_in_rank_order(
    comm: MPI.Comm, path: Path, header: str, format_lines: Callable[[], bytes]
) -> None:
    """Write a new file with ``header``, then each rank's ``format_lines()``. Collective."""
    with propagate_exceptions(comm):
        content = header.encode() + format_lines() if comm.rank == 0 else format_lines()
    offset = int(compute_ownership_ranges(comm, len(content))[comm.rank])
    write_shared_file(comm, path, [(offset, content)])


def _format_entries(matrix: coo_array | Array) -> bytes:
    """Return SciPy's Matrix Market entry lines for ``matrix``, whose values round-trip exactly."""
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, matrix, symmetry="general")
    buffer.seek(0)
    while buffer.readline().startswith(b"%"):  # also consumes the size line
        pass
    return buffer.read()


def _write_binary(comm: MPI.Comm, stem: Path, petsc_object: PETSc.Mat | PETSc.Vec) -> None:
    """Write ``petsc_object`` to ``stem`` with the suffix ``.petsc``, then destroy it."""
    with PetscExitStack() as stack:
        stack.register(petsc_object)
        name = str(stem.with_suffix(".petsc"))
        petsc_object.view(stack.register(PETSc.Viewer().createBinary(name, "w", comm=comm)))
