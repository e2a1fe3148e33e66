"""Fit labelled data in one call."""

from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from .._estimator import SFGDPC
from .._files.records import padded
from .._files.schema import assemble
from .._fitting.settings import Settings
from .._types import Array
from .field_task import mean_of
from .notices import Notices
from .plan import Plan, make_plan
from .preparation import Preparation


def decompose(
    dataarray: xr.DataArray,
    curve_dim: str | None = None,
    basis: str | None = None,
    n_basis: int = 15,
    split: str | None = None,
    anomalies: bool = False,
    *,
    gram: Any = None,
    orthonormalize: bool = True,
    coarsen: int = 1,
    region: tuple[float, float, float, float] | None = None,
    weights: Any = None,
    area_weights: bool = False,
    **estimator_arguments: Any,
) -> xr.Dataset:
    """Fit SFGDPC to a labelled grid of curves, or to each field of a long record.

    Parameters
    ----------
    dataarray : xarray.DataArray
        Two dimensions for the grid and one for the curve, in any order. If it is chunked, the
        result is lazy, with one fitting task for each field.
    curve_dim : str, optional
        By default, the dimension that is not the grid.
    basis : {"fourier", "bspline", "fpca"}, optional
        Represent each curve by `n_basis` coefficients, fitted to its valid samples. Without a
        basis, the samples are the coefficients.
    split : {"year", "month", "day"} or the name of a dimension, optional
        Fit each period or index apart; every variable gains a leading `field` dimension.
    anomalies : bool
        Remove each site's mean curve over the fields.
    gram : (m, m) array, "bspline" or "fourier", optional
        The Gram matrix of coefficients that were made elsewhere.
    orthonormalize : bool
        Minimise the true L² error. False minimises the paper's unweighted coefficient error.
    coarsen : int
        Keep every so-many-th row and column.
    region : (south, north, west, east), optional
        It runs east from `west`, so it may cross 0° or 180°.
    weights : DataArray or (rows, columns) array, optional
        The weight of each site of the input's grid.
    area_weights : bool
        Weigh sites by cos(latitude), times any `weights`.
    **estimator_arguments
        As for `SFGDPC`.

    Returns
    -------
    xarray.Dataset
        As docs/file-format.md describes it.
    """
    preparation = Preparation(
        curve_dim,
        basis,
        n_basis,
        split,
        anomalies,
        gram,
        orthonormalize,
        coarsen,
        region,
        weights,
        area_weights,
    )
    plan = plan_for(dataarray, preparation, estimator_arguments)
    if plan.data.chunks is None:
        return _eager_result(plan)
    from .lazy import lazy_result  # Dask is optional, and chunks show that it is there

    return lazy_result(plan)


def plan_for(data: Any, preparation: Preparation, estimator_arguments: dict[str, Any]) -> Plan:
    if isinstance(data, xr.Dataset):
        names = ", ".join(map(str, data.data_vars))
        raise TypeError(f"pass one variable of the Dataset, as dataset[name]; it has {names}")
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"expected an xarray.DataArray, not {type(data).__name__}; see SFGDPC")
    settings = Settings.check(SFGDPC(**estimator_arguments).get_params())
    return make_plan(data, preparation, settings)


def mean_curve(plan: Plan) -> Array | None:
    tally = None
    for field in plan.fields if plan.anomalies else ():
        tally = plan.task.tally(field, plan.read(field), tally)
    return None if tally is None else mean_of(tally)


def _eager_result(plan: Plan) -> xr.Dataset:
    task, mean, records = plan.task, mean_curve(plan), []
    notices, shown = Notices(task.settings), task.settings.progress and len(plan.fields) > 1
    if shown:  # count fields instead of updates
        task = task.with_cores(task.settings.cores)
    for field in tqdm(plan.fields, unit=" fields", disable=not shown):
        records.append(task.fit(field, plan.read(field), mean))
        notices.collect(field, records[-1])
    notices.warn()
    frame = plan.frame_with(mean, max(len(record["radius"]) for record in records))
    if "field" not in frame.dims:
        return assemble(frame, records[0])
    records = [padded(record, frame) for record in records]
    return assemble(frame, {name: np.stack([one[name] for one in records]) for name in records[0]})
