"""The values of a user's numbers, functions, expressions and regions at dofs."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.forms import get_integration_domains

from dd_ocp._assembly.compilation import compile_expression
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array
from dd_ocp._formulation.pointwise import evaluate_constant_expression
from dd_ocp._geometry.exterior import find_exterior_facets


class NodalData:
    """Evaluates data at dofs, and compiles each expression once. Collective.

    Its caches are keyed by identity, so the caller must keep each source and region alive.
    """

    def __init__(self) -> None:
        self._expressions: dict[tuple[SpaceDofs, int], fem.Expression] = {}
        self._region_masks: dict[tuple[SpaceDofs, int], Array] = {}

    def clear_regions(self) -> None:
        """Discard the masks of the regions, which the user may have changed."""
        self._region_masks.clear()

    def get_region_mask(self, dofs: SpaceDofs, on: Any) -> Array:
        """Return a mask of the owned dofs in ``on``: cell indices, a measure, or None for all."""
        if (dofs, id(on)) not in self._region_masks:
            self._region_masks[dofs, id(on)] = _compute_region_mask(dofs, on)
        return self._region_masks[dofs, id(on)]

    def evaluate(self, dofs: SpaceDofs, source: Any, name: str) -> Array:
        """Evaluate ``source`` at the owned dofs.

        Args:
            dofs: The target dofs.
            source: A number, a ``fem.Constant``, a ``fem.Function`` or a UFL expression.
            name: The name of ``source`` in error messages.

        Raises:
            InputError: If ``source`` has an unsupported type or the wrong shape.
        """
        V, block_size = dofs.space, dofs.block_size
        is_uniform = dofs.is_real_space or isinstance(source, fem.Constant)
        value = evaluate_constant_expression(source) if is_uniform else source
        if not isinstance(value, ufl.classes.Expr):
            try:
                return np.broadcast_to(
                    np.asarray(value, dtype=float), (dofs.size // block_size, block_size)
                ).ravel()
            except TypeError, ValueError:
                raise InputError(
                    f"{name} must be a number, a fem.Function or a UFL expression "
                    f"(got type {type(value).__name__})"
                ) from None
        if isinstance(value, fem.Function) and dofs.has_same_numbering(value.function_space):
            return value.x.array[: dofs.size]
        if dofs.is_real_space:
            raise InputError(
                f"{name} of numbers must be a number, a list of them, a fem.Constant or an "
                "expression of constants"
            )
        if value.ufl_shape != V.value_shape:
            raise InputError(
                f"{name} must have the shape of the function that it limits: "
                f"expected {V.value_shape}, got {value.ufl_shape}"
            )
        if (dofs, id(value)) not in self._expressions:
            # A zero function gives its mesh to an expression that has none.
            self._expressions[dofs, id(value)] = compile_expression(
                value + fem.Function(V), V.element.interpolation_points, dofs.comm
            )
        function = fem.Function(V)
        function.interpolate(self._expressions[dofs, id(value)])
        return function.x.array[: dofs.size]


def evaluate_at_dofs(dofs: SpaceDofs, source: Any, name: str) -> Array:
    """Evaluate ``source`` once at the owned ``dofs``, as :meth:`NodalData.evaluate` does."""
    return NodalData().evaluate(dofs, source, name)


def _compute_region_mask(dofs: SpaceDofs, on: Any) -> Array:
    V, topology = dofs.space, dofs.space.mesh.topology
    is_everywhere = on is None or (
        isinstance(on, ufl.Measure) and on.subdomain_id() == "everywhere"
    )
    if on is None or dofs.is_real_space or (is_everywhere and on.integral_type() == "cell"):
        return np.ones(dofs.size, dtype=bool)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    if not isinstance(on, ufl.Measure):
        nodes = V.dofmap.list[np.asarray(on, dtype=np.int32)]
    elif on.integral_type() == "cell":
        nodes = V.dofmap.list[_get_measure_entities(on)]
    else:
        if is_everywhere:
            facets = find_exterior_facets(topology)
        else:
            pairs = _get_measure_entities(on)
            cell_to_facet = topology.connectivity(topology.dim, topology.dim - 1)
            facets = cell_to_facet.array[cell_to_facet.offsets[pairs[::2]] + pairs[1::2]]
        nodes = fem.locate_dofs_topological(V, topology.dim - 1, facets)
    indicator = la.vector(V.dofmap.index_map)
    indicator.array[nodes] = 1
    indicator.scatter_reverse(la.InsertMode.add)
    return np.repeat(indicator.array[: V.dofmap.index_map.size_local] > 0, dofs.block_size)


def _get_measure_entities(measure: ufl.Measure) -> Array:
    """Return the cells of ``measure``, or its flattened (cell, local facet index) pairs."""
    if measure.subdomain_data() is None:
        raise InputError(
            "the measure names a region but has no subdomain_data: pass the mesh tags for "
            f"subdomain_id={measure.subdomain_id()!r}"
        )
    integral_type = fem.IntegralType[measure.integral_type()]
    tags = np.atleast_1d(measure.subdomain_id())
    regions = get_integration_domains(integral_type, measure.subdomain_data(), tags.tolist())
    entity_arrays = [np.ravel(entities) for tag, entities in regions if tag in tags]
    return np.concatenate([np.empty(0, np.int32), *entity_arrays]).astype(np.int32)
