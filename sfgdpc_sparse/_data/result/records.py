"""Turn a fit into a record of the result's arrays, and a result back into a fit.

A `Fit` has its sites in a flat list, in the order of the ascending grid, and each component has
its own radius. A record has arrays of fixed shapes: its maps lie on the input's grid, and every
window is padded to the largest. `to_record` and `to_fit` lead from one to the other.
"""

from collections.abc import Container
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from ..._base.types import Array
from ..._engine.model.components import Candidate, Component, Fit
from ..._engine.sites.lattice import Lattice, Orientation
from ..._engine.sites.points import PlacedSites
from ..._engine.sites.weights import weighted_by_field
from ..._engine.sites.windows import slot_offsets
from ..curves.projection import gram_root
from .checking import require_sound
from .schema import Record, assemble, orientation_of, params_of, positions_in, variables_of

# What stands in an entry that holds nothing, by the kind of its dtype.
_EMPTY = {"f": np.nan, "i": -1, "b": False, "U": ""}
# The variable that stores each field of `Candidate`. The radius is the coordinate `candidate`, and
# the history has a dimension of its own.
_CANDIDATE_VARIABLES = {
    entry.name: "criterion" if entry.name == "criterion" else f"candidate_{entry.name}"
    for entry in fields(Candidate)
    if entry.name not in ("radius", "history")
}
# The variables with a value for each site, which are the only large ones.
_MAPS = ("scores", "site_mse", "site_mse_l2", "site_weight")


def _window_index(frame: xr.Dataset, radius: int) -> Any:
    """Return the index that picks a window's loadings, slot by slot, from the stored ones."""
    if "slot" in frame.dims:
        return slice(None)
    centre = frame.sizes["row_offset"] // 2
    rows, cols = slot_offsets(radius).T + centre
    return rows, cols


# From a fit to a record


def _blank_record(frame: xr.Dataset, n_components: int, without: Container[str] = ()) -> Record:
    """Return a record whose entries are empty; but its loadings and its count of sites are 0."""
    sizes = {**frame.sizes, "component": n_components}
    record = {}
    for name, variable in variables_of(frame).items():
        if name not in without:
            shape = [sizes[dim] for dim in variable.dims]
            empty = _EMPTY[np.dtype(variable.dtype).kind]
            record[name] = np.full(shape, empty, variable.dtype)
    record["loadings"][...] = 0
    record["n_sparse_sites"][...] = 0
    return record


def _store_component(record: Record, number: int, component: Component, frame: xr.Dataset) -> None:
    """Write a component's coefficients, errors and candidates into row `number` of the record."""
    chosen = component.chosen
    record["loadings"][number][_window_index(frame, chosen.radius)] = component.loadings
    record["intercept"][number] = component.intercept
    record["mse"][number] = component.mse
    for name in ("nmse", "nmse_l2", "nmse_coefficient"):  # equal, unless a Gram matrix parts them
        record[name][number] = component.nmse
    record["radius"][number] = chosen.radius
    record["n_iter"][number] = chosen.n_iter
    record["converged"][number] = chosen.converged
    for place, candidate in enumerate(component.candidates):
        for name, stored_name in _CANDIDATE_VARIABLES.items():
            record[stored_name][number, place] = candidate[name]
        history = candidate.history[: frame.sizes["iteration"]]
        record["candidate_history"][number, place, : len(history)] = history


def summary_record(
    components: list[Component],
    column_weights: Array,
    lattice: Lattice,
    gains: Array | None,
    frame: xr.Dataset,
) -> Record:
    """Return a fit's record without its maps of scores and errors.

    `lattice` supplies only the windows' spacing, step and pooling. The record has the spacing and
    the amplification even where the frame's version of the format does not.
    """
    record = _blank_record(frame, len(components), without=_MAPS)
    record["column_weight"][:] = column_weights
    if gains is not None and "gains" in record:
        record["gains"][:] = gains
    record["spacing"] = np.array(lattice.spacing, "i4")
    if lattice.places is not None:
        record["window_step"][...] = lattice.places.step
        if "pooling_box" in record:
            record["pooling_box"][:] = lattice.places.box
    if "pooling" in record:
        record["pooling"][:] = lattice.pooling
        details = [component.detail for component in components]
        record["detail_loadings"][:] = details if lattice.pooled else 0
    record["amplification"] = np.array([component.amplification for component in components], float)
    for number, component in enumerate(components):
        _store_component(record, number, component, frame)
    return record


def to_record(fit: Fit, frame: xr.Dataset) -> Record:
    """Return the record of one field's fit, with its maps on the input's own grid."""
    to_stored_order = orientation_of(frame).inverse

    def as_map(site_values: Array) -> Array:
        return to_stored_order.apply(fit.lattice.to_grid(site_values))

    record = summary_record(fit.components, fit.column_weights, fit.lattice, fit.gains, frame)
    record["scores"] = np.stack([as_map(component.scores) for component in fit.components])
    record["site_mse"] = np.ascontiguousarray(as_map(fit.site_mse))
    if "projected" in frame.attrs:  # the frame cannot know which sites the new data lacks
        weights = fit.lattice.weights if len(fit.lattice.weights) else np.ones(fit.lattice.n_sites)
        record["site_weight"] = np.ascontiguousarray(as_map(weights))
    return record


