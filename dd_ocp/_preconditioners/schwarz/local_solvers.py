"""The choice of a solver for general subdomains, from their sizes and the PETSc options."""

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.parallel import compute_global_max
from dd_ocp._base.petsc import get_options, translate_petsc_errors
from dd_ocp._preconditioners.schwarz.operator import SubdomainCorrection
from dd_ocp._preconditioners.subdomains.block_diagonal import (
    BlockDiagonalKSPSolver,
    has_zero_pivot_nodes,
)
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._preconditioners.subdomains.pcasm import PCASMSolver
from dd_ocp._preconditioners.subdomains.skyline import SkylineLDLSolver
from dd_ocp._system.system import BlockSystem

# A block-diagonal solver is faster than PCASM if a rank has more subdomains than the first limit,
# and their mean node count is below the second. See benchmarks/subdomain_solvers.py.
_MAX_PCASM_SUBDOMAINS, _SMALL_SUBDOMAIN_NODES = 64, 300


def create_general_correction(
    system: BlockSystem, index_sets: SubdomainIndexSets, method: str, restricted: bool, prefix: str
) -> SubdomainCorrection:
    """Solve by PCASM, unless its per-subdomain overhead dominates and no option requires it.

    Args:
        method: ``lu``, ``ilu`` or ``amg``.
        restricted: Whether a subdomain's solution is added only in its core.
        prefix: The options prefix.
    """
    comm, user_options = system.comm, get_options(prefix)
    has_many = compute_global_max(comm, np.array(index_sets.count)) > _MAX_PCASM_SUBDOMAINS
    node_count, subdomain_count = comm.allreduce(
        np.array([len(index_sets.nodes), index_sets.count])
    )
    is_small = node_count < _SMALL_SUBDOMAIN_NODES * subdomain_count
    needs_mumps = has_zero_pivot_nodes(system)  # PCASM's hundreds of MUMPS instances would crash
    requests_pcasm = any(key.startswith(("pc_asm_", "sub_ksp_type")) for key in user_options)
    with translate_petsc_errors():
        use_stacked = PETSc.Options(prefix).getBool(
            "stacked", bool(has_many and (is_small or needs_mumps) and not requests_pcasm)
        )
    if not use_stacked:
        pcasm = PCASMSolver(system, index_sets, method, restricted, prefix)
        correction = SubdomainCorrection(system, index_sets, pcasm, pcasm.asm_type == "restrict")
        if pcasm.asm_type != "restrict":
            correction.variant = pcasm.asm_type
        return correction
    if (
        method == "lu"
        and not needs_mumps
        and not any(key.startswith("sub_") for key in user_options)
        and index_sets.compute_max_node_count(comm) <= _SMALL_SUBDOMAIN_NODES
        and system.is_compilable
    ):
        return create_skyline_correction(system, index_sets, restricted)
    solver = BlockDiagonalKSPSolver(system, index_sets, method, prefix)
    return SubdomainCorrection(system, index_sets, solver, restricted)


def create_skyline_correction(
    system: BlockSystem, index_sets: SubdomainIndexSets, restricted: bool
) -> SubdomainCorrection:
    """Solve by :class:`SkylineLDLSolver`, for a system that satisfies ``is_compilable``."""
    free_sets = index_sets.drop_fixed_nodes(system)
    return SubdomainCorrection(system, free_sets, SkylineLDLSolver(system, free_sets), restricted)
