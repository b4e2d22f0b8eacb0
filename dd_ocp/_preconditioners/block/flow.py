"""Coefficients and pressure matrices for the Schur complement approximations of Stokes flow."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dd_ocp._assembly.compilation import compile_form
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.forms import Functional, MatrixAssembler, assemble_vector
from dd_ocp._base.parallel import Array, compute_global_dot
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Block, create_random_vector
from dd_ocp._system.system import BlockSystem

_OUTFLOW_PENALTY = 10.0  # divided by the cell size; well above the Laplacian's entries


class StokesCoefficients(NamedTuple):
    """The factors of the blocks relative to the unit-coefficient forms; means where they vary.

    Attributes:
        mass: The factor of ``v . w`` in the observation.
        reaction: The factor of ``v . w`` in the momentum equation.
        viscosity: The factor of ``grad v : grad w`` in the momentum equation.
        gradient: The factor of ``q div w`` in the momentum equation.
        divergence: The factor of ``r div v`` in the continuity equation.
    """

    mass: float
    reaction: float
    viscosity: float
    gradient: float
    divergence: float


class _FlowForms:
    """The compiled unit-coefficient forms of a flow. Construction is collective.

    Attributes:
        energies: The integrals of ``v . v`` and ``grad v : grad v``, for the loaded velocity ``v``.
        divergence: The linear form ``q div v``.
        pressure_forms: The pressure's mass matrix and Laplacian. Unless ``is_enclosed``, the latter
            has a boundary penalty where ``v`` has a normal component.
    """

    def __init__(self, V: fem.FunctionSpace, Q: fem.FunctionSpace, is_enclosed: bool) -> None:
        self._velocity = v = fem.Function(V)
        p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
        self.energies = [Functional(ufl.inner(a, a) * ufl.dx) for a in (v, ufl.grad(v))]
        self.divergence = compile_form(ufl.div(v) * q * ufl.dx)
        laplacian = ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx
        if not is_enclosed:
            outflow_indicator = sum((v[k] * n) ** 2 for k, n in enumerate(ufl.FacetNormal(Q.mesh)))
            inverse_size = abs(ufl.JacobianDeterminant(Q.mesh)) ** (-1 / Q.mesh.topology.dim)
            penalty = _OUTFLOW_PENALTY * inverse_size * outflow_indicator
            laplacian += penalty * p * q * ufl.ds(degree=4)
        self.pressure_forms = [compile_form(form) for form in (p * q * ufl.dx, laplacian)]

    def load_velocity(self, values: Array) -> None:
        """Set the owned values of ``v``. Collective."""
        self._velocity.x.array[: len(values)] = values
        self._velocity.x.scatter_forward()


def _get_flow_forms(system: BlockSystem) -> tuple[_FlowForms, SpaceDofs]:
    """Return the forms, which are cached on the pressure's dofs, and those dofs."""
    velocity, pressure = (system.fields[i].dofs for i in system.get_field_indices(Role.STATE))
    assert isinstance(pressure, SpaceDofs)
    is_enclosed = bool(system.null_space)
    return pressure.get_cached(_FlowForms, velocity.space, pressure.space, is_enclosed), pressure


def estimate_flow_coefficients(system: BlockSystem) -> StokesCoefficients:
    """Fit the coefficients from the blocks' action on a random and a constant velocity."""
    (v, q), (w, r) = system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT)
    comm, blocks, free = system.comm, system.blocks, ~system.fields[v].fixed
    forms, pressure = _get_flow_forms(system)
    rough, smooth = create_random_vector(comm, len(free)) * free, 1.0 * free
    reference_energies = []
    for x in (rough, smooth):
        forms.load_velocity(x)
        reference_energies.append([energy(comm) for energy in forms.energies])
    energies = [compute_global_dot(comm, x, blocks[w, v].mult(x)) for x in (rough, smooth)]
    reaction, viscosity = np.linalg.solve(reference_energies, energies)
    if reaction * energies[0] < 0 or viscosity * energies[0] < 0:  # the operator is of another form
        reaction, viscosity = 0.0, energies[0] / reference_energies[0][1]
    forms.load_velocity(rough)
    div = assemble_vector(forms.divergence, pressure)
    gradient, divergence = (
        compute_global_dot(comm, div, blocks[key].mult(rough)) / compute_global_dot(comm, div, div)
        for key in ((q, w), (r, v))
    )
    mass = compute_global_dot(comm, smooth, blocks[v, v].mult(smooth)) / reference_energies[1][0]
    return StokesCoefficients(mass, reaction, viscosity, gradient, divergence)


def assemble_pressure_matrices(system: BlockSystem) -> tuple[Block, Block]:
    """Return the pressure's mass matrix and Laplacian.

    Where the velocity is free on the boundary, a penalty term in the Laplacian imposes ``p = 0``.
    """
    forms, pressure = _get_flow_forms(system)
    forms.load_velocity(~system.fields[system.get_field_indices(Role.STATE)[0]].fixed)
    assembler = MatrixAssembler(pressure, pressure, forms.pressure_forms[:1])
    mass, stiffness = assembler.assemble(forms.pressure_forms)
    return Block(mass), Block(stiffness)
