"""The blocks that couple scalar parameters to other fields, assembled one column at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem, mesh

from dd_ocp._assembly.compilation import CompiledForm, compile_form
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.forms import assemble_vector
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.columns import TallMatrix, compress_column
from dd_ocp._linalg.sparse import Matrix

# The product of cell and parameter counts from which integrating all parameters' terms for each
# column takes longer than compiling a separate form for each column.
_PER_COLUMN_COMPILE_THRESHOLD = 4_000_000


class ScalarBlockAssembler:
    """Assembles a bilinear form whose trial or test function is in a Real space. Collective.

    With that argument replaced by the unit vector ``e_k``, the form is linear, and its vector is
    column (or row) ``k``.

    Args:
        form: The bilinear form.
        rows: The dofs of its test function.
        columns: The dofs of its trial function.
        entity_maps: The maps of any submeshes in ``form``.
    """

    def __init__(
        self,
        form: ufl.Form,
        rows: SpaceDofs,
        columns: SpaceDofs,
        entity_maps: Sequence[mesh.EntityMap],
    ) -> None:
        self._is_transposed = not columns.is_real_space
        self._field_dofs, self._scalar_dofs = (
            (columns, rows) if self._is_transposed else (rows, columns)
        )
        if self._is_transposed:
            scalar_argument, field_argument = form.arguments()
        else:
            field_argument, scalar_argument = form.arguments()
        test = ufl.TestFunction(field_argument.ufl_function_space())
        msh = self._scalar_dofs.space.mesh
        count = int(self._scalar_dofs.ownership_ranges[-1])
        self._unit_vectors = np.eye(count).reshape(count, *scalar_argument.ufl_shape)
        self._direction = fem.Constant(msh, self._unit_vectors[0].copy())

        def compile_column(direction: ufl.classes.Expr) -> CompiledForm:
            return compile_form(
                ufl.replace(form, {field_argument: test, scalar_argument: direction}), entity_maps
            )

        cell_count = msh.topology.index_map(msh.topology.dim).size_global
        if self._field_dofs.is_real_space or count * cell_count < _PER_COLUMN_COMPILE_THRESHOLD:
            self._forms = [compile_column(self._direction)] * count
        else:
            self._forms = [
                compile_column(ufl.as_tensor(e.tolist()) if e.ndim else e)
                for e in self._unit_vectors
            ]

    def _iter_columns(self) -> Iterator[Array]:
        for unit, form in zip(self._unit_vectors, self._forms, strict=True):
            self._direction.value[...] = unit
            yield assemble_vector(form, self._field_dofs)

    def assemble(self) -> Matrix:
        """Return the matrix, at the current values of the coefficients."""
        field, column_ranges = self._field_dofs, self._scalar_dofs.ownership_ranges
        if field.is_real_space:  # small, so all its entries are stored
            dense = np.column_stack(list(self._iter_columns()))
            rows, columns = np.indices(dense.shape).reshape(2, -1)
            return Matrix.from_entries(
                field.comm, field.size, column_ranges, rows, columns, dense.ravel()
            )
        tall = TallMatrix(
            field.comm, field.size, column_ranges, map(compress_column, self._iter_columns())
        )
        return tall.transpose() if self._is_transposed else tall
