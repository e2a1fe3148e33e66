"""Turn a fit into the result's arrays, and those back into a fit."""

from collections.abc import Container
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from ..._base.types import Array
from ..._engine.model.components import Candidate, Component, Fit
from ..._engine.sites.arrays import weighted_by_field
from ..._engine.sites.lattice import Lattice
from ..._engine.sites.points import PlacedSites
from ..._engine.sites.windows import design_offsets
from ..curves.projection import gram_root
from .schema import Record, assemble, orientation_of, params_of, positions_in, variables_of

_EMPTY = {"f": np.nan, "i": -1, "b": False, "U": ""}
_CANDIDATE_VARIABLES = {
    entry.name: "criterion" if entry.name == "criterion" else f"candidate_{entry.name}"
    for entry in fields(Candidate)
    if entry.name not in ("radius", "history")
}


_GRIDS = ("scores", "site_mse", "site_mse_l2")


def _blank(frame: xr.Dataset, n_components: int, without: Container[str] = ()) -> Record:
    sizes, record = {**frame.sizes, "component": n_components}, {}
    for name, variable in variables_of(frame).items():
        if name not in without:
            shape = [sizes[dim] for dim in variable.dims]
            record[name] = np.full(shape, _EMPTY[np.dtype(variable.dtype).kind], variable.dtype)
    record["loadings"][:] = record["n_sparse_sites"][()] = 0
    return record


def padded(record: Record, frame: xr.Dataset) -> Record:
    """The record's part in the frame's format, with empty components up to the frame's number.

    What a record of an earlier release lacks is left empty too.
    """
    stored = variables_of(frame)
    record = {name: values for name, values in record.items() if name in stored}
    if len(record["radius"]) == frame.sizes["component"] and len(record) == len(stored):
        return record
    lazy = {name: record.pop(name) for name in list(record) if hasattr(record[name], "dask")}
    whole = (
        _blank(frame, frame.sizes["component"], [*lazy, *(() if "scores" in record else _GRIDS)])
        | lazy
    )
    for name, values in record.items():
        whole[name][tuple(map(slice, values.shape))] = values
    return whole


def _window(frame: xr.Dataset, radius: int) -> Any:
    """Where each slot's loading is stored."""
    if "slot" in frame.dims:
        return slice(None)
    return tuple(design_offsets(radius).T + frame.sizes["row_offset"] // 2)


def to_record(fit: Fit, frame: xr.Dataset) -> Record:
    def on_grid(values: Array) -> Array:
        return orientation_of(frame).inverse.apply(fit.lattice.to_grid(values))

    return summary_record(fit.components, fit.column_weights, fit.lattice, fit.gains, frame) | {
        "scores": np.stack([on_grid(part.scores) for part in fit.components]),
        "site_mse": np.ascontiguousarray(on_grid(fit.site_mse)),
    }


def summary_record(
    components: list[Component],
    column_weights: Array,
    lattice: Lattice,
    gains: Array | None,
    frame: xr.Dataset,
) -> Record:
    """A record without its grids. It has the amplification even where the format does not.

    Of the `lattice`, only the windows count.
    """
    record = _blank(frame, len(components), _GRIDS)
    record["column_weight"][:] = column_weights
    if gains is not None and "gains" in record:
        record["gains"][:] = gains
    record["spacing"] = np.array(lattice.spacing, "i4")
    if lattice.places is not None:
        record["window_step"][()] = lattice.places.step
    if "pooling" in record:
        record["pooling"][:] = lattice.pooling
        record["detail_loadings"][:] = [part.detail for part in components] if lattice.pooled else 0
    record["amplification"] = np.array([part.amplification for part in components], float)
    for number, part in enumerate(components):
        record["loadings"][number][_window(frame, part.chosen.radius)] = part.loadings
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


def spacing_of(result: xr.Dataset, name: str = "spacing") -> tuple[int, int]:
    """Or the pooling, of a result that has no `field` dimension."""
    down, across = result[name].values.tolist() if name in result.data_vars else (1, 1)
    return down, across


def to_fit(result: xr.Dataset) -> Fit:
    """The fit in a result that has no `field` dimension."""
    orientation = orientation_of(result)
    site_mse = orientation.apply(result["site_mse"].values)
    kept, params = np.ascontiguousarray(~np.isnan(site_mse)), params_of(result)
    weights = orientation.apply(result["weights"].values) if "weights" in result.coords else None
    # The format's optional settings are the paper's where they are absent.
    edges = params.get("boundary", "compact").lower(), params.get("periodic", False)
    table = result["neighbours"].values if "slot" in result.dims else None
    positions = positions_in(result)
    places = positions and PlacedSites(
        positions.points(), orientation.rows, result["window_step"].item()
    )
    lattice = Lattice(
        kept,
        *edges,
        spacing=spacing_of(result),
        table=table,
        places=places,
        pooling=spacing_of(result, "pooling"),
    )
    lattice, components = weighted_by_field(lattice, weights), []
    for number, radius in enumerate(result["radius"].values):
        if radius < 0:  # another field needed more components
            break
        part = result.isel(component=number)
        candidates = _candidates(part)
        components.append(
            Component(
                scores=orientation.apply(part["scores"].values)[lattice.kept],
                loadings=part["loadings"].values[_window(result, int(radius))],
                intercept=part["intercept"].values,
                chosen=next(tried for tried in candidates if tried.radius == radius),
                candidates=candidates,
                detail=part["detail_loadings"].values if lattice.pooled else None,
                mse=part["mse"].item(),
                nmse=part["nmse"].item(),
                amplification=part["amplification"].item()
                if "amplification" in part.data_vars
                else None,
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
        result["rmse"].values[: len(components)] if "rmse" in result.data_vars else None,
        gains=result["gains"].values if "gains" in result.data_vars else None,
    )


def assemble_records(frame: xr.Dataset, records: list[Record]) -> xr.Dataset:
    records = [padded(record, frame) for record in records]
    if "field" not in frame.dims:
        return assemble(frame, records[0])
    return assemble(frame, {name: np.stack([one[name] for one in records]) for name in records[0]})
