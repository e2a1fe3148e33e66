"""The paper's application (section 4.2): the three methods on every field of a record."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._base.exceptions import InputError
from .._base.threads import blas_threads
from .._base.types import Array
from .._data.curves.projection import gram_root
from .._data.input.periods import FieldSpan
from .._jobs.field_task import FieldTask, naming
from .._jobs.job import Job, job_for
from .._jobs.notices import NOTICED, warn_about
from .._jobs.runner import Runner
from .._jobs.workers import Workers
from ..baselines import FPCA, SFPCA

METHODS = ("FPCA", "SFPCA", "SFGDPC")


def _compare_field(
    sfpca: Mapping[str, Any], task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None
) -> dict[str, Any]:
    settings, gram = task.settings, task.representation.gram
    prepared = task.prepare(field, curves, mean)
    found = prepared.found
    with naming(field), blas_threads(1):
        values = found.values if gram is None else found.values @ gram_root(gram)
        shared = {"n_components": settings.n_components, "center": settings.center}
        plain = FPCA().set_params(**shared).fit(values)
        spectral = (
            None
            if task.points
            else SFPCA(n_jobs=settings.cores).set_params(**shared, **sfpca).fit(values)
        )
    record = task.fit_prepared(prepared)
    kept = {name: record[name] for name in (*NOTICED, "radius", "converged")}
    if spectral is None:
        return kept | {"by_method": [plain.nmse_, record["nmse_l2"]]}
    return kept | {
        "by_method": [plain.nmse_, spectral.nmse_, record["nmse_l2"]],
        "filter_radius": spectral.filter_radius_,
        "bandwidth": spectral.bandwidth_,
    }


def compare_job(job: Job, sfpca: Mapping[str, Any], workers: Workers) -> xr.Dataset:
    if job.task.settings.share or job.task.settings.counted or "weights" in job.frame.coords:
        raise InputError(
            "the baselines take neither weights nor a share of variance, nor n_components='auto'"
        )
    if (listed := job.task.points is not None) and sfpca:
        raise InputError(f"SFPCA needs a grid, so on points there is no {min(sfpca)} to set")
    if job.shared:
        raise InputError("compare fits each field by itself, so it takes no shared")
    side = min(job.description.sites.shape)
    sfpca = {"filter_radius": (side - 1) // 4, "mass_threshold": 0.95, **sfpca}
    sfpca.setdefault("n_frequencies", max(100, 4 * sfpca["filter_radius"]))
    _, results = Runner(job, workers).all_results(partial(_compare_field, sfpca))
    warn_about(job.task.settings, job.fields, results)

    def stacked(name: str, *dims: str) -> tuple[tuple[str, ...], Array]:
        return ("field", *dims), np.array([result[name] for result in results])

    comparison = xr.Dataset(
        {
            "nmse": stacked("by_method", "method", "component"),
            "radius": stacked("radius", "component"),
            "converged": stacked("converged", "component"),
        },
        {
            "field": [0 if field.label is None else field.label for field in job.fields],
            "method": [name for name in METHODS if not (listed and name == "SFPCA")],
            "component": job.frame["component"].values,
        },
    )
    if not listed:
        used = {**sfpca, "bandwidth": results[0]["bandwidth"]}
        comparison["filter_radius"] = stacked("filter_radius")
        comparison.attrs = {f"sfpca_{name}": value for name, value in used.items()}
    # A tie, as between FPCA and a radius of 0, goes to the simpler method.
    nmse = comparison["nmse"]
    best = (nmse <= nmse.min("method") * (1 + 1e-9)).argmax("method")
    return comparison.assign(
        fields_won=(best == xr.DataArray(range(nmse.sizes["method"]), dims="method")).sum("field").T
    )


def compare(
    dataarray: xr.DataArray,
    *,
    sfpca: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **decompose_arguments: Any,
) -> xr.Dataset:
    """Fit FPCA, SFPCA and SFGDPC to every field of your data, as the paper's application does.

    Parameters
    ----------
    dataarray : xarray.DataArray
        As for `decompose`. Chunked data is read a field at a time.
    sfpca : dict, optional
        Arguments of `SFPCA`. The defaults are the paper's: a filter radius of a quarter of the
        grid's shorter side, and a mass threshold of 0.95.
    workers : int, optional
        Start a local Dask cluster of this many processes.
    scheduler : str, optional
        The address of a running Dask cluster to use instead.
    **decompose_arguments
        Any other arguments of `decompose`, except weights and `shared`.

    Returns
    -------
    xarray.Dataset
        ``nmse`` by field, method and component; ``fields_won``, which counts where each method had
        the least; SFGDPC's ``radius`` and ``converged``; and SFPCA's ``filter_radius``.
        SFPCA needs a grid, so on points it is left out.
    """
    with Workers(workers, scheduler) as pool:
        return compare_job(job_for(dataarray, decompose_arguments), sfpca or {}, pool)
