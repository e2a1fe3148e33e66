"""Draw one panel on given axes: a map, a mode, the loadings, the course of a fit, or curves."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from .._base.types import Array
from .._data.input.missing import Validity
from .._data.result.records import spacing_of
from .._engine.fitting.counting import growth_ratios
from ._points import NO_DATA_COLOUR, ColourScale, draw_points
from ._view import FieldView

# A picture has fewer pixels along a side than this, and drawing takes time for every cell.
_MOST_CELLS_ALONG_SIDE = 800
# Colour scales end at these quantiles, since values at edges and coasts can stand far out.
_LOW_QUANTILE = 0.01
_HIGH_QUANTILE = 0.99
# A smaller share gets a decimal.
_LEAST_ROUNDED_SHARE = 0.01
# A curve reaches this far from the middle of its cell, whose side is 1, so that none touch.
_CURVE_HALF_WIDTH = 0.45


# Maps


def _draw_grid(axes: Axes, view: FieldView, values: Array, colours: ColourScale) -> Any:
    """Draw a stored grid of values as cells, and return what a colour bar can be made for."""
    y_axis, x_axis = view.map_axes()
    values = view.orientation.apply(values)
    n_rows, n_cols = values.shape
    rows = slice(None, None, math.ceil(n_rows / _MOST_CELLS_ALONG_SIDE))
    cols = slice(None, None, math.ceil(n_cols / _MOST_CELLS_ALONG_SIDE))
    if x_axis.values.ndim == 1:
        y = y_axis.values[rows]
        x = x_axis.values[cols]
    else:
        y = y_axis.values[rows, cols]
        x = x_axis.values[rows, cols]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")  # curvilinear
        cells = axes.pcolormesh(
            x,
            y,
            values[rows, cols],
            shading="nearest",
            rasterized=True,
            cmap=colours.cmap,
            vmin=colours.low,
            vmax=colours.high,
        )
    axes.set(xlabel=x_axis.label, ylabel=y_axis.label, facecolor=NO_DATA_COLOUR)
    return cells


def _draw_map(axes: Axes, view: FieldView, values: Array, label: str, colours: ColourScale) -> None:
    """Draw a value for each site, and a colour bar with that label."""
    sites = view.description.sites
    if sites.positions is None:
        drawn = _draw_grid(axes, view, values, colours)
    else:
        drawn = draw_points(axes, sites, values[:, 0], colours)
    axes.figure.colorbar(
        drawn, ax=axes, label=label, pad=0.01, extend=_clipped_ends(values, colours)
    )


def _clipped_ends(values: Array, colours: ColourScale) -> Any:
    """Return the ends of a colour bar that are pointed, since some values lie beyond them."""
    below = (values < colours.low).any()
    above = (values > colours.high).any()
    if below and above:
        return "both"
    if below or above:
        return "min" if below else "max"
    return "neither"


def _colour_limit(magnitudes: Array) -> float:
    """Return where a colour scale for these magnitudes ends. It is 1 if nearly all are 0."""
    return np.nanquantile(magnitudes, _HIGH_QUANTILE) or 1


def _signed_colours(magnitudes: Array) -> ColourScale:
    """Return a scale from blue to red that is white at 0."""
    limit = _colour_limit(magnitudes)
    return ColourScale("RdBu_r", -limit, limit)


def score_map(axes: Axes, view: FieldView, number: int) -> None:
    """Draw the scores of the component with that number."""
    component = view.component(number)
    scores = component["scores"].values
    _draw_map(axes, view, scores, "score", _signed_colours(np.abs(scores)))
    facts = f"radius {component['radius'].item()}, NMSE {component['nmse'].item():.3g}"
    axes.set_title(f"Scores of component {number}{view.title_suffix}: {facts}")


def error_map(axes: Axes, view: FieldView) -> None:
    """Draw each site's root mean squared error: that of its curve, if the result tells it."""
    data = view.data
    title = f"Root mean squared error{view.title_suffix}"
    mean_squares = data["site_mse"].values
    if "site_mse_l2" in data and data["site_mse_l2"].notnull().any():
        mean_squares = data["site_mse_l2"].values
    elif "gram" in data.coords and not data.attrs["orthonormalize"]:
        title += ", of the coefficients"
    elif "basis_functions" in data or "gram" in data.coords:
        # A curve's mean square is the sum over orthonormal coefficients, and not their mean.
        mean_squares = mean_squares * data.sizes["coefficient"]
    errors = np.sqrt(mean_squares)
    _draw_map(axes, view, errors, view.units, ColourScale("magma_r", 0, _colour_limit(errors)))
    axes.set_title(title)


