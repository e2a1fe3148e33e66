"""Turn a fit into the result's arrays."""

from dataclasses import fields

import numpy as np
import xarray as xr

from .._fitting.candidate import Candidate
from .._fitting.deflation import Fit
from .._neighbourhood import design_offsets
from .schema import Record, orientation_of, variables_of

_EMPTY = {"f": np.nan, "i": -1, "b": False, "U": ""}
_CANDIDATE_VARIABLES = {
    entry.name: "criterion" if entry.name == "criterion" else f"candidate_{entry.name}"
    for entry in fields(Candidate)
    if entry.name not in ("radius", "history")
}


def to_record(fit: Fit, frame: xr.Dataset) -> Record:
    record = {
        name: np.full(
            [frame.sizes[dim] for dim in variable.dims],
            _EMPTY[np.dtype(variable.dtype).kind],
            variable.dtype,
        )
        for name, variable in variables_of(frame).items()
    }
    stored, reach = orientation_of(frame).inverse, frame.sizes["row_offset"] // 2
    record["site_mse"][:] = stored.apply(fit.lattice.to_grid(fit.site_mse))
    record["column_weight"][:] = fit.column_weights
    record["loadings"][:] = 0
    for number, part in enumerate(fit.components):
        down, across = design_offsets(part.chosen.radius).T + reach
        record["loadings"][number, down, across] = part.loadings
        record["scores"][number] = stored.apply(fit.lattice.to_grid(part.scores))
        for name in ("intercept", "mse", "nmse"):
            record[name][number] = getattr(part, name)
        for name in ("radius", "n_iter", "converged"):
            record[name][number] = part.chosen[name]
        for place, candidate in enumerate(part.candidates):
            for name, variable in _CANDIDATE_VARIABLES.items():
                record[variable][number, place] = candidate[name]
            history = candidate.history[: frame.sizes["iteration"]]
            record["candidate_history"][number, place, : len(history)] = history
    return record
