"""One fitted model as a result, and back."""

from dataclasses import replace

import numpy as np
import xarray as xr

from .._fitting.settings import Settings
from .._grid.orientation import Orientation
from .._grid.sites import relative_weights
from .._model.components import Fit
from .._runtime.paths import PathLike
from .output import Output
from .reading import field_index, only_field, open_result
from .records import assemble_records, to_fit, to_record
from .schema import new_frame
from .writing import write_result

_BY_FIELD = {"mse": ["mse"], "nmse": ["nmse", "nmse_l2", "nmse_coefficient"], "rmse": ["rmse"]}


def to_dataset(fit: Fit) -> xr.Dataset:
    updates = max(tried.n_iter for part in fit.components for tried in part.candidates)
    orientation, m = Orientation.unchanged(fit.lattice.shape), len(fit.column_weights)
    settings, mode = Settings.check(fit.params), None if fit.by_field is None else "shared"
    frame = new_frame(("row", "col"), orientation, settings, len(fit.components), m, updates, mode)
    if (weights := fit.site_weights) is not None:
        common = fit.weights_for(fit.lattice.shape)
        weights = weights if common is None else common
        dims = ("field", "row", "col")[-weights.ndim :]
        frame = frame.assign_coords(weights=(dims, weights, {"long_name": "weight of each site"}))
    if fit.by_field is None:
        record = to_record(fit, frame)
        record["rmse"][:] = np.nan if fit.sample_rmse is None else fit.sample_rmse
        return assemble_records(frame, [record])
    records = [to_record(fit.of_field(number), frame) for number in range(len(fit.lattice.kept))]
    for number, record in enumerate(records):
        record["overall_mse"][:], record["overall_nmse"][:] = record["mse"], record["nmse"]
        for source, names in _BY_FIELD.items():
            for name in names:
                record[name][:] = fit.by_field[source][:, number]
    frame = frame.assign_coords(field=("field", np.arange(len(records)), {"long_name": "field"}))
    frame.attrs |= {"split": "field", "variable_dims": '["field", "row", "col", "coefficient"]'}
    return assemble_records(frame, records)


def save_dataset(path: PathLike, result: xr.Dataset) -> None:
    count = result.sizes.get("field", 1)
    fields = (result.isel(field=number, missing_dims="ignore") for number in range(count))
    records = ({str(name): one[name].values for name in one.data_vars} for one in fields)
    write_result(Output.for_result(path), result.drop_vars(list(result.data_vars)), records)


def _stacked(result: xr.Dataset) -> Fit:
    fits = [to_fit(result.isel(field=number)) for number in range(result.sizes["field"])]
    first, kept = fits[0], np.stack([fit.lattice.kept for fit in fits])
    weights = None if first.site_weights is None else np.stack([fit.site_weights for fit in fits])  # type: ignore[misc]
    overall = result.isel(field=0)
    components = [
        replace(
            part,
            scores=np.concatenate([fit.components[number].scores for fit in fits]),
            mse=overall["overall_mse"].values[number].item(),
            nmse=overall["overall_nmse"].values[number].item(),
        )
        for number, part in enumerate(first.components)
    ]
    by_field = {name: result[name].values.T[: len(components)] for name in _BY_FIELD}
    return replace(
        first,
        lattice=replace(first.lattice, kept=kept, weights=relative_weights(weights, kept)),
        components=components,
        site_mse=np.concatenate([fit.site_mse for fit in fits]),
        site_weights=weights,
        sample_rmse=np.sqrt(np.average(by_field["rmse"] ** 2, 1, kept.sum(axis=(1, 2)))),
        by_field=by_field,
    )


def read_model(source: xr.Dataset | PathLike, field: object) -> tuple[Fit, xr.Dataset]:
    """A field's fit, or a shared one, and its result, so that saving it again loses nothing."""
    with open_result(source) as opened:
        stack = field is None and bool(opened.attrs.get("shared"))
        result = (opened if stack else only_field(opened, field_index(opened, field))).compute()
    if stack:
        return _stacked(result), result
    return to_fit(result.isel(field=0) if "field" in result.dims else result), result
