"""Compiling UFL forms and expressions."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from dd_ocp._assembly.jit import compile_with_cache, start_compilation
from dd_ocp._assembly.kernel_groups import group_integrals
from dd_ocp._base.parallel import Array
from dd_ocp._formulation.integrals import (
    fix_conditional_quadrature,
    get_region_entities,
)
from dd_ocp._formulation.scalar_parameters import is_real_space

type _ConstantPairs = list[tuple[fem.Function | fem.Constant, fem.Constant]]
type _Regions = dict[str, list[tuple[int, Array]]]


@dataclass(frozen=True, eq=False)
class CompiledForm:
    """A form that is compiled, or is being compiled. It is falsy if it has no integrals.

    Attributes:
        load_parts: Returns :attr:`parts`, the same objects at each call.
        constants: Pairs of a scalar parameter of the UFL form, and the constant that replaces it.
        regions: For each part, the numbered entity lists of each integral type.
        entity_maps: The maps of any submeshes.
        repeat_count: How often one evaluation of the problem assembles it.
    """

    load_parts: Callable[[], list[fem.Form]]
    constants: _ConstantPairs
    regions: list[_Regions]
    entity_maps: Sequence[mesh.EntityMap]
    repeat_count: int

    def __bool__(self) -> bool:
        return bool(self.regions)

    @property
    def parts(self) -> list[fem.Form]:
        """DOLFINx forms that sum to it. The first access is collective, and awaits the compiler."""
        return self.load_parts()

    def bind_to_spaces(self, spaces: Sequence[fem.FunctionSpace]) -> CompiledForm:
        """Return the same kernels, for arguments in other ``spaces`` of the same elements."""
        parts = []
        for part, regions in zip(self.parts, self.regions, strict=True):
            original, ffi = part._cpp_object, part.module.ffi
            bound = type(original)(
                [ffi.cast("uintptr_t", ffi.addressof(part.ufcx_form))],
                [space._cpp_object for space in spaces],
                original.coefficients,
                original.constants,
                {fem.IntegralType[name]: entities for name, entities in regions.items()},
                [entity_map._cpp_object for entity_map in self.entity_maps],
                original.mesh,
            )
            parts.append(fem.Form(bound, part.ufcx_form, None, part.module))
        return replace(self, load_parts=lambda: parts)

    def update_constants(self) -> None:
        """Copy the values of the scalar parameters into their constants."""
        for source, constant in self.constants:
            values = source.value if isinstance(source, fem.Constant) else source.x.array
            if values.size:  # a rank without cells has none, and needs none
                constant.value[...] = values.reshape(source.ufl_shape)


def compile_form(
    form: ufl.Form, entity_maps: Sequence[mesh.EntityMap] = (), repeat_count: int = 1
) -> CompiledForm:
    """Start to compile ``form``, into at least one part for each integration mesh. Collective.

    Forms compile in parallel if all are passed here before the first is assembled.

    DOLFINx takes one set of tags for each integral type, from the first such integral. A Lagrangian
    mixes the measures of the cost and of the state equation, so all their regions are renumbered
    into one list.
    """
    form, constants = _substitute_local_constants(form)
    builders, part_regions = [], []
    for integrals in group_integrals(fix_conditional_quadrature(form)):
        part, regions = _merge_regions(integrals)
        comm = integrals[0].ufl_domain().ufl_cargo().comm
        start_compilation(comm, part)
        builders.append((comm, partial(fem.form, part, entity_maps=[*entity_maps])))
        part_regions.append(regions)
    load_parts = cache(lambda: [compile_with_cache(comm, build) for comm, build in builders])
    return CompiledForm(load_parts, constants, part_regions, entity_maps, repeat_count)


def _substitute_local_constants(form: ufl.Form) -> tuple[ufl.Form, _ConstantPairs]:
    """Return ``form`` with each scalar parameter as a constant on the mesh of its integral.

    DOLFINx would pack a Real-space function for each cell, and FFCx fails on a constant of the
    parent mesh in a submesh's integral.
    """
    integrals_by_domain = defaultdict(list)
    for integral in form.integrals():
        integrals_by_domain[integral.ufl_domain()].append(integral)
    integrals: list[ufl.Integral] = []
    pairs: _ConstantPairs = []
    for domain, domain_integrals in integrals_by_domain.items():
        part = ufl.Form(domain_integrals)
        sources = [f for f in part.coefficients() if is_real_space(f.function_space)]
        sources += [c for c in part.constants() if c.ufl_domain() != domain]
        constants = {f: fem.Constant(domain, np.zeros(f.ufl_shape)) for f in sources}
        integrals += (ufl.replace(part, constants) if constants else part).integrals()
        pairs += constants.items()
    return ufl.Form(integrals), pairs


def compile_expression(value: ufl.classes.Expr, points: Array, comm: MPI.Comm) -> fem.Expression:
    """Compile ``value`` for evaluation at ``points`` of the reference cell."""
    return compile_with_cache(comm, partial(fem.Expression, value, points, comm=comm))


def _merge_regions(integrals: list[ufl.Integral]) -> tuple[ufl.Form, _Regions]:
    """Return the sum of ``integrals``, renumbered into one list of regions for each type."""
    regions: _Regions = defaultdict(list)
    region_ids: dict[Hashable, int] = {}
    merged = []
    for integral in integrals:
        integral_type = integral.integral_type()
        tags = integral.subdomain_data()
        subdomain_id = integral.subdomain_id()
        if subdomain_id == "everywhere":
            merged.append((integral, subdomain_id))
            continue
        for tag in subdomain_id if isinstance(subdomain_id, tuple) else (subdomain_id,):
            key = integral_type, id(tags), tag
            if key not in region_ids:
                region_ids[key] = len(regions[integral_type])
                regions[integral_type].append(
                    (region_ids[key], get_region_entities(integral, tag).ravel())
                )
            merged.append((integral, region_ids[key]))
    renumbered = [
        integral.reconstruct(
            subdomain_id=subdomain_id, subdomain_data=regions[integral.integral_type()]
        )
        for integral, subdomain_id in merged
    ]
    return ufl.Form(renumbered), regions
