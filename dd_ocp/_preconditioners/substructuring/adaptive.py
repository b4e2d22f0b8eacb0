"""Adaptive BDDC constraints, which make convergence independent of the coefficients."""

from dataclasses import replace

import numpy as np
import scipy
import scipy.sparse
from mpi4py import MPI

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.parallel import (
    Array,
    compute_ownership_ranges,
    is_true_on_any_rank,
    propagate_exceptions,
)
from dd_ocp._preconditioners.substructuring.energy import EnergySurrogate
from dd_ocp._preconditioners.substructuring.globs import Globs, sum_over_glob_copies
from dd_ocp._preconditioners.substructuring.local.dense import (
    create_singular_subdomain_error,
    invert_dense,
)
from dd_ocp._preconditioners.substructuring.local.multifrontal import eliminate_interior
from dd_ocp._preconditioners.substructuring.substructures import Substructures

# The fraction of its diagonal that makes a floating subdomain's energy definite. It is well above
# rounding, and below the inverse of any contrast that double precision can resolve.
_DIAGONAL_SHIFT = 1e-12


def add_adaptive_constraints(
    comm: MPI.Comm,
    subdomains: Substructures,
    globs: Globs,
    energy: EnergySurrogate,
    is_selected: Array,
    threshold: float,
) -> Globs:
    """Return ``globs`` with adaptive constraints, the same for state and adjoint. Collective.

    Let ``H_i`` be the Schur complement of a subdomain's energy on its interface. On a glob ``F``,
    deluxe averaging of a jump ``v`` has the energy ``v^T A v``, while the subdomains' minimal
    energy for that jump is ``v^T B v``. With ``T = sum_i (H_i)_FF`` and ``D_i = T^-1 (H_i)_FF``::

        A = sum_i D_i^T (T - (H_i)_FF) D_i        B = (sum_i (H_i^-1)_FF)^-1

    For two subdomains ``A`` is the parallel sum of their blocks. For more, that sum would miss a
    jump between two stiff subdomains next to a soft one.

    On the null space of the moments, each eigenvector of ``A v = lambda B v`` with ``lambda >
    threshold`` gives the constraint ``A v``. For a definite problem, the condition number is then
    at most ``threshold`` times a constant that depends on the number of neighbours.

    Source: Pechstein and Dohrmann, "A unified framework for adaptive BDDC".

    Args:
        comm: The communicator.
        subdomains: This rank's subdomains.
        globs: Their globs, with the moment constraints.
        energy: A scalar surrogate of the subdomain matrices. Its Schur complements are made
            positive definite.
        is_selected: A mask of the subdomains. A glob is examined if any of its subdomains is
            selected.
        threshold: The largest eigenvalue that gives no constraint.

    Returns:
        ``globs`` itself if no rank has a constraint to add.
    """
    subdomain_indices = np.repeat(np.arange(subdomains.count), np.diff(globs.subdomain_offsets))
    energy_row_map = np.full((2, len(subdomains.rows)), -1)
    energy_row_map[0, energy.states] = energy_row_map[1, energy.adjoints] = np.arange(
        len(energy.states)
    )
    # The subdomain with the largest global index solves a glob's eigenproblem.
    global_indices = compute_ownership_ranges(comm, subdomains.count)[comm.rank] + subdomain_indices
    is_leader = globs.compute_max_over_copies(comm, subdomains, global_indices) == global_indices
    field_indices, rows, jump_bases = {}, {}, {}
    selected_globs = np.flatnonzero(
        globs.compute_max_over_copies(comm, subdomains, is_selected[subdomain_indices])
    ).tolist()
    with propagate_exceptions(comm):
        for glob in selected_globs:
            energy_rows = energy_row_map[
                :, globs.members[globs.starts[glob] : globs.starts[glob + 1]]
            ]
            states, adjoints = (np.flatnonzero(field_rows >= 0) for field_rows in energy_rows)
            moments = globs.constraints[glob][:, states]
            moments = moments[moments.any(axis=1)]
            if len(moments) < len(states):
                field_indices[glob], rows[glob] = (states, adjoints), energy_rows[0, states]
                if is_leader[glob]:
                    jump_bases[glob] = scipy.linalg.null_space(moments)
        blocks = _compute_glob_blocks(subdomains, globs, energy, rows)
    sums = sum_over_glob_copies(comm, subdomains, globs, blocks)
    with propagate_exceptions(comm):
        jump_energies = {}
        for glob, (block_sum, _) in sums.items():
            schur_block, _ = blocks[glob]
            jump_energies[glob] = _compute_jump_energy(schur_block, block_sum)
    jump_energies = sum_over_glob_copies(comm, subdomains, globs, jump_energies)

    modes = {glob: np.empty((0, len(glob_rows))) for glob, glob_rows in rows.items()}
    with propagate_exceptions(comm):
        for glob, jump_basis in jump_bases.items():
            _, inverse_block_sum = sums[glob]
            modes[glob] = _solve_glob_eigenproblem(
                jump_energies[glob], inverse_block_sum, jump_basis, threshold
            )
    counts = np.zeros(len(subdomain_indices), dtype=np.int64)
    counts[list(modes)] = [len(glob_modes) for glob_modes in modes.values()]
    counts = globs.compute_max_over_copies(comm, subdomains, counts)
    if not is_true_on_any_rank(comm, counts.any()):
        return globs
    # Broadcast the leader's modes: the other copies contribute zeros to the sum.
    modes |= {
        g: np.zeros((counts[g], len(glob_rows)))
        for g, glob_rows in rows.items()
        if not is_leader[g]
    }
    constraints = list(globs.constraints)
    for glob, glob_modes in sum_over_glob_copies(comm, subdomains, globs, modes).items():
        new_constraints = np.zeros((2, len(glob_modes), constraints[glob].shape[1]))
        for field_constraints, indices in zip(new_constraints, field_indices[glob], strict=True):
            field_constraints[:, indices] = glob_modes
        constraints[glob] = np.vstack([constraints[glob], *new_constraints])
    return replace(globs, constraints=constraints)


