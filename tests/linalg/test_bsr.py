"""Block CSR matrices against dense NumPy arrays."""

import numpy as np
from support import gather_dense_matrix
from support.random_matrices import (
    FOR_EACH_SEED,
    RandomMatrices,
    assert_close,
    assert_distributes,
    assert_products_match,
    get_owned_rows,
)

from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._linalg.bsr import (
    compute_node_graph,
    expand_to_components,
    from_bsr,
    multiply_bsr,
    to_bsr,
)
from dd_ocp._linalg.sparse import Matrix

pytestmark = FOR_EACH_SEED


def test_conversion_preserves_the_entries(seed):
    source = RandomMatrices(seed)
    rows, columns = 2 * source.draw_ranges(), 3 * RandomMatrices(seed + 1).draw_ranges()
    A, dense = source.draw_matrix(rows, columns, density=0.1)
    bsr = to_bsr(A, 2, 3)
    assert bsr.data.shape[1:] == (2, 3) and bsr.data.any(axis=(1, 2)).all()
    assert_distributes(bsr, dense, rows)
    assert_distributes(from_bsr(bsr), dense, rows)
    assert_products_match(from_bsr(bsr), dense, rows, columns, source)


def test_square_blocks_convert_to_petsc_and_to_scalar_entries(comm, seed):
    source = RandomMatrices(seed)
    ranges = 2 * source.draw_ranges()
    A, dense = source.draw_matrix(ranges, ranges, density=0.2)
    bsr = to_bsr(A, 2, 2)
    with PetscExitStack() as stack:
        assert_close(gather_dense_matrix(stack.register(bsr.to_petsc())), dense)
    scalar = bsr.to_scalar_entries()
    assert_distributes(scalar, dense, ranges)
    size = ranges[-1] // 2
    has_diagonal_block = np.diag(dense.reshape(size, 2, size, 2).any(axis=(1, 3)))
    is_stored = (dense != 0) | np.diag(np.repeat(has_diagonal_block, 2))
    assert comm.allreduce(len(scalar.data)) == is_stored.sum()


def test_node_graph_has_an_entry_for_each_nonzero_block(seed):
    source = RandomMatrices(seed)
    nodes = source.draw_ranges()
    A, dense = source.draw_matrix(3 * nodes, 3 * nodes, density=0.05)
    graph = compute_node_graph(A.pattern, 3)
    expected = dense.reshape(nodes[-1], 3, nodes[-1], 3).any(axis=(1, 3)).astype(float)
    assert_distributes(Matrix(graph, np.ones(len(graph.indices))), expected, nodes)


def test_expansion_is_the_kronecker_product_with_an_identity(seed):
    source = RandomMatrices(seed)
    rows, columns = source.draw_ranges(), source.draw_ranges()
    A, dense = source.draw_matrix(rows, columns)
    assert_distributes(expand_to_components(A, 3), np.kron(dense, np.eye(3)), 3 * rows)


def test_product_with_a_stored_zero_block(seed):
    source = RandomMatrices(seed)
    rows, columns = 2 * source.draw_ranges(), 3 * source.draw_ranges()
    inner = 2 * RandomMatrices(seed + 1).draw_ranges()
    (A, a), (B, b) = source.draw_matrix(rows, inner), source.draw_matrix(inner, columns, 0.1)
    a[:2] = 0
    local_rows, pattern = get_owned_rows(a, rows), A.pattern
    A = Matrix(pattern, local_rows[pattern.get_entry_rows(), pattern.get_entry_columns()])
    assert_distributes(multiply_bsr(to_bsr(A, 2, 2), to_bsr(B, 2, 3)), a @ b, rows)
