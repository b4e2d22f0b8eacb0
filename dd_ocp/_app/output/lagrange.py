"""Conversion of functions of any element to Lagrange functions, for VTK and the pictures."""

import basix
import numpy as np
from dolfinx import fem

from dd_ocp._assembly.compilation import compile_expression
from dd_ocp._base.parallel import Array

_VTK_SHAPES = (), (1,), (2,), (3,), (3, 3)  # the value shapes that VTK supports


def convert_to_lagrange(function: fem.Function, name: str) -> list[fem.Function]:
    """Split ``function`` into scalar, vector or tensor Lagrange functions. Collective.

    Subfunctions of a mixed function, and components of a shape that VTK lacks, are named
    ``name_k``. Other elements are interpolated into a discontinuous space that contains them, and
    values at quadrature points become cell averages.
    """
    V, element, shape = function.function_space, function.ufl_element(), function.ufl_shape
    if element.is_mixed:
        subfunctions = (function.sub(k).collapse() for k in range(V.num_sub_spaces))
        return [
            f
            for k, subfunction in enumerate(subfunctions)
            for f in convert_to_lagrange(subfunction, f"{name}_{k}")
        ]
    if shape in _VTK_SHAPES and is_nodal_lagrange(V):
        return [fem.Function(V, function.x, name=name)]
    degree = 0 if element.is_quadrature else element.embedded_superdegree
    if degree and element.polyset_type != basix.PolysetType.standard:
        degree *= 2  # includes all nodes of a macro element's subcells
    scalar_space = fem.functionspace(V.mesh, ("DG", degree))
    values = _evaluate_in_cells(function, scalar_space.element.interpolation_points)
    if shape == (2, 2):  # VTK's tensors are 3 by 3, and DOLFINx would put the zeros at the end
        values = np.pad(values.reshape(-1, 2, 2), ((0, 0), (0, 1), (0, 1)))
        shape = 3, 3
    if shape in _VTK_SHAPES:
        return [_create_function(fem.functionspace(V.mesh, ("DG", degree, shape)), values, name)]
    return [
        _create_function(scalar_space, values[..., k], f"{name}_{k}")
        for k in range(values.shape[2])
    ]


def get_node_coordinates(V: fem.FunctionSpace) -> Array:
    """Return the local node coordinates of a Lagrange space, with a fast path for vertices."""
    geometry, element, index_map = V.mesh.geometry, V.element.basix_element, V.dofmap.index_map
    corners = basix.geometry(element.cell_type)
    if geometry.cmaps[0].degree > 1 or not np.array_equal(element.points, corners):
        return V.tabulate_dof_coordinates()
    if np.array_equal(V.dofmap.list, geometry.dofmaps[0]):
        return geometry.x
    vertices = np.zeros(index_map.size_local + index_map.num_ghosts, np.int32)
    vertices[V.dofmap.list.ravel()] = geometry.dofmaps[0].ravel()
    return geometry.x.take(vertices, axis=0)


def is_nodal_lagrange(V: fem.FunctionSpace) -> bool:
    """Return whether the dofs of ``V`` are nodal values of one polynomial per cell."""
    element = V.ufl_element()
    return (
        not (element.is_mixed or element.is_quadrature or element.is_real or element.is_symmetric)
        and element.element_family == basix.ElementFamily.P
        and V.element.interpolation_ident
    )


def _evaluate_in_cells(function: fem.Function, points: Array) -> Array:
    """Evaluate ``function`` at reference ``points``; the axes are cell, point and component."""
    V, element = function.function_space, function.ufl_element()
    cells, size = np.arange(len(V.dofmap.list), dtype=np.int32), int(np.prod(function.ufl_shape))
    if element.is_real:  # avoids compiling an expression in each step of a series
        parameter_values = function.x.array.reshape(-1, V.dofmap.index_map_bs)[V.dofmap.list]
        return parameter_values.reshape(len(cells), 1, size).repeat(len(points), axis=1)
    weights = None
    if element.is_quadrature:  # defined at its quadrature points only
        points, weights = element.custom_quadrature()
    values = compile_expression(function, points, V.mesh.comm).eval(V.mesh, cells)
    values = values.reshape(len(cells), len(points), size)
    return (
        values
        if weights is None
        else np.einsum("cpk,p->ck", values, weights / weights.sum())[:, None]
    )


def _create_function(V: fem.FunctionSpace, values: Array, name: str) -> fem.Function:
    """Return a function in ``V`` with the given values in each cell.

    Args:
        V: The function space.
        values: The dof values, by cell, node and component.
        name: The function's name.
    """
    function, size = fem.Function(V, name=name), V.dofmap.index_map_bs
    function.x.array.reshape(-1, size)[V.dofmap.list] = values.reshape(*V.dofmap.list.shape, size)
    return function
