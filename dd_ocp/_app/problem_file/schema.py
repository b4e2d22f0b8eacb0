"""The keys of a problem file, version 1."""

import math
import sys
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    model_validator,
)

from dd_ocp._base.errors import format_suggestion, format_value
from dd_ocp._base.expressions import COORDINATES, TIME, parse_number
from dd_ocp._base.parallel import Array
from dd_ocp._formulation.time import (
    MAX_TIME_STEPS,
    create_time_grid,
    validate_increasing_times,
    validate_time_points,
)

VERSION = 1
MIN_NORMAL_FLOAT = sys.float_info.min  # has full precision, and a finite reciprocal
_MAX_REGIONS = 1000  # in one list or table; each costs a pass over the mesh
# Limit on controls and on constraints. Each control adds a block row and column to the system.
_MAX_ENTRIES = 100
_MAX_NAME_LENGTH = 60  # fits in a table row and in a file name
_MAX_END_TIME = 1e100  # keeps the squares of the time step and of its reciprocal finite
STATE_NAME = "state"  # names the state in ``constraint.of``
COEFFICIENT_KINDS = "diffusion", "reaction", "capacity", "young", "transfer"  # kinds of control


def _validate_datum(value: Any, depth: int = 0, allow_infinite: bool = False) -> Any:
    """Validate a number or an expression, or a list or region table of them.

    Args:
        value: The value to validate, which is returned.
        depth: The nesting depth of ``value``.
        allow_infinite: Whether ``inf`` and ``-inf`` are valid.
    """
    if allow_infinite and value in (math.inf, -math.inf):
        return value
    if isinstance(value, list | dict) and depth < 2 and 0 < len(value) <= _MAX_REGIONS:
        for item in value.values() if isinstance(value, dict) else value:
            _validate_datum(item, depth + 1, allow_infinite)
    elif isinstance(value, int | float | str) and not isinstance(value, bool):
        parse_number(value, (*COORDINATES, TIME))
    else:
        raise ValueError(
            "must be a number, an expression in quotes, or a table of regions, "
            f"not {format_value(value)}"
        )
    return value


def _validate_region(value: Any) -> Any:
    selectors = value if isinstance(value, list) else [value]
    if not selectors or not all(type(selector) in (int, str) for selector in selectors):
        raise ValueError(
            "must be a tag, a name or a condition in quotes, or a list of those, "
            f"not {format_value(value)}"
        )
    return value


def _validate_path(value: str) -> str:
    if "\0" in value:
        raise ValueError(f"a path cannot hold the character NUL (got {format_value(value)})")
    return value


def _validate_normal_float(value: float) -> float:
    if 0 < value < MIN_NORMAL_FLOAT:
        raise ValueError(f"must be at least {MIN_NORMAL_FLOAT:.1e}")
    return value


def _validate_alpha(value: Any, info: ValidationInfo) -> float | str:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    if type(value) not in (int, float) or not abs(value) < sys.float_info.max:
        raise ValueError(f'must be a finite number or "auto", not {format_value(value)}')
    control_values, value = info.data, float(value)
    if value < 0 or not (
        value
        or control_values.get("h1")
        or control_values.get("tv")
        or control_values.get("rate_cost")
        or control_values.get("element") == "constant"
    ):
        raise ValueError(
            "must be greater than 0, or 0 with an h1 cost, a tv cost, a rate_cost or a constant, "
            f"not {value:g}"
        )
    return _validate_normal_float(value)


def _validate_name(value: str) -> str:
    if not (0 < len(value) <= _MAX_NAME_LENGTH and value.isprintable() and value == value.strip()):
        raise ValueError(
            f"must be 1 to {_MAX_NAME_LENGTH} printable characters, with no space at either end"
        )
    return value


def _validate_field_names(value: Any) -> Any:
    names = value if isinstance(value, list) else [value]
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(
            'must be "state", the name of a control, or a list of such names, '
            f"not {format_value(value)}"
        )
    if len({name.casefold() for name in names}) < len(names):
        raise ValueError(f"names a control twice: {format_value(value)}")
    return value


def _validate_time_points(value: list[float]) -> list[float]:
    points: list[float] = validate_time_points(value).tolist()
    if not (points[0] > 1 / _MAX_END_TIME and points[-1] < _MAX_END_TIME):
        raise ValueError(f"must be between {1 / _MAX_END_TIME:g} and {_MAX_END_TIME:g}")
    return points