def sample_maps(panels: list[Axes], view: FieldView, observed: Any, sample: int) -> None:
    """Draw a sample's observed and fitted values on one scale, and their difference on its own."""
    fitted = view.fitted_map(sample)
    data = view.observed_map(observed, sample)
    low, high = np.nanquantile(
        np.where(np.isnan(data), fitted, data), [_LOW_QUANTILE, _HIGH_QUANTILE]
    )
    value_colours = ColourScale("viridis", low, high)
    difference_colours = _signed_colours(np.nan_to_num(np.abs(data - fitted)))
    maps = [
        ("Observed", data, value_colours),
        ("Fitted", fitted, value_colours),
        ("Observed minus fitted", data - fitted, difference_colours),
    ]
    for axes, (title, values, colours) in zip(panels, maps, strict=True):
        _draw_map(axes, view, values, view.units, colours)
        axes.set_title(f"{title}, {view.sample_label(sample)}")


# Modes


def pattern_map(axes: Axes, view: FieldView, modes: xr.Dataset, number: int) -> None:
    """Draw the pattern of the mode with that number."""
    mode = modes.sel(mode=number)
    pattern = mode["patterns"].values.reshape(view.description.sites.shape)
    _draw_map(axes, view, pattern, "", _signed_colours(np.abs(pattern)))
    share = mode["shares"].item()
    percent = f"{share:.0%}" if share >= _LEAST_ROUNDED_SHARE else f"{share:.1%}"
    axes.set_title(f"Mode {number}{view.title_suffix}: {percent} of the variance between sites")


def mode_series(axes: Axes, view: FieldView, modes: xr.Dataset, number: int) -> None:
    """Draw the series of the mode with that number, at the data's dates."""
    x, x_label = view.curve_axis()
    series = modes["series"].sel(mode=number).values
    axes.plot(x, series, "-" if len(series) > 1 else "o", linewidth=1.2)
    axes.grid(color="0.9")
    axes.set(
        xlabel=x_label, ylabel=view.units, title="Its series: the value where the pattern is 1"
    )
    _label_dates(axes, x)


def _label_dates(axes: Axes, x: Array) -> None:
    """Give a horizontal axis of dates a few short labels."""
    if x.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=2, maxticks=5)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


# Loadings


def offset_grid(axes: Axes, families: dict[str, Array]) -> None:
    """Draw a window as a grid of cells, each with the curves of its offset, all on one scale.

    `families` gives, for each label in the legend, curves as (row offsets, column offsets, points).
    """
    width = len(next(iter(families.values())))
    offsets = np.arange(width) - width // 2
    peak = max(np.nanmax(np.abs(family)) for family in families.values())
    scale = _CURVE_HALF_WIDTH / (peak or 1)
    for label, family in families.items():
        n_points = family.shape[2]
        # A NaN after each curve lets one line draw them all.
        x_in_cell = np.append(np.linspace(-_CURVE_HALF_WIDTH, _CURVE_HALF_WIDTH, n_points), np.nan)
        y_in_cell = scale * np.pad(family, ((0, 0), (0, 0), (0, 1)))
        y = offsets[:, None, None] + y_in_cell
        x = np.broadcast_to(offsets[:, None] + x_in_cell, y.shape)
        axes.plot(x.ravel(), y.ravel(), "-" if n_points > 1 else "o", linewidth=0.9, label=label)

    edges = np.append(offsets, width // 2 + 1) - 0.5
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(offsets)
        axis.set_ticks(edges, minor=True)
    axes.tick_params(which="both", length=0)
    axes.grid(which="minor", color="0.85")
    limits = edges[[0, -1]]
    axes.set(xlim=limits, ylim=limits, xlabel="column offset", ylabel="row offset")


def _loading_families(component: xr.Dataset, pooled: bool) -> dict[str, Array]:
    """Return a component's loading curves for `offset_grid`, with the detail's in the centre."""
    radius = component["radius"].item()
    window = slice(-radius, radius)
    loadings = component["loadings"].sel(row_offset=window, col_offset=window).values
    families = {"loadings": loadings}
    if pooled:
        families["detail"] = np.full_like(loadings, np.nan)
        families["detail"][radius, radius] = component["detail_loadings"].values
    if "basis_functions" in component:
        functions = component["basis_functions"].dropna("curve_point").values
        families = {name: family @ functions for name, family in families.items()}
    return families


def loading_curves(axes: Axes, view: FieldView, number: int) -> None:
    """Draw the loading curves of the component with that number, and say what an offset counts."""
    pooling = spacing_of(view.data, "pooling")
    spacing = spacing_of(view.data)
    pooled = pooling != (1, 1)
    families = _loading_families(view.component(number), pooled=pooled)
    offset_grid(axes, families)
    if pooled:
        axes.set(
            xlabel=f"column offset, in blocks of {pooling[1]}",
            ylabel=f"row offset, in blocks of {pooling[0]}",
        )
        axes.legend(fontsize="x-small", loc="upper right")
    elif "window_step" in view.data:
        axes.set(xlabel="steps east, or along x", ylabel="steps north, or along y")
    elif spacing != (1, 1):
        axes.set(
            xlabel=f"column offset, in steps of {spacing[1]} cells",
            ylabel=f"row offset, in steps of {spacing[0]} cells",
        )
    peak = np.abs(families["loadings"]).max()
    peak_with_units = f"{peak:.3g} {view.units}".rstrip()
    axes.set_title(f"Loadings (peak {peak_with_units})")


# How the fit went


def criterion_by_radius(axes: Axes, view: FieldView, numbers: list[int]) -> None:
    """Draw a line for each of the numbered components, with a ring at its chosen radius."""
    for number in numbers:
        component = view.component(number)
        criterion = component["criterion"]
        radius = component["radius"]
        (line,) = axes.plot(component["candidate"], criterion, "o-", label=f"component {number}")
        chosen = criterion.sel(candidate=radius.item())
        axes.plot(radius, chosen, "o", markersize=13, fillstyle="none", color=line.get_color())
    axes.set(xlabel="radius", xticks=view.data["candidate"].values)
    axes.set_title(f"{view.data.attrs['criterion'].upper()} (choice ringed)")
    axes.ticklabel_format(axis="y", scilimits=(-3, 4))
    if len(numbers) > 1:
        axes.legend()


def gains_by_count(axes: Axes, view: FieldView) -> None:
    """Draw a bar for each component's gain, which is grey if the component was not kept."""
    gains = view.data["gains"].values
    n_kept = view.n_components
    counts = np.arange(1, len(gains) + 1)
    axes.bar(counts, gains, color=np.where(counts <= n_kept, "C0", "0.7").tolist())
    # The last gain has no next one, and so no ratio.
    for count, gain, ratio in zip(counts, gains, growth_ratios(gains), strict=False):
        axes.annotate(
            f"ratio {ratio:.3g}",
            xy=(count, max(gain, 0)),
            xytext=(0, 2),
            textcoords="offset points",
            ha="center",
        )
    axes.margins(y=0.1)
    axes.set(xlabel="component", ylabel="gain: log of the fall in the error", xticks=counts)
    axes.set_title(f"Gains{view.title_suffix}, and each one's ratio to the next: {n_kept} kept")


def convergence(axes: Axes, view: FieldView, number: int) -> None:
    """Draw the MSE after each update, for each candidate of the component with that number."""
    component = view.component(number)
    for radius in component["candidate"].values:
        candidate = component.sel(candidate=radius)
        history = candidate["candidate_history"].dropna("iteration")
        label = f"radius {radius}"
        if not candidate["candidate_converged"]:
            label += ", not converged"
        axes.plot(history["iteration"], history, "o-", markevery=[-1], markersize=4, label=label)
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)  # logarithmic, but with room for update 0
    axes.xaxis.set_major_formatter(ticker.ScalarFormatter())
    axes.set(xlabel="score updates", ylabel="MSE", title="Convergence", xlim=(0, None))
    axes.legend(fontsize="small")


