"""`decompose`, which fits labelled data, and `transform` and `project`, which apply a fit to more.

Each turns its arguments into a job, which the package `_jobs` runs.
"""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import pandas as pd
import xarray as xr

from ._data.input.arrays import as_labelled
from ._data.result.reading import ResultLike
from ._data.result.records import assemble_records
from ._jobs.eager import result_of
from ._jobs.job import Job, job_for
from ._jobs.notices import warn_about
from ._jobs.projecting import project_job
from ._jobs.runner import FieldWork, Runner
from ._jobs.transforming import transform_job
from ._jobs.workers import Workers


def decompose(
    dataarray: xr.DataArray | pd.DataFrame,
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
    grid: Any = None,
    columns: Mapping[str, str] | None = None,
    **estimator_arguments: Any,
) -> xr.Dataset:
    """Fit a grid of curves that has coordinates, or each field of a long record.

    A *field* is one grid of curves, such as one year of daily temperatures at every site.

    Parameters
    ----------
    dataarray : xarray.DataArray or pandas.DataFrame
        Two dimensions for the grid and one for the curves, in any order; or one for the sites of a
        mesh or for stations, as in the arrays of xugrid and uxarray. If it is chunked with Dask,
        the result is lazy too. A DataFrame has a row for each station and date, with the columns
        identifier, longitude, latitude, date and value.
    curve_dim : str, optional
        The dimension along each curve; by default, the one that is not the grid's.
    basis : {"fourier", "bspline", "fpca"}, optional
        Smooth each curve with sines and cosines, with cubic splines, or with the field's own
        leading shapes. Without a basis, the samples are fitted as they are.
    n_basis : int, optional
        How many functions the basis has; 15 by default.
    split : {"year", "month", "day"} or str, optional
        Make a field of each calendar period, or of each index of the dimension with this name.
        The result then has a leading ``field`` dimension.
    anomalies : bool, default False
        Subtract each site's own mean over the record. With a `split`, subtract its mean curve over
        the fields, such as its mean year. The result keeps the means.
    gram : (m, m) array, "bspline" or "fourier", optional
        If the data are already coefficients of a basis: the integrals of the products of its
        functions, so that errors are measured on the curves.
    orthonormalize : bool, default True
        Minimise the error of the curves. False minimises the error of their coefficients, as the
        paper does. The two differ only for B-splines and with `gram`.
    coarsen : int, default 1
        Keep one row and one column in this many. Nothing is averaged.
    region : (south, north, west, east), optional
        Fit only this box, in degrees. It runs east from `west`, so it may cross 0° or 180°. A
        projected grid or mesh without latitudes takes the box in its own units, such as metres.
    weights : xarray.DataArray or (rows, columns) array, optional
        How much each site of the input's grid counts.
    area_weights : bool, default False
        Let each site count in proportion to the area of its cell, times any `weights`.
    shared : bool, default False
        With `split`, fit one set of loadings to all fields, so that their modes can be compared.
    preset : {"pooled", "fine"}, optional
        Settings for high-resolution grids; see `SFGDPC.from_preset`. Those that you give win.
    checkpoint : path, optional
        A folder in which to save the work as it goes. The same call then resumes after an
        interruption, and removes what it saved when it ends. Your own files may stand there too.
        The result is then never lazy.
    grid : path, xarray.Dataset, pandas.DataFrame or Points, optional
        Where the sites are, if the data does not say: a model's mesh, or a table of stations. They
        are matched to the data's by their identifiers, or else by their positions or their order.
    columns : dict, optional
        The names of a DataFrame's columns, where they are not recognised, such as
        ``{"id": "code", "value": "rain"}``. The keys are "id", "lon", "lat", "x", "y", "date" and
        "value", or the parts of a date: "time", "year", "month", "day", "hour" and "minute".
    **estimator_arguments
        Any arguments of `SFGDPC`, such as `n_components`.

    Returns
    -------
    xarray.Dataset
        The ``scores``, ``loadings``, ``nmse`` and other variables that the manual's page on the
        file format describes.

    See Also
    --------
    modes : Read the result as patterns and series.
    reconstruct : Turn it back into curves.
    validate : Measure it on dates that it never saw.
    project : Apply its maps to other dates.
    transform : Apply its loadings to new data.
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
        "grid": grid,
        "columns": columns,
    }
    job = job_for(dataarray, arguments | estimator_arguments)
    return result_of(job, checkpoint)


def transform(
    model: ResultLike,
    dataarray: xr.DataArray | pd.DataFrame,
    *,
    field: Any = None,
    grid: Any = None,
    columns: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Find the scores of new labelled data with a model's loadings.

    The data is matched to the model by its coordinates, in any order or direction, and gets the
    model's split, basis, mean curve and weights. What the model does not cover is cut, with a
    `DataWarning`. Where either has no coordinates, they are matched by position.

    Parameters
    ----------
    model : xarray.Dataset or path
        A result of `decompose` or ``sfgdpc fit``.
    dataarray : xarray.DataArray or pandas.DataFrame
        The new data, which must hold the model's sites and cover its curve.
    field : label or index, optional
        Whose loadings to use, if each field of the model has its own.
    grid : path, xarray.Dataset, pandas.DataFrame or Points, optional
        As for `decompose`. Points without identifiers or positions must be in the model's order.
    columns : dict, optional
        As for `decompose`.

    Returns
    -------
    xarray.Dataset
        A result like that of `decompose`, with the errors of the new fields. Its scores are on the
        model's scale, and are not standardised again.
    """
    data = as_labelled(dataarray, grid, columns)
    return _applied(*transform_job(model, data, field, changes={"progress": False}))


def project(
    result: ResultLike,
    data: xr.DataArray | pd.DataFrame,
    *,
    field: Any = None,
    grid: Any = None,
    columns: Mapping[str, str] | None = None,
    gaps: str | None = None,
) -> xr.Dataset:
    """Keep a result's scores, and find the loadings that best rebuild other dates at its sites.

    This is what projecting later years on the patterns is for EOFs. The data gets the result's
    sites, weights, ridge and basis. If the result is of anomalies, its own means are subtracted.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result of `decompose` or ``sfgdpc fit``.
    data : xarray.DataArray or pandas.DataFrame
        Curves of any length, which must hold the result's sites.
    field : label or index, optional
        Whose scores to keep, if the result has several fields.
    grid : path, xarray.Dataset, pandas.DataFrame or Points, optional
        As for `transform`.
    columns : dict, optional
        As for `decompose`.
    gaps : {"predict", "mask", "refuse"}, optional
        What to do with partly missing curves; by default, what the fit did.

    Returns
    -------
    xarray.Dataset
        A result like that of `decompose`, at the new dates. `reconstruct`, `modes` and the plots
        take it.

    See Also
    --------
    transform : Keep the loadings, and find new scores.
    """
    changes = {"progress": False} | ({} if gaps is None else {"gaps": gaps})
    return _applied(*project_job(result, as_labelled(data, grid, columns), field, changes))


def _applied(job: Job, work: FieldWork) -> xr.Dataset:
    records = Runner(job, Workers()).in_order(work, job.description.mean)
    warn_about(job.task.settings, job.fields, records, fitted=False)
    return assemble_records(job.frame, records)
