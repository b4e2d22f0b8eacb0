"""The forms of a system's blocks, and their assembly on any dofs of the same elements."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives

from dd_ocp._assembly.compilation import CompiledForm, compile_form
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.forms import MatrixAssembler
from dd_ocp._assembly.scalar_blocks import ScalarBlockAssembler
from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import Array, is_true_on_all_ranks
from dd_ocp._formulation.monomials import MonomialExpander, Monomials, find_proportionality_factor
from dd_ocp._linalg.sparse import Block, Matrix

Key = tuple[int, int]
type FormKey = Any  # a ``Key``, which may be followed by the index of a term of that block
type _Multiples = tuple[
    dict[tuple[SpaceDofs, SpaceDofs], dict[FormKey, Array]], dict[FormKey, tuple[FormKey, float]]
]


class BlockSource(Protocol):
    """The origin of a system's blocks, which can assemble them again on subdomains."""

    @property
    def entity_maps(self) -> Sequence[mesh.EntityMap]:
        """The maps of any submeshes."""

    def get_form(self, key: Key) -> ufl.Form:
        """Return the form of the block ``key``, with the coefficients' values of its assembly."""

    def assemble_on(self, dofs: Sequence[SpaceDofs]) -> dict[Key, Block]:
        """Return the blocks on other ``dofs`` of the same elements, without scalar parameters.

        Raises:
            UnsuitableError: If a form has an integral over interior facets.
        """


