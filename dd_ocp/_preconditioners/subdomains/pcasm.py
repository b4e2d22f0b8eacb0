"""Subdomain solves by PETSc's PCASM."""

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.arrays import compute_offsets, unroll_dofs
from dd_ocp._base.errors import check_choice
from dd_ocp._base.parallel import Array, Halo, compute_ownership_ranges, is_true_on_any_rank
from dd_ocp._base.petsc import create_block_index_set, translate_petsc_errors
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.subdomains.batched_solver import KSPBatchedSolver
from dd_ocp._preconditioners.subdomains.block_diagonal import configure_subdomain_ksp
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._preconditioners.subdomains.restriction import Restriction
from dd_ocp._system.system import BlockSystem


class PCASMSolver(KSPBatchedSolver):
    """One parallel PCASM, on a copy of the system in which each rank owns its subdomains' cores.

    PCASM's restricted form is silently wrong for a core that lies on another rank. The copy makes
    the subdomains independent of the parallel distribution. Construction is collective.

    Args:
        method: ``lu``, ``ilu`` or ``amg``.
        restricted: Whether ``D_i`` selects only the core, unless ``pc_asm_type`` is set.
        prefix: The prefix of the options ``pc_asm_`` and ``sub_``. ``index_sets`` must already
            include ``pc_asm_overlap``.

    Attributes:
        asm_type: PCASM's type, which :meth:`add_solutions` follows.
    """

    backend = "PCASM"

    def __init__(
        self,
        system: BlockSystem,
        index_sets: SubdomainIndexSets,
        method: str,
        restricted: bool,
        prefix: str,
    ) -> None:
        super().__init__()
        comm, size, options = system.comm, system.node_size, PETSc.Options(prefix)
        asm_type = options.getString("pc_asm_type", "restrict" if restricted else "basic").lower()
        check_choice("pc_asm_type", asm_type, ("restrict", "basic", "interpolate", "none"))
        composition = options.getString("pc_asm_local_type", "additive").lower()
        check_choice("pc_asm_local_type", composition, ("additive", "multiplicative"))
        is_additive = composition == "additive"
        has_overlap = is_true_on_any_rank(comm, not index_sets.is_core.all())
        self.method, self.asm_type = method, asm_type
        self.symmetric = is_additive and not (asm_type == "interpolate" and has_overlap)
        # PCASM accepts cores only in this form. In the others it restricts to each rank's rows.
        self._uses_cores = asm_type == "restrict" and is_additive

        owned_nodes, new_indices = _compute_renumbering(system, index_sets)
        renumbered = Halo(comm, system.node_ranges, index_sets.nodes).scatter_forward(new_indices)
        subdomain = np.repeat(np.arange(index_sets.count), np.diff(index_sets.offsets))
        self._order, self._node_size = np.lexsort((renumbered, subdomain)), size
        self._redistribution = Restriction(comm, system.node_ranges, owned_nodes, size)
        renumbered_sets = SubdomainIndexSets(index_sets.offsets, renumbered, index_sets.is_core)
        max_node_count = index_sets.compute_max_node_count(comm)
        with self.destroy_on_error(), translate_petsc_errors():
            mat = self.register(
                _renumber_matrix(system.assemble_matrix(), owned_nodes, new_indices).to_petsc()
            )
            self._x, self._r = map(self.register, mat.createVecs())
            self._pc = pc = self.register(PETSc.PC().create(comm))
            pc.setOptionsPrefix(prefix)
            pc.setOperators(mat)
            pc.setType("asm")
            pc.setASMType(getattr(PETSc.PC.ASMType, asm_type.upper()))
            if not options.hasName("pc_type"):
                pc.setFromOptions()
            self._set_subdomains(renumbered_sets.permute_nodes(self._order))
            pc.setUp()
            solvers = [self.register(ksp) for ksp in pc.getASMSubKSP()]
            if not index_sets.count:
                solvers.pop().getPC().setType("none")
            # PCASM crashes as it frees a parallel matrix's part that was factorised in place.
            self.setup_ksps(
                comm,
                (
                    configure_subdomain_ksp(ksp, system, method, max_node_count, in_place=False)
                    for ksp in solvers
                ),
            )

    def _set_subdomains(self, index_sets: SubdomainIndexSets) -> None:
        """Pass the index sets to PCASM. A rank without a subdomain must pass an empty one."""
        subdomain_sets, core_sets = [], []
        offsets = index_sets.offsets if index_sets.count else [0, 0]
        for span in map(slice, offsets, offsets[1:], strict=False):
            nodes = index_sets.nodes[span]
            core_rows = unroll_dofs(nodes[index_sets.is_core[span]], self._node_size)
            subdomain_sets.append(self.register(create_block_index_set(nodes, self._node_size)))
            core_sets.append(self.register(create_block_index_set(core_rows, 1)))
        self._pc.setASMLocalSubdomains(
            len(subdomain_sets), subdomain_sets, core_sets if self._uses_cores else None
        )
        self._pc.setASMOverlap(0)

    def solve(self, x: Array, transpose: bool = False) -> None:
        nodal = x.reshape(-1, self._node_size)
        values = nodal.take(self._order, axis=0)
        super().solve(values.reshape(-1), transpose)
        nodal[self._order] = values

    def add_solutions(
        self, restriction: Restriction, r: PETSc.Vec, x: PETSc.Vec, transpose: bool
    ) -> None:
        """Apply PCASM, unless transposed with cores: it ignores those of multiple subdomains."""
        if transpose and self._uses_cores:
            super().add_solutions(restriction, r, x, transpose)
            return
        self._redistribution.gather(r.array_r, out=self._r.array_w)
        if transpose:
            self._pc.applyTranspose(self._r, self._x)
        else:
            self._pc.apply(self._r, self._x)
        self._redistribution.scatter_add(self._x.array, x.array)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._pc.view(viewer)


