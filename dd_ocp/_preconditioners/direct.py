"""The sparse direct solver, which is the reference for the iterative methods."""

from dataclasses import dataclass

from dd_ocp._base.errors import SingularError, SingularPreconditionerError
from dd_ocp._base.petsc import (
    get_options,
)
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.direct_solver import factorise_system


@dataclass(frozen=True)
class Direct(PreconditionerConfig):
    """Factorisation of the full system by MUMPS: LDL^T if it is symmetric, else LU.

    It makes no assumption about the problem. The outer Krylov method refines the solution.

    Options prefix: ``direct_``, as in ``direct_mat_mumps_icntl_7``.
    """

    name = "direct"

    @property
    def supports_forward_solve(self) -> bool:
        return True

    def build(self, context: SetupContext) -> PreconditionerOperator:
        prefix, matrix_name = context.prefix + "direct_", "the optimality system"
        try:
            return factorise_system(context.system, prefix, matrix_name)
        except SingularPreconditionerError:
            # A zero pivot shows a singular matrix only if MUMPS pivots. PETSc's own LU does not.
            options = get_options(prefix)
            for name in ("pc_type", "pc_factor_mat_solver_type"):
                if options.get(name, "mumps") != "mumps":
                    raise SingularPreconditionerError(
                        f"the factorisation of {matrix_name} met a zero pivot with direct_{name} "
                        f"= {options[name]}: remove that option"
                    ) from None
            raise SingularError(
                f"{matrix_name} is singular: check the boundary conditions and the coefficients"
            ) from None
