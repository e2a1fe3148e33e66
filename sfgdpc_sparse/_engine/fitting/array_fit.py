"""Fit a plain array, and apply the fit to others. This is the array work behind `SFGDPC`.

A plain array is one field or a stack, whose samples are fitted as they are, without a basis.
`checked_input` brings it into the form that the engine takes, and `fit_array` fits that.
`transform_array` and `rebuild_array` then go from curves to scores and back, and `project_array`
finds new loadings.

The engine knows only grids. *Listed* sites, which are points or those of a table, become a grid of
one column, and points are put in the order in which they are fitted.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.exceptions import InputError, note
from ..._base.threads import blas_threads
from ..._base.types import Array
from ..gaps.handling import Gaps, handle_gaps
from ..model.applying import fitted_grid, least_squares_scores
from ..model.components import Fit
from ..model.errors import with_errors
from ..model.projection import projected
from ..model.sample_error import field_mean_and_count, sample_rmse, stack_rmse
from ..sites.arrays import as_column, as_grid, as_site_grid, kept_sites, listed_maps, site_matrix
from ..sites.lattice import Lattice, Orientation
from ..sites.points import Points, fitted_order
from ..sites.weightless import has_data, replaced, weightless_sites
from ..sites.weights import weighted_by_field
from ..sites.windows import checked_table
from .field_fit import fit_field
from .messages import unmatched_sites
from .monitor import Progress, Store
from .settings import Settings, Sites

# Fitting.


@dataclass(frozen=True, eq=False)
class ArrayInput:
    """The arrays of a fit, with their sites in the fitted order.

    `values`, `init`, `weights` and `sites` identify a checkpoint. Saved runs resume only while
    those keep their form, so for a grid `init` and `weights` stay as the user gave them.

    Attributes
    ----------
    values : (n1, n2, m) or (fields, n1, n2, m) array
        The curves.
    init : array-like or None
        The scores to start from.
    weights : array-like or None
        The sites' weights.
    sites : Points, (N, q) array or None
        A private copy of the points or the table, if the sites are listed.
    orientation : Orientation or None
        What leads from the user's order of listed sites to the fitted one.
    weight_grid : array or None
        The weights, with one for each curve of `values`.
    weightless : array of bool or None
        True at the sites that have data and no weight.
    samples : array
        `values` with NaN at those sites, so that nothing reads them.
    """

    values: Array
    init: Any
    weights: Any
    sites: Sites
    orientation: Orientation | None
    weight_grid: Array | None
    weightless: Array | None
    samples: Array


def checked_input(
    X: Any, settings: Settings, *, grid_shape: Any, sites: Any, init: Any, weights: Any
) -> ArrayInput:
    """Return the arrays that were given to `SFGDPC.fit`, in the form that `fit_array` takes."""
    orientation = None
    if sites is None:
        values = as_grid(X, grid_shape, stack=True)
    else:
        values = as_column(X)
        sites, orientation = _checked_sites(sites, count=values.shape[-3])
        present = has_data(values)
        init = listed_maps("init", init, present, orientation)
        weights = listed_maps("weights", weights, present, orientation)
        values = orientation.apply(values, _row_axis(values))

    gaps = Gaps(settings.gaps, settings.standardize)
    weight_grid = _weight_grid(weights, values, gaps)
    weightless = weightless_sites(values, weight_grid)
    samples = replaced(values, weightless, np.nan)
    if orientation is not None:
        # The fit checks this too, but here an error gives the user's number for the site.
        gaps.require_usable(orientation.inverse.apply(samples, _row_axis(samples)))
    return ArrayInput(
        values=values,
        init=init,
        weights=weights,
        sites=sites,
        orientation=orientation,
        weight_grid=weight_grid,
        weightless=weightless,
        samples=samples,
    )


def fit_array(
    data: ArrayInput,
    settings: Settings,
    store: Store | None,
    callback: Callable[[Progress], Any] | None,
) -> tuple[Fit, bool]:
    """Return the fit with all its errors, and whether the `callback` stopped it early.

    The fit resumes from the `store`, if there is one, and saves its state there as it goes.
    """
    stopped = False

    def notify(progress: Progress) -> bool:
        nonlocal stopped
        stopped = callback is not None and bool(callback(progress))
        return stopped

    gaps = Gaps(settings.gaps, settings.standardize)
    complete = _complete_curves(data.samples, data.weightless, gaps)
    fit = fit_field(
        complete,
        settings,
        weights=data.weight_grid,
        store=store,
        callback=notify,
        init=data.init,
        sites=data.sites,
    )
    fit = _with_sample_errors(fit, data.samples, complete)
    return replace(fit, orientation=data.orientation), stopped


def _checked_sites(sites: Any, count: int) -> tuple[Sites, Orientation]:
    """Return a private copy of `count` points or of a table, and the order in which to fit them."""
    if not isinstance(sites, Points):
        return checked_table(sites, count), Orientation.unchanged((count, 1))
    if len(sites) != count:
        raise InputError(f"sites has {len(sites)} points, but X has {count} sites")
    return deepcopy(sites), Orientation.of_list(fitted_order(sites))


def _with_sample_errors(fit: Fit, samples: Array, complete: Array) -> Fit:
    """Return the fit with its RMSE against the `samples`, and with each field's errors in a stack.

    `complete` is what was fitted: the `_complete_curves` of those samples.
    """
    if samples.ndim == 3:
        return replace(fit, sample_rmse=sample_rmse(fit, samples, to_curves=None))
    records = [
        _field_errors(fit.of_field(number), samples[number], complete[number])
        for number in range(len(samples))
    ]
    by_field = {}
    for name in records[0]:
        by_field[name] = np.transpose([record[name] for record in records])
    return replace(fit, sample_rmse=stack_rmse(by_field), by_field=by_field)


def _field_errors(fit: Fit, samples: Array, complete: Array) -> dict[str, Any]:
    """Return the errors of one field of a stack, under the names that they have in a result."""
    fit = with_errors(fit, complete)
    return {
        "mse": [component.mse for component in fit.components],
        "nmse": [component.nmse for component in fit.components],
        **field_mean_and_count(fit, complete, samples),
        "rmse": sample_rmse(fit, samples, to_curves=None),
    }


# Applying a fit.


def transform_array(
    fit: Fit, X: Any, settings: Settings, *, grid_shape: Any, weights: Any
) -> Array:
    """Return the maps of scores that best rebuild `X`, with the components along the first axis.

    The arguments are those of `SFGDPC.transform`. Only the solver, the gaps and the cores are read
    from the `settings`.
    """
    lattice, _, by_component = _new_scores(fit, X, settings, grid_shape, weights)
    axis = lattice.kept.ndim - 2
    return np.stack([fit.as_given(lattice.to_grid(scores), axis) for scores in by_component])


def transformed_nmse(
    fit: Fit, X: Any, settings: Settings, *, grid_shape: Any, weights: Any
) -> float:
    """Return the NMSE that the scores of `transform_array` leave in `X`."""
    lattice, complete, by_component = _new_scores(fit, X, settings, grid_shape, weights)
    components = [
        replace(component, scores=scores)
        for component, scores in zip(fit.components, by_component, strict=True)
    ]
    fit = replace(fit, lattice=lattice, components=components)
    return with_errors(fit, complete).components[-1].nmse


def _new_scores(
    fit: Fit, X: Any, settings: Settings, grid_shape: Any, weights: Any
) -> tuple[Lattice, Array, list[Array]]:
    """Return the sites of `X`, its curves in the fitted order, and each component's scores."""
    if fit.lattice.listed:
        values = as_column(X)
        _require_listed_sites("X", values.shape[-3] if grid_shape is None else grid_shape, fit)
        users_order = Orientation.unchanged(fit.lattice.shape)
        weights = listed_maps("weights", weights, has_data(values), users_order)
    else:
        if grid_shape is None and checks.is_matrix(X):
            grid_shape = fit.lattice.shape
        values = as_grid(X, grid_shape, stack=True)

    gaps = Gaps(settings.gaps, fit.params.get("standardize", False))
    axis = _row_axis(values)
    weights = _oriented_weights(fit, weights, values, gaps)
    values = fit.oriented(values, axis)
    weightless = weightless_sites(values, weights)
    complete = _complete_curves(replaced(values, weightless, np.nan), weightless, gaps)
    data, kept = site_matrix(complete, stack=True)
    m = len(fit.column_weights)
    if data.shape[1] != m:
        raise InputError(
            f"X has {data.shape[1]} coefficients, but the model has {m}. "
            "For other dates, use project"
        )

    lattice = weighted_by_field(replace(fit.lattice, kept=kept), weights)
    by_component = least_squares_scores(fit, data, lattice, settings.solver, settings.cores)
    return lattice, complete, list(by_component)


