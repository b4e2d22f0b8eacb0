"""Frees a mesh's communicators only while no exception is propagating."""

import weakref

from dolfinx import mesh


def defer_mesh_destruction(msh: mesh.Mesh) -> None:
    """Let the garbage collector destroy the C++ mesh, after the last reference to its UFL domain.

    A collective on Python objects attaches a callback of mpi4py to the communicator. If the mesh is
    destroyed while an exception unwinds the stack, that callback fails with a global lock acquired,
    and the next one deadlocks. The garbage collector never runs with an exception set.
    """
    domain = msh.ufl_domain()
    if domain is not None:
        weakref.finalize(domain, _create_reference_cycle, domain.ufl_cargo())


def _create_reference_cycle(value: object) -> None:
    cycle = [value]
    cycle.append(cycle)
