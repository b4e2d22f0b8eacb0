import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from support import PROBLEMS, assert_matches_direct, create_test_model
from support.contrast import PATTERNS, count_iterations_to_reduction, create_contrast_problem

import dd_ocp
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._geometry.decomposition import decompose_mesh
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.substructuring.broken import create_broken_system
from dd_ocp._preconditioners.substructuring.energy import EnergySurrogate
from dd_ocp._preconditioners.substructuring.substructures import (
    Substructures,
    gather_substructures,
    get_state_adjoint_indices,
)
from dd_ocp._system.operator import Operator
from dd_ocp._system.scaling import compute_field_scales
from dd_ocp.pc import NeumannNeumann, RobinRobin


def build_scaled_system(problem):
    system = DiscreteModel(LagrangianForms(problem.spec())).assemble_hessian()
    return system.scale_fields(compute_field_scales(system))


def count_heterogeneous_subdomains(problem, subdomains):
    system = build_scaled_system(problem)
    labels = decompose_mesh(system.mesh, subdomains).labels
    local_problems = gather_substructures(system, create_broken_system(system, labels, None))
    return system.comm.allreduce(
        int(
            EnergySurrogate(local_problems, get_state_adjoint_indices(system))
            .detect_high_contrast()
            .sum()
        )
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("pattern", PATTERNS)
def test_iterations_are_independent_of_contrast_and_ranks(comm, pattern):
    config = NeumannNeumann(9)
    result = assert_matches_direct(create_contrast_problem(pattern, 1e6, 48), config, rtol=1e-8)
    assert count_iterations_to_reduction(result) <= 12
    if comm.size > 1:
        serial = dd_ocp.solve(create_contrast_problem(pattern, 1e6, 48, comm=MPI.COMM_SELF), config)
        assert (
            abs(count_iterations_to_reduction(result) - count_iterations_to_reduction(serial)) <= 1
        )


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("changes", "system", "subdomain_count"),
    [
        ({"cells": 12, "dim": 3}, None, 4),
        ({"local": True, "alpha": 1e-6}, None, 4),
        ({"cells": 32, "degree": 2, "cell": "quadrilateral"}, None, 9),  # 4 subdomains show no gain
        ({"flow": (20, 40)}, None, 4),
        ({}, "3x3", 4),
    ],
)
def test_adaptive_constraints_reduce_iterations_for_other_problems(
    changes, system, subdomain_count
):
    problem = create_contrast_problem("fibres", 1e5, **{"cells": 48} | changes)
    adaptive, nonadaptive = (
        count_iterations_to_reduction(
            dd_ocp.solve(
                problem, RobinRobin(subdomain_count, adaptive=adaptive_option), system=system
            )
        )
        for adaptive_option in (None, False)
    )
    assert adaptive <= 12
    assert adaptive < 0.7 * nonadaptive


def test_the_threshold_bounds_the_spectrum():
    """At a large alpha the system is two Poisson problems, for which the theory holds."""
    problem = create_contrast_problem("fibres", 1e4, 24, alpha=1e6, comm=MPI.COMM_SELF)
    system = Operator(build_scaled_system(problem)).elimination.system
    A = system.assemble_matrix().to_scalar_entries().to_scipy().toarray()
    # The interiors' eigenvalues are 1, and the product is block triangular.
    x = np.repeat(system.fields[0].dofs.points[:, 0], 2)
    is_interface = np.isclose(x[:, None], [0.25, 0.5, 0.75]).any(axis=1)

    def compute_spectrum(config):
        with (
            Operator(system) as operator,
            config.build(SetupContext(operator, "test_")) as preconditioner,
        ):
            x, y = (preconditioner.register(system.create_vector()) for _ in range(2))
            product = np.empty_like(A)
            for k in np.flatnonzero(is_interface):
                x.array[:] = A[k]
                preconditioner.apply(x, y)
                product[k] = y.array_r
        return np.abs(np.linalg.eigvals(product[np.ix_(is_interface, is_interface)]))

    assert compute_spectrum(NeumannNeumann((4, 1), adaptive=False)).max() > 100
    for threshold in (1.1, 2, 20):
        eigenvalues = compute_spectrum(NeumannNeumann((4, 1), threshold=threshold))
        assert (
            0.999 < eigenvalues.min() <= eigenvalues.max() < 2**2 * threshold
        )  # at most 2 globs each


