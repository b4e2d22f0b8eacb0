"""User-defined subdomains, local solvers, coarse spaces and compositions of Schwarz."""

from dataclasses import fields
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg
from mpi4py import MPI
from petsc4py import PETSc
from support import (
    allgather_array,
    assert_matches_direct,
    create_stokes_model,
    create_test_model,
    gather_dense_matrix,
)
from support.blocks import DenseBlockProblem, compute_restricted_inverse
from support.flows import create_flow_problem

import dd_ocp
from dd_ocp import pc
from dd_ocp._system.petsc_blocks import get_field_rows
from dd_ocp.pc import Composition, CorrectionStep, Schwarz

pytestmark = pytest.mark.parallel(ranks=2)
STRIP_COUNT = 3
STEPS = [
    CorrectionStep(local=0.5),
    CorrectionStep(coarse=1, local=-0.25),
    CorrectionStep(coarse=0.75),
]


def label_strips(points):
    return (0.999 * STRIP_COUNT * points[:, 0]).astype(int)


def mark_members(unknowns):
    """Return the wider strips. They add no pressure, since that would lack its velocities."""
    distances = abs(unknowns.points[:, :1] - (np.arange(STRIP_COUNT) + 0.5) / STRIP_COUNT)
    is_pressure = np.char.endswith(unknowns.fields, "_1") | (unknowns.components == 2)
    return (distances < 0.41) & ~is_pressure[:, None]


def evaluate_basis(unknowns):
    """Return ``x`` and ``x y`` for each field and step, with no constant, and a zero column."""
    (x, y, _), columns = unknowns.points.T, [np.zeros(len(unknowns.rows))]
    for name in ("state", "state_0", "state_1", "control", "adjoint", "adjoint_0", "adjoint_1"):
        for step in range(2):
            mask = (unknowns.fields == name) & (unknowns.steps == step)
            columns += [x * mask, x * y * mask]
    return np.transpose(columns)


class Strips(pc.CustomSubdomains):
    def label_cores(self, system):
        return label_strips(system.unknowns.points)


class WideStrips(Strips):
    def extend_cores(self, system, subdomain_count):
        return mark_members(system.unknowns)


class SuperLU(pc.CustomLocalSolver):
    symmetric = True

    def factorize(self, matrix, unknowns):
        return scipy.sparse.linalg.splu(matrix)


class WeightedLU(pc.CustomLocalSolver):
    """``diag(1 + y) A_i^-1``, which is not symmetric."""

    def factorize(self, matrix, unknowns):
        inverse = (1 + unknowns.points[:, 1:2]) * np.linalg.inv(matrix.toarray())
        return SimpleNamespace(
            solve=lambda b, trans="N": (inverse.T if trans == "T" else inverse) @ b
        )


class Monomials(pc.CustomCoarseSpace):
    def build_basis(self, system):
        return scipy.sparse.csr_array(evaluate_basis(system.unknowns))


class Constants(pc.CustomCoarseSpace):
    """The constant of each field's components on each strip."""

    def build_basis(self, system):
        unknowns, names = system.unknowns, np.sort(list(system.fields))
        columns = 3 * np.searchsorted(names, unknowns.fields) + unknowns.components
        columns = STRIP_COUNT * columns + label_strips(unknowns.points)
        return columns[:, None] == np.arange(3 * STRIP_COUNT * len(names))


def create_heat_problem():
    return create_test_model(cells=6, time={"end": 1, "steps": 2}).problem


