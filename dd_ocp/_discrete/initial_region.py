"""The dofs on which an initial control acts."""

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dd_ocp._assembly.compilation import CompiledForm, compile_form
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.forms import assemble_vector
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._discrete.regions import compute_region_union
from dd_ocp._formulation.integrals import depends_on, fix_quadrature_degrees
from dd_ocp._formulation.spec import ProblemSpec


class InitialRegion:
    """The dofs of ``Time.initial_control`` on which ``Time.final`` depends. Collective.

    The space-time Hessian cannot identify them: its block for this control also holds all terms of
    the first step that contain ``previous``, and it vanishes at zero for a penalty such as ``u^4``.

    Args:
        spec: The private copy of a problem with an initial control.
        dofs: The dofs of that control.
        dirichlet_mask: The mask of its dofs that a Dirichlet condition fixes.
    """

    def __init__(self, spec: ProblemSpec, dofs: SpaceDofs, dirichlet_mask: Array) -> None:
        assert spec.time
        assert spec.time.initial_control is not None
        self._dofs, self._control = dofs, spec.time.initial_control
        self._stages, self._dirichlet_mask = spec.stages, dirichlet_mask
        integrals = spec.time.final.integrals() if spec.time.final else ()
        penalties = [i for i in integrals if depends_on(i.integrand(), [self._control])]
        test_function = ufl.TestFunction(self._control.function_space)
        self._forms: list[ufl.Form] = []
        if penalties:
            penalty = fix_quadrature_degrees(ufl.Form(penalties))
            self._forms.append(
                expand_derivatives(ufl.derivative(penalty, self._control, test_function))
            )
        # If the penalty's weight is zero everywhere, its integration domain is the region.
        if region := compute_region_union(spec, penalties):
            self._forms.append(region.create_form(ufl.inner(self._control, test_function)))
        self._entity_maps = spec.entity_maps
        self._compiled_forms: dict[int, CompiledForm] = {}

    def find_fixed_dofs(self) -> Array:
        """Return a mask of the Dirichlet dofs, and of those outside the last stage's region."""
        mask = self._dirichlet_mask
        for stage in self._stages.iter_data():
            if stage == self._stages.count - 1:
                mask = mask | self._find_excluded_dofs()
        return mask

    def _find_excluded_dofs(self) -> Array:
        """Return a mask of the owned dofs outside the region; none if there is no penalty."""
        array, comm = self._control.x.array, self._dofs.comm
        # At random values, an entry of the gradient is zero only if it is identically zero.
        array[:] = np.random.default_rng(comm.rank).uniform(0.25, 0.75, len(array))
        self._control.x.scatter_forward()
        for index, form in enumerate(self._forms):
            if index not in self._compiled_forms:
                self._compiled_forms[index] = compile_form(form, self._entity_maps)
            is_excluded = assemble_vector(self._compiled_forms[index], self._dofs) == 0
            if is_true_on_any_rank(comm, not is_excluded.all()):
                return is_excluded
        return np.zeros(self._dofs.size, dtype=bool)
