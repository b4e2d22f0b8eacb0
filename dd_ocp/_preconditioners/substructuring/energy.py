"""A scalar, definite surrogate of the subdomain problems, and detection of high contrast."""

from functools import cached_property

import numpy as np
import scipy.sparse

from dd_ocp._assembly.fields import Modes
from dd_ocp._base.arrays import compute_offsets, reduce_rows
from dd_ocp._base.parallel import Array
from dd_ocp._preconditioners.substructuring.substructures import Substructures

# Coefficients have high contrast if they jump by the first factor, or vary by the second within one
# subdomain. Meshes and elements alone stay below both, and up to both the moments suffice.
_JUMP_RATIO, _VARIATION_RATIO = 15, 50
_ROUNDOFF_RATIO = 1e-13  # a coupling below this fraction of its neighbours is rounding error


class EnergySurrogate:
    """``(K + K^T) / 2 + sqrt(diag M diag C)``, for subdomain matrices ``[[M, K^T], [K, -C]]``.

    For distributed control this is equivalent to ``M + sqrt(alpha) K``, the norm in which both
    state and adjoint are well posed for every alpha. Without observation or without control, it is
    the state operator alone. Its rows are the dofs at which state and adjoint are both free.

    Couplings between fields, such as thermal stress, are omitted.

    Args:
        subdomains: This rank's subdomains.
        roles: The field indices of the state and the adjoint.
        modes: The near-null space, which identifies the fields within a node.

    Attributes:
        states: The local unknown of the state for each row, in increasing order.
        adjoints: The local unknown of the adjoint for each row.
        starts: The offset of each subdomain's rows.
        signs: For each row, -1 if its equation is written with a negative operator, else 1.
        operator: ``diag(signs) K``.
    """

    def __init__(
        self, subdomains: Substructures, roles: tuple[int, int], modes: Modes | None = None
    ) -> None:
        self._subdomains, self._roles = subdomains, roles
        keys = subdomains.node_keys
        states, adjoints = (np.flatnonzero(subdomains.fields == field) for field in roles)
        self.states = states[np.isin(keys[states], keys[adjoints])]
        self.adjoints = adjoints[np.isin(keys[adjoints], keys[states])]
        self.starts = np.searchsorted(self.states, subdomains.starts)
        self.operator = subdomains.matrix[self.adjoints][:, self.states]
        self._components = subdomains.components[self.states]
        if modes and any(modes.component_groups):
            self.operator = _drop_cross_group_entries(
                self.operator, np.array(modes.component_groups)[self._components]
            )
        traces = np.bincount(self._components, self.operator.diagonal())
        self.signs = np.where(traces < 0, -1, 1)[self._components]
        self.operator.data *= np.repeat(self.signs, np.diff(self.operator.indptr))

    @cached_property
    def _componentwise_operator(self) -> scipy.sparse.csr_array:
        """``K`` without the couplings between components, whose units may differ."""
        return (
            _drop_cross_group_entries(self.operator, self._components)
            if self._components.any()
            else self.operator
        )

    def assemble_matrix(self) -> scipy.sparse.csr_array:
        """Return the surrogate. A control in the system adds ``B diag(Q)^-1 B^T`` to ``C``."""
        A, K = self._subdomains.matrix, self.operator
        diagonal = np.abs(A.diagonal())
        controls = np.flatnonzero(~np.isin(self._subdomains.fields, self._roles) & (diagonal > 0))
        control_term = A[self.adjoints][:, controls].power(2) @ (1 / diagonal[controls])
        mass = np.sqrt(diagonal[self.states] * (diagonal[self.adjoints] + control_term))
        return ((K + K.T) / 2 + scipy.sparse.diags_array(mass)).tocsr()

    def compute_local_stiffness(self) -> Array:
        """Return the largest diagonal entry of ``K`` among the neighbours of each row.

        It is proportional to the coefficient, for any type of dof and any number of adjacent cells.
        """
        K = self._componentwise_operator
        return reduce_rows(np.maximum, np.abs(K.diagonal())[K.indices], K.indptr)

    def detect_high_contrast(self) -> Array:
        """Return a mask of the subdomains within which the coefficients of ``K`` vary strongly.

        At a jump or a thin barrier, dropping the weak couplings disconnects the graph of ``K``.
        Their strength is ``|K_kl| |x_k - x_l|^2``, which is independent of a cell's shape. An
        isolated row does not count: a node with few cells in the subdomain may be one by chance.
        """
        K, stiffness = self._componentwise_operator, self.compute_local_stiffness()
        row_lengths = np.diff(K.indptr)
        weights = np.zeros(K.nnz)
        for x in self._subdomains.points[self.states].T:
            if x.any():
                weights += (np.repeat(x, row_lengths) - x[K.indices]) ** 2
        weights *= np.abs(K.data)
        row_maxima = reduce_rows(np.maximum, weights, K.indptr)
        neighbor_maxima = np.maximum(np.repeat(row_maxima, row_lengths), row_maxima[K.indices])

        def count_extra_components(threshold: float) -> Array:
            graph = scipy.sparse.csr_array(
                (weights > threshold * neighbor_maxima, K.indices, K.indptr), K.shape, copy=True
            )
            graph.eliminate_zeros()
            labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
            _, first_rows, sizes = np.unique(labels, return_index=True, return_counts=True)
            counts = np.diff(np.searchsorted(np.sort(first_rows[sizes > 1]), self.starts))
            return np.maximum(counts - 1, 0)

        split_counts = count_extra_components(1 / _JUMP_RATIO)
        if split_counts.any():
            split_counts -= count_extra_components(_ROUNDOFF_RATIO)
        is_high_contrast = split_counts > 0
        for component in range(int(self._components.max(initial=0)) + 1):
            in_component = self._components == component
            starts = compute_offsets(in_component)[self.starts]
            high = reduce_rows(np.maximum, stiffness[in_component], starts)
            low = reduce_rows(np.minimum, stiffness[in_component], starts)
            is_high_contrast |= high > _VARIATION_RATIO * low
        return is_high_contrast


def _drop_cross_group_entries(
    matrix: scipy.sparse.csr_array, groups: Array
) -> scipy.sparse.csr_array:
    """Return the entries of ``matrix`` whose row and column have the same value in ``groups``."""
    is_retained = np.repeat(groups, np.diff(matrix.indptr)) == groups[matrix.indices]
    csr = (
        matrix.data[is_retained],
        matrix.indices[is_retained],
        compute_offsets(is_retained)[matrix.indptr],
    )
    return scipy.sparse.csr_array(csr, matrix.shape)


def find_high_contrast_subdomains(subdomains: Substructures, roles: tuple[int, int]) -> Array:
    """Return :meth:`EnergySurrogate.detect_high_contrast` for all subdomains.

    Only one subdomain of each class is evaluated, if that saves work.
    """
    if 2 * len(subdomains.subdomain_classes) >= subdomains.count:
        return EnergySurrogate(subdomains, roles).detect_high_contrast()
    class_mask = EnergySurrogate(
        subdomains.select_subdomains(
            np.array([subdomain_class[0] for subdomain_class in subdomains.subdomain_classes])
        ),
        roles,
    ).detect_high_contrast()
    result = np.empty(subdomains.count, dtype=bool)
    result[np.concatenate(subdomains.subdomain_classes)] = np.repeat(
        class_mask, [len(subdomain_class) for subdomain_class in subdomains.subdomain_classes]
    )
    return result
