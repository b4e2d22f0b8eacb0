"""The application of Neumann-Neumann and BDDC, for any choice of their parts."""

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.subdomains.restriction import Restriction
from dd_ocp._preconditioners.substructuring.coarse import CoarseCorrection
from dd_ocp._preconditioners.substructuring.parts import DirichletSolver, NeumannSolver, Scaling
from dd_ocp._preconditioners.substructuring.substructures import (
    Substructures,
    create_interface_restriction,
)
from dd_ocp._system.system import BlockSystem


class SubstructuringOperator(PreconditionerOperator):
    """The block factorisation into interiors ``I`` and interface ``G``, with local Neumann solves.

    For the restriction ``R_i`` to a subdomain's interface and its Schur complement ``S_i``::

        g   = r_G - A_GI A_II^-1 r_I                        interior solve
        f_i = D_i' R_i g                                    weighted restriction
        w_i = S_i^-1 f_i + coarse correction                (constrained) Neumann solve
        x_G = sum_i R_i^T D_i w_i                           average
        x_I = A_II^-1 (r_I - A_IG x_G)                      harmonic extension

    A Neumann solver that includes the interiors gets ``r_I`` too, and only the jump ``x_G - w_i``
    is extended. With exact solves that is the same operator, but in this form any good
    preconditioners can replace them. Fixed dofs pass through unchanged.

    Sources: Dohrmann, "A preconditioner for substructuring based on constrained energy
    minimization"; Li and Widlund, "On the use of inexact subdomain solvers for BDDC algorithms".

    Args:
        system: The system ``A``.
        subdomains: This rank's subdomains.
        dirichlet: The solver for ``A_II``.
        neumann: The solver for ``S_i``.
        scaling: The weights ``D_i`` and ``D_i'``.
        coarse: The coarse correction, or None for one level. It is destroyed with this object, as
            are both solvers.

    Attributes:
        interface_size: The global number of free unknowns on the interface.
    """

    def __init__(
        self,
        system: BlockSystem,
        subdomains: Substructures,
        dirichlet: DirichletSolver,
        neumann: NeumannSolver,
        scaling: Scaling,
        coarse: CoarseCorrection | None = None,
    ) -> None:
        super().__init__()
        self._dirichlet, self._neumann = self.register(dirichlet), self.register(neumann)
        self._scaling = scaling
        self.coarse = self.register(coarse) if coarse else None
        self.symmetric = system.symmetric and dirichlet.symmetric and neumann.symmetric
        self.variable = is_true_on_any_rank(
            system.comm, any(part.variable for part in (dirichlet, neumann, coarse) if part)
        )
        self._restriction = Restriction(system.comm, subdomains.row_starts, subdomains.rows)
        self._interface = subdomains.interface
        self._interface_restriction = create_interface_restriction(system.comm, subdomains)
        multiplicity = subdomains.multiplicity[subdomains.interface]
        self.interface_size = round(system.comm.allreduce(np.sum(1 / multiplicity)))
        # The unknowns of a further level are constraints, of which none is fixed.
        is_finest_level = subdomains.row_starts[-1] == system.size
        self._fixed = system.fixed_rows if is_finest_level else np.empty(0, dtype=np.int64)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self.add(x, y)
        y.array_w[self._fixed] = x.array_r[self._fixed]

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self.add_transpose(x, y)
        y.array_w[self._fixed] = x.array_r[self._fixed]

    def add(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        """Add the correction for the residual ``r`` to ``x``."""
        self._add_correction(r.array_r, x.array, False)

    def add_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the transpose of :meth:`add`."""
        self._add_correction(r.array_r, x.array, not self.symmetric)

    def _add_correction(self, residual: Array, target: Array, transpose: bool) -> None:
        """Add the preconditioner times ``residual`` to the free dofs of ``target``. Collective."""
        interface, includes_interiors = self._interface, self._neumann.includes_interiors
        x = self._restriction.gather(residual, out=self._restriction.workspace)
        interface_residual = x[interface]
        loads = x.copy() if includes_interiors else np.empty(0)

        x[interface] = 0
        self._dirichlet.condense_rhs(x, transpose)
        interior_terms = x[interface]
        interface_loads = self._scaling.split_residual(
            interface_residual + self._interface_restriction.sum_over_copies(interior_terms),
            transpose,
        )

        if includes_interiors:
            loads[interface] = interface_loads - interior_terms
            solution = self._solve_neumann(loads, transpose)
            interface_solution = solution[interface]
        else:
            interface_solution = self._solve_neumann(interface_loads, transpose)
        weighted_solution = self._scaling.weight_solution(interface_solution, transpose)
        average = self._interface_restriction.sum_over_copies(weighted_solution)

        if includes_interiors:
            x[:] = 0
            x[interface] = average - interface_solution
            self._dirichlet.solve_interiors(x, transpose)
            x += solution
        else:
            x[interface] = average
            self._dirichlet.solve_interiors(x, transpose)
        x[interface] = weighted_solution
        self._restriction.scatter_add(x, target)

    def _solve_neumann(self, loads: Array, transpose: bool) -> Array:
        solution = self._neumann.solve(loads, transpose)
        if self.coarse:
            solution += self.coarse.compute_correction(loads, solution, transpose)
        return solution

    def view(self, viewer: PETSc.Viewer) -> None:
        if info := self.decomposition_info:
            viewer.printfASCII(
                f"{info.interface} unknowns on the interface; coarse space: {info.coarse_space}\n"
            )
        self._dirichlet.view(viewer)
        self._neumann.view(viewer)
        if self.coarse:
            self.coarse.view(viewer)
