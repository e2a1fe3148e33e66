"""The public function `validate`, which takes either a plain array or labelled data."""

from typing import Any

import xarray as xr

from ._data.input.arrays import is_labelled
from ._data.input.plain import without_labels
from ._jobs.job import job_for
from ._jobs.validating import Validation, run_folds
from ._jobs.workers import Workers


def validate(
    data: Any,
    folds: int = 5,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Measure how well a model's maps serve on dates that it never saw.

    The curves are cut into `folds` runs of consecutive samples. For each run, a model is fitted to
    the others, and the run is projected on it: the maps stay, and their series are fitted anew. The
    run is also projected on EOFs, and on cosines, which use no map at all. A low error in the
    fitted samples proves little, since a model has one on pure noise too.

    Parameters
    ----------
    data : array, xarray.DataArray or pandas.DataFrame
        One field, as `SFGDPC.fit` or `decompose` takes it.
    folds : int, default 5
        How many runs to cut it into.
    workers : int, optional
        Fit the folds on a local Dask cluster of this many processes, in place of threads.
    scheduler : str, optional
        The address of a running Dask cluster to use instead.
    **options
        Those of `decompose`, except `split`. For an array: those of `SFGDPC`, and `preset`,
        `anomalies`, `weights`, `sites` and `grid_shape`.

    Returns
    -------
    xarray.Dataset
        For each fold, the share of the run's variance between sites that is left by the model
        (``nmse``), by 1, 2, … EOFs (``eof_nmse``), and by as many cosines as the model's windows
        have places (``no_map_nmse``). ``equivalent_eofs`` is how many EOFs do as well as the model,
        on average. The attribute ``verdict`` says what these show, in one sentence.

    See Also
    --------
    project : Project later dates on a model.
    """
    with Workers(workers, scheduler) as pool:
        if is_labelled(data) and not {"sites", "grid_shape"} & set(options):
            validation = Validation.of_job(job_for(data, options))
        else:
            validation = Validation.of_array(without_labels(data), options)
        return run_folds(validation, folds, pool)