def _validate_knots(value: list[float]) -> list[float]:
    validate_increasing_times("knots", value)
    return value


def _check_bound_order(lower: Any, upper: Any) -> None:
    for side, value, infeasible_value in (("lower", lower, math.inf), ("upper", upper, -math.inf)):
        if value == infeasible_value:
            raise ValueError(f"{side} cannot be {value}")
    if isinstance(lower, int | float) and isinstance(upper, int | float) and lower > upper:
        raise ValueError(f"lower ({lower}) is above upper ({upper})")


FileName = Annotated[str, AfterValidator(_validate_path)]
Datum = Annotated[Any, AfterValidator(_validate_datum)]
BoundValue = Annotated[
    Any, AfterValidator(lambda value: _validate_datum(value, allow_infinite=True))
]
Name = Annotated[str, AfterValidator(_validate_name)]
Weight = Annotated[float, Field(ge=0, allow_inf_nan=False)]
RegionSelector = Annotated[Any, AfterValidator(_validate_region)]
PositiveFloat = Annotated[float, Field(gt=0, allow_inf_nan=False)]
PositiveInt = Annotated[int, Field(ge=1)]
StringList = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


class SchemaTable(BaseModel):
    """A TOML table whose keys and enumerated string values are case-insensitive."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _normalize_case(cls, raw_table: Any) -> Any:
        if not isinstance(raw_table, dict):
            raise ValueError(f"must be a table of keys, not {format_value(raw_table)}")
        fields_by_key = {field.alias or name: field for name, field in cls.model_fields.items()}
        table = {}
        for key, value in raw_table.items():
            name = key.lower()
            if name not in fields_by_key:
                hint = (
                    format_suggestion(key, fields_by_key)
                    or f". The keys here are {', '.join(fields_by_key)}"
                )
                raise ValueError(f"unknown key {key!r}{hint}")
            if name in table:
                raise ValueError(f"the key {name!r} is given twice")
            choices = {
                choice.lower(): choice
                for choice in _get_literal_strings(fields_by_key[name].annotation)
            }
            table[name] = choices.get(value.lower(), value) if isinstance(value, str) else value
        return table


def _get_literal_strings(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [choice for choice in get_args(annotation) if isinstance(choice, str)]
    return [
        choice for argument in get_args(annotation) for choice in _get_literal_strings(argument)
    ]


class MeshTable(SchemaTable):
    """A structured box, or a file."""

    cells: Annotated[list[PositiveInt], Field(min_length=1, max_length=3)] | None = None
    box: list[list[float]] | None = None
    cell: Literal["triangle", "quadrilateral", "tetrahedron", "hexahedron"] | None = None
    file: FileName | None = None
    facet_file: FileName | None = None
    refine: Annotated[int, Field(ge=0, le=20)] = 0
    scale: Annotated[float, Field(gt=1e-30, lt=1e30)] = 1.0
    periodic: bool = True
    cracks: bool = False

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if (self.cells is None) == (self.file is None):
            raise ValueError("give either cells or file")
        if self.cells is None:
            if self.box or self.cell:
                raise ValueError(
                    "box and cell go with cells, not with file "
                    f"(got file = {format_value(self.file)})"
                )
            return self
        dim = len(self.cells)
        if self.facet_file:
            raise ValueError(
                "facet_file goes with file, not with cells "
                f"(got facet_file = {format_value(self.facet_file)})"
            )
        if self.periodic and "periodic" in self.model_fields_set:
            raise ValueError("periodic = true goes with file: a mesh from cells is not periodic")
        if self.cracks:
            raise ValueError("cracks = true goes with file: a mesh from cells has no cracks")
        if self.cell and (2 if self.cell in ("triangle", "quadrilateral") else 3) != dim:
            raise ValueError(f"a {self.cell} does not fit {dim} counts of cells")
        if self.box is not None and (
            [len(corner) for corner in self.box] != [dim, dim]
            or not all(0 < high - low < math.inf for low, high in zip(*self.box, strict=True))
        ):
            raise ValueError(
                f"box must be a lower and an upper corner, such as {[[0] * dim, [1] * dim]}"
            )
        return self


class TimeTable(SchemaTable):
    """A time grid from ``t = 0``, and the time-stepping scheme."""

    end: Annotated[float, Field(gt=1 / _MAX_END_TIME, lt=_MAX_END_TIME)] | None = None
    steps: Annotated[int, Field(ge=1, le=MAX_TIME_STEPS)] | None = None
    points: Annotated[list[float], AfterValidator(_validate_time_points)] | None = None
    scheme: Literal["backward-euler", "crank-nicolson"] = "backward-euler"

    @property
    def times(self) -> Array:
        """The time grid ``t_0, ..., t_steps``."""
        return create_time_grid(self.end, self.steps, self.points)

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        for key in ("end", "steps"):
            if self.points is None and getattr(self, key) is None:
                raise ValueError(f"{key} is missing: give end and steps, or points")
        if self.points and (
            self.end not in (None, self.points[-1]) or self.steps not in (None, len(self.points))
        ):
            raise ValueError(
                f"give either points, or end and steps: points has {len(self.points)} step(s) "
                f"that end at {self.points[-1]:g}"
            )
        return self


class StateTable(SchemaTable):
    """The state equation."""

    equation: Literal["scalar", "stokes", "navier-stokes", "elasticity"] = "scalar"
    degree: Annotated[int, Field(ge=1, le=4)] | None = None
    diffusion: Datum = 1.0
    reaction: Datum = None
    source: Datum = None
    advection: Datum = None
    stabilization: Literal["supg", "supg-otd", "none"] | None = None
    tau: Datum = None
    nonlinearity: str | None = None
    young: Datum = 1.0
    poisson: Datum = 0.3
    initial: Datum = None
    capacity: Datum = None
    inertia: Datum = None
    initial_velocity: Datum = None

    @property
    def is_flow(self) -> bool:
        """Whether the state is a velocity and a pressure."""
        return self.equation in ("stokes", "navier-stokes")

    @property
    def is_vector(self) -> bool:
        """Whether the state, or its first field, has a component for each axis."""
        return self.equation != "scalar"

    @property
    def uses_supg(self) -> bool:
        """Whether SUPG is used."""
        return self.advection is not None and not self.is_flow and self.stabilization != "none"

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.equation == "elasticity":
            for key in sorted(self.model_fields_set & {"diffusion", "advection", "nonlinearity"}):
                raise ValueError(f"elasticity takes no {key}: its material is young and poisson")
        else:
            for key in sorted(self.model_fields_set & {"young", "poisson"}):
                raise ValueError(f"{key} goes with equation = 'elasticity'")
        if self.is_flow and self.degree == 1:
            raise ValueError(f"Taylor-Hood elements need a degree of 2 or more, not {self.degree}")
        if self.is_vector and self.stabilization not in (None, "none"):
            raise ValueError(
                f"SUPG is for the scalar equation, not {self.equation!r}: remove stabilization"
            )
        if self.is_flow and self.nonlinearity is not None:
            raise ValueError(f"nonlinearity is for the scalar equation, not {self.equation!r}")
        if self.is_flow and self.inertia is not None:
            raise ValueError(
                f"inertia is for the scalar equation and elasticity, not {self.equation!r}: "
                "a flow's density is its capacity"
            )
        if self.initial_velocity is not None and self.inertia is None:
            raise ValueError("initial_velocity goes with inertia, the second time derivative")
        if self.tau is not None and not self.uses_supg:
            raise ValueError(f"tau needs advection and SUPG (got tau = {format_value(self.tau)})")
        return self


class BoundaryTable(SchemaTable):
    """A boundary condition."""

    on: RegionSelector
    dirichlet: Datum = None
    neumann: Datum = None
    transfer: Datum = None
    ambient: Datum = None

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.ambient is not None and self.transfer is None:
            raise ValueError(
                "ambient goes with transfer, the coefficient of convection "
                f"(got ambient = {format_value(self.ambient)})"
            )
        if (self.dirichlet is None) == (self.neumann is None and self.transfer is None):
            raise ValueError("give either dirichlet, or a flux by neumann or transfer")
        return self


class ControlTable(SchemaTable):
    """A control and its cost."""

    name: Name | None = None
    kind: Literal[
        "distributed",
        "neumann",
        "robin",
        "dirichlet",
        "initial",
        "diffusion",
        "reaction",
        "capacity",
        "young",
        "transfer",
    ] = "distributed"
    on: RegionSelector = None
    element: Literal["DG0", "state", "broken", "constant"] = "state"
    h1: Annotated[Weight, AfterValidator(_validate_normal_float)] = 0.0
    tv: Annotated[Weight, AfterValidator(_validate_normal_float)] = 0.0
    rate_cost: Annotated[Weight, AfterValidator(_validate_normal_float)] = 0.0
    alpha: Annotated[Any, AfterValidator(_validate_alpha)]  # its validator reads the keys above
    tv_smoothing: Annotated[float, Field(gt=1e-100, lt=1e100)] | None = None
    weight: Datum = None
    lower: BoundValue = None
    upper: BoundValue = None
    l1: Weight = 0.0
    shape: Datum = None
    start: Datum = None
    max_rate: BoundValue = None
    knots: Annotated[list[float], AfterValidator(_validate_knots)] | None = None

    @property
    def temporal_keys(self) -> list[str]:
        """The keys that are set, and that need a ``[time]`` table."""
        values = {
            "max_rate": self.max_rate,
            "rate_cost": self.rate_cost or None,
            "knots": self.knots,
        }
        return [key for key, value in values.items() if value is not None]

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.name and self.name.casefold() == STATE_NAME:
            raise ValueError("a control cannot have the name 'state'")
        if (self.weight is None) == (self.kind == "robin"):
            raise ValueError(
                "a weight goes with kind = 'robin', which needs one "
                f"(got kind = {format_value(self.kind)})"
            )
        if self.kind == "dirichlet" and self.element not in ("state", "constant"):
            raise ValueError(
                "a Dirichlet control has the element of the state, or is constant: "
                f"set element to 'state' or 'constant', not {self.element!r}"
            )
        if self.kind == "initial" and (self.element != "state" or self.shape is not None):
            raise ValueError("an initial control has the element of the state, and no shape")
        if (self.h1 or self.tv) and self.element in ("DG0", "broken"):
            key = "h1" if self.h1 else "tv"
            raise ValueError(f"{key} needs a continuous control, and {self.element} is not")
        if isinstance(self.max_rate, int | float) and self.max_rate < 0:
            raise ValueError(f"max_rate must not be negative (got {self.max_rate:g})")
        if self.temporal_keys and self.kind in ("initial", *COEFFICIENT_KINDS):
            raise ValueError(
                f"{self.temporal_keys[0]} is for a control that changes with time, and one of "
                f"kind = {self.kind!r} does not"
            )
        if self.tv_smoothing and not self.tv:
            raise ValueError(
                f"tv_smoothing goes with tv (got tv_smoothing = {format_value(self.tv_smoothing)})"
            )
        _check_bound_order(self.lower, self.upper)
        return self


class ConstraintTable(SchemaTable):
    """Bounds on the state or on controls: at the nodes of a region, or on the integral over it."""

    name: Name | None = None
    of: Annotated[Any, AfterValidator(_validate_field_names)]
    on: RegionSelector = None
    on_boundary: RegionSelector = None
    lower: BoundValue = None
    upper: BoundValue = None
    integral: bool = False

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.lower in (None, -math.inf) and self.upper in (None, math.inf):
            raise ValueError("give lower, upper or both")
        if self.on is not None and self.on_boundary is not None:
            raise ValueError(
                f"give either on or on_boundary (got on = {format_value(self.on)} "
                f"and on_boundary = {format_value(self.on_boundary)})"
            )
        _check_bound_order(self.lower, self.upper)
        return self


class ObjectiveTable(SchemaTable):
    """The tracking terms of the objective."""

    target: Datum = None
    on: RegionSelector = None
    on_boundary: RegionSelector = None
    points: FileName | None = None
    sigma: Annotated[float, Field(gt=1e-100, lt=1e100)] | None = None
    units: StringList = Field(default_factory=list)
    tolerance: PositiveFloat | None = None
    final: Datum = None
    final_weight: Annotated[Weight, AfterValidator(_validate_normal_float)] = 1.0

    @property
    def has_target(self) -> bool:
        """Whether ``target`` or ``final`` is set."""
        return self.target is not None or self.final is not None

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.final is None and "final_weight" in self.model_fields_set:
            raise ValueError(
                "final_weight goes with final, the target at the end "
                f"(got final_weight = {format_value(self.final_weight)})"
            )
        if self.sigma and self.points is None:
            raise ValueError(
                "sigma goes with points, the table of sensors "
                f"(got sigma = {format_value(self.sigma)})"
            )
        if self.units and self.points is None:
            raise ValueError(
                "units goes with points, the table of sensors "
                f"(got units = {format_value(self.units)})"
            )
        if not self.has_target and self.points is None:
            raise ValueError("give a target, or points; with time, final will do too")
        if not self.has_target and (self.on, self.on_boundary) != (None, None):
            raise ValueError("on and on_boundary go with a target")
        return self


class UnitsTable(SchemaTable):
    """Labels for pictures and tables. Nothing is converted."""

    length: Name | None = None
    time: Name | None = None
    state: Name | None = None
    control: Name | None = None
    total: Name | None = None
    flux: Name | None = None


class OutputTable(SchemaTable):
    """Post-processing options: point values, slices and unit labels."""

    points: list[list[Annotated[float, Field(allow_inf_nan=False)]]] = Field(default_factory=list)
    slices: StringList = Field(default_factory=list)
    units: UnitsTable = UnitsTable()


class SolverTable(SchemaTable):
    """The arguments of ``solve``, and those of its preconditioner."""

    preconditioner: Literal[
        "auto",
        "direct",
        "schwarz",
        "neumann-neumann",
        "robin-robin",
        "streamlines",
        "multigrid",
        "low-rank",
        "reduced-space",
        "block-diagonal",
        "presb",
        "block-triangular",
    ] = "auto"
    krylov: Literal["gmres", "fgmres", "minres", "sqmr", "bcgs", "gcr", "richardson"] | None = None
    system: Literal["2x2", "3x3"] | None = None
    rtol: Annotated[float, Field(gt=0, lt=1)] = 1e-8
    max_iterations: PositiveInt = 1000
    max_newton_steps: PositiveInt = 300
    petsc_options: dict[str, str | int | float | bool] = Field(default_factory=dict)

    subdomains: Any = None
    overlap: Annotated[int, Field(ge=0)] | None = None
    coarse: Any = None
    levels: PositiveInt | None = None
    restricted: bool | None = None
    correction: Literal["additive", "multiplicative"] | None = None
    overlap_shape: Literal["layers", "box"] | None = None
    local_problem: Literal["control", "spd"] | None = None
    local_solver: Literal["lu", "ilu", "amg"] | None = None
    adaptive: bool | None = None
    threshold: PositiveFloat | None = None
    cycle: Literal["V", "W"] | None = None
    smoother: Literal["gauss-seidel", "patch", "patch-multiplicative"] | None = None
    steps: PositiveInt | None = None
    geometric: bool | None = None
    compiled: bool | None = None
    modified: bool | None = None
    sigma: PositiveFloat | None = None
    tau: PositiveFloat | None = None
    max_rank: PositiveInt | None = None
    feedback: bool | None = None
    block_solver: Literal["multigrid", "amg", "lu"] | None = None


class ProblemFile(SchemaTable):
    """The root table of a problem file."""

    version: int = Field(VERSION, alias="schema")
    mesh: MeshTable
    time: TimeTable | None = None
    state: StateTable = StateTable()
    boundary: list[BoundaryTable] = Field(default_factory=list)
    control: Annotated[
        Annotated[ControlTable, Tag("table")] | Annotated[list[ControlTable], Tag("list")],
        Discriminator(lambda value: "list" if isinstance(value, list) else "table"),
    ]
    constraint: list[ConstraintTable] = Field(default_factory=list)
    objective: ObjectiveTable
    solver: SolverTable = SolverTable()
    output: OutputTable = OutputTable()

    @property
    def controls(self) -> dict[str, tuple[str, ControlTable]]:
        """The dotted key and the table of each control, by name."""
        if isinstance(self.control, ControlTable):
            return {self.control.name or "control": ("control", self.control)}
        names = fill_default_names("control", [entry.name for entry in self.control])
        return {name: (f"control.{k}", self.control[k]) for k, name in enumerate(names)}

    def get_constrained_names(self, constraint: ConstraintTable) -> list[str]:
        """Return the names in ``constraint.of``, in the letter case of :attr:`controls`."""
        canonical_names = {name.casefold(): name for name in (STATE_NAME, *self.controls)}
        names: list[str] = constraint.of if isinstance(constraint.of, list) else [constraint.of]
        return [canonical_names.get(name.casefold(), name) for name in names]

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        controls = self.control if isinstance(self.control, list) else [self.control]
        if not 0 < len(controls) <= _MAX_ENTRIES:
            raise ValueError(f"control: give 1 to {_MAX_ENTRIES} controls")
        if len(self.constraint) > _MAX_ENTRIES:
            raise ValueError(f"constraint: give at most {_MAX_ENTRIES} constraints")
        _check_unique_names("control", [entry.name for entry in controls])
        _check_unique_names("constraint", [entry.name for entry in self.constraint])
        if len({name.casefold() for name in self.controls}) < len(controls):
            raise ValueError(
                "control: a name is the default of another control: name them all "
                f"(got the names {format_value([entry.name for entry in controls])})"
            )
        self._check_time()
        self._check_coefficients()
        for key, control in self.controls.values():
            if control.alpha == "auto" and not self.objective.tolerance:
                raise ValueError(
                    f'{key}.alpha: "auto" needs objective.tolerance, the misfit to meet'
                )
        valid_names = [STATE_NAME, *self.controls]
        for k, entry in enumerate(self.constraint):
            names = self.get_constrained_names(entry)
            for name in (name for name in names if name not in valid_names):
                raise ValueError(
                    f"constraint.{k}.of: no control is named {format_value(name)}"
                    f"{format_suggestion(name, valid_names)}. "
                    f"The valid names are {', '.join(valid_names)}"
                )
            if STATE_NAME in names and names[1:]:
                raise ValueError(f"constraint.{k}.of: a list may hold controls, but not the state")
        return self

    def _check_coefficients(self) -> None:
        is_elastic = self.state.equation == "elasticity"
        missing_by_kind = {}
        if is_elastic:
            missing_by_kind["diffusion"] = "an equation with diffusion: for elasticity, use young"
        else:
            missing_by_kind["young"] = "equation = 'elasticity'"
        if not self.state.reaction:
            missing_by_kind["reaction"] = "a state.reaction to multiply"
        if not self.time:
            missing_by_kind["capacity"] = "a [time] table"
        elif self.state.inertia is not None and not self.state.capacity:
            missing_by_kind["capacity"] = "a state.capacity to multiply: with inertia it is 0"
        if not any(boundary.transfer for boundary in self.boundary):
            missing_by_kind["transfer"] = "a boundary.transfer to multiply"
        for key, control in self.controls.values():
            if requirement := missing_by_kind.get(control.kind):
                raise ValueError(f"{key}.kind: {control.kind} needs {requirement}")

    def _check_time(self) -> None:
        initial_control_keys = [
            f"{key}.kind" for key, control in self.controls.values() if control.kind == "initial"
        ]
        transient_values = {
            "state.initial": self.state.initial,
            "state.capacity": self.state.capacity,
            "state.inertia": self.state.inertia,
            "objective.final": self.objective.final,
        }
        transient_keys = [key for key, value in transient_values.items() if value is not None]
        transient_keys += [
            f"{key}.{name}"
            for key, control in self.controls.values()
            for name in control.temporal_keys
        ]
        for key in transient_keys + initial_control_keys:
            if not self.time:
                raise ValueError(f"{key}: needs a [time] table, with end and steps")
        if initial_control_keys[1:]:
            raise ValueError(
                f"{initial_control_keys[1]}: only one control can be the initial state"
            )
        if self.time and self.state.uses_supg and self.state.stabilization == "supg-otd":
            raise ValueError("state.stabilization: supg-otd is for steady problems: use supg")


def fill_default_names(table: str, names: list[str | None]) -> list[str]:
    """Return the names of the entries of ``control`` or ``constraint``, with their defaults."""
    if table == "constraint":
        return [name or f"constraint.{index}" for index, name in enumerate(names)]
    if names.count(None) > 1:
        return [name or f"control_{index}" for index, name in enumerate(names)]
    return [name or "control" for name in names]


def _check_unique_names(table: str, names: list[str | None]) -> None:
    folded_names = [name and name.casefold() for name in names]
    for k, name in enumerate(folded_names):
        if name and (first_index := folded_names.index(name)) < k:
            raise ValueError(
                f"{table}.{k}.name: {names[k]!r} is the name of {table}.{first_index} too"
            )
