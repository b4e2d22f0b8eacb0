"""The blocks of a Hessian in one stage after another, each assembled only when it changes."""

from collections.abc import Collection, Sequence
from copy import copy

import numpy as np
import ufl
from dolfinx import fem

from dd_ocp._assembly.blocks import BlockForms, FormKey, Key
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._formulation.pointwise import evaluate_pointwise
from dd_ocp._formulation.separation import SeparatedTerm, separate_form
from dd_ocp._linalg.sparse import Block

type BlockTerms = list[tuple[Key, Block]]  # the terms with one key sum to that block


class StageBlocks:
    """Assembles the blocks of ``forms.hessian`` at the private functions' values. Collective.

    Over several stages, a block is a sum of fixed matrices with changing factors, and of at most
    one matrix that changes. A fixed matrix is the same object in all stages.

    Args:
        forms: The forms of the Lagrangian. Their compilation starts here.
        dofs: The dofs of each slot.
    """

    def __init__(self, forms: LagrangianForms, dofs: Sequence[SpaceDofs]) -> None:
        self._terms: dict[FormKey, SeparatedTerm] = {}
        for key, form in forms.hessian.items():
            terms = [SeparatedTerm(ufl.as_ufl(1), form, True)]
            if forms.spec.stages.has_axis:
                terms = separate_form(form, forms.stage_constants, forms.unknowns)
            self._terms |= {(*key, k): term for k, term in enumerate(terms)}
        has_varying_term = any(term.varies for term in self._terms.values())
        self._forms = BlockForms(
            {key: term.form for key, term in self._terms.items()},
            forms.entity_maps,
            forms.groups[Role.ADJOINT] if forms.symmetric else [],
            repeat_count=forms.spec.stages.count if has_varying_term else 1,
        )
        self._forms.start_compilation(dofs)
        self._dofs, self._keep_assemblers = dofs, not forms.has_constant_hessian
        fixed_forms = [term.form for term in self._terms.values() if not term.varies]
        self._fixed_constants: set[fem.Constant] = {c for a in fixed_forms for c in a.constants()}
        self._fixed_functions = [*{f for a in fixed_forms for f in a.coefficients()}]
        self._fixed_inputs: tuple[bytes, list[Array]] | None = None
        self._fixed_blocks: dict[FormKey, Block] = {}

    def bind_to_dofs(self, dofs: Sequence[SpaceDofs]) -> StageBlocks:
        """Return an assembler for other ``dofs``, as :meth:`BlockForms.bind_to_dofs` does."""
        bound = copy(self)
        bound.set_forms(self._forms.bind_to_dofs(dofs), dofs)
        return bound

    def set_forms(self, forms: BlockForms, dofs: Sequence[SpaceDofs]) -> None:
        """Assemble ``forms``, a subset of the present ones, on ``dofs`` from here on."""
        self._forms, self._dofs, self._fixed_inputs = forms, dofs, None
        self._terms = {key: term for key, term in self._terms.items() if key in forms.monomials}

    def assemble(self, only: Collection[Key] | None = None) -> BlockTerms:
        """Return the terms of all blocks, or of the blocks ``only``."""
        terms = {key: t for key, t in self._terms.items() if only is None or key[:2] in only}
        blocks = self._get_fixed_blocks()
        if varying_keys := {key for key, term in terms.items() if term.varies}:
            blocks = blocks | self._forms.assemble(self._dofs, self._keep_assemblers, varying_keys)
        factors = {
            f: float(evaluate_pointwise(f)) for f in {term.factor for term in terms.values()}
        }
        return [(key[:2], blocks[key] * factors[term.factor]) for key, term in terms.items()]

    def _get_fixed_blocks(self) -> dict[FormKey, Block]:
        """Return the fixed matrices. A callback or the user may have changed their data."""
        if not (keys := {key for key, term in self._terms.items() if not term.varies}):
            return {}
        constants = b"".join(constant.value.tobytes() for constant in self._fixed_constants)
        arrays = [function.x.array for function in self._fixed_functions]
        inputs = self._fixed_inputs
        has_changed = not inputs or inputs[0] != constants
        if inputs and arrays:
            has_changed |= not all(map(np.array_equal, inputs[1], arrays, strict=True))
        if is_true_on_any_rank(self._dofs[0].comm, has_changed):
            self._fixed_blocks = self._forms.assemble(self._dofs, self._keep_assemblers, keys)
            self._fixed_inputs = constants, [*map(np.copy, arrays)]
        return self._fixed_blocks
