"""The partitions of unity on the interface: by multiplicity, by stiffness, and deluxe."""

from collections import defaultdict

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import Array, propagate_exceptions
from dd_ocp._preconditioners.substructuring.energy import EnergySurrogate
from dd_ocp._preconditioners.substructuring.globs import Globs, sum_over_glob_copies
from dd_ocp._preconditioners.substructuring.local.block_products import multiply_blocks
from dd_ocp._preconditioners.substructuring.local.dense import invert_dense
from dd_ocp._preconditioners.substructuring.parts import Scaling
from dd_ocp._preconditioners.substructuring.substructures import (
    Substructures,
    create_interface_restriction,
)

type _BatchKey = tuple[int, int, np.dtype]  # size, globs per weight, precision


class DiagonalScaling(Scaling):
    """``D_i = D_i' = diag(weights)``."""

    def __init__(self, weights: Array) -> None:
        self.weights = weights

    def split_residual(self, residual: Array, transpose: bool) -> Array:
        return self.weights * residual

    def weight_solution(self, solution: Array, transpose: bool) -> Array:
        return self.weights * solution


def create_multiplicity_scaling(subdomains: Substructures) -> DiagonalScaling:
    """Return equal weights for all subdomains that share an unknown."""
    return DiagonalScaling(1 / subdomains.multiplicity[subdomains.interface])


def create_stiffness_scaling(
    comm: MPI.Comm, subdomains: Substructures, energy: EnergySurrogate
) -> DiagonalScaling:
    """Return each subdomain's fraction of ``diag(K)``, for both state and adjoint. Collective."""
    diagonal = np.ones(len(subdomains.rows))
    diagonal[energy.states] = diagonal[energy.adjoints] = np.abs(energy.operator.diagonal())
    diagonal = diagonal[subdomains.interface]
    return DiagonalScaling(
        diagonal / create_interface_restriction(comm, subdomains).sum_over_copies(diagonal)
    )


class DeluxeScaling(Scaling):
    """``D_i = (sum_j S_j)^-1 S_i`` and ``D_i' = S_i (sum_j S_j)^-1`` on each glob. Collective.

    A glob contains both state and adjoint, so the weights account for their coupling.

    Source: Dohrmann and Widlund, "Some recent tools and a BDDC algorithm for 3D problems in
    H(curl)".

    Args:
        comm: The communicator.
        subdomains: This rank's subdomains.
        globs: Their globs.
        glob_blocks: Each glob's diagonal block ``S_i`` of its subdomain's Schur complement. Globs
            that share an array can share their weights, which have the precision of the block.
        symmetric: Whether the blocks are symmetric, so that ``D_i'`` is the transpose of ``D_i``.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        subdomains: Substructures,
        globs: Globs,
        glob_blocks: list[Array],
        symmetric: bool,
    ) -> None:
        blocks = list({id(block): block for block in glob_blocks}.values())
        index_by_id = {id(block): index for index, block in enumerate(blocks)}
        block_indices = [index_by_id[id(block)] for block in glob_blocks]
        copies = defaultdict(list)
        for glob, row in enumerate(subdomains.rows[globs.first_members].tolist()):
            copies[row].append(glob)
        # Globs whose copies have the same blocks have the same weights. A glob with copies on other
        # ranks forms a separate group.
        globs_by_blocks: dict[tuple[int, ...], list[int]] = defaultdict(list)
        partial_sums, multiplicities = {}, subdomains.multiplicity[globs.first_members].tolist()
        for local_globs in copies.values():
            if len(local_globs) == multiplicities[local_globs[0]]:
                globs_by_blocks[tuple(sorted(block_indices[glob] for glob in local_globs))] += (
                    local_globs
                )
            else:
                partial_sums[local_globs[0]] = np.sum(
                    [blocks[block_indices[glob]] for glob in local_globs], axis=0, dtype=float
                )
                globs_by_blocks[(-1, local_globs[0])] = local_globs
        totals = sum_over_glob_copies(comm, subdomains, globs, partial_sums)

        # Weights of one size that apply to equally many globs are applied in one batched product.
        batches: dict[_BatchKey, list[list[int]]] = defaultdict(list)
        positions = defaultdict(list)
        for key, local_globs in globs_by_blocks.items():
            for block_index in dict.fromkeys(block_indices[glob] for glob in local_globs):
                matching_globs = [
                    glob for glob in local_globs if block_indices[glob] == block_index
                ]
                block = blocks[block_index]
                batch_key = len(block), len(matching_globs), block.dtype
                positions[key].append((block, batch_key, len(batches[batch_key])))
                batches[batch_key].append(matching_globs)
        interface_indices = np.searchsorted(subdomains.interface, globs.members)
        # The unknowns, D, and the transpose of D'.
        self._batches: dict[_BatchKey, tuple[Array, Array, Array]] = {}
        for batch_key, batch in batches.items():
            size, _, dtype = batch_key
            indices = interface_indices[globs.starts[np.array(batch)][:, :, None] + np.arange(size)]
            D = np.empty((len(batch), size, size), dtype)
            self._batches[batch_key] = indices, D, D if symmetric else np.empty_like(D)
        with propagate_exceptions(comm):
            for key, weight_positions in positions.items():
                terms = [totals[key[1]]] if key[0] < 0 else [blocks[index] for index in key]
                inverse = invert_dense(sum(terms[1:], terms[0].astype(float)))
                for block, batch_key, n in weight_positions:
                    _, D, D_prime_transposed = self._batches[batch_key]
                    D[n] = np.dot(inverse, block)
                    if not symmetric:
                        D_prime_transposed[n] = np.dot(inverse.T, block.T)

    def split_residual(self, residual: Array, transpose: bool) -> Array:
        result = np.empty(len(residual))
        for indices, D, D_prime_transposed in self._batches.values():
            blocks = D if transpose else D_prime_transposed
            multiply_blocks(blocks, True, residual, indices, result, indices)
        return result

    def weight_solution(self, solution: Array, transpose: bool) -> Array:
        result = np.empty(len(solution))
        for indices, D, D_prime_transposed in self._batches.values():
            blocks = D_prime_transposed if transpose else D
            multiply_blocks(blocks, False, solution, indices, result, indices)
        return result
