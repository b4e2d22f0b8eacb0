"""Caches for two pure functions of UFL and Basix, which take a tenth of all symbolic work."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import ufl
from ufl.corealg import multifunction


def install_ufl_caches() -> None:
    """Memoise the handlers' argument counts and the elements' cells. No result changes."""
    # Each algorithm inspects the signature of a handler once for each of 170 node types.
    multifunction.get_num_args = _memoize(
        multifunction.get_num_args, lambda handler: getattr(handler, "__func__", handler)
    )
    # Each access of an element's cell builds it anew, with the cells of all its sub-entities.
    for element_class in ufl.AbstractFiniteElement.__subclasses__():
        if element_class.__module__ == basix.ufl.__name__:
            get_cell = _memoize(element_class.cell.fget, lambda element: element.cell_type)
            element_class.cell = property(get_cell)


def _memoize[T](function: Callable[[Any], T], get_key: Callable[[Any], Any]) -> Callable[[Any], T]:
    """Return ``function`` with one stored result for each value of ``get_key(argument)``."""
    results: dict[Any, T] = {}

    def get_result(argument: Any) -> T:
        if (key := get_key(argument)) not in results:
            results[key] = function(argument)
        return results[key]

    return get_result
