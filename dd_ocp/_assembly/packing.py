"""The values of a form's coefficients on each cell or facet, as its element kernels read them."""

import numpy as np
from dolfinx import fem

from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array

# With fewer cells on a rank, loading the kernel takes longer than it saves.
_MIN_CELL_COUNT = 20_000
# With fewer, the kernel's calls take longer than they save, however often they are repeated.
MIN_REPEATED_CELL_COUNT = 2_000
_CELL = fem.IntegralType.cell


def pack_coefficients(
    form: fem.Form, repeat_count: int = 1
) -> dict[tuple[fem.IntegralType, int], Array]:
    """Return what ``dolfinx.fem.pack_coefficients`` does, faster for large cell integrals.

    The values of a coefficient that an integral does not read are undefined. The caller expects to
    pack ``repeat_count`` times.
    """
    cpp_form, ufcx_form = form._cpp_object, form.ufcx_form
    spaces = [function.function_space for function in cpp_form.coefficients]
    integral_count, topology = form.num_integrals(_CELL, 0), form.mesh.topology
    if (
        not spaces
        or topology.index_map(topology.dim).size_local
        < max(_MIN_CELL_COUNT / repeat_count, MIN_REPEATED_CELL_COUNT)
        or integral_count != ufcx_form.form_integral_offsets[len(fem.IntegralType)]
        or any(V.mesh is not form.mesh or V.element.needs_dof_transformations for V in spaces)
    ):
        return fem.pack_coefficients(form)
    offsets = np.cumsum([0, *(V.element.space_dimension for V in spaces)]).tolist()
    packed = {}
    for k in range(integral_count):
        cells, is_enabled = (
            cpp_form.domains(_CELL, k),
            ufcx_form.form_integrals[k].enabled_coefficients,
        )
        packed[_CELL, k] = values = np.empty((len(cells), offsets[-1]))
        for index, (function, V) in enumerate(zip(cpp_form.coefficients, spaces, strict=True)):
            if is_enabled[index]:
                dofmap = V.dofmap
                _gather_cell_values(
                    function.x.array, dofmap.map(), dofmap.bs, cells, offsets[index], values
                )
    return packed


@kernel
def _gather_cell_values(
    source: Array, dofmap: Array, block_size: int, cells: Array, offset: int, values: Array
) -> None:
    """Copy the dofs of ``source`` in each of ``cells`` to a row of ``values``, from ``offset``."""
    size = np.uint64(block_size)
    for k in range(len(cells)):
        cell, column = np.uint32(cells[k]), np.uint64(offset)
        for i in range(dofmap.shape[1]):
            first = np.uint64(dofmap[cell, i]) * size
            values[k, column] = source[first]  # a loop's prologue would dominate for scalars
            for component in range(np.uint64(1), size):
                values[k, column + component] = source[first + component]
            column += size
