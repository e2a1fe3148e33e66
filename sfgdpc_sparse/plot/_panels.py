"""Draw one panel on given axes."""

import warnings
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from .._base.types import Array
from .._data.input.missing import Validity
from .._data.result.records import spacing_of
from .._engine.fitting.counting import growth_ratios
from ._points import draw_points
from ._view import FieldView

_MOST_CELLS = 800


def _draw_map(axes: Axes, view: FieldView, values: Array, label: str, **style: Any) -> None:
    if view.description.sites.positions is not None:
        drawn = draw_points(axes, view.description.sites, values[:, 0], **style)
        axes.figure.colorbar(drawn, ax=axes, label=label, pad=0.01)
        return
    (y, y_name), (x, x_name) = view.map_coordinates()
    values = view.orientation.apply(values)
    # A picture has fewer pixels than that, and drawing takes time for every cell.
    rows, cols = (slice(None, None, -(-side // _MOST_CELLS)) for side in values.shape)
    y, x = (y[rows], x[cols]) if x.ndim == 1 else (y[rows, cols], x[rows, cols])
    values = values[rows, cols]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")  # curvilinear
        mesh = axes.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)
    axes.set(xlabel=x_name, ylabel=y_name, facecolor="0.75")
    axes.figure.colorbar(mesh, ax=axes, label=label, pad=0.01)


def score_map(axes: Axes, view: FieldView, component: int) -> None:
    part = view.component(component)
    values = part["scores"].values
    reach = np.nanquantile(np.abs(values), 0.99) or 1  # edges and coasts can stand far out
    _draw_map(axes, view, values, "score", cmap="RdBu_r", vmin=-reach, vmax=reach)
    fit = f"radius {part['radius'].item()}, NMSE {part['nmse'].item():.3g}"
    axes.set_title(f"Scores of component {component}{view.suffix}: {fit}")


def error_map(axes: Axes, view: FieldView) -> None:
    data, label = view.data, f"Root mean squared error{view.suffix}"
    squares, of_curves = data["site_mse"].values, "basis_functions" in data or "gram" in data.coords
    if "site_mse_l2" in data and data["site_mse_l2"].notnull().any():
        squares = data["site_mse_l2"].values
    elif "gram" in data.coords and not data.attrs["orthonormalize"]:
        label += ", of the coefficients"
    elif of_curves:  # a curve's mean square is the sum over orthonormal coefficients
        squares = squares * data.sizes["coefficient"]
    errors = np.sqrt(squares)
    highest = np.nanquantile(errors, 0.99) or 1
    _draw_map(axes, view, errors, view.units, cmap="magma_r", vmin=0, vmax=highest)
    axes.set_title(label)


def sample_maps(panels: list[Axes], view: FieldView, observed: Any, sample: int) -> None:
    """The observed and fitted values on one scale, and their difference on its own."""
    fitted = view.fitted_map(sample)
    data = view.observed_map(observed, sample)
    low, high = np.nanquantile(np.where(np.isnan(data), fitted, data), [0.01, 0.99])
    reach = np.nanquantile(np.nan_to_num(np.abs(data - fitted)), 0.99) or 1
    shown = {
        "Observed": (data, "viridis", low, high),
        "Fitted": (fitted, "viridis", low, high),
        "Observed minus fitted": (data - fitted, "RdBu_r", -reach, reach),
    }
    for axes, (title, (values, colours, vmin, vmax)) in zip(panels, shown.items(), strict=True):
        _draw_map(axes, view, values, view.units, cmap=colours, vmin=vmin, vmax=vmax)
        axes.set_title(f"{title}, {view.sample_label(sample)}")


def offset_grid(axes: Axes, families: dict[str, Array]) -> None:
    """Curves as (offsets, offsets, points), each in the cell of its offset, on one scale."""
    width = len(next(iter(families.values())))
    scale = 0.45 / (max(np.nanmax(np.abs(family)) for family in families.values()) or 1)
    offsets = np.arange(width) - width // 2
    for label, family in families.items():
        # A NaN after each curve lets one line draw them all.
        along = np.append(np.linspace(-0.45, 0.45, family.shape[2]), np.nan)
        y = offsets[:, None, None] + scale * np.pad(family, ((0, 0), (0, 0), (0, 1)))
        x = np.broadcast_to(offsets[:, None] + along, y.shape)
        axes.plot(x.ravel(), y.ravel(), "-" if len(along) > 2 else "o", linewidth=0.9, label=label)
    edges = np.append(offsets, width // 2 + 1) - 0.5
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(offsets)
        axis.set_ticks(edges, minor=True)
    axes.tick_params(which="both", length=0)
    axes.grid(which="minor", color="0.85")
    axes.set(xlim=edges[[0, -1]], ylim=edges[[0, -1]], xlabel="column offset", ylabel="row offset")


def loading_curves(axes: Axes, view: FieldView, component: int) -> None:
    part = view.component(component)
    radius = part["radius"].item()
    window = slice(-radius, radius)
    curves = part["loadings"].sel(row_offset=window, col_offset=window).values
    families = {"loadings": curves}
    if pooled := (pooling := spacing_of(view.data, "pooling")) != (1, 1):
        families["detail"] = np.full_like(curves, np.nan)
        families["detail"][radius, radius] = part["detail_loadings"].values
    if "basis_functions" in part:
        functions = part["basis_functions"].dropna("curve_point").values
        families = {name: family @ functions for name, family in families.items()}
    offset_grid(axes, families)
    curves = families["loadings"]
    if pooled:
        axes.set(
            xlabel=f"column offset, in blocks of {pooling[1]}",
            ylabel=f"row offset, in blocks of {pooling[0]}",
        )
        axes.legend(fontsize="x-small", loc="upper right")
    elif "window_step" in view.data:
        axes.set(xlabel="steps east, or along x", ylabel="steps north, or along y")
    elif (spacing := spacing_of(view.data)) != (1, 1):
        axes.set(
            xlabel=f"column offset, in steps of {spacing[1]} cells",
            ylabel=f"row offset, in steps of {spacing[0]} cells",
        )
    axes.set_title(f"Loadings (peak {np.abs(curves).max():.3g} {view.units}".rstrip() + ")")


def criterion_by_radius(axes: Axes, view: FieldView, components: range | list[int]) -> None:
    for number in components:
        part = view.component(number)
        (line,) = axes.plot(part["candidate"], part["criterion"], "o-", label=f"component {number}")
        chosen = part["criterion"].sel(candidate=part["radius"].item())
        axes.plot(
            part["radius"], chosen, "o", markersize=13, fillstyle="none", color=line.get_color()
        )
    axes.set(xlabel="radius", xticks=view.data["candidate"].values)
    axes.set_title(f"{view.data.attrs['criterion'].upper()} (choice ringed)")
    axes.ticklabel_format(axis="y", scilimits=(-3, 4))
    if len(components) > 1:
        axes.legend()


def gains_by_count(axes: Axes, view: FieldView) -> None:
    gains, chosen = view.data["gains"].values, view.n_components
    counts = np.arange(1, len(gains) + 1)
    axes.bar(counts, gains, color=np.where(counts <= chosen, "C0", "0.7").tolist())
    for count, gain, ratio in zip(counts, gains, growth_ratios(gains), strict=False):
        axes.annotate(
            f"ratio {ratio:.3g}",
            (count, max(gain, 0)),
            (0, 2),
            textcoords="offset points",
            ha="center",
        )
    axes.margins(y=0.1)
    axes.set(xlabel="component", ylabel="gain: log of the fall in the error", xticks=counts)
    axes.set_title(f"Gains{view.suffix}, and each one's ratio to the next: {chosen} kept")


def convergence(axes: Axes, view: FieldView, component: int) -> None:
    part = view.component(component)
    for radius in part["candidate"].values:
        tried = part.sel(candidate=radius)
        history = tried["candidate_history"].dropna("iteration")
        label = f"radius {radius}{'' if tried['candidate_converged'] else ', not converged'}"
        axes.plot(history["iteration"], history, "o-", markevery=[-1], markersize=4, label=label)
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.xaxis.set_major_formatter(ticker.ScalarFormatter())
    axes.set(xlabel="score updates", ylabel="MSE", title="Convergence", xlim=(0, None))
    axes.legend(fontsize="small")


def observed_curves(panels: list[Axes], view: FieldView, observed: Any, sites: Any) -> None:
    """One site to a panel; by default sites at even quantiles of the error."""
    data = view.observed_on_grid(observed)
    errors = view.data["site_mse"].values
    if sites is None:
        ranked = np.argsort(errors, axis=None)[: np.isfinite(errors).sum()]
        chosen = ranked[((np.arange(len(panels)) + 0.5) / len(panels) * len(ranked)).astype(int)]
        sites = zip(*np.unravel_index(chosen, errors.shape), strict=True)
    for axes, site in zip(panels, sites, strict=True):
        site = (*np.ravel(site), 0)[:2] if view.description.sites.positions else site
        place = {dim: n for dim, n in zip(view.grid, site, strict=True) if dim in data.dims}
        x, name = view.curve_axis()
        axes.plot(
            x,
            Validity.of(data).apply(data.isel(place).values)[0],
            ".",
            color="0.3",
            label="observed",
        )
        axes.plot(x, view.rebuilt.site_curve(*site), color="C3", label="reconstructed")
        title = ", ".join(f"{dim} {_short(view.data[dim].values[n])}" for dim, n in place.items())
        axes.set_title(title, fontsize="medium")
        axes.set(xlabel=name, ylabel=view.units)
        if x.dtype.kind == "M":
            locator = dates.AutoDateLocator(minticks=3, maxticks=6)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    panels[0].legend(fontsize="small")


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, np.floating) else str(value)
