"""The gather and scatter between a distributed vector and a rank's stacked subdomain vectors."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from mpi4py import MPI

from dd_ocp._base.arrays import sort_unique
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array, Halo


class Restriction:
    """The stacked restrictions ``R = [R_1; R_2; ...]`` and their diagonal weights ``D``.

    A *stacked* vector is the concatenation of this rank's subdomain vectors. Construction and all
    methods are collective. A ghost is sent once, however many subdomains contain it.

    Args:
        comm: The communicator.
        ownership_ranges: The ownership ranges of the nodes.
        nodes: The global node of each stacked node, in any order and with repetitions.
        node_size: The number of consecutive vector entries at a node.
        weights: The diagonal of ``D``, with one entry for each stacked node: a Boolean ownership
            mask, or a partition of unity. None stands for the identity.
        weights_both_sides: Whether every gather and every scatter applies ``D``.

    Attributes:
        size: The length of a stacked vector.
        local_nodes: The local index of each stacked node. Ghosts follow the owned nodes.
        halo: The update of those ghosts.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        ownership_ranges: Array,
        nodes: Array,
        node_size: int = 1,
        weights: Array | None = None,
        weights_both_sides: bool = False,
    ) -> None:
        start, end = ownership_ranges[comm.rank : comm.rank + 2].tolist()
        remote = np.flatnonzero((nodes < start) | (nodes >= end))
        ghosts = sort_unique(nodes[remote])
        self.local_nodes = (nodes - start).astype(np.int32)
        self.local_nodes[remote] = end - start + np.searchsorted(ghosts, nodes[remote])
        self.halo = Halo(comm, ownership_ranges, ghosts)
        self.comm, self.node_size, self.weights = comm, node_size, weights
        self.size, self._weights_both_sides = node_size * len(nodes), weights_both_sides
        self._owned_size = node_size * (end - start)

    @cached_property
    def workspace(self) -> Array:
        """A stacked vector that callers may overwrite, to save an allocation in each iteration."""
        return np.empty(self.size)

    def gather(self, x: Array, weighted: bool = False, out: Array | None = None) -> Array:
        """Return the stacked vector ``R x``, or ``D R x`` if ``weighted``.

        Args:
            x: The owned entries of a distributed vector, as a contiguous array of doubles.
            out: An optional output array.
        """
        owned = x.reshape(-1, self.node_size)
        owned.flags.writeable = False  # as PETSc's array is, so that one compilation serves both
        stacked = np.empty(self.size) if out is None else out
        _gather_nodes(
            self.local_nodes,
            self._get_weights(weighted),
            owned,
            self.halo.scatter_forward(owned),
            stacked.reshape(-1, self.node_size),
        )
        return stacked

    def scatter_add(self, stacked: Array, x: Array, weighted: bool = False) -> None:
        """Compute ``x += R^T stacked``, or ``x += R^T D stacked`` if ``weighted``."""
        owned = x.reshape(-1, self.node_size)
        ghosts = np.zeros((self.halo.size, self.node_size))
        _scatter_nodes(
            self.local_nodes,
            self._get_weights(weighted),
            stacked.reshape(-1, self.node_size),
            owned,
            ghosts,
        )
        self.halo.scatter_reverse(ghosts, owned)

    def add_batch_solutions(
        self,
        solvers: Iterable[tuple[slice, Callable[[Array], None]]],
        r: Array,
        x: Array,
        transpose: bool,
    ) -> None:
        """Add ``R^T D B R r`` to ``x``, or ``R^T B D R r``, without a whole stacked vector.

        Args:
            solvers: For each range of stacked nodes, what applies its block of ``B`` in place.
            transpose: Whether ``D`` precedes ``B``.
        """
        source, target = r.reshape(-1, self.node_size), x.reshape(-1, self.node_size)
        source.flags.writeable = False
        source_ghosts = self.halo.scatter_forward(source)
        target_ghosts = np.zeros_like(source_ghosts)
        for span, solve in solvers:
            nodes = self.local_nodes[span]
            values = np.empty((len(nodes), self.node_size))
            _gather_nodes(nodes, self._get_weights(transpose)[span], source, source_ghosts, values)
            solve(values.ravel())
            weights = self._get_weights(not transpose)[span]
            _scatter_nodes(nodes, weights, values, target, target_ghosts)
        self.halo.scatter_reverse(target_ghosts, target)

    def sum_over_copies(self, stacked: Array) -> Array:
        """Return ``R R^T stacked``: at each entry, the sum over all subdomains that contain it."""
        sums = np.zeros(self._owned_size)
        self.scatter_add(stacked, sums)
        return self.gather(sums)

    def gather_node_values(self, values: Array) -> Array:
        """Return the row of ``values`` at each stacked node, for per-node data of any type."""
        return self.halo.append_ghosts(values).take(self.local_nodes, axis=0)

    def _get_weights(self, weighted: bool) -> Array:
        """Return the kernels' weights, in which an empty array stands for the identity."""
        if self.weights is not None and (weighted or self._weights_both_sides):
            return self.weights
        return np.empty(0, bool)


@kernel
def _gather_nodes(nodes: Array, weights: Array, owned: Array, ghosts: Array, out: Array) -> None:
    owned_count, is_weighted = np.uint32(len(owned)), len(weights) > 0
    for k in range(len(nodes)):
        node, weight = np.uint32(nodes[k]), weights[k] if is_weighted else 1.0
        if node < owned_count:
            for c in range(out.shape[1]):
                out[k, c] = weight * owned[node, c]
        else:
            for c in range(out.shape[1]):
                out[k, c] = weight * ghosts[node - owned_count, c]


@kernel
def _scatter_nodes(
    nodes: Array, weights: Array, stacked: Array, owned: Array, ghosts: Array
) -> None:
    owned_count, is_weighted = np.uint32(len(owned)), len(weights) > 0
    for k in range(len(nodes)):
        node, weight = np.uint32(nodes[k]), weights[k] if is_weighted else 1.0
        if weight == 0:
            continue
        if node < owned_count:
            for c in range(stacked.shape[1]):
                owned[node, c] += weight * stacked[k, c]
        else:
            for c in range(stacked.shape[1]):
                ghosts[node - owned_count, c] += weight * stacked[k, c]
