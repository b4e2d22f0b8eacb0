"""Scalar parameters as unknowns: functions in a Real space, which are constant on the mesh."""

from weakref import WeakValueDictionary

import basix.ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dd_ocp._base.errors import InputError, check_count, format_value
from dd_ocp._base.parallel import is_true_on_all_ranks

# Each parameter costs an assembly and a preconditioner application, and all form a dense matrix.
_MAX_PARAMETER_COUNT = 1000
# A space stores dofs for every cell, so parameters of one shape on one mesh share their space.
_SPACE_CACHE: WeakValueDictionary[tuple[int, tuple[int, ...]], fem.FunctionSpace] = (
    WeakValueDictionary()
)


def parameters(mesh: Mesh, count: int | None = None, *, name: str = "f") -> fem.Function:
    """Create scalar parameters to use as a control, such as heater powers. Collective.

    In a form, ``power[k]`` is a constant. The parameters' cost is an ordinary integral, as in
    ``alpha / 2 * power[k]**2 * dx(heater[k])``. Every rank reads them from ``power.x.array``.

    Args:
        mesh: The state's mesh.
        count: The number of parameters, up to 1,000. By default, the function is one scalar.
        name: For results and messages.

    Raises:
        InputError: If an argument has the wrong type, or ``count`` is out of range.
    """
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"parameters takes a dolfinx mesh, such as domain.mesh, not a {type(mesh).__name__}"
        )
    if not isinstance(name, str):
        raise InputError(f"name must be text, not {format_value(name)}")
    if count is not None:
        check_count("count", count, 1)
        if count > _MAX_PARAMETER_COUNT:
            raise InputError(
                f"count must be at most {_MAX_PARAMETER_COUNT:,}: use a DG0 control for more "
                f"(count = {count})"
            )
    shape = () if count is None else (int(count),)
    space = _SPACE_CACHE.get((id(mesh), shape))
    if not is_true_on_all_ranks(mesh.comm, space is not None):
        element = basix.ufl.real_element(mesh.basix_cell(), shape)
        space = _SPACE_CACHE[id(mesh), shape] = fem.functionspace(mesh, element)
    return fem.Function(space, name=name)


def is_real_space(space: fem.FunctionSpace) -> bool:
    """Return whether ``space`` is a Real space, whose functions are global constants."""
    return bool(space.ufl_element().is_real)
