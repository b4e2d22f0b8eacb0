"""The parts for exact subdomain solves: factorised Schur complements, and a stored coarse basis."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.errors import SingularError
from dd_ocp._base.parallel import Array, propagate_exceptions
from dd_ocp._base.report import log_event
from dd_ocp._preconditioners.substructuring.coarse import (
    CoarseCorrection,
    CoarseElementMatrices,
    CoarseSolverFactory,
)
from dd_ocp._preconditioners.substructuring.dirichlet import MultifrontalDirichletSolver
from dd_ocp._preconditioners.substructuring.globs import Globs
from dd_ocp._preconditioners.substructuring.local.block_products import multiply_blocks
from dd_ocp._preconditioners.substructuring.local.constrained import (
    ConstrainedProblem,
    factorize_by_globs,
    factorize_with_pivoting,
)
from dd_ocp._preconditioners.substructuring.local.dense import DenseLU, RefinedLU
from dd_ocp._preconditioners.substructuring.local.multifrontal import MultifrontalFactors
from dd_ocp._preconditioners.substructuring.operator import SubstructuringOperator
from dd_ocp._preconditioners.substructuring.parts import CoarseSpace, NeumannSolver, Scaling
from dd_ocp._preconditioners.substructuring.scaling import (
    DeluxeScaling,
    create_multiplicity_scaling,
)
from dd_ocp._preconditioners.substructuring.substructures import (
    Substructures,
    get_state_adjoint_indices,
)
from dd_ocp._system.system import BlockSystem

# A Schur complement S counts as singular if norm(inv(S)) times the largest entry of the subdomain's
# matrix exceeds this. Rounding errors leave 1e14 or more for one that is exactly singular.
_MAX_CONDITION = 1e11
_ROUNDOFF = 1e-10  # row sums below this fraction of the largest entry count as zero


def create_exact_one_level(
    system: BlockSystem, subdomains: Substructures, prefix: str
) -> SubstructuringOperator:
    """Return Neumann-Neumann with multiplicity scaling and the options ``prefix``. Collective."""
    dirichlet = MultifrontalDirichletSolver(system, prefix + "sub_")
    neumann, roles = SchurNeumannSolver(), get_state_adjoint_indices(system)
    with dirichlet.destroy_on_error(), log_event("local_setup"), propagate_exceptions(system.comm):
        for group, S in dirichlet.iter_schur_complements(subdomains, subdomains.interface):
            # Asymmetry from rounding would slow sQMR down.
            matrix = (S + S.T) / 2 if system.symmetric else S
            neumann.add_group(
                subdomains.interface_starts[group, None] + np.arange(len(S)),
                _factorize_complement(matrix, subdomains, group[0], roles),
            )
    scaling = create_multiplicity_scaling(subdomains)
    return SubstructuringOperator(system, subdomains, dirichlet, neumann, scaling)


def create_exact_bddc(
    system: BlockSystem,
    subdomains: Substructures,
    globs: Globs,
    prefix: str,
    create_coarse_solver: CoarseSolverFactory,
    scaling: Scaling | None = None,
    single_precision: bool = False,
) -> SubstructuringOperator:
    """Return BDDC. Collective.

    For a subdomain's Schur complement ``S_i`` and constraints ``C_i``, one factorisation gives::

        [ S_i  C_i^T ]^-1   [ Z_i      Phi_i ]
        [ C_i    0   ]    = [ Psi_i^T  -S_0i ]

    ``Z_i`` is the Neumann solve with zero constraints, ``Phi_i`` and ``Psi_i`` are the coarse
    bases, and the coarse matrix is assembled from the ``S_0i``.

    Args:
        system: The global system.
        subdomains: This rank's subdomains, whose matrix is released before the coarse set-up.
        globs: Their globs, with the constraints.
        prefix: The options prefix of the interior solvers and the coarse solver.
        create_coarse_solver: Creates that coarse solver.
        scaling: The weights. The default is deluxe scaling.
        single_precision: Whether to round the factors that only one subdomain uses, for a
            symmetric ``system``. A rank on which most factors are shared does not.
    """
    comm = system.comm
    single_precision &= 2 * len(subdomains.subdomain_classes) > subdomains.count
    dirichlet = MultifrontalDirichletSolver(system, prefix + "sub_", single_precision)
    neumann, basis = SchurNeumannSolver(), CoarseBasis(subdomains, globs)
    coarse_matrices = [np.empty((0, 0))] * subdomains.count
    glob_blocks = [np.empty((0, 0))] * len(globs.constraints)
    with dirichlet.destroy_on_error():
        with log_event("local_setup"), propagate_exceptions(comm):
            complements = dirichlet.iter_schur_complements(subdomains, globs.members)
            for group, indices, S in _group_by_constraints(subdomains, globs, complements):
                primal = _get_constraint_indices(globs, group)
                problem = _factorize_constrained_problem(
                    globs, group[0], S, system.symmetric, single_precision and len(group) == 1
                )
                neumann.add_group(indices, problem.factors)
                basis.add_group(indices, primal, problem.Phi, problem.Psi)
                glob_slices = globs.get_glob_slices(group[0])
                blocks = [S[rows, rows].astype(problem.Phi.dtype) for _, rows in glob_slices]
                for s in group:
                    coarse_matrices[s] = problem.coarse_matrix
                    glob_blocks[slice(*globs.subdomain_offsets[s : s + 2])] = blocks
        subdomains.release_matrix()
        with log_event("bddc_setup"):
            scaling = scaling or DeluxeScaling(
                comm, subdomains, globs, glob_blocks, system.symmetric
            )
            del glob_blocks
            elements = CoarseElementMatrices.from_matrices(comm, subdomains, globs, coarse_matrices)
            coarse = CoarseCorrection(
                system, basis, elements, prefix + "coarse_", create_coarse_solver
            )
    return SubstructuringOperator(system, subdomains, dirichlet, neumann, scaling, coarse)


class SchurNeumannSolver(NeumannSolver):
    """Solves with dense factors of the Schur complements, which constraints may border."""

    includes_interiors = False

    def __init__(self) -> None:
        super().__init__()
        self._groups: list[tuple[Array, DenseLU | MultifrontalFactors]] = []

    def add_group(self, indices: Array, factors: DenseLU | MultifrontalFactors) -> None:
        """Add subdomains that share ``factors``. Each has a row of interface ``indices``."""
        self._groups.append((indices, factors))

    def solve(self, loads: Array, transpose: bool) -> Array:
        solution = np.empty(len(loads))
        for indices, factors in self._groups:
            subdomain_count, size = indices.shape
            rhs = np.zeros((subdomain_count, factors.size))
            rhs[:, :size] = loads[indices]
            solution[indices] = factors.solve(rhs, transpose)[:, :size]
        return solution

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("Neumann problems by dense Schur complements\n")


class CoarseBasis(CoarseSpace):
    """The minimal extensions ``Phi_i`` of unit constraints, and ``Psi_i`` for the transpose."""

    def __init__(self, subdomains: Substructures, globs: Globs) -> None:
        self._interface_size = len(subdomains.interface)
        self._constraint_count = int(globs.constraint_offsets[-1])
        self._groups: list[tuple[Array, Array, Array, Array]] = []

    def add_group(self, indices: Array, primal: Array, Phi: Array, Psi: Array) -> None:
        """Add subdomains that share the bases, which have a row for each constraint.

        Args:
            indices: A row of interface indices for each subdomain.
            primal: A row of constraint indices for each subdomain.
        """
        self._groups.append((indices[None], primal[None], Phi[None], Psi[None]))

    def restrict_loads(self, loads: Array, solution: Array, transpose: bool) -> Array:
        coarse_loads = np.empty(self._constraint_count)
        for indices, primal, Phi, Psi in self._groups:
            multiply_blocks(Phi if transpose else Psi, False, loads, indices, coarse_loads, primal)
        return coarse_loads

    def compute_correction(self, values: Array, coarse_loads: Array, transpose: bool) -> Array:
        correction = np.empty(self._interface_size)
        for indices, primal, Phi, Psi in self._groups:
            multiply_blocks(Psi if transpose else Phi, True, values, primal, correction, indices)
        return correction


def _group_by_constraints(
    subdomains: Substructures, globs: Globs, complements: Iterable[tuple[Array, Array]]
) -> Iterator[tuple[list[int], Array, Array]]:
    """Split classes of identical subdomains into groups that have identical constraints too.

    Args:
        complements: Pairs of a class and its Schur complement, in its first subdomain's order.

    Yields:
        A group, a row of interface indices for each of its subdomains, and their Schur complement.
        The unknowns of both are ordered by glob.
    """
    members = np.searchsorted(subdomains.interface, globs.members)
    starts = subdomains.interface_starts
    for subdomain_class, S in complements:
        groups = defaultdict(list)
        for s in subdomain_class.tolist():
            order = members[starts[s] : starts[s + 1]] - starts[s]
            moments = globs.constraints[slice(*globs.subdomain_offsets[s : s + 2])]
            groups[(order.tobytes(), *map(id, moments))].append(s)
        for group in groups.values():
            indices = members[starts[group, None] + np.arange(len(S))]
            order = indices[0] - starts[group[0]]
            if group[0] == subdomain_class[0]:
                positions = np.argsort(order)
                yield group, indices, S
            else:
                yield group, indices, S.take(positions[order], 0).take(positions[order], 1)


def _get_constraint_indices(globs: Globs, group: list[int]) -> Array:
    """Return a row of constraint indices for each subdomain in ``group``."""
    offsets = globs.constraint_offsets
    return offsets[group, None] + np.arange(offsets[group[0] + 1] - offsets[group[0]])


def _factorize_constrained_problem(
    globs: Globs, subdomain: int, S: Array, symmetric: bool, single_precision: bool
) -> ConstrainedProblem:
    """Factorise the Schur complement ``S`` of ``subdomain``, bordered by its constraints."""
    start, stop = globs.subdomain_offsets[subdomain : subdomain + 2]
    constraint_offsets = compute_offsets(globs.constraint_counts[start:stop])
    C = np.zeros((constraint_offsets[-1], len(S)))
    for (glob, glob_slice), rows in zip(
        globs.get_glob_slices(subdomain), pairwise(constraint_offsets.tolist()), strict=True
    ):
        C[slice(*rows), glob_slice] = globs.constraints[glob]
    glob_offsets = globs.starts[start : stop + 1] - globs.starts[start]
    problem = (
        factorize_by_globs(S, C, glob_offsets, constraint_offsets) if single_precision else None
    )
    return problem or factorize_with_pivoting(S, C, symmetric)


def _factorize_complement(
    S: Array, subdomains: Substructures, subdomain: int, roles: tuple[int, int]
) -> RefinedLU:
    """Factorise a subdomain's Schur complement ``S``, with a weak Robin term if it is singular.

    That is so if the state operator has a null vector in the subdomain, and the observation or
    the control that would determine it is missing there. The null vector may be a constant, one
    field's constant, or a rigid motion that the subdomain's fixed components allow. So the test is
    numerical. A scalar operator that is only ill-conditioned, as it is under strong advection,
    stays as in the method of Bartlett et al.

    Args:
        subdomain: The subdomain's index in ``subdomains``.
        roles: The field indices of the state and the adjoint.
    """
    block_slice = slice(*subdomains.starts[subdomain : subdomain + 2])
    matrix, fields = subdomains.matrix[block_slice, block_slice], subdomains.fields[block_slice]
    if not subdomains.components[block_slice].any():
        K = matrix[np.flatnonzero(fields == roles[1])][:, np.flatnonzero(fields == roles[0])]
        if np.abs(K.sum(axis=1)).max(initial=0) > _ROUNDOFF * np.abs(K.data).max(initial=0):
            return RefinedLU(S)
    with suppress(SingularError):
        factors = RefinedLU(S)
        if factors.estimate_inverse_norm() * np.abs(matrix.data).max() < _MAX_CONDITION:
            return factors
    interior_size = subdomains.interior_sizes[subdomain]
    interface = slice(block_slice.start + interior_size, block_slice.stop)
    states, adjoints = subdomains.pair_unknowns(interface, roles)
    diagonal = matrix[adjoints + interior_size][:, states + interior_size].diagonal()
    weights = diagonal / np.sqrt(np.count_nonzero(fields == roles[0]))
    S[adjoints, states] += weights
    S[states, adjoints] += weights
    return RefinedLU(S)
