"""Selects the matrix that an attached preconditioner is built from, as PC operators change."""

from functools import partial

from petsc4py import PETSc

from dd_ocp._base.parallel import is_true_on_all_ranks, is_true_on_any_rank
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._system.block_operator import BlockOperator, Snapshot, get_matrix_state
from dd_ocp._system.petsc_blocks import has_same_action, multiply_array

_MATRIX_FREE_TYPES = None, "python", "shell", "mffd", "schurcomplement", "composite"


class OperatorTracker:
    """Tracks ``PC.setOperators``, as PETSc's built-in preconditioners do.

    It starts with the matrix of ``operator``, which may be a surrogate for the PC's. It switches to
    the PC's matrix when that is replaced, or when it was a copy of the operator's and is modified.
    It does not switch while the user updates the operator's matrix, nor if the PC's is matrix-free.

    Args:
        operator: The operator that the preconditioner was attached with.
        pc: The PC at the time of attachment.
    """

    def __init__(self, operator: BlockOperator, pc: PETSc.PC) -> None:
        self._operator = operator
        self._uses_pc_matrix = self._is_surrogate = False
        with PetscExitStack() as scratch:
            self._states = self._get_states([*map(scratch.register, pc.getOperators())][1])

    def _get_states(self, P: PETSc.Mat) -> list[tuple[int, ...]]:
        return [
            get_matrix_state(mat) if mat and mat.getType() else () for mat in (self._operator.A, P)
        ]

    def get_snapshot(self, pc: PETSc.PC) -> Snapshot:
        """Return the system to set up ``pc`` from. Collective."""
        operator, comm = self._operator, pc.comm.tompi4py()
        with PetscExitStack() as scratch:
            P = [*map(scratch.register, pc.getOperators())][1]
            (old_operator_state, old_pc_state), self._states = self._states, self._get_states(P)
            operator_state, pc_state = self._states
            ignore_pc_matrix = (
                P.getType() in _MATRIX_FREE_TYPES or operator_state[:1] == pc_state[:1]
            )
            if ignore_pc_matrix or (operator_state and _is_copy(P, operator)):
                self._uses_pc_matrix = self._is_surrogate = False
                return operator.snapshot()
            operator_changed = is_true_on_any_rank(comm, operator_state != old_operator_state)
            pc_matrix_replaced = pc_state[:1] != old_pc_state[:1]
            pc_matrix_changed = (
                is_true_on_any_rank(comm, pc_state != old_pc_state) and not self._is_surrogate
            )
            if not operator_state or (
                old_pc_state and not operator_changed and (pc_matrix_replaced or pc_matrix_changed)
            ):
                self._uses_pc_matrix = True
            self._is_surrogate = not self._uses_pc_matrix
            return operator.snapshot(P) if self._uses_pc_matrix else operator.snapshot()


def _is_copy(P: PETSc.Mat, operator: BlockOperator) -> bool:
    """Return whether ``P`` equals the matrix of ``operator`` up to round-off."""
    if not is_true_on_all_ranks(P.comm.tompi4py(), P.getLocalSize() == operator.A.getLocalSize()):
        return False
    return has_same_action(P, partial(multiply_array, operator.A), operator.snapshot().system)
