"""The public function `fill`, which takes either a plain array or labelled data."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from ._base import checks
from ._base.exceptions import InputError
from ._data.description.description import PLAIN_DIMS
from ._data.input.arrays import as_labelled, is_labelled
from ._data.input.missing import attributes_of_values
from ._data.input.points.positions import positions_of
from ._engine.sites.points import Points
from ._jobs.filling import Filling, filling_job

# These say where an array came from, and nothing of how its numbers were stored.
_KEPT_ENCODING = ("source", "grid_mapping", "coordinates")


def fill(
    data: Any,
    *,
    exists: Any = None,
    curve_dim: str | None = None,
    split: str | None = None,
    grid: Any = None,
    columns: Mapping[str, str] | None = None,
    sites: Points | None = None,
    n_jobs: int | None = None,
) -> Any:
    """Fill the gaps in a grid of curves, or in the curves at stations or on a mesh.

    Each gap is predicted from the site's other values, and from its neighbours at the same time.
    Every observed value stays exactly as it was, and a site with no data at all stays missing. How
    far the neighbours count is measured on the data itself. No model of `SFGDPC` is fitted.

    Parameters
    ----------
    data : xarray.DataArray, pandas.DataFrame or array
        Labelled data as `decompose` takes it, or an array as `SFGDPC.fit` does. If a DataArray is
        chunked with Dask, so is the result, which has the same values.
    exists : xarray.DataArray or array of bool, optional
        False where no value can exist, as below the sea floor. Whatever stands there is neither
        used nor changed. A DataArray may have any of the data's dimensions. A plain array has the
        data's shape, or that of its sites.
    curve_dim : str, optional
        As for `decompose`.
    split : str, optional
        An extra dimension, such as bands or members, each index of which is filled by itself.
    grid : path, xarray.Dataset, pandas.DataFrame or Points, optional
        As for `decompose`.
    columns : dict, optional
        As for `decompose`.
    sites : Points, optional
        The positions of the rows of a plain (N, m) array.
    n_jobs : int, optional
        How many cores to use. By default it is all, or one for each task of Dask.

    Returns
    -------
    xarray.DataArray or array
        The filled data, with its own name and coordinates. Packed integers come back as floats. If
        no observed value is negative, neither is any filled one.

    See Also
    --------
    decompose : Fit a model, to data that was filled or with ``gaps="predict"``.
    """
    if sites is not None and not isinstance(sites, Points):
        raise InputError(
            "fill needs the sites' positions, as Points; a table of neighbours has none"
        )
    if sites is not None and grid is not None:
        raise InputError("give grid or sites, not both")
    grid = grid if sites is None else sites
    if not is_labelled(data):
        if curve_dim is not None or split is not None:
            raise InputError("curve_dim and split name dimensions, and a plain array has no names")
        array = _with_dimensions(data, has_points=grid is not None)
        split = "field" if "field" in array.dims else None
        options = {"exists": exists, "grid": grid, "columns": columns, "n_jobs": n_jobs}
        return fill(array, curve_dim=PLAIN_DIMS[2], split=split, **options).values

    labelled = as_labelled(data, grid, columns)
    job = filling_job(labelled, curve_dim, split)
    filled = Filling(job, exists, n_jobs, in_one_piece=labelled.chunks is None).whole()
    # Points keep the positions that were found for them, so that they can be fitted next.
    is_as_given = isinstance(data, xr.DataArray) and not positions_of(labelled)
    model = data if is_as_given and data.dims == labelled.dims else labelled
    result = model.copy(deep=False, data=filled.set_dims(labelled.dims).data)
    result.attrs = attributes_of_values(model)
    result.encoding = {key: model.encoding[key] for key in _KEPT_ENCODING if key in model.encoding}
    return result


def _with_dimensions(data: Any, *, has_points: bool) -> xr.DataArray:
    """Return a plain field, or a stack of fields, with names for its dimensions."""
    values = checks.real_array("data", data)
    dims = ("site", PLAIN_DIMS[2]) if has_points else PLAIN_DIMS
    if values.ndim not in (len(dims), len(dims) + 1):
        raise InputError(
            "data must have shape (n1, n2, m), or (N, m) with sites=Points(x, y), "
            f"not {values.shape}"
        )
    return xr.DataArray(values, dims=("field", *dims)[-values.ndim :])
