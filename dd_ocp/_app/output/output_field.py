"""Conversion of a result's field to the Lagrange functions to write, one time step at a time."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from dd_ocp._app.output.lagrange import convert_to_lagrange, is_nodal_lagrange
from dd_ocp._app.output.submeshes import SubmeshRestriction
from dd_ocp._app.output.vtk_grids import interpolate_equispaced
from dd_ocp._assembly.series import Series
from dd_ocp._base.parallel import Array
from dd_ocp._formulation.scalar_parameters import is_real_space


class OutputField:
    """A function or series to write. Only one step is copied at a time. Collective.

    Args:
        stem: The stem of its file names.
        name: The name of its VTK array.
        field: A function counts as step 0, and a series ends at ``last_step``.
        last_step: The index of the final time step.
        restriction: For a field that is written on a submesh.

    Attributes:
        steps: The indices of the steps at which the field has values.
        functions: The equispaced Lagrange functions that hold the field's current step.
        stems: The file stem of each of ``functions``.
    """

    def __init__(
        self,
        stem: str,
        name: str,
        field: fem.Function | Series,
        last_step: int,
        restriction: SubmeshRestriction | None = None,
    ) -> None:
        self._name, self._field, self._restriction = name, field, restriction
        is_series = isinstance(field, Series)
        self.steps = range(last_step + 1 - len(field), last_step + 1) if is_series else range(1)
        self.functions = self._convert_function(field[0] if is_series else field)
        self.stems = [stem + function.name.removeprefix(name) for function in self.functions]

    def iter_steps(self) -> Iterator[int]:
        """Set ``functions`` to each of ``steps`` in turn, and yield its index among them."""
        if not isinstance(self._field, Series):
            yield 0
            return
        source_indices = self._find_source_indices()
        for index, source in enumerate(self._field):
            if source_indices:
                padded_values = np.append(0.0, source.x.array)
                arrays = [padded_values.take(indices) for indices in source_indices]
            else:
                arrays = [function.x.array for function in self._convert_function(source)]
            for function, array in zip(self.functions, arrays, strict=True):
                function.x.array[:] = array
            yield index

    def _find_source_indices(self) -> list[Array] | None:
        """Return the 1-based source dof of each dof of ``functions``, or 0 for padding.

        Return ``None`` if the conversion is more than a copy of dofs, as from degree 3, where the
        nodes move. A copy needs no new function space or point evaluation in each step.
        """
        V = self._field.function_space
        if not (is_real_space(V) or (is_nodal_lagrange(V) and V.ufl_element().degree < 3)):
            return None
        numbering = fem.Function(V)
        numbering.x.array[:] = np.arange(1, len(numbering.x.array) + 1)
        return [np.rint(f.x.array).astype(np.intp) for f in self._convert_function(numbering)]

    def _convert_function(self, function: fem.Function) -> list[fem.Function]:
        functions = convert_to_lagrange(function, self._name)
        if self._restriction:
            functions = [*map(self._restriction, functions)]
        return [*map(interpolate_equispaced, functions)]