def _compute_glob_blocks(
    subdomains: Substructures, globs: Globs, energy: EnergySurrogate, rows: dict[int, Array]
) -> dict[int, Array]:
    """Return ``(H_i)_FF`` and ``(H_i^-1)_FF`` for each glob, stacked.

    ``rows`` maps each glob to its row indices in ``energy``.
    """
    matrix, result = energy.assemble_matrix(), {}
    diagonal = matrix.diagonal()
    interior_offsets = compute_offsets(subdomains.multiplicity[energy.states] == 1)[energy.starts]
    for s in range(subdomains.count):
        selected_globs = [glob for glob, _ in globs.get_glob_slices(s) if glob in rows]
        if selected_globs:
            start, stop = energy.starts[s : s + 2]
            interface_start = start + interior_offsets[s + 1] - interior_offsets[s]
            points = subdomains.points[energy.states[start:interface_start]]
            H, H_inverse = _compute_definite_complement(
                matrix, diagonal, slice(start, stop), points
            )
            for glob in selected_globs:
                block = np.ix_(rows[glob] - interface_start, rows[glob] - interface_start)
                result[glob] = np.array([H[block], H_inverse[block]])
    return result


def _compute_definite_complement(
    matrix: scipy.sparse.csr_array, diagonal: Array, block_slice: slice, points: Array
) -> tuple[Array, Array]:
    """Return the Schur complement of a diagonal block, made positive definite, and its inverse.

    Inflow without a Robin term, or a negative reaction, causes negative eigenvalues. They are
    replaced by their absolute values.

    Args:
        matrix: The block-diagonal energy matrix.
        diagonal: Its diagonal.
        block_slice: The rows of the block, with the interior first.
        points: The coordinates of the interior unknowns.
    """
    factorization = eliminate_interior(
        matrix, block_slice, points, np.arange(len(points)), symmetric=True
    )
    if not factorization:
        raise create_singular_subdomain_error()
    _, H = factorization
    sqrt_diagonal = np.sqrt(np.abs(diagonal[block_slice][len(points) :]))
    sqrt_diagonal[sqrt_diagonal == 0] = 1
    scales = np.outer(sqrt_diagonal, sqrt_diagonal)
    H = (H + H.T) / (2 * scales) + _DIAGONAL_SHIFT * np.eye(len(H))
    try:
        H_inverse = scipy.linalg.cho_solve(scipy.linalg.cho_factor(H), np.eye(len(H)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(H)
        values = np.abs(values) + _DIAGONAL_SHIFT
        H, H_inverse = (vectors * values) @ vectors.T, (vectors / values) @ vectors.T
    return H * scales, H_inverse / scales


def _compute_jump_energy(block: Array, block_sum: Array) -> Array:
    """Return one subdomain's term of ``A``, for ``block = (H_i)_FF`` and ``block_sum = T``."""
    weight = invert_dense(block_sum) @ block
    return weight.T @ (block_sum - block) @ weight


def _solve_glob_eigenproblem(
    jump_energy: Array, inverse_b: Array, jump_basis: Array, threshold: float
) -> Array:
    """Return orthonormal constraint rows for the eigenvalues above ``threshold``.

    Args:
        jump_energy: ``A``.
        inverse_b: ``B^-1``.
        jump_basis: A basis of the null space of the moments.
        threshold: The largest eigenvalue that gives no constraint.
    """
    try:
        A = jump_basis.T @ jump_energy @ jump_basis
        B = jump_basis.T @ np.linalg.solve(inverse_b, jump_basis)
        # B may be numerically singular, so compute the reciprocal eigenvalues.
        reciprocal_eigenvalues, vectors = scipy.linalg.eigh(B + B.T, A + A.T)
    except np.linalg.LinAlgError:
        raise create_singular_subdomain_error() from None
    is_above_threshold = reciprocal_eigenvalues * threshold < 1
    Q, _ = np.linalg.qr(A @ vectors[:, is_above_threshold])
    return (jump_basis @ Q).T