class BlockForms:
    """Bilinear forms by block. A :class:`BlockSource`.

    Each form is analysed and compiled once. Its last matrix is reused while the form has changed by
    at most a factor. So :meth:`assemble` must always get the same dofs: see :meth:`bind_to_dofs`.

    Args:
        forms: The forms, by row and column index.
        entity_maps: The maps of any submeshes.
        adjoints: Functions in which the forms are affine. While all of them are zero, as in a
            Gauss-Newton Hessian, a change of the terms that they multiply needs no assembly.
        binding: The forms whose analysis and kernels these share, and the dofs to use them on.
        repeat_count: How often one evaluation of the problem assembles a form.
    """

    def __init__(
        self,
        forms: dict[FormKey, ufl.Form],
        entity_maps: Sequence[mesh.EntityMap] = (),
        adjoints: Sequence[fem.Function] = (),
        binding: _Binding | None = None,
        repeat_count: int = 1,
    ) -> None:
        self._repeat_count = repeat_count
        self._adjoints, self._binding = adjoints, binding
        self._gauss_newton_inputs: dict[FormKey, set[object]] = {}
        self._forms, self.entity_maps = forms, entity_maps
        self._compiled: dict[FormKey, CompiledForm] = {}
        self._scalar_assemblers: dict[FormKey, ScalarBlockAssembler] = {}
        self._assemblers: dict[frozenset[FormKey], MatrixAssembler] = {}
        self._matrix_cache: dict[FormKey, _CachedAssembly] = {}
        self._multiples: tuple[bytes, _Multiples] | None = None  # with the constants' values

    @cached_property
    def monomials(self) -> dict[FormKey, Monomials]:
        """The expansion of each form."""
        if self._binding:
            return {key: self._binding.original.monomials[key] for key in self._forms}
        expander = MonomialExpander()
        return {key: expander.expand_form(form) for key, form in self._forms.items()}

    def get_compiled_form(self, key: FormKey) -> CompiledForm:
        """Return the compiled form of the block ``key``. The first call is collective."""
        if key in self._compiled:
            return self._compiled[key]
        if self._binding:
            original, dofs = self._binding
            compiled = original.get_compiled_form(key).bind_to_spaces(
                [dofs[i].space for i in key[:2]]
            )
        else:
            compiled = compile_form(self._forms[key], self.entity_maps, self._repeat_count)
        return self._compiled.setdefault(key, compiled)

    def get_form(self, key: FormKey) -> ufl.Form:
        """Return the form of the block ``key``."""
        return self._forms[key]

    def bind_to_dofs(self, dofs: Sequence[SpaceDofs]) -> BlockForms:
        """Return the forms for other ``dofs`` of the same elements, without scalar parameters.

        Raises:
            UnsuitableError: If a form has an integral over interior facets.
        """
        if any(form.integrals_by_type("interior_facet") for form in self._forms.values()):
            raise UnsuitableError(
                "integrals over interior facets belong to no single subdomain: use schwarz"
            )
        keys = [key for key in self._forms if not any(dofs[i].is_real_space for i in key[:2])]
        forms = {key: self._forms[key] for key in keys}
        binding = _Binding(self, dofs)
        return BlockForms(forms, self.entity_maps, binding=binding)

    def assemble_on(self, dofs: Sequence[SpaceDofs]) -> dict[FormKey, Block]:
        """Assemble the forms of :meth:`bind_to_dofs`."""
        return self.bind_to_dofs(dofs).assemble(dofs)

    def assemble(
        self, dofs: Sequence[SpaceDofs], keep: bool = False, only: Collection[FormKey] | None = None
    ) -> dict[FormKey, Block]:
        """Return all non-zero blocks, at the current values of the coefficients.

        A form is assembled only if it is not a multiple of another form, or of its value at the
        last call.

        Args:
            dofs: The dofs of each field.
            keep: Whether to cache the assemblers' storage for the next call.
            only: The blocks to assemble, if not all.
        """
        groups, multiples = self._find_multiples(dofs)
        multiples = {
            key: multiple for key, multiple in multiples.items() if only is None or key in only
        }
        required_keys = {source_key for source_key, _ in multiples.values()}
        unique_blocks: dict[FormKey, Block] = {}
        for (rows, columns), unique_forms in groups.items():
            unique_blocks |= self._assemble_group(rows, columns, unique_forms, required_keys, keep)
        return {
            key: unique_blocks[source_key] * factor
            for key, (source_key, factor) in multiples.items()
        }

    def start_compilation(self, dofs: Sequence[SpaceDofs]) -> None:
        """Start to compile the forms that :meth:`assemble` will need. Collective."""
        for (rows, columns), unique_forms in self._find_multiples(dofs)[0].items():
            for key in unique_forms:
                if rows.is_real_space or columns.is_real_space:
                    self._get_scalar_assembler(key, rows, columns)
                else:
                    self.get_compiled_form(key)

    def _find_multiples(self, dofs: Sequence[SpaceDofs]) -> _Multiples:
        """Return the distinct forms' coefficients by dofs, and each form's source and factor."""
        scalars = b"".join(constant.value.tobytes() for constant in self._scalar_constants)
        if not self._multiples or self._multiples[0] != scalars:
            self._multiples = scalars, self._compare_monomials(dofs)
        return self._multiples[1]

    @cached_property
    def _scalar_constants(self) -> list[fem.Constant]:
        return [*{c for form in self._forms.values() for c in form.constants()}]

    def _compare_monomials(self, dofs: Sequence[SpaceDofs]) -> _Multiples:
        groups: dict[tuple[SpaceDofs, SpaceDofs], dict[FormKey, Array]] = defaultdict(dict)
        multiples: dict[FormKey, tuple[FormKey, float]] = {}
        for key, monomials in self.monomials.items():
            coefficients = monomials.evaluate_coefficients()
            unique_forms = groups[dofs[key[0]], dofs[key[1]]]
            for source_key, source_coefficients in unique_forms.items():
                if monomials.keys == self.monomials[source_key].keys:
                    factor = find_proportionality_factor(coefficients, source_coefficients)
                    if factor is not None:
                        multiples[key] = source_key, factor
                        break
            else:
                unique_forms[key], multiples[key] = coefficients, (key, 1.0)
        return groups, multiples

    def _assemble_group(
        self,
        rows: SpaceDofs,
        columns: SpaceDofs,
        coefficients: dict[FormKey, Array],
        required_keys: set[FormKey],
        keep: bool,
    ) -> dict[FormKey, Block]:
        blocks, stale = {}, []
        for key in (key for key in coefficients if key in required_keys):
            cached = self._matrix_cache.get(key)
            factor = cached and find_proportionality_factor(coefficients[key], cached.coefficients)
            if cached and factor and self._has_same_inputs(key, cached):
                blocks[key] = Block(cached.matrix, factor)
            else:
                stale.append(key)
        if not stale:
            return blocks
        if rows.is_real_space or columns.is_real_space:
            matrices = [self._get_scalar_assembler(key, rows, columns).assemble() for key in stale]
        else:
            matrices = self._assemble_on_shared_pattern(rows, columns, [*coefficients], stale, keep)
        for key, matrix in zip(stale, matrices, strict=True):
            inputs = [array.copy() for array in self.monomials[key].get_input_arrays()]
            self._matrix_cache[key] = _CachedAssembly(coefficients[key], inputs, matrix)
            blocks[key] = Block(matrix)
        return blocks

    def _has_same_inputs(self, key: FormKey, cached: _CachedAssembly) -> bool:
        """Return whether no input that affects the block ``key`` has changed. Collective."""
        monomials, matrix = self.monomials[key], cached.matrix
        arrays = zip(monomials.inputs, cached.inputs, monomials.get_input_arrays(), strict=True)
        changed = {source for source, old, new in arrays if not np.array_equal(old, new)}
        if is_true_on_all_ranks(matrix.comm, not changed):
            return True
        adjoints = set(self._adjoints).intersection(monomials.inputs)
        are_zero = changed.isdisjoint(adjoints) and not any(p.x.array.any() for p in adjoints)
        if not (adjoints and is_true_on_all_ranks(matrix.comm, are_zero)):
            return False
        if key not in self._gauss_newton_inputs:
            zeros = {p: ufl.zero(p.ufl_shape) for p in adjoints}
            form = expand_derivatives(ufl.replace(self._forms[key], zeros))
            self._gauss_newton_inputs[key] = {*form.coefficients(), *form.constants()}
        is_unaffected = changed.isdisjoint(self._gauss_newton_inputs[key])
        # A term that was infinite has left NaN, in spite of its zero factor.
        is_finite = bool(np.isfinite(matrix.entrywise_l1_norm))
        return is_true_on_all_ranks(matrix.comm, is_unaffected and is_finite)

    def _get_scalar_assembler(
        self, key: FormKey, rows: SpaceDofs, columns: SpaceDofs
    ) -> ScalarBlockAssembler:
        if key not in self._scalar_assemblers:
            self._scalar_assemblers[key] = ScalarBlockAssembler(
                self._forms[key], rows, columns, self.entity_maps
            )
        return self._scalar_assemblers[key]

    def _assemble_on_shared_pattern(
        self,
        rows: SpaceDofs,
        columns: SpaceDofs,
        keys: list[FormKey],
        stale: list[FormKey],
        keep: bool,
    ) -> list[Matrix]:
        """Assemble the blocks ``stale`` on the union of the sparsity patterns of ``keys``.

        Args:
            keep: Whether to cache the assembler for later calls.
        """
        group, forms = frozenset(keys), [self.get_compiled_form(key) for key in keys]
        assembler = self._assemblers.get(group) or MatrixAssembler(rows, columns, forms)
        if keep:
            self._assemblers[group] = assembler
        return assembler.assemble([self._compiled[key] for key in stale])


class _Binding(NamedTuple):
    original: BlockForms
    dofs: Sequence[SpaceDofs]


class _CachedAssembly(NamedTuple):
    coefficients: Array
    inputs: list[Array]
    matrix: Matrix
