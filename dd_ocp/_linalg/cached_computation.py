"""The keys of a matrix's cache of derived data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class CachedComputation[T](ABC):
    """A computation on a matrix, whose result ``Matrix.get_cached`` caches.

    The matrix owns the result, and the cache key is the subclass with its fields. ``compute`` sees
    only the matrix and those fields, so no input can be missing from the key. Neither an array
    field nor the result may be modified afterwards.
    """

    @abstractmethod
    def compute(self, matrix: Any) -> T:
        """Compute the result for the ``Matrix`` that caches it. It may be collective."""

    def matches(self, other: Self) -> bool:
        """Return whether the two keys are equal on this rank.

        Arrays and scalars are compared by value; matrices, dofs and meshes by identity.
        """
        return all(_is_equal(getattr(self, f.name), getattr(other, f.name)) for f in fields(self))


def _is_equal(left: Any, right: Any) -> bool:
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return np.array_equal(left, right)
    return left == right
