"""Cell integrals without derivatives, evaluated for all stages at once.

A target such as ``exp(-(x - t)^2)`` is evaluated at every quadrature point of every step. With the
stages as the inner loop, the compiler vectorises that, and what depends on only space or only time
is computed once.
"""

import ctypes
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.analysis import extract_type

from dd_ocp._assembly.batched_kernel import COMPILER_FLAGS, BatchedKernel
from dd_ocp._assembly.jit import SourceCode, load_library, start_compilation
from dd_ocp._base.parallel import Array
from dd_ocp._formulation.integrals import (
    expand_integer_powers,
    expand_operators,
    get_region_entities,
    has_affine_cells,
    has_custom_rule,
)
from dd_ocp._formulation.pointwise import evaluate_pointwise

# Returns a row for each of some local dofs, with a column for each stage or one for all.
type StagedValues = Callable[[Array], Array]

_MAX_TREE_SIZE = 1000  # expanding the indices copies each shared subexpression
_CHUNK_SIZE = 2**16  # cells times stages, so that their coefficients stay in the CPU cache


class BatchedIntegral:
    """The integral of a functional or of a linear form in each stage. Collective.

    Args:
        integral: An integral with a fixed quadrature degree. Its compilation starts here.
        constant_values: The value in each stage of the constants that change.
        staged_functions: The functions that change.

    Raises:
        NotImplementedError: Unless it is over straight simplices, and has only values of Lagrange
            functions on that mesh.
    """

    def __init__(
        self,
        integral: ufl.Integral,
        constant_values: Mapping[fem.Constant, Array],
        staged_functions: list[fem.Function],
    ) -> None:
        if not _is_supported(integral):
            raise NotImplementedError("the integral needs a kernel from FFCx")
        (integral,) = expand_integer_powers(ufl.Form([integral])).integrals()
        integrands, domain = [expand_operators(integral.integrand())], integral.ufl_domain()
        self._mesh, self._constant_values = domain.ufl_cargo(), constant_values
        self._stage_count = len(next(iter(constant_values.values())))
        self._points, weights = basix.make_quadrature(
            domain.ufl_coordinate_element().cell_type, integral.metadata()["quadrature_degree"]
        )
        self._coordinate_basis = self._tabulate_basis(domain.ufl_coordinate_element())
        self._test_nodes, self._weighted_test = None, weights[:, None]
        for test in extract_type(integrands[0], classes.Argument):
            shape, space = test.ufl_shape, test.ufl_function_space()
            units = np.eye(space.dofmap.bs, dtype=int).reshape(-1, *shape).tolist()
            directions = map(ufl.as_tensor, units) if shape else units
            integrands = [ufl.replace(integrands[0], {test: unit}) for unit in directions]
            self._test_nodes = space.dofmap.list
            self._weighted_test = weights[:, None] * self._tabulate_basis(space.ufl_element())
        self._kernel = BatchedKernel(
            [*map(expand_indices, integrands)],
            self._weighted_test.shape[1],
            constant_values,
            staged_functions,
        )
        self._source = SourceCode(self._kernel.source, COMPILER_FLAGS)
        start_compilation(self._mesh.comm, self._source)
        topology = self._mesh.topology
        if integral.subdomain_id() == "everywhere":
            self._cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
        else:
            self._cells = get_region_entities(integral).ravel()

    @cached_property
    def _integrate(self) -> Any:
        function = load_library(self._mesh.comm, self._source).integrate
        function.argtypes = [ctypes.c_long] * 3 + [ctypes.c_void_p] * 7
        return function

    def _tabulate_basis(self, element: Any) -> Array:
        """Return the scalar basis functions, with a row for each quadrature point."""
        if element.is_real:
            return np.ones((len(self._points), 1))
        return np.ascontiguousarray(element.basix_element.tabulate(0, self._points)[0, :, :, 0])

    def compute_sum(self, values: Mapping[fem.Function, StagedValues]) -> float:
        """Return this rank's part of a functional, summed over the stages."""
        self.add_vectors(sums := np.zeros((1, self._stage_count)), values)
        return float(sums.sum())

    def add_vectors(
        self, out: Array, values: Mapping[fem.Function, StagedValues] | None = None
    ) -> None:
        """Add a linear form to ``out``, with a row for each local dof and a column for each stage.

        Args:
            out: A contiguous array.
            values: Those of the staged functions in the integrand.
        """
        integrate, count, geometry = self._integrate, self._stage_count, self._mesh.geometry
        scalars = np.empty((len(self._kernel.scalars), count))
        for row, scalar in zip(scalars, self._kernel.scalars, strict=True):
            row[:] = evaluate_pointwise(scalar, self._constant_values)
        leaves = [*map(_split_component, self._kernel.fields)]
        bases = [
            self._tabulate_basis(f.ufl_element())
            if isinstance(f, fem.Function)
            else self._coordinate_basis
            for f, _ in leaves
        ]
        chunk_size = max(_CHUNK_SIZE // count, 1)
        for start in range(0, len(self._cells), chunk_size):
            cells = self._cells[start : start + chunk_size]
            corners = geometry.x[geometry.dofmaps[0][cells]]
            fields = [
                np.ascontiguousarray(
                    _gather_coefficients(f, component, cells, values or {}, count)
                    if isinstance(f, fem.Function)
                    else corners[:, :, component]
                )
                for f, component in leaves
            ]
            is_functional = self._test_nodes is None
            target = np.zeros_like(out) if is_functional else out  # partial sums round less
            arrays = (
                _compute_determinants(corners),
                np.zeros_like(cells) if self._test_nodes is None else self._test_nodes[cells],
                self._weighted_test,
                scalars,
                *(np.array([a.ctypes.data for a in group], np.uintp) for group in (bases, fields)),
                target,
            )
            integrate(len(cells), len(self._points), count, *(a.ctypes.data for a in arrays))
            if is_functional:
                out += target


def _split_component(leaf: classes.Expr) -> tuple[classes.Terminal, int]:
    """Return the terminal of ``leaf``, and the flat index of its component."""
    if not isinstance(leaf, classes.Indexed):
        return leaf, 0
    terminal, indices = leaf.ufl_operands
    return terminal, int(np.ravel_multi_index([*map(int, indices)], terminal.ufl_shape))


def _gather_coefficients(
    function: fem.Function,
    component: int,
    cells: Array,
    values: Mapping[fem.Function, StagedValues],
    stage_count: int,
) -> Array:
    dofmap = function.function_space.dofmap
    dofs = dofmap.list[cells].ravel() * dofmap.bs + component
    if function not in values:
        return function.x.array[dofs]
    return np.broadcast_to(values[function](dofs), (len(dofs), stage_count))


def _compute_determinants(corners: Array) -> Array:
    """Return the absolute Jacobian determinant of each simplex, in three coordinates."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == 1:
        return np.linalg.norm(edges[:, 0], axis=1)
    normals = np.cross(edges[:, 0], edges[:, 1])
    if edges.shape[1] == 2:
        return np.linalg.norm(normals, axis=1)
    return np.abs(np.vecdot(normals, edges[:, 2]))


def _is_supported(integral: ufl.Integral) -> bool:
    integrand = integral.integrand()
    count_nodes: Callable[[classes.Expr], int] = cache(
        lambda node: 1 + sum(map(count_nodes, node.ufl_operands))
    )
    return (
        integral.integral_type() == "cell"
        and has_affine_cells(integral)
        and integral.ufl_domain().ufl_cargo().geometry.x.dtype == np.float64
        and not has_custom_rule(integral)
        and not extract_type(integrand, classes.Derivative)
        and all(
            _is_plain_lagrange(function, integral.ufl_domain())
            for function in extract_type(integrand, classes.FormArgument)
        )
        and count_nodes(integrand) <= _MAX_TREE_SIZE
    )


def _is_plain_lagrange(function: classes.FormArgument, domain: ufl.Mesh) -> bool:
    space = function.ufl_function_space()
    element = space.ufl_element()
    return (
        space.ufl_domain() == domain
        and not (element.is_mixed or element.is_symmetric or space.component())
        and (element.is_real or element.family_name == "P")
        and not space.element.needs_dof_transformations
    )


def split_batched_integrals(
    form: ufl.Form,
    constant_values: Mapping[fem.Constant, Array],
    staged_functions: list[fem.Function],
) -> tuple[list[BatchedIntegral], ufl.Form]:
    """Return the integrals of ``form`` that :class:`BatchedIntegral` takes, and the other ones.

    Without ``constant_values`` it takes none.
    """
    if not constant_values:
        return [], form
    batched, remaining = [], []
    for integral in form.integrals():
        try:
            batched.append(BatchedIntegral(integral, constant_values, staged_functions))
        except NotImplementedError:
            remaining.append(integral)
    return batched, ufl.Form(remaining)
