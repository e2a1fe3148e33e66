"""Turn a fit into the result's arrays, and those back into a fit."""

import json
from dataclasses import fields

import numpy as np
import xarray as xr

from .._curves.gram import gram_root
from .._grid.neighbourhood import design_offsets
from .._grid.sites import make_lattice
from .._model.candidate import Candidate
from .._model.components import Component, Fit
from .schema import Record, orientation_of, variables_of

_EMPTY = {"f": np.nan, "i": -1, "b": False, "U": ""}
_CANDIDATE_VARIABLES = {
    entry.name: "criterion" if entry.name == "criterion" else f"candidate_{entry.name}"
    for entry in fields(Candidate)
    if entry.name not in ("radius", "history")
}


def _blank(frame: xr.Dataset, n_components: int) -> Record:
    sizes, record = {**frame.sizes, "component": n_components}, {}
    for name, variable in variables_of(frame).items():
        shape = [sizes[dim] for dim in variable.dims]
        record[name] = np.full(shape, _EMPTY[np.dtype(variable.dtype).kind], variable.dtype)
    record["loadings"][:] = record["n_sparse_sites"][()] = 0
    return record


def padded(record: Record, frame: xr.Dataset) -> Record:
    """The record with empty components after its own, up to the frame's number."""
    if len(record["radius"]) == frame.sizes["component"]:
        return record
    whole = _blank(frame, frame.sizes["component"])
    for name, values in record.items():
        whole[name][tuple(map(slice, values.shape))] = values
    return whole


def to_record(fit: Fit, frame: xr.Dataset) -> Record:
    record = _blank(frame, len(fit.components))
    stored, reach = orientation_of(frame).inverse, frame.sizes["row_offset"] // 2
    record["site_mse"][:] = stored.apply(fit.lattice.to_grid(fit.site_mse))
    record["column_weight"][:] = fit.column_weights
    for number, part in enumerate(fit.components):
        down, across = design_offsets(part.chosen.radius).T + reach
        record["loadings"][number, down, across] = part.loadings
        record["scores"][number] = stored.apply(fit.lattice.to_grid(part.scores))
        for name in ("intercept", "mse", "nmse"):
            record[name][number] = getattr(part, name)
        record["nmse_l2"][number] = record["nmse_coefficient"][number] = part.nmse
        for name in ("radius", "n_iter", "converged"):
            record[name][number] = part.chosen[name]
        for place, candidate in enumerate(part.candidates):
            for name, variable in _CANDIDATE_VARIABLES.items():
                record[variable][number, place] = candidate[name]
            history = candidate.history[: frame.sizes["iteration"]]
            record["candidate_history"][number, place, : len(history)] = history
    return record


def _candidates(result: xr.Dataset) -> list[Candidate]:
    columns = {
        name: result[stored].values.tolist() for name, stored in _CANDIDATE_VARIABLES.items()
    }
    return [
        Candidate(
            radius=int(radius),
            history=tuple(history[~np.isnan(history)].tolist()),
            **{name: values[place] for name, values in columns.items()},
        )
        for place, (radius, history) in enumerate(
            zip(result["candidate"].values, result["candidate_history"].values, strict=True)
        )
    ]


def to_fit(result: xr.Dataset) -> Fit:
    """The fit in a result that has no `field` dimension."""
    orientation, reach = orientation_of(result), result.sizes["row_offset"] // 2
    site_mse = orientation.apply(result["site_mse"].values)
    kept, params = np.ascontiguousarray(~np.isnan(site_mse)), json.loads(result.attrs["settings"])
    weights = orientation.apply(result["weights"].values) if "weights" in result.coords else None
    # The format's optional settings are the paper's where they are absent.
    edges = params.get("boundary", "compact").lower(), params.get("periodic", False)
    lattice, components = make_lattice(kept, *edges, weights), []
    for number, radius in enumerate(result["radius"].values):
        if radius < 0:  # another field needed more components
            break
        part = result.isel(component=number)
        candidates = _candidates(part)
        down, across = design_offsets(int(radius)).T + reach
        components.append(
            Component(
                scores=orientation.apply(part["scores"].values)[lattice.kept],
                loadings=part["loadings"].values[down, across],
                intercept=part["intercept"].values,
                chosen=next(tried for tried in candidates if tried.radius == radius),
                candidates=candidates,
                mse=part["mse"].item(),
                nmse=part["nmse"].item(),
            )
        )
    whitened = "gram" in result.coords and result.attrs["orthonormalize"]
    return Fit(
        lattice,
        components,
        result["column_weight"].values,
        site_mse[lattice.kept],
        params,
        gram_root(result["gram"].values) if whitened else None,
        orientation,
        weights,
    )
