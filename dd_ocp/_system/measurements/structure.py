"""The symmetry of a matrix, whether it resembles a mass matrix, and its coupling in time."""

from dd_ocp._assembly.fields import Field
from dd_ocp._base.parallel import is_true_on_any_rank
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.kronecker import extract_time_diagonal
from dd_ocp._linalg.sparse import Block, Matrix

# A lower bound on |sum of entries| / sum of |entries| for a mass matrix. It is below 1 since higher
# degrees have entries of both signs. The entries of a stiffness matrix sum to 0.
MIN_MASS_SUM_FRACTION = 0.25


def compute_symmetric_part(matrix: Matrix) -> Matrix:
    """Return ``(A + A^T) / 2``. Collective."""
    if matrix.is_symmetric:
        return matrix
    return (Block(matrix, 0.5) + Block(matrix.transpose(), 0.5)).matrix


def measure_skewness(matrix: Matrix) -> float:
    """Return ``|A - A^T| / |A|`` in the entrywise 1-norm, cached on ``matrix``. Collective."""
    return 0.0 if matrix.is_symmetric else matrix.get_cached(_Skewness())


class _Skewness(CachedComputation[float]):
    def compute(self, matrix: Matrix) -> float:
        difference = Block(matrix) + Block(matrix.transpose(), -1.0)
        return difference.entrywise_l1_norm / matrix.entrywise_l1_norm


def is_mass_like(matrix: Matrix) -> bool:
    """Return whether ``matrix`` acts on constants as a mass matrix does. Collective.

    That is false where derivatives dominate, as in a stiffness matrix or a gradient.
    """
    return abs(matrix.sum_entries()) > MIN_MASS_SUM_FRACTION * matrix.entrywise_l1_norm


def has_temporal_coupling(field: Field, block: Block) -> bool:
    """Return whether ``block`` couples a dof's values in time, as knots and rate terms do."""
    if field.dofs.stage_count == 1:
        return False
    couplings = extract_time_diagonal(block.matrix, field.dofs.stage_count, 1)
    return is_true_on_any_rank(field.dofs.comm, couplings.any())
