"""Calls a user's subdomains and coarse space, validates the results, and converts them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.callback_guard import CallbackGuard
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array, compute_global_max, is_true_on_all_ranks
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.roles import Role
from dd_ocp._linalg.galerkin import compute_galerkin_products
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.coarsening.coarse_grid import CoarseGrid
from dd_ocp._preconditioners.coarsening.prolongation import Prolongation
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.custom import ScaledSystem
from dd_ocp._preconditioners.direct_solver import factorise_system
from dd_ocp._preconditioners.schwarz.operator import CoarseCorrection
from dd_ocp._preconditioners.schwarz.parts import CustomCoarseSpace, CustomSubdomains
from dd_ocp._preconditioners.schwarz.subdomains import grow_cores
from dd_ocp._preconditioners.subdomains.custom_solver import (
    describe_value,
    get_part_name,
    get_row_order,
)
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets, distribute_subdomains
from dd_ocp._system.system import BlockSystem

# If the system is singular, its null vectors may be in the coarse space. This multiple of each
# coarse row's norm is then added to the diagonal: above rounding, below any significant entry.
_NULL_SPACE_SHIFT = 1e-11


class _PartCaller(PetscExitStack):
    """Calls the methods of a user's ``part`` with a :class:`ScaledSystem`. Collective."""

    def __init__(self, part: object, context: SetupContext) -> None:
        super().__init__()
        self._guard = self.register(CallbackGuard(context.system.comm, type(part).__name__))
        self._view = ScaledSystem(context, self)
        # Computed here, so that no rank waits in them for one whose method has raised an exception.
        _ = self._view.matrix, self._view.unknowns

    def call[T](
        self, method: Callable[..., Any], validate: Callable[[Any], T], *arguments: Any
    ) -> T:
        """Return ``validate(method(system, *arguments))``, or raise on all ranks if one fails."""
        results = []

        @wraps(method)
        def call_and_validate() -> None:
            results.append(validate(method(self._view, *arguments)))

        self._guard.run(call_and_validate)
        return results[0]


def _validate_array(value: Any, row_count: int) -> scipy.sparse.csr_array:
    """Return a real, finite SciPy or NumPy array with ``row_count`` rows in CSR format."""
    is_array = scipy.sparse.issparse(value) or isinstance(value, np.ndarray)
    if not (is_array and value.ndim == 2 and value.dtype.kind in "biuf"):
        raise InputError(f"expected a real two-dimensional array, not {describe_value(value)}")
    if value.shape[0] != row_count:
        raise InputError(f"expected the rank's {row_count} rows, not {describe_value(value)}")
    array = scipy.sparse.csr_array(value, dtype=float, copy=True)
    if not np.isfinite(array.data).all():
        raise InputError("the array has entries that are not finite")
    return array


