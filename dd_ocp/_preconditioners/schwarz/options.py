"""The arguments of the Schwarz methods, and their validation."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc

from dd_ocp._base.errors import InputError, check_choice, clamp_count, format_value
from dd_ocp._geometry.decomposition import Subdomains, validate_subdomains
from dd_ocp._preconditioners.inexact import LOCAL_SOLVERS
from dd_ocp._preconditioners.requirements import check_adaptivity, check_unused_arguments
from dd_ocp._preconditioners.schwarz.composition import Composition
from dd_ocp._preconditioners.schwarz.parts import CustomCoarseSpace, CustomSubdomains
from dd_ocp._preconditioners.subdomains.custom_solver import CustomLocalSolver

CoarseSpaceCallback = Callable[[fem.FunctionSpace, PETSc.Mat], PETSc.Mat]

_PART_TYPES = CustomSubdomains, CustomLocalSolver, CustomCoarseSpace
_MAX_OVERLAP = 1000  # a subdomain this wide covers any mesh that fits in memory
_MAX_BOXES = 20_000_000  # their corners take 1 GB, even if the boxes are empty
_MAX_LEVELS = 12  # each level has under 1/6 of the unknowns, so these reduce 2^31 to a few


@dataclass(frozen=True)
class SchwarzOptions:
    """The fields of :class:`dd_ocp.pc.Schwarz`, which documents them."""

    subdomains: Subdomains | CustomSubdomains | None = None
    overlap: int = 1
    _: KW_ONLY
    coarse: bool | mesh.Mesh | CoarseSpaceCallback | CustomCoarseSpace = True
    levels: int | None = None
    restricted: bool | None = None
    correction: str | Composition | None = None
    overlap_shape: str = "layers"
    local_problem: str = "control"
    local_solver: str | CustomLocalSolver = "lu"
    adaptive: bool | None = None
    threshold: float | None = None

    def __post_init__(self) -> None:
        for name in ("subdomains", "coarse", "local_solver"):
            value = getattr(self, name)
            if isinstance(value, type) and issubclass(value, _PART_TYPES):
                raise InputError(f"{name} must be an instance of {value.__name__}, not the class")
        if not isinstance(self.subdomains, CustomSubdomains):
            object.__setattr__(self, "subdomains", validate_subdomains(self.subdomains))
        object.__setattr__(self, "overlap", clamp_count("overlap", self.overlap, 0, _MAX_OVERLAP))
        if self.levels is not None:
            object.__setattr__(self, "levels", clamp_count("levels", self.levels, 1, _MAX_LEVELS))
        if not isinstance(self.correction, Composition | None):
            check_choice("correction", self.correction, ("additive", "multiplicative"))
        self._check_coarse()
        check_choice("overlap_shape", self.overlap_shape, ("layers", "box"))
        check_choice("local_problem", self.local_problem, ("control", "spd"))
        if not isinstance(self.restricted, bool | np.bool | None):
            raise InputError(
                f"restricted must be True or False, not {format_value(self.restricted)}"
            )
        if not isinstance(self.local_solver, CustomLocalSolver):
            check_choice("local_solver", self.local_solver, LOCAL_SOLVERS)
        if self.overlap_shape == "box" and not isinstance(self.subdomains, tuple):
            raise InputError(
                "overlap_shape='box' needs subdomains as counts of boxes, such as (4, 4): pass a "
                "tuple, or use overlap_shape='layers' "
                f"(subdomains has type {type(self.subdomains).__name__})"
            )
        if self.overlap_shape == "box" and np.array(self.subdomains).prod() > _MAX_BOXES:
            raise InputError(
                f"overlap_shape='box' takes up to {_MAX_BOXES:,} subdomains, not "
                f"subdomains={self.subdomains}"
            )

    def _check_coarse(self) -> None:
        coarse = self.coarse
        if not isinstance(coarse, bool | mesh.Mesh | CustomCoarseSpace) and not callable(coarse):
            raise InputError(
                "coarse must be True, False, a mesh or a function, or a CustomCoarseSpace, not "
                + format_value(coarse)
            )
        check_adaptivity(self.adaptive, self.threshold)
        if self.adaptive and coarse is not True:
            coarse_name = "False" if coarse is False else f"a {type(coarse).__name__}"
            raise InputError(
                "adaptive=True finds the coarse space itself: it needs coarse=True, "
                f"not {coarse_name}"
            )
        composition = self.correction if isinstance(self.correction, Composition) else None
        if not self.has_coarse_level:
            check_unused_arguments(
                "with coarse=False" if coarse is False else "with levels=1",
                {
                    "coarse": not isinstance(coarse, bool),
                    f"levels={self.levels}": self.levels not in (None, 1),
                    "correction='multiplicative'": self.correction == "multiplicative",
                    "a step's weight coarse": bool(composition and composition.uses_coarse_space),
                    "adaptive=True": bool(self.adaptive),
                    "threshold": self.threshold is not None,
                },
            )
        elif composition and not composition.uses_coarse_space:
            raise InputError(
                "no step of correction has a nonzero weight coarse: add one, or set coarse=False"
            )
        elif coarse is not True:
            is_factorised = isinstance(coarse, CustomCoarseSpace)
            check_unused_arguments(
                "with a given coarse space",
                {
                    "threshold": self.threshold is not None,
                    f"levels={self.levels}": is_factorised and self.levels not in (None, 2),
                },
            )

    @property
    def cell_partition(self) -> Subdomains | None:
        """``subdomains`` if it partitions the cells, else None."""
        return None if isinstance(self.subdomains, CustomSubdomains) else self.subdomains

    @property
    def has_custom_part(self) -> bool:
        """Whether a user's part needs to see the system with all its fields."""
        parts = self.subdomains, self.coarse, self.local_solver
        return any(isinstance(part, _PART_TYPES) for part in parts)

    @property
    def has_coarse_level(self) -> bool:
        """Whether ``coarse`` and ``levels`` ask for more than one level."""
        return self.coarse is not False and self.levels != 1

    @property
    def effective_correction(self) -> str | Composition:
        """``correction``, or its default for the other arguments."""
        restricted = self.local_problem != "spd" if self.restricted is None else self.restricted
        default = "multiplicative" if restricted and self.has_coarse_level else "additive"
        return self.correction or default
