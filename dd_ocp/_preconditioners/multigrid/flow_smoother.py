"""The patch smoother for the 2x2 system of an incompressible flow, steady or in time.

Each dof of the state is paired with that of the adjoint, so every entry below is a 2x2 block, as in
collective Gauss-Seidel. In time it couples those pairs at all steps. With the velocities first and
then the pressures, the matrix is::

    [ A  B^T ]
    [ B  C   ]      C is zero unless the cost depends on the pressure

The patch of a pressure has the velocities in its row ``B_s``, as in Vanka's smoother. Solving the
patch for that row's residual ``r_s`` gives::

    dp = (C_s - B_s Z_s)^-1 r_s      dv = -Z_s dp      with Z_s = A_s^-1 B_s^T

The residual of the momentum equation is left to Gauss-Seidel sweeps over the velocities. They read
each row once, where Vanka's smoother reads it for each of its patches.
"""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.parallel import Array, Halo
from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.multigrid.smoother import RestartableSmoother, split_into_chunks
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem

# A patch's Schur complement is too small for a smooth pressure, whose velocity extends beyond the
# patch. Undamped, the cycle takes half as many iterations again, and diverges with advection.
PATCH_DAMPING = 0.75


class FlowSmoother(RestartableSmoother):
    """Sweeps over the velocities and over the patches, additive across ranks.

    A pre-smoothing step visits the velocities and then the patches. A post-smoothing step visits
    the patches in reverse, and then the velocities. That is not its transpose, with which the cycle
    would take up to twice the iterations.

    A subclass supplies the sweeps, for the matrix divided by ``_scale``. It creates the right-hand
    side ``_b``, the residual ``_r``, and the iterate ``_x`` with the ghost rows of ``_halo``. They
    have a row for each spatial dof of the states, an axis for state and adjoint, and in time one
    for the steps, which may be padded.

    Args:
        level: The 2x2 system of a flow, or a coarse level of it.
        steps: The number of pre-smoothing steps, and of post-smoothing steps.
    """

    _b: Array
    _r: Array
    _x: Array
    _halo: Halo

    def __init__(self, level: Operator, steps: int) -> None:
        super().__init__()
        self._system = system = level.system
        self._steps, self._stage_count = steps, system.fields[0].dofs.stage_count
        pairs = get_field_pairs(system)
        sizes = np.array([system.fields[y].dofs.size for y, _ in pairs])
        offsets = compute_offsets(sizes // self._stage_count)
        self._field_rows = {
            i: (slice(*offsets[k : k + 2]), column)
            for k, pair in enumerate(pairs)
            for column, i in enumerate(pair)
        }
        # A power of two brings the entries to the middle of single precision's range.
        norm = sum(block.entrywise_l1_norm for block in system.blocks.values())
        self._scale = 2.0 ** round(np.log2(norm / system.size))

    @abstractmethod
    def _sweep_velocities(self) -> None:
        """Run a Gauss-Seidel sweep over the velocities. The ghost rows are up to date."""

    @abstractmethod
    def _sweep_patches(self, forward: bool) -> None:
        """Solve each patch in turn. Collective."""

    @abstractmethod
    def _compute_residual(self) -> None:
        """Compute ``_r``. The ghost rows are up to date."""

    def presmooth(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        for values, paired_values in self._iter_fields(b.array_r, self._b):
            np.multiply(values, 1 / self._scale, out=paired_values, casting="same_kind")
        self._x.fill(0)
        self.presmooth_iterate(b, x)

    def presmooth_iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # Both vectors are still stored from this level's last call.
        for _ in range(self._steps):
            self._update_ghosts()
            self._sweep_velocities()
            self._sweep_patches(forward=True)
        self._store_iterate(x)

    def iter_residual(self, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[Array]:
        self._update_ghosts()
        self._compute_residual()
        r = self._strip_padding(self._r)
        if self._system.node_size > 1:
            parts = [r.transpose(0, 2, 1)]
        else:
            parts = [r[self._field_rows[i]] for i in range(len(self._field_rows))]
        for part in parts:
            for rows in split_into_chunks(len(part), self._system.node_size * self._stage_count):
                yield np.multiply(part[rows], self._scale, dtype=float, order="C").ravel()

    def postsmooth(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        for values, paired_values in self._iter_fields(x.array_r, self._x):
            paired_values[:] = values
        for _ in range(self._steps):
            self._sweep_patches(forward=False)
            self._update_ghosts()
            self._sweep_velocities()
        self._store_iterate(x)

    def _store_iterate(self, x: PETSc.Vec) -> None:
        for values, paired_values in self._iter_fields(x.array_w, self._x):
            values[:] = paired_values

    def _strip_padding(self, paired: Array) -> Array:
        """Return a view of a ``paired`` vector with the axes (dof, state or adjoint, step)."""
        return np.atleast_3d(paired)[:, :, : self._stage_count]

    def _iter_fields(self, vector: Array, paired: Array) -> Iterator[tuple[Array, Array]]:
        """Yield views of each field in a system ``vector`` and in a ``paired`` one."""
        for i, values in enumerate(self._system.split_fields(vector)):
            yield (
                values.reshape(-1, self._stage_count, copy=False),
                self._strip_padding(paired)[self._field_rows[i]],
            )

    def _find_free_unknowns(self) -> Array:
        """Return the mask of the free unknowns, with the axes (dof, state or adjoint, step)."""
        fixed = self._system.join_fields([field.fixed for field in self._system.fields])
        is_free = np.empty((len(fixed) // (2 * self._stage_count), 2, self._stage_count), bool)
        for values, paired_values in self._iter_fields(~fixed, is_free):
            paired_values[:] = values
        return is_free

    def _update_ghosts(self) -> Array:
        """Update the ghost rows of the iterate, and return a view of them."""
        owned_count = len(self._b)
        return self._halo.scatter_forward(self._x[:owned_count], self._x[owned_count:])

    @contextmanager
    def _accumulate_ghost_changes(self) -> Iterator[None]:
        """Update the iterate's ghost rows, and add their change in the block to their owners."""
        ghosts = self._update_ghosts()
        previous_ghosts = ghosts.copy()
        yield
        self._halo.scatter_reverse(ghosts - previous_ghosts, self._x)


def get_field_pairs(system: BlockSystem) -> list[tuple[int, int]]:
    """Return the index of each state field with that of its adjoint."""
    states, adjoints = (system.get_field_indices(role) for role in (Role.STATE, Role.ADJOINT))
    return list(zip(states, adjoints, strict=True))
