"""The public pictures of a result.

Each function reads a field into a `FieldView`, lays out a figure, and has `_panels` draw on its
axes. Sizes are in inches.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import pyplot, ticker
from matplotlib.figure import Figure

from .._base.exceptions import InputError
from . import _panels
from ._view import FieldView, Source, as_result, locate_sample, plain_tick

# A map takes this share of its panel's width, and the colour bar and labels take the rest.
_MAP_SHARE_OF_WIDTH = 0.8
_TITLE_AND_LABEL_HEIGHT = 0.8
# Whatever a map's shape, its panel stays legible and fits on a page.
_LEAST_MAP_HEIGHT = 2.2
_MOST_MAP_HEIGHT = 6
# Maps that are this many times as wide as high go one above the other, and not side by side.
_WIDE_IN_MAPS = 1.5
_PAGE_WIDTH = 13
# A mode's map takes this much of the page's width, and its series the rest.
_MAP_WIDTH_OF_MODE = 5.5
_MAP_WIDTH_OF_WIDE_MODE = 7.5
_MOST_MODE_HEIGHT = 3.4
_USUAL_MODES = 3
_DIAGNOSTICS_HEIGHT = 3.2
# Sites with a small, a middling and a large error.
_N_TYPICAL_SITES = 3


def new_figure(width: float, height: float) -> Figure:
    return pyplot.figure(figsize=(width, height), layout="constrained")


def _as_plain_text(figure: Figure) -> Figure:
    """Have titles and labels drawn as they are: the user's units and names are not TeX."""
    for axes in figure.axes:
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label):
            text.set(parse_math=False, usetex=False)
    return figure


def _map_height(view: FieldView, width: float) -> float:
    """Return the height for a panel of that width, in which the map keeps roughly its shape."""
    extent = view.extent
    height = _MAP_SHARE_OF_WIDTH * width * extent.height / extent.width + _TITLE_AND_LABEL_HEIGHT
    return float(np.clip(height, _LEAST_MAP_HEIGHT, _MOST_MAP_HEIGHT))


def _is_wide(view: FieldView, ratio: float) -> bool:
    """Return whether the map is more than `ratio` times as wide as it is high."""
    extent = view.extent
    return extent.width > ratio * extent.height


def _component_numbers(view: FieldView, component: int | None) -> list[int]:
    """Return the component that was asked for, or else all, counted from 1."""
    return list(range(1, view.n_components + 1)) if component is None else [component]


def _draw_modes(figure: Any, view: FieldView, found: xr.Dataset) -> None:
    """Draw a row for each mode, with its pattern on the left and its series on the right."""
    has_series = view.n_samples > 1  # a single value says no more than the title does
    map_width = _MAP_WIDTH_OF_WIDE_MODE if _is_wide(view, _WIDE_IN_MAPS) else _MAP_WIDTH_OF_MODE
    widths = [map_width, _PAGE_WIDTH - map_width] if has_series else [1]
    rows = figure.subplots(found.sizes["mode"], len(widths), width_ratios=widths, squeeze=False)
    for number, row in enumerate(rows, 1):
        _panels.pattern_map(row[0], view, found, number)
        if has_series:
            _panels.mode_series(row[1], view, found, number)


def _modes_height(view: FieldView, found: xr.Dataset) -> float:
    return found.sizes["mode"] * min(_map_height(view, _MAP_WIDTH_OF_MODE), _MOST_MODE_HEIGHT)


def modes(result: Source, *, field: Any = None, n_modes: int | None = None) -> Figure:
    """Draw each mode's pattern beside its series.

    Parameters
    ----------
    result : xarray.Dataset, path or SFGDPC
        A result, its file, or a fitted estimator.
    field : label or index, optional
        Which field to draw, if there are several; by default, the first.
    n_modes : int, optional
        How many modes to draw; by default, up to three.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    view = FieldView(result, field)
    with as_result(result) as whole:
        found = view.modes(n_modes, most=_USUAL_MODES, whole=whole)
    if not found.sizes["mode"]:
        raise InputError("there are no modes to draw: the rebuilt curves are the same at all sites")
    figure = new_figure(_PAGE_WIDTH, _modes_height(view, found))
    _draw_modes(figure, view, found)
    return _as_plain_text(figure)


def scores(result: Source, *, field: Any = None, component: int | None = None) -> Figure:
    """Draw the maps of scores. They are a code; `modes` draws what can be read.

    Parameters
    ----------
    result : xarray.Dataset, path or SFGDPC
        A result, its file, or a fitted estimator.
    field : label or index, optional
        Which field to draw, if there are several; by default, the first.
    component : int, optional
        Which component to draw, counted from 1; by default, all.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    view = FieldView(result, field)
    numbers = _component_numbers(view, component)
    figure = new_figure(8, _map_height(view, width=8) * len(numbers))
    for place, number in enumerate(numbers, 1):
        _panels.score_map(figure.add_subplot(len(numbers), 1, place), view, number)
    return _as_plain_text(figure)


