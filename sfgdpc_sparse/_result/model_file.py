"""One fitted model as a result, and back."""

import xarray as xr

from .._fitting.settings import Settings
from .._grid.orientation import Orientation
from .._model.components import Fit
from .._runtime.atomic import PathLike
from .reading import field_index, only_field, open_result
from .records import to_fit, to_record
from .schema import assemble, new_frame
from .writing import write_result


def to_dataset(fit: Fit) -> xr.Dataset:
    updates = max(tried.n_iter for part in fit.components for tried in part.candidates)
    orientation, m = Orientation.unchanged(fit.lattice.shape), len(fit.column_weights)
    settings = Settings.check(fit.params)
    frame = new_frame(("row", "col"), orientation, settings, len(fit.components), m, updates)
    if fit.site_weights is not None:
        frame = frame.assign_coords(weights=(("row", "col"), fit.site_weights))
    return assemble(frame, to_record(fit, frame))


def save_dataset(path: PathLike, result: xr.Dataset) -> None:
    fields = [result.isel(field=0)] if "field" in result.dims else [result]
    records = ({str(name): one[name].values for name in one.data_vars} for one in fields)
    write_result(path, result.drop_vars(list(result.data_vars)), records)


def read_model(source: xr.Dataset | PathLike, field: object) -> tuple[Fit, xr.Dataset]:
    """One field's fit, and its whole result, so that saving it again loses nothing."""
    opened = open_result(source)
    try:
        result = only_field(opened, field_index(opened, field)).compute()
    finally:
        if opened is not source:
            opened.close()
    return to_fit(result.isel(field=0) if "field" in result.dims else result), result
