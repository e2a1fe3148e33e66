"""The paper's application (section 4.2): the three methods on every field of a record.

All three are measured by the NMSE of the curves, so the baselines are given coefficients in an
orthonormal basis.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._base.exceptions import InputError
from .._base.stages import StageDisplay
from .._base.threads import blas_threads
from .._base.types import Array
from .._data.curves.projection import gram_root
from .._data.input.periods import FieldSpan
from .._jobs.field_task import FieldTask, naming_field
from .._jobs.job import Job, job_for
from .._jobs.notices import NOTICED_ENTRIES, warn_about
from .._jobs.runner import Runner
from .._jobs.workers import Workers
from ..baselines import FPCA, SFPCA

# From the simplest to the most elaborate.
METHODS = ("FPCA", "SFPCA", "SFGDPC")
# NMSEs within this share of each other are a tie, as those of FPCA and a radius of 0 are.
_TIE_TOLERANCE = 1e-9
# The paper's value for SFPCA.
_MASS_THRESHOLD = 0.95
# SFPCA's grid of frequencies must be finer for a wider filter.
_FEWEST_FREQUENCIES = 100
_FREQUENCIES_PER_RADIUS = 4


def compare(
    dataarray: xr.DataArray,
    *,
    sfpca: Mapping[str, Any] | bool | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **decompose_arguments: Any,
) -> xr.Dataset:
    """Fit FPCA, SFPCA and SFGDPC to every field of your data, as the paper's application does.

    The errors are in the sample: they are of the very data that was fitted, and SFGDPC's is low on
    pure noise too. `validate` measures it on dates that it never saw.

    Parameters
    ----------
    dataarray : xarray.DataArray
        As for `decompose`. Chunked data is read a field at a time.
    sfpca : dict or False, optional
        Arguments of `SFPCA`. The defaults are the paper's: a filter radius of a quarter of the
        grid's shorter side, and a mass threshold of 0.95. False leaves SFPCA out, which can take
        minutes.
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
        job = job_for(dataarray, decompose_arguments)
        if sfpca is False:
            return compare_job(job, None, pool)
        return compare_job(job, sfpca if isinstance(sfpca, Mapping) else {}, pool)


def compare_job(job: Job, sfpca: Mapping[str, Any] | None, workers: Workers) -> xr.Dataset:
    """Return what `compare` does, for a job.

    `sfpca` overrides the paper's arguments of `SFPCA`. None leaves that method out.
    """
    _require_comparable(job, sfpca or {})
    if job.task.points is not None:
        sfpca = None
    if sfpca is not None:
        sfpca = _with_sfpca_defaults(sfpca, job.description.sites.shape)
    runner = Runner(job, workers)
    work = partial(_compare_field, sfpca)
    by_number = {}
    with StageDisplay(job.task.settings.progress) as display:
        mean = runner.mean_curve()
        if not workers.remote:  # a worker's stages cannot be seen from here
            work = partial(work, show=display.show)
        for number, result in runner.results(work, mean):
            by_number[number] = result
            display.show(f"{len(by_number)} of {len(job.fields)} field(s) are done")
    results = [by_number[number] for number in range(len(job.fields))]
    warn_about(job.task.settings, job.fields, results)
    comparison = _as_dataset(job, results, sfpca)
    comparison["nmse"].attrs["long_name"] = "NMSE in the sample"
    return comparison.assign(fields_won=_fields_won(comparison["nmse"]))


def _require_comparable(job: Job, sfpca: Mapping[str, Any]) -> None:
    """Raise if the job asks for something that the baselines cannot do."""
    settings = job.task.settings
    if settings.share or settings.counted or "weights" in job.frame.coords:
        raise InputError(
            "the baselines take neither weights nor a share of variance, nor n_components='auto'"
        )
    if job.task.points is not None and sfpca:
        raise InputError(f"SFPCA needs a grid, so on points there is no {min(sfpca)} to set")
    if job.shared:
        raise InputError("compare fits each field by itself, so it takes no shared")


def _with_sfpca_defaults(given: Mapping[str, Any], grid_shape: tuple[int, ...]) -> dict[str, Any]:
    quarter_side = (min(grid_shape) - 1) // 4
    arguments = {"filter_radius": quarter_side, "mass_threshold": _MASS_THRESHOLD, **given}
    n_frequencies = max(_FEWEST_FREQUENCIES, _FREQUENCIES_PER_RADIUS * arguments["filter_radius"])
    arguments.setdefault("n_frequencies", n_frequencies)
    return arguments


def _compare_field(
    sfpca: Mapping[str, Any] | None,
    task: FieldTask,
    field: FieldSpan,
    curves: Array,
    mean: Array | None,
    show: Callable[[str], Any] = str,
) -> dict[str, Any]:
    """Fit each method to one field. Return their NMSEs, and a few entries of SFGDPC's record.

    `show` is told of each method as it begins.
    """
    settings = task.settings
    of_field = "" if field.label is None else f" to field {field.label}"
    gram = task.representation.gram
    prepared = task.prepare(field, curves, mean)
    result: dict[str, Any] = {}
    with naming_field(field), blas_threads(1):
        values = prepared.coefficients.values
        if gram is not None:
            values = values @ gram_root(gram)
        common = {"n_components": settings.n_components, "center": settings.center}
        nmse_by_method = [FPCA().set_params(**common).fit(values).nmse_]
        if sfpca is not None:
            show(f"fitting SFPCA{of_field}")
            spectral = SFPCA(n_jobs=settings.cores).set_params(**common, **sfpca).fit(values)
            nmse_by_method.append(spectral.nmse_)
            result["filter_radius"] = spectral.filter_radius_
            result["bandwidth"] = spectral.bandwidth_
    show(f"fitting SFGDPC{of_field}")
    record = task.fit_prepared(prepared)
    nmse_by_method.append(record["nmse_l2"])
    result["nmse_by_method"] = nmse_by_method
    for name in (*NOTICED_ENTRIES, "radius", "converged"):
        if name in record:
            result[name] = record[name]
    return result


def _as_dataset(
    job: Job, results: list[dict[str, Any]], sfpca: Mapping[str, Any] | None
) -> xr.Dataset:
    """Gather the results of `_compare_field` along the dimension ``field``."""

    def by_field(name: str, *dims: str) -> tuple[tuple[str, ...], Array]:
        return ("field", *dims), np.array([result[name] for result in results])

    has_sfpca = sfpca is not None
    comparison = xr.Dataset(
        data_vars={
            "nmse": by_field("nmse_by_method", "method", "component"),
            "radius": by_field("radius", "component"),
            "converged": by_field("converged", "component"),
        },
        coords={
            "field": [0 if field.label is None else field.label for field in job.fields],
            "method": [name for name in METHODS if has_sfpca or name != "SFPCA"],
            "component": job.frame["component"].values,
        },
    )
    if sfpca is not None:
        used = {**sfpca, "bandwidth": results[0]["bandwidth"]}
        comparison["filter_radius"] = by_field("filter_radius")
        comparison.attrs = {f"sfpca_{name}": value for name, value in used.items()}
    return comparison


def _fields_won(nmse: xr.DataArray) -> xr.DataArray:
    """Count the fields on which each method has the least NMSE. The simpler one wins a tie."""
    is_least = nmse <= nmse.min("method") * (1 + _TIE_TOLERANCE)
    winner = is_least.argmax("method")  # the first of them
    methods = xr.DataArray(range(nmse.sizes["method"]), dims="method")
    return (winner == methods).sum("field").T
