"""Say in one sentence what a validation shows, and no more than it shows."""

import numpy as np
import xarray as xr
from scipy import stats

from ..._base.types import Array

# The model beats the cosines only if a one-sided t-test over the folds is this sure of it.
_CONFIDENCE = 0.95
# Errors that differ by less than this differ only by rounding.
_ROUNDING = 1e-12


def equivalent_eofs(nmse: Array, eof_nmse: Array) -> float:
    """Return how many EOFs leave the model's mean error, along a line between whole numbers.

    No EOFs leave an error of 1. If the model beats all that were tried, their number is returned.
    """
    errors = np.append(1, eof_nmse.mean(axis=0))
    good_enough = np.flatnonzero(errors <= nmse.mean() + _ROUNDING)
    if not len(good_enough):
        return float(len(errors) - 1)
    count = good_enough[0]
    if count == 0:
        return 0.0
    excess = max(0, nmse.mean() - errors[count])
    return float(count - excess / (errors[count - 1] - errors[count]))


def verdict(validation: xr.Dataset) -> str:
    """Return the sentence for the Dataset of `validate`."""
    count = validation["equivalent_eofs"].item()
    beats_all = validation["nmse"].mean() + _ROUNDING < validation["eof_nmse"].mean("fold")[-1]
    worth = f"more than the {count:.0f} EOF(s) tried" if beats_all else f"{count:.1f} EOFs"
    n_maps = _range_of(validation["n_components"].values)
    maps = "1 map is" if n_maps == "1" else f"{n_maps} maps are"
    opening = f"On dates that it never saw, the model's {maps} worth {worth}"

    lead = (validation["no_map_nmse"] - validation["nmse"]).values  # of the model over the cosines
    if np.isnan(lead).any():
        return f"{opening}; its sites have no positions, so it was not compared with cosines."
    n_cosines = _range_of(validation["n_cosines"].values)
    cosines = f"{n_cosines} cosine{'s' * (n_cosines != '1')}"
    if lead.mean() < 0:
        return (
            f"{opening}, but a projection on {cosines}, with no map at all, does better, so "
            "nothing shows that the model has found more than smoothness."
        )
    if not lead.mean() > stats.t.ppf(_CONFIDENCE, len(lead) - 1) * stats.sem(lead):
        return f"{opening}, but it is no clear gain on {cosines}, with no map at all."
    return f"{opening}, and it beats a projection on {cosines}, with no map at all."


def _range_of(counts: Array) -> str:
    """Return the folds' counts as one number, or as "2 to 3"."""
    return str(counts[0]) if np.ptp(counts) == 0 else f"{counts.min()} to {counts.max()}"
