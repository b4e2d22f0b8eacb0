"""The state operator of one time step, on vectors that concatenate the states."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import mesh
from mpi4py import MPI

from dd_ocp._assembly.blocks import Key
from dd_ocp._assembly.fields import Field
from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.sparse import Block
from dd_ocp._system.system import BlockSystem

_FACTOR_RTOL = 1e-12  # the differences of equally spaced times agree to this


class StepLayout:
    """The concatenation of the owned dofs of ``fields``, which are the states of one step.

    Attributes:
        slices: The part of a vector for each field.
        fixed: The indices of the fixed dofs.
        size: The global number of dofs.
        system: A system of the fields, without blocks, whose vectors have this layout.
    """

    def __init__(self, fields: Sequence[Field], msh: mesh.Mesh) -> None:
        offsets = compute_offsets(np.array([field.dofs.size for field in fields])).tolist()
        self.slices = [*map(slice, offsets, offsets[1:], strict=False)]
        self.fixed = np.flatnonzero(np.concatenate([field.fixed for field in fields]))
        # A system would interleave fields that share their dofs.
        distinct_fields = [fields[0], *(replace(f, dofs=copy(f.dofs)) for f in fields[1:])]
        self.system = BlockSystem(msh.comm, distinct_fields, {}, symmetric=False, mesh=msh)
        self.size = self.system.size

    @cached_property
    def global_rows(self) -> list[Array]:
        """For each field, the row of each of its global dofs. It is for small systems."""
        return [
            self.system.get_global_rows(i, np.arange(field.dofs.ownership_ranges[-1]))
            for i, field in enumerate(self.system.fields)
        ]


class StepOperator:
    """The sum of ``terms``, by the indices of the equation and of the state. Collective."""

    def __init__(self, layout: StepLayout, terms: Sequence[tuple[Key, Block]]) -> None:
        self.layout, self.terms = layout, terms

    def equals(self, other: StepOperator) -> bool:
        """Return whether ``other`` has the same matrices, with the same factors."""
        return len(self.terms) == len(other.terms) and all(
            a.matrix is b.matrix and abs(a.factor - b.factor) <= _FACTOR_RTOL * abs(a.factor)
            for (_, a), (_, b) in zip(self.terms, other.terms, strict=True)
        )

    def multiply(self, x: Array, transposed: bool) -> Array:
        """Return the product with a vector or a block, with zeros in the fixed rows."""
        product, slices = np.zeros_like(x), self.layout.slices
        for (i, j), block in self.terms:
            if transposed:
                product[slices[j]] += block.factor * block.matrix.mult_transpose(x[slices[i]])
            else:
                block.add_product(x[slices[j]], product[slices[i]])
        product[self.layout.fixed] = 0
        return product

    def compute_row_norms(self) -> Array:
        """Return the sum of the terms' 1-norms in each row."""
        norms = np.zeros(self.layout.slices[-1].stop)
        for (i, _), block in self.terms:
            norms[self.layout.slices[i]] += block.row_norms
        return norms

    def create_system(self) -> BlockSystem:
        """Return the system with the sum of the terms of each block."""
        blocks: dict[Key, Block] = {}
        for key, block in self.terms:
            blocks[key] = blocks[key] + block if key in blocks else block
        return replace(self.layout.system, blocks=blocks)

    def gather_dense_matrix(self) -> Array:
        """Return the matrix on all ranks, with the identity at the fixed dofs."""
        layout, comm = self.layout, self.layout.system.comm
        dense, first_row = (
            np.zeros((layout.size, layout.size)),
            layout.system.node_ranges[comm.rank],
        )
        for (i, j), block in self.terms:
            pattern = block.matrix.pattern
            rows = pattern.get_entry_rows() + (first_row + layout.slices[i].start)
            columns = layout.global_rows[j][pattern.get_entry_columns()]
            dense[rows, columns] += block.factor * block.matrix.data
        comm.Allreduce(MPI.IN_PLACE, dense)
        fixed = np.concatenate(comm.allgather(layout.fixed + first_row))
        dense[fixed] = dense[:, fixed] = 0
        dense[fixed, fixed] = 1
        return dense