# Curves at single sites


def _typical_sites(errors: Array, count: int) -> list[tuple[int, int]]:
    """Return the rows and columns of `count` sites, at evenly spaced quantiles of the errors."""
    n_sites = np.isfinite(errors).sum()
    by_error = np.argsort(errors, axis=None)[:n_sites]  # the NaN of masked sites sorts last
    quantiles = (np.arange(count) + 0.5) / count
    chosen = by_error[(quantiles * n_sites).astype(int)]
    rows, cols = np.unravel_index(chosen, errors.shape)
    return list(zip(rows, cols, strict=True))


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, np.floating) else str(value)


def _site_curves(axes: Axes, view: FieldView, data: xr.DataArray, site: Any) -> None:
    """Draw the observed and the fitted curve at a stored row and column."""
    # Data at points has no column.
    indexers = {
        dim: index for dim, index in zip(view.grid_dims, site, strict=True) if dim in data.dims
    }
    x, x_label = view.curve_axis()
    observed, _ = Validity.of(data).apply(data.isel(indexers).values)
    axes.plot(x, observed, ".", color="0.3", label="observed")
    axes.plot(x, view.reconstruction.site_curve(*site), color="C3", label="reconstructed")

    coordinates = [
        f"{dim} {_short(view.data[dim].values[index])}" for dim, index in indexers.items()
    ]
    axes.set_title(", ".join(coordinates), fontsize="medium")
    axes.set(xlabel=x_label, ylabel=view.units)
    _label_dates(axes, x)


def observed_curves(panels: list[Axes], view: FieldView, observed: Any, sites: Any) -> None:
    """Draw one site's curves in each panel. Without `sites`, typical ones are chosen."""
    data = view.observed_on_grid(observed)
    if sites is None:
        sites = _typical_sites(view.data["site_mse"].values, len(panels))
    for axes, site in zip(panels, sites, strict=True):
        if view.description.sites.positions is not None:
            indices = np.ravel(site)
            # Points form one column, so a point's number alone is enough.
            site = (indices[0], 0) if len(indices) == 1 else indices[:2]
        _site_curves(axes, view, data, site)
    panels[0].margins(y=0.15)  # room for the legend
    panels[0].legend(
        fontsize="x-small", loc="upper center", ncols=2, handlelength=1, columnspacing=1
    )
