"""Checksums that identify a problem's data, independently of the number of ranks.

The cost and the gradient of the Lagrangian depend on all data, whatever their source. Both are
evaluated at pseudo-random values derived from the dof keys, and each vector is reduced to a
weighted sum. With time, that is done stage by stage, so that no vector of all stages is created.
Checkpoints store the checksums, so their definition must not change.
"""

import math
from collections import defaultdict
from collections.abc import Hashable

import numpy as np
from mpi4py import MPI

from dd_ocp._base.arrays import hash_uint64
from dd_ocp._base.parallel import (
    Array,
    compute_global_dot,
    compute_global_max,
    compute_global_norm,
    is_true_on_any_rank,
)
from dd_ocp._discrete.model import DiscreteModel

Fingerprint = list[list[float]]  # pairs of a checksum and the scale of its rounding error

_TOLERANCE = 1e-10  # the summation order changes a checksum by about 1e-15 of its scale
_PROBE_SCALE = 1e30  # makes a linear operator's term dominate the loads, in any units


def compute_fingerprint(
    discrete: DiscreteModel, keys: list[Array], costs: bool = True
) -> Fingerprint:
    """Compute the checksums of the data at the model's last refresh. Collective.

    Args:
        discrete: The model.
        keys: The result of :func:`compute_dof_keys` for each field. If they are the keys of one of
            several stages, the checksums are accumulated stage by stage, and without ``costs``.
        costs: Whether to append two checksums of the cost. For a linear problem they take longer
            than all others, and add only the cost's constant term, which affects no iterate.
    """
    comm = discrete.comm
    if is_true_on_any_rank(comm, len(keys[0]) < discrete.dofs[0].size):
        with np.errstate(all="ignore"):
            return _compute_staged_fingerprint(discrete, keys)
    weights = [_hash_to_uniform(field_keys, 0) - 0.5 for field_keys in keys]
    zero = [np.zeros(len(field_keys)) for field_keys in keys]
    probe = _create_probe(keys)
    # One field at a time, so that a term of the order of alpha is not lost to rounding.
    scale = _PROBE_SCALE if discrete.forms.linear else 1.0
    points = [
        [*zero[:i], scale * field_probe, *zero[i + 1 :]] for i, field_probe in enumerate(probe)
    ]
    checksums: Fingerprint = []

    def append_checksums(vectors: list[Array]) -> None:
        checksums.extend(
            _compute_checksum(comm, *pair) for pair in zip(vectors, weights, strict=True)
        )

    with np.errstate(all="ignore"):
        append_checksums(discrete.apply_dirichlet_values())
        append_checksums(discrete.apply_dirichlet_values(probe))  # identifies the Dirichlet dofs
        if nonsmooth_term := discrete.get_nonsmooth_term():
            bounded_weights = nonsmooth_term.dof_map.gather_fields(weights)
            bounds = _encode_bounds(nonsmooth_term.lower, nonsmooth_term.upper)
            for vector in (*bounds, nonsmooth_term.l1_weight):
                checksums.append(_compute_checksum(comm, vector, bounded_weights))
        for values in (zero, probe, *points):
            append_checksums(discrete.compute_gradient(values))
        if costs:
            for values in (zero, probe):
                cost_terms = discrete.compute_cost_terms(values).values()
                checksums.append([sum(cost_terms), sum(map(abs, cost_terms))])
    return checksums


class _StagedChecksums:
    """Accumulates weighted sums of vectors by label. All ranks must add the same labels.

    An entry's weight is the product of a pseudo-random number for its dof and one for its stage.
    """

    def __init__(self, keys: list[Array], stage_count: int) -> None:
        self._dof_weights = [_hash_to_uniform(field_keys, 0) - 0.5 for field_keys in keys]
        self._stage_weights = _hash_to_uniform(np.arange(stage_count, dtype=np.uint64), 1) + 0.5
        self._sums: dict[Hashable, Array] = defaultdict(lambda: np.zeros(2))

    def add_vector(self, label: Hashable, field: int, vector: Array, first_stage: int = 0) -> None:
        """Add the finite entries of ``vector``, which has one or more stages of ``field``."""
        sums, dof_weights = self._sums[label], self._dof_weights[field]
        vector = vector.astype(float, copy=False)
        if not len(vector):
            return
        if not np.isfinite(vector.sum()):
            vector = np.where(np.isfinite(vector), vector, 0.0)
        stage_sums = dof_weights @ vector.reshape(len(dof_weights), -1)
        sums[0] += stage_sums @ self._stage_weights[first_stage:][: len(stage_sums)]
        sums[1] += max(vector.max(), -vector.min()) * math.sqrt(len(vector))

    def reduce_sums(self, comm: MPI.Comm) -> Fingerprint:
        """Return the checksums, in the order of their labels' first use. Collective."""
        return comm.allreduce(np.array([*self._sums.values()])).tolist()