def build_custom_subdomains(
    part: CustomSubdomains, context: SetupContext, overlap: int
) -> tuple[SubdomainIndexSets, Array]:
    """Return the user's subdomains without fixed nodes, and each owned row's core. Collective."""
    system, comm = context.system, context.system.comm
    order, is_free = get_row_order(system), ~system.get_nodal_fixed_mask()
    with _PartCaller(part, context) as caller:
        row_labels, labels = caller.call(part.label_cores, partial(_validate_labels, system, order))
        count = int(compute_global_max(comm, row_labels)) + 1

        def validate_members(value: Any) -> scipy.sparse.csr_array | None:
            if value is None:
                return None
            members = _validate_array(value, len(order))
            if members.shape[1] != count:
                raise InputError(f"expected {count} columns, not {describe_value(value)}")
            return members

        members = caller.call(part.extend_cores, validate_members, count)
    if is_true_on_all_ranks(comm, members is None):
        pattern = grow_cores(_build_nonzero_graph(system), labels, count, overlap).pattern
        nodes, subdomains = pattern.get_entry_rows(), pattern.get_entry_columns()
    elif is_true_on_all_ranks(comm, members is not None):
        assert members is not None
        rows, subdomains = members[order].nonzero()
        nodes = rows // system.node_size
    else:
        raise InputError(f"extend_cores of {type(part).__name__} returned None on some ranks only")
    is_overlap = subdomains != labels[nodes]
    keys = np.union1d(
        nodes[is_overlap] * np.int64(count) + subdomains[is_overlap],
        np.arange(len(labels)) * count + labels,
    )
    nodes, subdomains = np.divmod(keys[is_free.any(axis=1)[keys // count]], count)
    entries = subdomains, nodes + system.node_ranges[comm.rank], subdomains == labels[nodes]
    return distribute_subdomains(comm, [entries]), row_labels


def _validate_labels(system: BlockSystem, order: Array, value: Any) -> tuple[Array, Array]:
    """Return the labels of the local rows and of the nodes, from those of ``label_cores``."""
    labels = np.asarray(value)
    if labels.shape != order.shape or (labels.size and labels.dtype.kind not in "biu"):
        raise InputError(
            f"expected an integer for each of the rank's {len(order)} rows, not "
            + describe_value(value)
        )
    if ((labels < 0) | (labels >= system.size)).any():
        raise InputError(
            f"labels must be at least 0 and below the system's size {system.size}, but range from "
            f"{labels.min()} to {labels.max()}"
        )
    row_labels = labels[order].astype(np.int64)
    nodal, is_free = row_labels.reshape(-1, system.node_size), ~system.get_nodal_fixed_mask()
    node_labels = np.where(is_free, nodal, 0).max(axis=1)
    if (is_free & (nodal != node_labels[:, None])).any():
        raise InputError("the fields share one space, so their labels must be equal at each dof")
    return row_labels, node_labels


def _build_nonzero_graph(system: BlockSystem) -> Pattern:
    """Return the pattern of the diagonal, and of the nodes that a nonzero entry couples."""
    matrix = system.assemble_matrix()
    is_nonzero = matrix.data.reshape(-1, system.node_size**2).any(axis=1)
    is_nonzero[matrix.pattern.diagonal_indices] = True
    return Matrix(matrix.pattern, is_nonzero).select_entries(is_nonzero).pattern


def create_custom_coarse_correction(
    part: CustomCoarseSpace, context: SetupContext, prefix: str
) -> CoarseCorrection:
    """Return the Galerkin correction on the user's basis, with the options ``prefix``."""
    system, comm, name = context.system, context.system.comm, get_part_name(part)
    order = get_row_order(system)
    with _PartCaller(part, context) as caller:
        basis = caller.call(part.build_basis, partial(_validate_basis, system, len(order)))[order]
    if len(counts := set(comm.allgather(basis.shape[1]))) > 1:
        raise InputError(
            f"build_basis of {name} must return all columns on each rank, but their counts "
            f"range from {min(counts)} to {max(counts)}"
        )
    entries = basis.tocoo()
    is_kept = (entries.data != 0) & ~system.get_nodal_fixed_mask().ravel()[entries.row]
    column_ranges = np.arange(comm.size + 1) * basis.shape[1] // comm.size
    coo_arrays = entries.row[is_kept], entries.col[is_kept], entries.data[is_kept]
    P = Matrix.from_entries(comm, len(order), column_ranges, *coo_arrays)
    if not P.entrywise_l1_norm:
        raise InputError(f"build_basis of {name} returned no nonzero entry in a free row")
    (matrix,) = compute_galerkin_products([system.assemble_matrix().to_scalar_entries()], P, P)
    is_empty = P.to_absolute().mult_transpose(np.ones(len(order))) == 0
    dofs = Dofs(comm, np.empty((len(is_empty), 0)), np.zeros(len(is_empty), np.int8))
    coarse = BlockSystem(comm, [Field(Role.STATE, dofs, is_empty)], {(0, 0): Block(matrix)})
    if system.null_space:
        coarse = coarse.add_diagonal(0, _NULL_SPACE_SHIFT * matrix.row_norms)
    return CoarseCorrection(
        name,
        CoarseGrid(Prolongation(P, 1), replace(coarse, symmetric=system.symmetric)),
        partial(factorise_system, prefix=prefix, matrix_name=f"the coarse problem of {name}"),
    )


def _validate_basis(system: BlockSystem, row_count: int, value: Any) -> scipy.sparse.csr_array:
    """Return this rank's rows of the result of ``build_basis``, without communicating."""
    if isinstance(value, PETSc.Mat):
        if not (value and value.assembled and value.comm.size == system.comm.size):
            raise InputError("expected a PETSc matrix that is assembled on the system's ranks")
        indptr, indices, data = value.getValuesCSR()
        value = scipy.sparse.csr_array((data, indices, indptr), (len(indptr) - 1, value.size[1]))
    return _validate_array(value, row_count)
