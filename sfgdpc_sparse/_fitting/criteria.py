"""The criteria that choose a radius."""

import math

from .._conventions.types import EPSILON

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
