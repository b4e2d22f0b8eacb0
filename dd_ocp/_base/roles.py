"""The roles of the fields of an optimality system."""

from enum import StrEnum


class Role(StrEnum):
    """The role of a field. Several fields may share one, as in the state of a Stokes problem.

    An integral constraint adds two scalar fields: the integral's ``VALUE``, to which the bounds
    apply, and the ``MULTIPLIER`` of the equation that defines that value.
    """

    STATE = "state"
    CONTROL = "control"
    ADJOINT = "adjoint"
    VALUE = "value"
    MULTIPLIER = "multiplier"

    @property
    def is_dual(self) -> bool:
        """Whether the field multiplies an equation in the Lagrangian."""
        return self in (Role.ADJOINT, Role.MULTIPLIER)


MAIN_ROLES = Role.STATE, Role.CONTROL, Role.ADJOINT  # present in every problem