SYSTEMS = {
    "2x2": lambda: (create_test_model(cells=6).problem, "2x2"),
    "dg0": lambda: (create_test_model("boundary dg0", cells=6).problem, "3x3"),
    "flow": lambda: (create_stokes_model(cells=6).problem, "2x2"),
    "transient": lambda: (create_heat_problem(), "2x2"),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_four_custom_parts_equal_their_formula(comm, name):
    recorded, actual = SimpleNamespace(), []

    class RecordingStrips(WideStrips):
        def label_cores(self, system):
            columns = (getattr(system.unknowns, field.name) for field in fields(pc.Unknowns))
            recorded.unknowns = pc.Unknowns(*(np.concatenate(comm.allgather(c)) for c in columns))
            recorded.A, recorded.owned = gather_dense_matrix(system.matrix), system.unknowns
            return super().label_cores(system)

    class RecordingSchwarz(Schwarz):
        def build(self, context):
            operator, system = super().build(context), context.system
            x, y = (operator.register(system.create_vector()) for _ in "xy")
            order = get_field_rows(system, range(len(system.fields)))
            x.array[order] = np.cos(recorded.owned.rows) * ~recorded.owned.fixed
            for apply in (operator.apply, operator.apply_transpose):
                apply(x, y)
                actual.append(allgather_array(comm, y.array_r[order]))
            return operator

    problem, shape = SYSTEMS[name]()
    parts = {"local_solver": WeightedLU(), "coarse": Monomials(), "correction": Composition(STEPS)}
    dd_ocp.solve(problem, RecordingSchwarz(RecordingStrips(), **parts), system=shape)
    A, unknowns = recorded.A, recorded.unknowns
    b = np.cos(unknowns.rows) * ~unknowns.fixed
    cores = label_strips(unknowns.points)[:, None] == np.arange(STRIP_COUNT)
    members = (mark_members(unknowns) | cores) & ~unknowns.fixed[:, None]
    S = (1 + unknowns.points[:, 1:2]) * sum(
        core[:, None] * compute_restricted_inverse(A, np.flatnonzero(rows))
        for core, rows in zip(cores.T, members.T, strict=True)
    )
    P = evaluate_basis(unknowns) * ~unknowns.fixed[:, None]
    P = P[:, P.any(axis=0)]
    C, B = P @ np.linalg.solve(P.T @ A @ P, P.T), np.zeros_like(A)
    for step in STEPS:
        B += (step.local * S + step.coarse * C) @ (np.eye(len(A)) - A @ B)
    for product, expected in zip(actual, (B @ b, b @ B), strict=True):
        assert np.abs(product - expected).max() < 1e-7 * np.abs(expected).max()


@pytest.mark.parametrize(("field_count", "overlap"), [(2, 2), (3, 0)])
def test_overlap_adds_layers_of_the_matrix_graph(comm, field_count, overlap):
    blocks = DenseBlockProblem(comm, 9, fields=field_count)
    graph = np.linalg.matrix_power(1 * (blocks.A != 0) + np.eye(len(blocks.A)), overlap)
    cores = label_strips(blocks.points) == np.arange(STRIP_COUNT)[:, None]
    expected = sum(
        core[:, None]
        * compute_restricted_inverse(blocks.A, np.flatnonzero(graph @ core * blocks.free))
        for core in cores
    )
    for stacked in ("false", "true"):
        config = Schwarz(Strips(), overlap, coarse=False)
        blocks.assert_applies(config, expected, {"schwarz_stacked": stacked})
    config = Schwarz(Strips(), overlap, coarse=False, local_solver=SuperLU())
    blocks.assert_applies(config, expected.T, transpose=True)


class PetscBasis(pc.CustomCoarseSpace):
    """One vector that couples the fields: 1 in the unscaled state and adjoint."""

    def build_basis(self, system):
        self.basis = PETSc.Mat().createDense(
            (system.matrix.getSizes()[0], (None, 1)), comm=system.comm
        )
        self.basis.getDenseArray()[:, 0] = [1 / system.scales[f] for f in system.unknowns.fields]
        self.basis.assemble()
        return self.basis


def test_a_petsc_basis_may_couple_the_fields(comm):
    blocks, space = DenseBlockProblem(comm, 9), PetscBasis()
    P = 1.0 * blocks.free[:, None]
    expected = np.linalg.inv(blocks.A) + P @ P.T / (P.T @ blocks.A @ P)
    blocks.assert_applies(Schwarz(1, coarse=space, correction="additive"), expected)
    space.basis.destroy()


class StepSlabs(pc.CustomSubdomains):
    def label_cores(self, system):
        return system.unknowns.steps


PROBLEMS = {
    "bounds": lambda: create_test_model(control={"upper": 20}).problem,
    "enclosed flow": lambda: create_stokes_model(cells=6).problem,
    "mixed flow": lambda: create_flow_problem((6, 6), mixed=True),
    "transient": create_heat_problem,
}
PARTS = {
    "subdomains": WideStrips,
    "local_solver": SuperLU,
    "coarse": Constants,
    "correction": lambda: Composition([CorrectionStep(coarse=1), CorrectionStep(local=0.7)] * 2),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_custom_part_works_with_the_built_in_others(name):
    problem = PROBLEMS[name]()
    expected = dd_ocp.solve(problem, "direct").objective
    results = {key: dd_ocp.solve(problem, Schwarz(**{key: part()})) for key, part in PARTS.items()}
    for result in results.values():
        assert result.preconditioner == "schwarz"
        assert result.objective == pytest.approx(expected, rel=1e-6)
    assert results["local_solver"].decomposition["local_solver"] == "SuperLU, custom"
    assert results["coarse"].decomposition["coarse_space"] == "Constants"
    assert results["subdomains"].decomposition["subdomains"] == STRIP_COUNT
    assert MPI.COMM_WORLD.allreduce(results["subdomains"].partition.x.array.max(), MPI.MAX) == 2


def test_subdomains_may_divide_time():
    result = dd_ocp.solve(problem := create_heat_problem(), Schwarz(StepSlabs(), 0, coarse=False))
    assert result.decomposition["subdomains"] == 2
    assert result.objective == pytest.approx(dd_ocp.solve(problem, "direct").objective, rel=1e-6)


def test_a_palindrome_of_symmetric_parts_allows_sqmr():
    problem, steps = (
        create_test_model().problem,
        [CorrectionStep(coarse=1), CorrectionStep(local=1)],
    )
    create_config = partial(Schwarz, 4, restricted=False, local_solver=SuperLU())
    balanced = Composition([*steps, steps[0]])
    assert_matches_direct(problem, create_config(correction=balanced), krylov="sqmr")
    for config in (
        create_config(correction=Composition(steps)),
        create_config(correction=balanced, local_solver=WeightedLU()),
    ):
        with pytest.raises(dd_ocp.InputError, match="sqmr needs"):
            dd_ocp.solve(problem, config, krylov="sqmr")


def raise_key_error(_):
    raise KeyError("missing")


def replace_solve(transform):
    return lambda lu: SimpleNamespace(solve=lambda rhs: transform(lu.solve(rhs)))


@pytest.mark.parametrize(
    ("method", "corrupt", "message"),
    [
        ("label_cores", raise_key_error, "label_cores of Faulty failed.*KeyError"),
        ("label_cores", lambda labels: labels[1:], "an integer for each of the rank's"),
        ("label_cores", lambda labels: labels + 0.5, "type float64"),
        ("label_cores", lambda labels: labels - 3, "at least 0"),
        ("label_cores", lambda labels: np.sort(labels), "equal at each dof"),
        ("extend_cores", lambda members: members[:, 1:], "expected 3 columns"),
        ("factorize", raise_key_error, "factorize of Faulty failed.*KeyError"),
        ("factorize", lambda lu: None, "a method solve"),
        ("factorize", replace_solve(raise_key_error), "solve of Faulty failed.*KeyError"),
        ("factorize", replace_solve(lambda x: x[1:]), "a real vector of shape"),
        ("build_basis", raise_key_error, "build_basis of Faulty failed.*KeyError"),
        ("build_basis", lambda basis: basis[1:], r"the rank's \d+ rows"),
        ("build_basis", lambda basis: basis * np.nan, "not finite"),
        ("build_basis", lambda basis: basis[:, :0], "all columns on each rank|no nonzero entry"),
    ],
)
def test_a_fault_on_one_rank_is_raised_on_all(comm, method, corrupt, message):
    key, base = next(
        (key, part)
        for key, part in PARTS.items()
        if isinstance(part, type) and hasattr(part, method)
    )

    def call_faulty(self, *arguments):
        result = getattr(base, method)(self, *arguments)
        return corrupt(result) if comm.rank == comm.size - 1 else result

    call_faulty.__name__ = method
    part = type("Faulty", (base,), {method: call_faulty})()
    with pytest.raises(dd_ocp.OcpError, match=message):
        dd_ocp.solve(create_test_model().problem, Schwarz(**{key: part}))


@pytest.mark.parametrize(
    ("create", "message"),
    [
        (lambda: CorrectionStep(), "nonzero weight"),
        (lambda: CorrectionStep(local=np.nan), "local must be a finite number"),
        (lambda: Composition(["local"]), "list of CorrectionStep"),
        (lambda: Composition([CorrectionStep(coarse=1)]), "nonzero weight local"),
        (lambda: Schwarz(correction=Composition(STEPS[:1])), "set coarse=False"),
        (
            lambda: Schwarz(correction=Composition(STEPS), coarse=False),
            "weight coarse has no effect",
        ),
        (lambda: Schwarz(coarse=Constants(), levels=3), "levels=3 has no effect"),
        (lambda: Schwarz(Strips), "an instance of Strips"),
    ],
)
def test_invalid_arguments_are_rejected(create, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        create()