def padded(record: Record, frame: xr.Dataset) -> Record:
    """Return the record with just the frame's variables, and with the frame's number of components.

    The components that are added are empty, and so is what a record of an earlier release lacks.
    Dask arrays pass through as they are. No map is added unless the scores are in memory.
    """
    variables = variables_of(frame)
    n_components = frame.sizes["component"]
    record = {name: values for name, values in record.items() if name in variables}
    if len(record["radius"]) == n_components and len(record) == len(variables):
        return record

    lazy = {name: values for name, values in record.items() if hasattr(values, "dask")}
    in_memory = {name: values for name, values in record.items() if name not in lazy}
    left_out = set(lazy)
    if "scores" not in in_memory:
        left_out.update(_MAPS)
    full = _blank_record(frame, n_components, without=left_out)
    for name, values in in_memory.items():
        corner = tuple(slice(length) for length in values.shape)
        full[name][corner] = values
    return full | lazy


def assemble_records(frame: xr.Dataset, records: list[Record]) -> xr.Dataset:
    """Join a frame and the record of each of its fields into a result."""
    records = [padded(record, frame) for record in records]
    if "field" not in frame.dims:
        return assemble(frame, records[0])
    stacked = {name: np.stack([record[name] for record in records]) for name in records[0]}
    return assemble(frame, stacked)


# From a result to a fit


def spacing_of(result: xr.Dataset, name: str = "spacing") -> tuple[int, int]:
    """Return the "spacing" or the "pooling" of one field's result, for rows and for columns."""
    if name not in result.data_vars:
        return 1, 1
    down, across = result[name].values.tolist()
    return down, across


def _read_candidates(stored: xr.Dataset) -> list[Candidate]:
    """Return the candidates in a result from which one field and one component were picked."""
    columns = {
        name: stored[stored_name].values.tolist()
        for name, stored_name in _CANDIDATE_VARIABLES.items()
    }
    histories = stored["candidate_history"].values
    candidates = []
    for place, radius in enumerate(stored["candidate"].values):
        padded_history = histories[place]
        history = tuple(padded_history[~np.isnan(padded_history)].tolist())
        other_fields = {name: column[place] for name, column in columns.items()}
        candidates.append(Candidate(radius=int(radius), history=history, **other_fields))
    return candidates


def _read_component(stored: xr.Dataset, lattice: Lattice, orientation: Orientation) -> Component:
    """Return the component in a result from which one field and one component were picked."""
    radius = int(stored["radius"].item())
    candidates = _read_candidates(stored)
    has_amplification = "amplification" in stored.data_vars
    return Component(
        scores=orientation.apply(stored["scores"].values)[lattice.kept],
        loadings=stored["loadings"].values[_window_index(stored, radius)],
        intercept=stored["intercept"].values,
        chosen=next(candidate for candidate in candidates if candidate.radius == radius),
        candidates=candidates,
        detail=stored["detail_loadings"].values if lattice.pooled else None,
        mse=stored["mse"].item(),
        nmse=stored["nmse"].item(),
        amplification=stored["amplification"].item() if has_amplification else None,
    )


def _read_lattice(result: xr.Dataset, kept: Array, orientation: Orientation) -> Lattice:
    """Return the lattice of the `kept` sites, with the result's windows, but without weights."""
    params = params_of(result)
    positions = positions_in(result)
    places = None
    if positions is not None:
        # A field that an earlier release fitted has no box, even in a run that this one resumed.
        has_box = "pooling_box" in result and result["pooling_box"].notnull().all()
        box = result["pooling_box"].values if has_box else None
        step = result["window_step"].item()
        places = PlacedSites(positions.points(), orientation.rows, step, box)
    return Lattice(
        kept=kept,
        # The format's optional settings are the paper's where they are absent.
        boundary=params.get("boundary", "compact").lower(),
        periodic=params.get("periodic", False),
        spacing=spacing_of(result),
        table=orientation.apply(result["neighbours"].values[:, None])[:, 0]
        if "slot" in result.dims
        else None,
        places=places,
        pooling=spacing_of(result, "pooling"),
    )


def to_fit(result: xr.Dataset) -> Fit:
    """Return the fit in a result of one field, which has no `field` dimension."""
    require_sound(result)
    orientation = orientation_of(result)
    site_mse = orientation.apply(result["site_mse"].values)
    kept = np.ascontiguousarray(~np.isnan(site_mse))
    weights = orientation.apply(result["weights"].values) if "weights" in result.coords else None
    if "site_weight" in result and (result["site_weight"] == 0).any():
        weights = orientation.apply(result["site_weight"].fillna(0).values)
    lattice = weighted_by_field(_read_lattice(result, kept, orientation), weights)

    components = []
    for number, radius in enumerate(result["radius"].values):
        if radius < 0:  # padding, since another field needed more components
            break
        components.append(_read_component(result.isel(component=number), lattice, orientation))

    whitened = "gram" in result.coords and result.attrs["orthonormalize"]
    has_rmse = "rmse" in result.data_vars
    return Fit(
        lattice=lattice,
        components=components,
        column_weights=result["column_weight"].values,
        site_mse=site_mse[lattice.kept],
        params=params_of(result),
        gram_root=gram_root(result["gram"].values) if whitened else None,
        orientation=orientation,
        site_weights=weights,
        sample_rmse=result["rmse"].values[: len(components)] if has_rmse else None,
        gains=result["gains"].values if "gains" in result.data_vars else None,
    )
