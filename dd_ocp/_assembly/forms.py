"""Assembling compiled forms into numbers, vectors and matrices."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import cpp, fem, la, mesh
from dolfinx.fem import petsc
from mpi4py import MPI

from dd_ocp._assembly.cellwise import create_cell_assembler
from dd_ocp._assembly.compilation import CompiledForm, compile_form
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.packing import pack_coefficients
from dd_ocp._base.parallel import Array, is_true_on_all_ranks
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix, merge_patterns


def assemble_vector(form: CompiledForm, dofs: SpaceDofs) -> Array:
    """Return the owned entries of the linear ``form``."""
    if not form:
        return np.zeros(dofs.size)
    form.update_constants()
    vector = fem.create_vector(dofs.space)
    for part in form.parts:
        fem.assemble_vector(vector.array, part, coeffs=pack_coefficients(part, form.repeat_count))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: dofs.size]


class Functional:
    """A compiled form without arguments. Collective."""

    def __init__(self, form: ufl.Form, entity_maps: Sequence[mesh.EntityMap] = ()) -> None:
        self._form = compile_form(form, entity_maps)

    def __call__(self, comm: MPI.Comm) -> float:
        """Return the sum over all ranks, at the current values of the coefficients."""
        self._form.update_constants()
        parts = self._form.parts
        values = (fem.assemble_scalar(part, coeffs=pack_coefficients(part)) for part in parts)
        return float(comm.allreduce(sum(values)))

    def evaluate_components(self, comm: MPI.Comm, unit: fem.Constant) -> Array:
        """Return the values with the constant ``unit`` set to each unit vector, in its shape."""
        values = np.zeros(unit.ufl_shape)
        for component in np.ndindex(values.shape):
            unit.value[...] = 0
            unit.value[component] = 1
            values[component] = self(comm)
        return values


class MatrixAssembler:
    """Assembles bilinear forms on one pattern, which is built once for all of ``forms``."""

    def __init__(self, rows: SpaceDofs, columns: SpaceDofs, forms: Sequence[CompiledForm]) -> None:
        parts = [part for form in forms for part in form.parts]
        repeat_count = max(form.repeat_count for form in forms)
        self._cell_assembler = create_cell_assembler(rows, columns, parts, repeat_count)
        if self._cell_assembler:
            return
        self._rows, self._columns, sparsity = rows, columns, _build_sparsity_pattern(rows, parts)
        if rows.block_size > 1 or columns.block_size > 1:  # DOLFINx's own matrices cannot mix sizes
            self._sparsity, self._work = sparsity, None
            return
        self._work = work = la.matrix_csr(sparsity)
        del sparsity
        indptr = work.indptr[: rows.size + 1].astype(np.int32)
        indices, ghosts = work.indices[: indptr[-1]].copy(), work.index_map(1).ghosts.copy()
        self._pattern = Pattern(rows.comm, columns.ownership_ranges, indptr, indices, ghosts)

    def assemble(self, compiled_forms: Sequence[CompiledForm]) -> list[Matrix]:
        """Return the matrix of each of ``compiled_forms``."""
        for compiled in compiled_forms:
            compiled.update_constants()
        sums = [compiled.parts for compiled in compiled_forms]
        if self._cell_assembler:
            return self._cell_assembler.assemble(sums)
        if self._work is None:
            return self._assemble_blocked(sums)
        matrices = []
        for forms in sums:
            self._work.data[:] = 0
            for form in forms:
                fem.assemble_matrix(self._work, form)
            self._work.scatter_reverse()
            matrices.append(
                Matrix(self._pattern, self._work.data[: len(self._pattern.indices)].copy())
            )
        return matrices

    def _assemble_blocked(self, sums: Sequence[Sequence[fem.Form]]) -> list[Matrix]:
        pattern, values = merge_patterns(
            [_assemble_with_petsc(self._rows, self._sparsity, forms) for forms in sums]
        )
        if self._rows is self._columns:  # components are often uncoupled
            components = pattern.halo.append_ghosts(self._rows.components)
            keep = components[pattern.indices] == components[pattern.get_entry_rows()]
            keep |= np.any([data != 0 for data in values], axis=0)
            pattern = Matrix(pattern, values[0]).select_entries(keep).pattern
            values = [data[keep] for data in values]
        return [Matrix(pattern, data) for data in values]


def _is_over_all_cells(form: fem.Form, space: fem.FunctionSpace) -> bool:
    """Return whether ``form`` integrates over all owned cells of the mesh of ``space``."""
    topology, kind = space.mesh.topology, fem.IntegralType.cell
    cell_count = topology.index_map(topology.dim).size_local
    return form.mesh is space.mesh._cpp_object and any(
        len(form._cpp_object.domains(kind, k)) == cell_count
        for k in range(form.num_integrals(kind, 0))
    )


def _build_sparsity_pattern(rows: SpaceDofs, forms: Sequence[fem.Form]) -> cpp.la.SparsityPattern:
    # All ranks must choose the same first form, whose spaces give the pattern its communicator.
    covers_mesh = [
        is_true_on_all_ranks(rows.comm, _is_over_all_cells(form, rows.space)) for form in forms
    ]
    base_form = forms[covers_mesh.index(max(covers_mesh))]
    sparsity = fem.create_sparsity_pattern(base_form)
    for form in forms:
        has_interior_facets = form.num_integrals(fem.IntegralType.interior_facet, 0)
        if form is not base_form and (has_interior_facets or not any(covers_mesh)):
            fem.build_sparsity_pattern(sparsity, form)
    sparsity.finalize()
    return sparsity


def _assemble_with_petsc(
    rows: SpaceDofs, sparsity: cpp.la.SparsityPattern, forms: Sequence[fem.Form]
) -> Matrix:
    with PetscExitStack() as scratch:
        mat = scratch.register(cpp.la.petsc.create_matrix(rows.comm, sparsity, "aij"))
        for form in forms:
            petsc.assemble_matrix(mat, form)
        mat.assemble()
        return Matrix.from_petsc(rows.comm, mat)