@pytest.mark.parametrize("name", PROBLEMS)
def test_smooth_problems_are_classified_as_homogeneous(name):
    assert count_heterogeneous_subdomains(create_test_model(name).problem, 5) == 0


def test_a_node_with_only_weak_couplings_is_no_contrast():
    """A path of unit couplings, whose last node hangs on a weak one, as behind a flat cell."""

    def is_high_contrast(couplings):
        differences = np.diff(np.eye(len(couplings) + 1), axis=0)
        K = differences.T @ np.diag(couplings) @ differences
        dofs, fields = np.tile(np.arange(len(K)), 2), np.repeat([0, 1], len(K))
        matrix = scipy.sparse.csr_array(np.kron([[0, 1], [1, 0]], K))
        points, starts = np.outer(dofs, np.ones(3)), np.array([0, len(dofs)])
        subdomains = Substructures(
            matrix, starts, None, fields, dofs, 0 * dofs, points, *[None] * 3
        )
        return EnergySurrogate(subdomains, (0, 1)).detect_high_contrast().item()

    assert not is_high_contrast([1, 1, 1, 0.01])
    assert is_high_contrast([1, 0.01, 1, 1])


def test_stretched_cells_are_classified_as_homogeneous():
    assert (
        count_heterogeneous_subdomains(create_test_model(mesh={"cells": [100, 4]}).problem, (2, 2))
        == 0
    )


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "diffusion",
    [
        "1 + 99 * where(x < 0.25, 1, 0) * where(y < 0.25, 1, 0)",
        "1 - 0.999 * where(abs(x - 0.225) < 0.025, 1, 0) * where(y < 0.5, 1, 0)",
        "1 + 1e3 * exp(-200 * ((x - 0.2)**2 + (y - 0.2)**2))",
    ],
    ids=["jump", "barrier", "drift"],
)
def test_only_the_heterogeneous_subdomain_is_marked(diffusion):
    problem = create_test_model(cells=20, state={"diffusion": diffusion}).problem
    assert count_heterogeneous_subdomains(problem, (2, 2)) == 1


@pytest.mark.parallel(ranks=2)
def test_homogeneous_neighbour_contributes_to_adaptive_constraints():
    """Fibres cross the middle subdomain, and the left subdomain has the fibres' conductivity."""
    fibres = "where(x < 1/3 or (x < 2/3 and sin(18*pi*y) > 0), 1e6, 1)"
    problem = create_test_model(cells=36, state={"diffusion": fibres}).problem
    assert count_heterogeneous_subdomains(problem, (3, 1)) == 1
    nonadaptive, automatic, forced = (
        dd_ocp.solve(problem, NeumannNeumann((3, 1), adaptive=adaptive_option)).decomposition[
            "coarse"
        ]
        for adaptive_option in (False, None, True)
    )
    assert nonadaptive < automatic == forced


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", ["neumann", "boundary dg0", "supg", "local"])
def test_floating_and_indefinite_energies_do_not_increase_iterations(name):
    problem = create_test_model(name, cells=24).problem
    forced = assert_matches_direct(problem, NeumannNeumann(10, adaptive=True, threshold=1.2))
    assert forced.iterations <= dd_ocp.solve(problem, NeumannNeumann(10), rtol=1e-10).iterations


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"adaptive": "yes"}, "True, False or None"),
        ({"threshold": 1}, "above 1"),
        ({"threshold": np.nan}, "above 1"),
        ({"threshold": "3"}, "above 1"),
        ({"threshold": 3, "adaptive": False}, "no effect"),
        ({"adaptive": True, "coarse": False}, "coarse=True"),
    ],
)
def test_bad_arguments_are_rejected(arguments, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        NeumannNeumann(**arguments)