def _compute_staged_fingerprint(discrete: DiscreteModel, keys: list[Array]) -> Fingerprint:
    """Return the checksums of a model with a stage axis, for each field's spatial ``keys``."""
    stages, fields = discrete.forms.spec.stages, range(len(keys))
    checksums = _StagedChecksums(keys, max(dofs.stage_count for dofs in discrete.dofs))
    slot_fields = discrete.layout.expand_to_slots(fields)
    probe = dict(enumerate(_create_probe([keys[i] for i in slot_fields])))
    zero = {slot: np.zeros_like(values) for slot, values in probe.items()}
    unknowns, lagrangian = discrete.stage_unknowns, discrete.lagrangian
    for i, load in enumerate(discrete.get_form_loads()):
        checksums.add_vector(("load", i), i, load)
        checksums.add_vector(("fixed", i), i, unknowns.fixed[i])
    for y, state in discrete.initial_states.items():
        checksums.add_vector(("initial", y), y, state)
    for k, control_map in enumerate(unknowns.control_maps):
        values = control_map.matrix.mult(probe[control_map.control])
        checksums.add_vector(("control map", k), control_map.state, values)
    # In the first stage also one slot at a time, so that rounding loses no term of size alpha.
    points = [probe, zero, *(zero | {slot: values} for slot, values in probe.items())]
    for stage in lagrangian.iter_stages():
        for i, values in enumerate(unknowns.apply_dirichlet_values([])):
            checksums.add_vector(("dirichlet", i), i, values, stage)
        for k, point in enumerate(points[:1] if stage else points):
            if not discrete.forms.linear:
                lagrangian.load_slots(point)
            gradient = lagrangian.assemble_stage_gradient(stage, point, list(probe))
            for slot, i in enumerate(slot_fields):
                checksums.add_vector(("gradient", k, slot), i, gradient[slot], stage)
    _add_bound_checksums(checksums, discrete)
    grids = [stages.coordinates, *(knot_map.times for knot_map in discrete.knot_maps.values())]
    grids += [term.temporal.diagonal() for term in discrete.get_rate_terms().values()]
    return checksums.reduce_sums(discrete.comm) + [
        _compute_checksum(MPI.COMM_SELF, grid, np.arange(1, len(grid) + 1) / len(grid))
        for grid in map(np.asarray, grids)
    ]


def _add_bound_checksums(checksums: _StagedChecksums, discrete: DiscreteModel) -> None:
    """Add the bounds and the L1 weights of all stages."""
    term, state_boxes = discrete.assemble_split_bounds()
    if term:
        for i, rows in term.dof_map.field_slices.items():
            vectors = *_encode_bounds(term.lower[rows], term.upper[rows]), term.l1_weight[rows]
            for k, vector in enumerate(vectors):
                checksums.add_vector(("bounds", i, k), i, vector)
    for index, boxes in enumerate(state_boxes):
        for stage, box in enumerate(boxes):
            for k, vector in enumerate(_encode_bounds(box.lower, box.upper)):
                checksums.add_vector(("state bounds", index, k), box.field, vector, stage)


def _create_probe(keys: list[Array]) -> list[Array]:
    """Return values between 0 and 1, where logarithms and roots of the unknowns are defined."""
    return [0.25 + 0.5 * _hash_to_uniform(field_keys, 1 + i) for i, field_keys in enumerate(keys)]


def _encode_bounds(lower: Array, upper: Array) -> tuple[Array, ...]:
    """Return vectors that identify bounds. A bound of 1e30 in one region masks no other region."""
    bounds = np.arcsinh(lower), np.arcsinh(upper)
    return *bounds, *map(np.isfinite, bounds)


def is_same_fingerprint(fingerprint_a: Fingerprint, fingerprint_b: Fingerprint) -> bool:
    """Return whether two fingerprints agree up to rounding. One may lack the cost checksums."""
    return abs(len(fingerprint_a) - len(fingerprint_b)) in (0, 2) and all(
        abs(a - b) <= _TOLERANCE * max(scale_a, scale_b)
        or not (math.isfinite(a) or math.isfinite(b))
        for (a, scale_a), (b, scale_b) in zip(fingerprint_a, fingerprint_b, strict=False)
    )


def _hash_to_uniform(keys: Array, stream: int) -> Array:
    """Return a pseudo-random number in [0, 1] for each key; each ``stream`` is independent."""
    return hash_uint64(keys + np.uint64(stream)) / 2.0**64


def _compute_checksum(comm: MPI.Comm, vector: Array, weights: Array) -> list[float]:
    """Return the weighted sum and the 2-norm of the finite entries of ``vector``."""
    vector = np.where(np.isfinite(vector), vector, 0.0)
    scale = compute_global_max(comm, np.abs(vector)) or 1.0  # so that no square overflows
    return [
        scale * compute_global_dot(comm, vector / scale, weights),
        scale * compute_global_norm(comm, vector / scale),
    ]