def error_map(result: Source, *, field: Any = None) -> Figure:
    """Draw a map of each site's root mean squared error.

    Parameters
    ----------
    result : xarray.Dataset, path or SFGDPC
        A result, its file, or a fitted estimator.
    field : label or index, optional
        Which field to draw, if there are several; by default, the first.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    view = FieldView(result, field)
    figure = new_figure(8, _map_height(view, width=8))
    _panels.error_map(figure.add_subplot(), view)
    return _as_plain_text(figure)


def loadings(result: Source, *, field: Any = None, component: int = 1) -> Figure:
    """Draw the loading curves, each in its place in the window.

    Parameters
    ----------
    result : xarray.Dataset, path or SFGDPC
        A result, its file, or a fitted estimator.
    field : label or index, optional
        Which field to draw, if there are several; by default, the first.
    component : int, default 1
        Which component to draw, counted from 1.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    view = FieldView(result, field)
    figure = new_figure(7, 6.5)
    _panels.loading_curves(figure.add_subplot(), view, component)
    return _as_plain_text(figure)


def criterion(result: Source, *, field: Any = None, component: int | None = None) -> Figure:
    """Draw the criterion against the radius. The lowest was chosen.

    Parameters
    ----------
    result : xarray.Dataset, path or SFGDPC
        A result, its file, or a fitted estimator.
    field : label or index, optional
        Which field to draw, if there are several; by default, the first.
    component : int, optional
        Which component to draw, counted from 1; by default, all.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    view = FieldView(result, field, needs_positions=False)
    figure = new_figure(5.5, 4)
    _panels.criterion_by_radius(figure.add_subplot(), view, _component_numbers(view, component))
    return _as_plain_text(figure)


def gains(result: Source, *, field: Any = None) -> Figure:
    """Draw what each further component gained, in a fit with ``n_components="auto"``.

    Parameters
    ----------
    result : xarray.Dataset, path or SFGDPC
        A result, its file, or a fitted estimator.
    field : label or index, optional
        Which field to draw, if there are several; by default, the first.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    view = FieldView(result, field, needs_positions=False)
    if "gains" not in view.data:
        raise InputError(
            "the result has no gains; fit it with n_components='auto' (--n-components auto)"
        )
    figure = new_figure(6, 4)
    _panels.gains_by_count(figure.add_subplot(), view)
    return _as_plain_text(figure)


def convergence(result: Source, *, field: Any = None, component: int = 1) -> Figure:
    """Draw the error of each radius, update by update.

    Parameters
    ----------
    result : xarray.Dataset, path or SFGDPC
        A result, its file, or a fitted estimator.
    field : label or index, optional
        Which field to draw, if there are several; by default, the first.
    component : int, default 1
        Which component to draw, counted from 1.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    view = FieldView(result, field, needs_positions=False)
    figure = new_figure(5.5, 4)
    _panels.convergence(figure.add_subplot(), view, component)
    return _as_plain_text(figure)


def curves(
    result: Source,
    observed: Any,
    *,
    field: Any = None,
    sites: Sequence[tuple[int, int]] | None = None,
) -> Figure:
    """Draw the observed and the fitted curve at some sites.

    Parameters
    ----------
    result : xarray.Dataset, path or SFGDPC
        A result, its file, or a fitted estimator.
    observed : xarray.DataArray or array
        The data that was fitted.
    field : label or index, optional
        Which field to draw, if there are several; by default, the first.
    sites : list of (int, int), optional
        The row and column of each site in the result, or its number among points. By default there
        are three, with small, middling and large errors.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    view = FieldView(result, field)
    count = _N_TYPICAL_SITES if sites is None else len(sites)
    figure = new_figure(8, 2.4 * count)
    panels = [figure.add_subplot(count, 1, place + 1) for place in range(count)]
    _panels.observed_curves(panels, view, observed, sites)
    return _as_plain_text(figure)


