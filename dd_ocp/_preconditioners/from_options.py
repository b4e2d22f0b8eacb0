"""A native PETSc preconditioner, selected by the option ``pc_type``."""

import re
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.errors import InputError, format_value
from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack, as_petsc_indices, get_options, set_default_options
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.direct_solver import pin_null_space
from dd_ocp._preconditioners.factorisation import create_preonly_ksp, is_iterative, try_setup
from dd_ocp._system.petsc_blocks import get_field_names, get_field_rows, group_fields_by_role
from dd_ocp._system.system import BlockSystem

# These types accept BAIJ, and then pivot within a node's block. Most others need AIJ.
_BAIJ_TYPES = {"asm", "bjacobi", "ilu", "jacobi", "lu", "pbjacobi", "sor", "none", "petsc", "mumps"}
_STATIONARY_KSP_TYPES = "preonly", "none", "richardson", "chebyshev"
# Overrides of PETSc defaults that assume a definite matrix: its factorisations do not pivot, and
# point smoothers diverge. Each entry has the user options that disable the override, and the
# override's options.
_BOOMERAMG_PREFIX = "pc_hypre_boomeramg_"
_DEFAULTS: dict[str, tuple[tuple[str, ...], dict[str, object]]] = {
    "lu": ((), {"pc_factor_mat_solver_type": "mumps"}),
    "cholesky": ((), {"pc_factor_mat_solver_type": "mumps"}),
    "gamg": (
        ("mg_levels_ksp_type", "mg_levels_pc_type"),
        {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "bjacobi"},
    ),
    "hypre": (
        (
            _BOOMERAMG_PREFIX + "smooth_type",
            _BOOMERAMG_PREFIX + "relax_type",
            _BOOMERAMG_PREFIX + "nodal_relaxation",
        ),
        {
            _BOOMERAMG_PREFIX + "nodal_coarsen": 1,
            _BOOMERAMG_PREFIX + "smooth_type": "ILU",
            _BOOMERAMG_PREFIX + "smooth_num_levels": 25,
        },
    ),
}


@dataclass(frozen=True)
class NativePCConfig(PreconditionerConfig):
    """A native PETSc PC type for the scaled system. Its options have no additional prefix.

    Attributes:
        name: The PC type.
        splits_control: Whether the fieldsplit options refer to the control as a field.
    """

    name: str
    splits_control: bool = False

    @property
    def keeps_control(self) -> bool:
        return self.splits_control

    def build(self, context: SetupContext) -> PreconditionerOperator:
        return NativePC(context, self.name)


def get_native_pc_config(prefix: str) -> NativePCConfig | None:
    """Return the native preconditioner that the options under ``prefix`` select, or None."""
    options = get_options(prefix)
    pc_type = options.get("pc_type", "python")
    if pc_type == "python" and "pc_python_type" not in options:  # the type of dd_ocp's PCs
        return None
    if not pc_type:
        raise InputError("petsc_options.pc_type needs a value, such as lu or fieldsplit")
    groups = (
        str(v) for key, v in options.items() if re.fullmatch(r"pc_fieldsplit_\d+_fields", key)
    )
    field_tokens = [token.strip() for group in groups for token in group.split(",")]
    field_tokens += [
        match[1] for key in options if (match := re.match(r"fieldsplit_([^_]+)_", key))
    ]
    names_control = any(
        w.startswith("control") for w in field_tokens
    ) or "fieldsplit_control_" in " ".join(options)
    # States and adjoints come in pairs, so an odd count of fields includes the control.
    field_count = 1 + max((int(token) for token in field_tokens if token.isdecimal()), default=-1)
    return NativePCConfig(
        pc_type,
        pc_type == "fieldsplit" and (names_control or (field_count > 1 and field_count % 2 == 1)),
    )