def project_array(fit: Fit, X: Any, gaps: Gaps) -> Fit:
    """Return the fit of the same scores to `X`, which is as for `SFGDPC.project`."""
    lattice = fit.lattice
    if lattice.listed:
        values = as_column(X)
    else:
        values = as_grid(X, lattice.shape if checks.is_matrix(X) else None, stack=True)
    if lattice.kept.shape == (1, *values.shape[:-1]):  # a stack of one field
        values = values[None]
    if values.shape[:-1] != lattice.kept.shape:
        wanted = lattice.kept.shape[:-1] if lattice.listed else lattice.kept.shape
        raise InputError(
            f"X must have a curve at each of the model's sites, {wanted}, "
            f"but its shape is {np.shape(X)}"
        )

    values = fit.oriented(values, _row_axis(values))
    present = has_data(values)
    weightless = weightless_sites(values, fit.site_weights)
    samples = replaced(replaced(values, weightless, np.nan), ~lattice.kept, np.nan)
    complete = _complete_curves(samples, weightless, gaps)
    for message in unmatched_sites(
        np.sum(present & ~lattice.kept), np.sum(lattice.kept & ~present)
    ):
        note(message)
    return _with_sample_errors(projected(fit, complete), samples, np.nan_to_num(complete))


def checked_score_maps(fit: Fit, maps: Array) -> Array:
    """Return a user's scores for the first p components as (p, n1, n2) or (p, fields, n1, n2)."""
    if fit.lattice.listed:
        _require_listed_sites("scores", maps.shape[-1:], fit)
        maps = maps[..., None]
    if maps.ndim == 2:
        maps = maps[None]
    n_fitted = len(fit.components)
    if maps.ndim not in (3, 4) or len(maps) > n_fitted or maps.size == 0:
        raise InputError(
            f"scores must have shape (p, n1, n2) with p at most {n_fitted}, not {maps.shape}"
        )
    return maps