def _compute_renumbering(
    system: BlockSystem, index_sets: SubdomainIndexSets
) -> tuple[Array, Array]:
    """Return the global nodes that this rank will own, and the new index of each current one.

    Nodes in no core, such as those of a control outside its region, stay on their rank.
    """
    comm, ownership_ranges = system.comm, system.node_ranges
    core_nodes = np.sort(index_sets.nodes[index_sets.is_core])
    new_indices = np.full(np.diff(ownership_ranges)[comm.rank], -1)
    halo = Halo(comm, ownership_ranges, core_nodes)
    halo.scatter_reverse(np.zeros(len(core_nodes), np.int64), new_indices, np.maximum)
    owned_nodes = np.union1d(
        core_nodes, np.flatnonzero(new_indices < 0) + ownership_ranges[comm.rank]
    )
    assigned_indices = compute_ownership_ranges(comm, len(owned_nodes))[comm.rank] + np.arange(
        len(owned_nodes)
    )
    Halo(comm, ownership_ranges, owned_nodes).scatter_reverse(
        assigned_indices, new_indices, np.maximum
    )
    return owned_nodes, new_indices


def _renumber_matrix(matrix: Matrix, owned_nodes: Array, new_indices: Array) -> Matrix:
    """Return the square ``matrix`` in the numbering of :func:`_compute_renumbering`.

    Args:
        owned_nodes: The old global indices of the nodes that this rank owns after renumbering.
        new_indices: The new global index of each node that it owned before.
    """
    comm, old_pattern = matrix.comm, matrix.pattern
    if comm.size == 1:
        return matrix
    extended_pattern, entries = old_pattern.append_ghost_rows(owned_nodes)
    renumbered = Halo(comm, old_pattern.column_ranges, extended_pattern.ghosts).append_ghosts(
        new_indices
    )
    indptr = compute_offsets(np.diff(extended_pattern.indptr)[old_pattern.shape[0] :])
    columns = renumbered[extended_pattern.indices[len(old_pattern.indices) :]]
    pattern = Pattern.from_global(
        comm, compute_ownership_ranges(comm, len(owned_nodes)), indptr, columns
    )
    return Matrix(pattern, entries.scatter_forward(matrix.data))
