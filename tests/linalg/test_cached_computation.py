"""When a matrix reuses the result of a computation."""

from dataclasses import dataclass

import numpy as np
import pytest

from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.sparse import Matrix, create_diagonal_matrix

pytestmark = pytest.mark.parallel(ranks=3)


@dataclass(frozen=True, eq=False)
class NewObject(CachedComputation[object]):
    """A collective computation whose result is a new object each time."""

    key: object

    def compute(self, matrix):
        matrix.comm.Barrier()
        return object()


class OtherNewObject(NewObject):
    """The same computation with a cache entry of its own."""


def test_arrays_and_scalars_match_by_value_and_matrices_by_identity(comm):
    A, B = (create_diagonal_matrix(comm, np.ones(2)) for _ in range(2))
    for first_key, second_key, is_reused in [
        (1.5, 1.5, True),
        (1.5, 2.5, False),
        (np.ones(2), np.ones(2), True),
        (np.ones(2), np.ones(1), False),
        (np.ones(2), np.array([1.0, 2.0]), False),
        (np.ones(2), None, False),
        (None, np.ones(2), False),
        (B, B, True),
        (B, Matrix(B.pattern, B.data), False),
    ]:
        first_result = A.get_cached(NewObject(first_key))
        assert (A.get_cached(NewObject(second_key)) is first_result) == is_reused


def test_each_matrix_caches_the_last_result_of_each_class(comm):
    A, B = (create_diagonal_matrix(comm, np.ones(2)) for _ in range(2))
    result = A.get_cached(NewObject(1))
    assert B.get_cached(NewObject(1)) is not result
    assert A.get_cached(OtherNewObject(1)) is not result
    assert A.get_cached(NewObject(1)) is result
    A.get_cached(NewObject(2))
    assert A.get_cached(NewObject(1)) is not result


def test_a_key_that_changes_on_one_rank_recomputes_on_all(comm):
    A = create_diagonal_matrix(comm, np.ones(2))
    result = A.get_cached(NewObject(False))
    assert A.get_cached(NewObject(comm.rank == 0)) is not result
