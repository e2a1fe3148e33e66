"""The criteria that choose a radius."""

import math

import numpy as np

from .._design import EPSILON, Design
from .._lattice import Lattice
from .._types import Array

CRITERIA = ("bic", "aic", "loo", "bng")


def penalised_fit(
    name: str, mse: float, shape: tuple[int, ...], n_slots: int, unit: float
) -> float:
    """BIC, AIC or BNG in the input's units, for an `mse` of data divided by `unit`."""
    n_sites, m = shape
    log_mse = math.log(max(mse, EPSILON)) + 2 * math.log(unit)
    if name == "bng":
        shorter = min(n_sites, m)
        return shorter * (math.log(m) + log_mse) + n_slots * math.log(shorter)
    price = math.log(n_sites * m) if name == "bic" else 2
    return n_sites * m * log_mse + m * (n_slots + 1) * price


def leave_one_out(
    design: Design, lattice: Lattice, data: Array, scores: Array, coefficients: Array
) -> float:
    """The mean of (r / (1 − h))²; infinite if some site alone determines its own fit."""
    slack = 1 - design.leverages(scores)
    if slack.min() < 1e-10:
        return math.inf
    errors = design.squared_errors(data, scores, coefficients) / np.square(slack)
    return max(float(lattice.weighted_sum(errors)) / data.size, EPSILON)
