"""Fit labelled data in one call."""

from os import PathLike
from typing import Any

import xarray as xr

from ._batch.eager import eager_result
from ._batch.job import job_for
from ._batch.notices import warn_about
from ._batch.runner import Runner
from ._batch.transforming import transform_job
from ._batch.workers import Workers
from ._input.arrays import as_labelled
from ._result.reading import ResultLike
from ._result.records import assemble_records


def decompose(
    dataarray: xr.DataArray,
    curve_dim: str | None = None,
    basis: str | None = None,
    n_basis: int | None = None,
    split: str | None = None,
    anomalies: bool = False,
    *,
    gram: Any = None,
    orthonormalize: bool = True,
    coarsen: int = 1,
    region: tuple[float, float, float, float] | None = None,
    weights: Any = None,
    area_weights: bool = False,
    shared: bool = False,
    preset: str | None = None,
    checkpoint: str | PathLike[str] | None = None,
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
    preset : {"fine"}, optional
        Settings for high-resolution grids; see `SFGDPC.from_preset`. Those that you give win.
    checkpoint : path, optional
        A folder in which to save the work as it goes. The same call then resumes after an
        interruption, and removes the folder when it ends. The result is then never lazy.
    **estimator_arguments
        As for `SFGDPC`.

    Returns
    -------
    xarray.Dataset
        As docs/file-format.md describes it.
    """
    arguments = {
        "curve_dim": curve_dim,
        "basis": basis,
        "n_basis": n_basis,
        "split": split,
        "anomalies": anomalies,
        "gram": gram,
        "orthonormalize": orthonormalize,
        "coarsen": coarsen,
        "region": region,
        "weights": weights,
        "area_weights": area_weights,
        "shared": shared,
        "preset": preset,
    }
    job = job_for(dataarray, arguments | estimator_arguments)
    if job.data.chunks is None or checkpoint is not None:
        return eager_result(job, checkpoint)
    from ._batch.lazy import lazy_result  # Dask is optional, and chunks show that it is there

    return lazy_result(job)


def transform(model: ResultLike, dataarray: xr.DataArray, *, field: Any = None) -> xr.Dataset:
    """Find the scores of new labelled data with a model's loadings.

    The data is cut to the model's grid, and gets its split, basis, mean curve and weights.

    Parameters
    ----------
    model : xarray.Dataset or path
        A result of `decompose` or ``sfgdpc fit``.
    dataarray : xarray.DataArray
        The new data, on a grid that holds the model's.
    field : label or index, optional
        Whose loadings to use, if each field of the model has its own.

    Returns
    -------
    xarray.Dataset
        A result like that of `decompose`, with the errors of the new fields. Its scores are on the
        model's scale, and are not standardised again.
    """
    job, work, mean = transform_job(model, as_labelled(dataarray), field, {"progress": False})
    records = Runner(job, Workers()).in_order(work, mean)
    warn_about(job.task.settings, job.fields, records, fitted=False)
    return assemble_records(job.frame_with(mean, None), records)