class NativePC(PreconditionerOperator):
    """A native PC that has been set up from options.

    Attributes:
        pc: The PC, which a KSP can use directly.
        operators: The pair (Amat, Pmat). Pmat has any constant null vectors pinned.
    """

    def __init__(self, context: SetupContext, pc_type: str) -> None:
        super().__init__()
        system, prefix = context.system, context.prefix
        options = get_options(prefix)
        if pc_type in ("cholesky", "icc") and not system.symmetric:
            raise InputError(f"pc_type = {pc_type} needs a symmetric system: use lu or ilu")
        user_keys, defaults = _DEFAULTS.get(pc_type, ((), {}))
        defaults = {} if any(key.startswith(user_keys) for key in options) else defaults
        with self.destroy_on_error(), set_default_options(prefix, defaults):
            solver_types = {
                v for k, v in options.items() if k.endswith(("pc_type", "mat_solver_type"))
            }
            use_baij = solver_types <= _BAIJ_TYPES and not system.null_space
            mat = context.operator.mat if use_baij else self._create_aij_matrix(system)
            self.operators = context.operator.mat if system.null_space else mat, mat
            with PetscExitStack() as scratch:
                ksp = create_preonly_ksp(scratch, mat, prefix)
                ksp.setOperators(*self.operators)
                self.pc = pc = self.register(ksp.getPC())
                pc.setFromOptions()
                field_rows = {i: get_field_rows(system, [i]) for i in range(len(system.fields))}
                self._split_names = _FieldSplitBuilder(self, system).define_splits(pc, field_rows)
                failure = try_setup(ksp)
            if failure := max(system.comm.allgather(failure or "")):
                cause = "ran out of memory" if failure == "memory" else "met a zero pivot"
                raise InputError(f"the set-up of pc_type = {pc_type} {cause}: choose other options")
        inner_ksp_types = [v for key, v in options.items() if key.endswith("_ksp_type")]
        self.variable = pc_type in ("ksp", "python") or any(
            v not in _STATIONARY_KSP_TYPES for v in inner_ksp_types
        )
        if pc_type == "fieldsplit":
            self.variable |= any(
                is_iterative(self.register(sub_ksp)) for sub_ksp in pc.getFieldSplitSubKSP()
            )
        self.summary = f"PETSc's {pc_type}" + (
            f" of {', '.join(self._split_names)}" if self._split_names else ""
        )
        self.summary += f" by {pc.getFactorSolverType()}" if pc_type in ("lu", "cholesky") else ""

    def _create_aij_matrix(self, system: BlockSystem) -> PETSc.Mat:
        """Create an AIJ matrix, not marked symmetric, since PETSc would then default to ICC."""
        mat = self.register(pin_null_space(system).to_petsc())
        mat.setBlockSize(system.node_size)
        return mat

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.pc.apply(x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.pc.applyTranspose(x, y)

    def check_krylov(self, method: str) -> None:
        """Accept any method, since the properties of a native PC are unknown."""


class _FieldSplitBuilder:
    """Defines the splits of a PCFIELDSPLIT, and of nested ones, from the fields of a system.

    ``pc_fieldsplit_<k>_fields`` lists the fields of split ``k``, by index, name or role. Without
    it, each role is a split, or each field if the options refer to single fields. A split's prefix
    contains its name or its index, whichever the options use.
    """

    def __init__(self, owner: PetscExitStack, system: BlockSystem) -> None:
        self._owner, self._system = owner, system
        self._names, self._roles = get_field_names(system), group_fields_by_role(system)

    def define_splits(self, pc: PETSc.PC, rows: dict[int, Array]) -> list[str]:
        """Define the splits of ``pc`` from each field's local ``rows``, and return their names."""
        if pc.getType() != "fieldsplit" or len(rows) == 1:
            return []
        options = PETSc.Options(pc.getOptionsPrefix())
        splits, comm = self._parse_splits(options, list(rows)), self._system.comm
        row_offset = comm.exscan(sum(map(len, rows.values()))) or 0
        nested_rows = []
        for name, group in splits.items():
            local_rows = np.sort(np.concatenate([rows[i] for i in group]))
            indices = PETSc.IS().createGeneral(as_petsc_indices(row_offset + local_rows), comm=comm)
            indices.setBlockSize(len(group) if self._system.node_size > 1 else 1)
            pc.setFieldSplitIS((name, self._owner.register(indices)))
            nested_rows.append({i: np.searchsorted(local_rows, rows[i]) for i in sorted(group)})
        pc.setUp()
        for ksp, split_rows in zip(pc.getFieldSplitSubKSP(), nested_rows, strict=False):
            self.define_splits(self._owner.register(self._owner.register(ksp).getPC()), split_rows)
        return list(splits)

    def _parse_splits(self, options: PETSc.Options, fields: list[int]) -> dict[str, list[int]]:
        roles = {
            r: members
            for r, group in self._roles.items()
            if (members := [*filter(fields.count, group)])
        }
        by_name = {self._names[i]: [i] for i in fields}
        by_index = {str(k): [i] for k, i in enumerate(fields)}
        option_names = " " + " ".join(get_options(options.prefix))

        def is_used(name: str) -> bool:
            return f" fieldsplit_{name}_" in option_names

        field_groups = by_index | roles | by_name
        groups: list[list[int]] = []
        while options.hasName(key := f"pc_fieldsplit_{len(groups)}_fields"):
            tokens = [token.strip() for token in options.getString(key, "").split(",")]
            for token in sorted(set(tokens) - field_groups.keys()):
                raise InputError(
                    f"{key}: there is no field {format_value(token)}. "
                    f"This {self._system.kind} system has "
                    f"{', '.join(f'{k} = {name}' for k, name in enumerate(by_name))}"
                )
            groups.append([i for token in tokens for i in field_groups[token]])
        listed_fields, is_numbered = [i for group in groups for i in group], bool(groups)
        if len(set(listed_fields)) < len(listed_fields):
            raise InputError(
                f"the options pc_fieldsplit_<k>_fields list a field twice, in the splits {groups}: "
                "put each field in one split"
            )
        if groups:
            groups += (
                [remaining] if (remaining := [i for i in fields if i not in listed_fields]) else []
            )
        elif len(roles) == 1 or any(map(is_used, (by_index | by_name).keys() - roles.keys())):
            groups = list(by_name.values())
        else:
            groups = list(roles.values())
        if len(groups) < 2 or (
            len(groups) > 2 and options.getString("pc_fieldsplit_type", "") == "schur"
        ):
            raise InputError(
                f"this fieldsplit needs two splits, not {len(groups)}: group the fields "
                f"{', '.join(by_name)}, as in pc_fieldsplit_0_fields = state,control"
            )
        splits = {}
        for k, group in enumerate(groups):
            names = [
                name for name, members in (roles | by_name).items() if members == sorted(group)
            ]
            names = [str(k), *names] if is_numbered else [*names, str(k)]
            splits[next(filter(is_used, names), names[0])] = group
        return splits