def rebuild_array(fit: Fit, maps: Array, cores: int) -> Array:
    """Return the curves that `checked_score_maps` stand for, with NaN where those have it."""
    grid = np.moveaxis(maps, 0, -1)
    axis = _row_axis(grid)
    grid = fit.oriented(grid, axis)
    lattice = replace(fit.lattice, kept=kept_sites(grid), weights=np.empty(0))
    by_component = list(grid[lattice.kept].T.astype(np.float64))
    curves = fitted_grid(lattice, fit.components[: len(maps)], by_component, cores)
    return fit.as_given(curves, axis)


def _require_listed_sites(name: str, shape: Any, fit: Fit) -> None:
    """Raise unless `shape` is the fit's number of listed sites, alone or in a tuple."""
    n_sites = fit.lattice.shape[0]
    if np.ravel(shape).tolist() != [n_sites]:
        raise InputError(f"{name} must have the {n_sites} sites of the model, not {shape}")


def _oriented_weights(fit: Fit, weights: Any, values: Array, gaps: Gaps) -> Array | None:
    """Return the weights for new `values`, in the fitted order.

    They are the given ones, or else the fit's own if the grid has the fitted shape.
    """
    grid = _weight_grid(weights, values, gaps)
    if grid is not None:
        return fit.oriented(grid, _row_axis(values))
    if values.shape[-3:-1] == fit.lattice.shape:
        return fit.weights_for(values.shape[:-1])
    return None


# Steps that fitting and applying share.


def _row_axis(values: Array) -> int:
    """Return the axis of the grid's rows: 0 in a field of curves, and 1 in a stack."""
    return values.ndim - 3


def _weight_grid(weights: Any, values: Array, gaps: Gaps) -> Array | None:
    """Return the user's weights as a grid like that of the `values`, or None if there are none.

    They may be given for the kept sites alone, which depend on what becomes of `gaps`.
    """
    if weights is None:
        return None
    kept: Any = ~np.isnan(values).any(axis=-1) if gaps.choice == "mask" else has_data(values)
    return as_site_grid("weights", weights, kept)


def _complete_curves(samples: Array, weightless: Array | None, gaps: Gaps) -> Array:
    """Return the curves to fit: `samples` without their gaps, and zeros at the `weightless` sites.

    The samples must be NaN at those sites, so that no gap is predicted from them.
    """
    return replaced(_without_gaps(samples, gaps), weightless, 0.0)


def _without_gaps(values: Array, gaps: Gaps) -> Array:
    """Return the values with their partly missing curves predicted or masked, field by field."""
    if gaps.refuses(None):  # `site_matrix` or the fit refuses them later
        return values
    if values.ndim == 4:
        return np.stack([_without_gaps(field, gaps) for field in values])
    positions = np.linspace(0, 1, values.shape[2])
    with blas_threads(1):
        return handle_gaps(values, gaps, positions).curves