def maps(result: Source, observed: Any, *, time: Any = 0, field: Any = None) -> Figure:
    """Draw the observed map, the fitted map and their difference, at one time.

    Parameters
    ----------
    result : xarray.Dataset, path or SFGDPC
        A result, its file, or a fitted estimator.
    observed : xarray.DataArray or array
        The data that was fitted.
    time : int or str, default 0
        An index along the curve, or a date such as "2008-07", which stands for its first sample.
    field : label or index, optional
        Which field to draw, if there are several; by default, the first.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    with as_result(result) as dataset:
        view, sample = locate_sample(dataset, field, time)
    if _is_wide(view, _WIDE_IN_MAPS):
        figure = new_figure(8, 3 * _map_height(view, width=7))
        panels = figure.subplots(3, 1, sharex=True, sharey=True)
    else:
        figure = new_figure(15, _map_height(view, width=5))
        panels = figure.subplots(1, 3, sharex=True, sharey=True)
    _panels.sample_maps(list(panels), view, observed, sample)
    return _as_plain_text(figure)


def fields(result: Source) -> Figure:
    """Draw the NMSE and the radius of each field of a split result.

    Parameters
    ----------
    result : xarray.Dataset, path or SFGDPC
        A result, its file, or a fitted estimator.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    with as_result(result) as opened:
        if "field" not in opened.dims:
            raise InputError("the result has one field; this picture needs a split")
        dataset = opened[["nmse", "radius", "candidate"]].compute()
    labels = [plain_tick(str(label)) for label in dataset["field"].values]
    figure = new_figure(8, 5)
    top, bottom = figure.subplots(2, 1, sharex=True)
    for number in dataset["component"].values:
        component = dataset.sel(component=number)
        top.plot(component["nmse"].values, "o-", markersize=4, label=f"component {number}")
        radii = component["radius"].where(component["radius"] >= 0).values
        # Later components get smaller dots, so that equal radii do not hide one another.
        bottom.plot(radii, "o", markersize=max(3, 11 - 3 * number))
    top.set(ylabel="cumulative NMSE", ylim=(0, None))
    top.legend()
    bottom.set(ylabel="radius", xlabel=dataset.attrs["split"], yticks=dataset["candidate"].values)
    bottom.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    bottom.xaxis.set_major_formatter(lambda x, _: labels[int(x)] if 0 <= x < len(labels) else "")
    return _as_plain_text(figure)


def summary(
    result: Source, observed: Any = None, *, field: Any = None, component: int = 1
) -> Figure:
    """Draw the leading modes, and below them the errors and how the fit went, on one page.

    Parameters
    ----------
    result : xarray.Dataset, path or SFGDPC
        A result, its file, or a fitted estimator.
    observed : xarray.DataArray or array, optional
        The data that was fitted. With it, a typical curve is drawn too.
    field : label or index, optional
        Which field to draw, if there are several; by default, the first.
    component : int, default 1
        Whose choice of radius and convergence to draw, counted from 1.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    view = FieldView(result, field)
    found = view.modes(None, most=_USUAL_MODES)
    panels = _diagnostic_panels(view, observed, component)
    heights = [_modes_height(view, found), _DIAGNOSTICS_HEIGHT]
    figure = new_figure(_PAGE_WIDTH, sum(heights))
    lower: Any = figure
    if found.sizes["mode"]:
        parts = figure.add_gridspec(2, 1, height_ratios=heights)
        _draw_modes(figure.add_subfigure(parts[0]), view, found)
        lower = figure.add_subfigure(parts[1])
    # The map of errors comes first, and needs more room than a graph.
    widths = [2 if _is_wide(view, _WIDE_IN_MAPS) else 1.3] + [1] * (len(panels) - 1)
    (row,) = lower.subplots(1, len(panels), width_ratios=widths, squeeze=False)
    for axes, draw in zip(row, panels, strict=True):
        draw(axes)
    return _as_plain_text(figure)


def _diagnostic_panels(view: FieldView, observed: Any, number: int) -> list[Any]:
    """Return a function that draws each of the summary's lower panels on given axes.

    A graph that would have a single point is left out.
    """
    component = view.component(number)
    panels: list[Any] = [partial(_panels.error_map, view=view)]
    if observed is not None and view.n_samples > 1:
        panels.append(lambda axes: _panels.observed_curves([axes], view, observed, sites=None))
    if component.sizes["candidate"] > 1:
        panels.append(partial(_panels.criterion_by_radius, view=view, numbers=[number]))
    if component["candidate_n_iter"].max() > 1:
        panels.append(partial(_panels.convergence, view=view, number=number))
    return panels
