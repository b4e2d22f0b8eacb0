"""Lumped Robin terms on the interface, which make the subdomains' Neumann problems regular.

Source of the weak terms: Dryja and Widlund, "Schwarz methods of Neumann-Neumann type for
three-dimensional elliptic finite element problems".
"""

import numpy as np
import scipy.sparse

from dd_ocp._base.arrays import find_run_starts, reduce_rows, sort_unique
from dd_ocp._base.parallel import Array
from dd_ocp._preconditioners.substructuring.energy import EnergySurrogate
from dd_ocp._preconditioners.substructuring.substructures import (
    Substructures,
)


def create_robin_matrix(
    subdomains: Substructures, energy: EnergySurrogate, coefficients: Array
) -> scipy.sparse.csr_array:
    """Return a diagonal term on the interface, for the state operator and its adjoint.

    Args:
        coefficients: A value for each row of ``energy``. Those in the interiors are ignored.
    """
    rows = np.flatnonzero(subdomains.multiplicity[energy.states] > 1)
    term = scipy.sparse.csr_array(
        ((energy.signs * coefficients)[rows], (energy.adjoints[rows], energy.states[rows])),
        subdomains.matrix.shape,
    )
    return term + term.T


def estimate_nodes_per_side(energy: EnergySurrogate, dim: int) -> Array:
    """Return, for each row of ``energy``, its subdomain's ``H/h`` in ``dim`` space dimensions."""
    row_counts = np.diff(energy.starts)
    return np.repeat(row_counts ** (1 / dim), row_counts)


def compute_glob_stiffness(subdomains: Substructures, energy: EnergySurrogate) -> Array:
    """Return, for each interface row of ``energy``, the least stiffness on its glob.

    A Robin term that is constant on a glob does not couple its moments to their complement.
    """
    rows = np.flatnonzero(subdomains.multiplicity[energy.states] > 1)
    states = energy.states[rows]
    keys = (
        subdomains.components[states],
        subdomains.glob[states],
        subdomains.subdomain_indices[states],
    )
    order = np.lexsort(keys)
    starts = sort_unique(
        np.concatenate([*(find_run_starts(key[order]) for key in keys), [len(order)]])
    )
    glob_minima = reduce_rows(np.minimum, energy.compute_local_stiffness()[rows[order]], starts)
    stiffness = np.zeros(len(energy.states))
    stiffness[rows[order]] = np.repeat(glob_minima, np.diff(starts))
    return stiffness
