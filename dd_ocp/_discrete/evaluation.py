"""Point evaluation of functions, and interpolation between meshes and time grids."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl.algorithms.analysis import extract_coefficients

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.series import Series, StagedDofs
from dd_ocp._base.errors import InputError, format_value
from dd_ocp._base.parallel import Array, compute_global_max, propagate_exceptions
from dd_ocp._discrete.coverage import CURVED_GAP
from dd_ocp._discrete.nodal_data import evaluate_at_dofs
from dd_ocp._discrete.sensors import locate_sensors
from dd_ocp._formulation.observations import Observations, ObservationSource
from dd_ocp._formulation.scalar_parameters import is_real_space
from dd_ocp._geometry.tagged import get_geometric_dimension


def as_points(coordinates: Any, msh: mesh.Mesh, name: str = "points") -> Observations:
    """Convert one or more rows of ``coordinates`` to observations with zero values. Collective.

    Raises:
        InputError: If a row is not a finite point of the dimension of ``msh``. The message calls
            the argument ``name``.
    """
    dim = get_geometric_dimension(msh)
    with propagate_exceptions(msh.comm):
        try:
            points = np.array(coordinates, dtype=float)
        except TypeError, ValueError, OverflowError:
            points = np.empty((0, 0))
        points = points.reshape(-1, 1) if dim == 1 and points.ndim < 2 else np.atleast_2d(points)
        has_valid_shape = points.ndim == 2 and len(points) and dim <= points.shape[1] <= 3
        if not (has_valid_shape and np.isfinite(points).all()) or points[:, dim:].any():
            raise InputError(f"{name} must have a row of {dim} finite coordinate(s) for each point")
    observations = Observations(points[:, :dim], np.zeros(len(points)))
    observations.origin = ObservationSource(name, range(len(points)))
    return observations


def evaluate_at_points(field: fem.Function | Series, coordinates: Any) -> Array:
    """Evaluate ``field`` at ``coordinates``, for :meth:`Result.at`. Collective."""
    if not isinstance(field, fem.Function | Series):
        raise InputError(f"field must be a name, a function or a series, not {format_value(field)}")
    V, msh = field.function_space, field.function_space.mesh
    observations = as_points(coordinates, msh)
    locations = locate_sensors(observations, msh)
    functions = field if isinstance(field, Series) else [field]
    points = np.pad(
        observations.points[locations.points], ((0, 0), (0, 3 - observations.points.shape[1]))
    )
    values = np.zeros((len(functions), len(observations.points), *V.value_shape))
    # Creating a series' function is collective, so ranks without points iterate too.
    for step_values, function in zip(values, functions, strict=False):
        if len(points):
            step_values[locations.points] = _evaluate_in_cells(
                function, points, locations.cells
            ).reshape(-1, *V.value_shape)
    msh.comm.Allreduce(MPI.IN_PLACE, values)
    single_point_ndim = 1 if get_geometric_dimension(msh) > 1 else 0
    if np.ndim(coordinates) == single_point_ndim:
        values = values[:, 0]
    return values if isinstance(field, Series) else values[0]


def _evaluate_in_cells(function: fem.Function, points: Array, cells: Array) -> Array:
    """Return the value of ``function`` at each of ``points``, as one row per point.

    Args:
        function: The function to evaluate. The components of a mixed function are concatenated.
        points: The physical coordinates, with a row for each point.
        cells: The local index of the cell that contains each point.
    """
    V = function.function_space
    if is_real_space(V):
        return np.tile(function.x.array, (len(points), 1))
    if V.ufl_element().is_mixed:
        subfunctions = (function.sub(k) for k in range(V.num_sub_spaces))
        return np.hstack(
            [_evaluate_in_cells(subfunction, points, cells) for subfunction in subfunctions]
        )
    return function.eval(points, cells.astype(np.int32)).reshape(len(points), -1)


def interpolate_to_dofs(source: Any, dofs: SpaceDofs, name: str) -> Array:
    """Interpolate ``source`` at the owned ``dofs``. Collective.

    Args:
        source: A function or a series on any mesh, an expression, or numbers. A series is
            interpolated linearly in time; any other source is constant in time.
        dofs: The target dofs.
        name: The name of ``source`` in error messages.

    Raises:
        InputError: If ``source`` is incompatible with ``dofs``.
    """
    spatial_dofs = dofs.stage_dofs
    if isinstance(source, Series):
        if not isinstance(dofs, StagedDofs):
            raise InputError(f"{name} changes in time, and here it must be steady")
        if not len(source) or (np.diff(source.times) <= 0).any():
            raise InputError(f"{name} must have increasing times, not {format_value(source.times)}")
        interpolator = _DofInterpolator(source.function_space, spatial_dofs, name)
        return interpolate_in_time(
            np.column_stack([*map(interpolator, source)]), source.times, dofs
        )
    if isinstance(source, fem.Function):
        values = _DofInterpolator(source.function_space, spatial_dofs, name)(source)
    else:
        functions = extract_coefficients(source) if isinstance(source, ufl.classes.Expr) else ()
        if any(f.function_space.mesh is not spatial_dofs.space.mesh for f in functions):
            raise InputError(
                f"the expression for {name!r} holds a function on another mesh: interpolate it "
                "into a fem.Function on that mesh, and give that function"
            )
        values = np.array(evaluate_at_dofs(spatial_dofs, source, name))
    return np.repeat(values, dofs.stage_count)


def interpolate_in_time(values: Array, times: Array, dofs: StagedDofs) -> Array:
    """Interpolate ``values``, with a column for each of ``times``, linearly at ``dofs.times``.

    Args:
        values: The source values, with a row for each owned spatial dof.
        times: The increasing times of the columns. Beyond them the values are constant.
        dofs: The target dofs, in which the step index varies fastest.
    """
    positions = np.interp(dofs.times, times, np.arange(len(times)))
    before, fraction = positions.astype(int), positions % 1
    after = np.minimum(before + 1, len(times) - 1)
    return (values[:, before] * (1 - fraction) + values[:, after] * fraction).ravel()


class _DofInterpolator:
    """Interpolates functions of ``V`` at ``dofs``; the result is 0 far outside their mesh."""

    def __init__(self, V: fem.FunctionSpace, dofs: SpaceDofs, name: str) -> None:
        W, self._dofs = dofs.space, dofs
        has_same_shape = (V.value_shape, V.num_sub_spaces) == (W.value_shape, W.num_sub_spaces)
        if (
            not has_same_shape
            or get_geometric_dimension(V.mesh) != get_geometric_dimension(W.mesh)
            or dofs.is_real_space > is_real_space(V)
        ):
            raise InputError(
                f"{name} has another shape, kind or dimension than the problem's: expected value "
                f"shape {W.value_shape} in {get_geometric_dimension(W.mesh)}D, got "
                f"{V.value_shape} in {get_geometric_dimension(V.mesh)}D"
            )
        if MPI.Comm.Compare(V.mesh.comm, dofs.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(f"{name} must be distributed over the same ranks as the problem")
        self._has_same_numbering = not is_real_space(V) and dofs.has_same_numbering(V)
        self._padding, self._should_clip = 0.0, False
        if V.mesh is not W.mesh and not is_real_space(V):
            source_diameter, target_diameter = map(_compute_max_diameter, (V, W))
            self._padding = CURVED_GAP * max(source_diameter, target_diameter)
            # A coarser mesh's nodes may be many of the source's cells away, where polynomials grow.
            is_nodal = dofs.is_nodal and V.element.interpolation_ident
            self._should_clip = is_nodal and target_diameter > 2 * source_diameter
        self._interpolation_data: dict[ufl.AbstractFiniteElement, Any] = {}

    def __call__(self, source: fem.Function) -> Array:
        V, dofs = source.function_space, self._dofs
        if is_real_space(V):
            owned = source.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
            return np.resize(np.concatenate(dofs.comm.allgather(owned)), dofs.size)
        if self._has_same_numbering:
            return source.x.array[: dofs.size].copy()
        target = fem.Function(dofs.space)
        self._interpolate_function(target, source)
        values = target.x.array[: dofs.size]
        if self._should_clip:
            minimum = -compute_global_max(dofs.comm, -source.x.array, -np.inf)
            return np.clip(values, minimum, compute_global_max(dofs.comm, source.x.array, -np.inf))
        return values

    def _interpolate_function(self, target: fem.Function, source: fem.Function) -> None:
        W, V = target.function_space, source.function_space
        if W.ufl_element().is_mixed:
            for k in range(W.num_sub_spaces):
                self._interpolate_function(target.sub(k), source.sub(k).collapse())
        elif V.mesh is W.mesh:
            target.interpolate(source)
        else:
            cells = np.arange(len(W.dofmap.list), dtype=np.int32)
            if W.ufl_element() not in self._interpolation_data:
                self._interpolation_data[W.ufl_element()] = fem.create_interpolation_data(
                    W, V, cells, self._padding
                )
            target.interpolate_nonmatching(source, cells, self._interpolation_data[W.ufl_element()])


def _compute_max_diameter(V: fem.FunctionSpace) -> float:
    cells = np.arange(len(V.dofmap.list), dtype=np.int32)
    return compute_global_max(V.mesh.comm, V.mesh.h(V.mesh.topology.dim, cells))
