"""Draw values at points: as the cells of their mesh if they have one, and else as dots."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from scipy.spatial import KDTree

from .._base.longitudes import widest_gap
from .._base.types import Array
from .._data.description.sites import Sites
from .._engine.sites.points import Points

# Drawing takes time for every shape, so of those smaller than this share of the map, one stands
# for all that lie so close.
_GRAIN = 1 / 400
_MOST_CELLS = 50_000


def _eastward(longitudes: Array) -> Array:
    """In one piece: as they are, unless a wide gap shows the date line to run through them."""
    ring = np.unique(np.round(longitudes[np.isfinite(longitudes)] % 360, 1))
    gap = widest_gap(ring)
    if np.nanmax(longitudes) - np.nanmin(longitudes) <= 390 - gap.width:
        return longitudes
    seam = (ring[gap.before] + gap.width / 2 + 180) % 360 - 180
    return (longitudes - seam) % 360 + seam


def map_positions(points: Points) -> Array:
    return np.column_stack([_eastward(points.x) if points.spherical else points.x, points.y])


def _cells(sites: Sites, places: Array, values: Array) -> tuple[Array, Array] | None:
    """Each cell's outline and value, which for nodes is the mean of its corners'."""
    if (
        (mesh := sites.mesh) is None
        or mesh.location == "edge"
        or (corners := mesh.corners()) is None
    ):
        return None
    nodes, present = mesh.nodes, corners >= 0
    if sites.positions is None or nodes.spherical != sites.positions.spherical:
        return None
    corners = np.where(present, corners, corners[:, :1])
    outlines = np.column_stack([nodes.x, nodes.y])[corners]
    if mesh.location == "node":
        places = places[corners[:, 0]]
        values = (values[corners] * present).sum(axis=1) / present.sum(axis=1)
    if nodes.spherical:
        outlines[..., 0] = (outlines[..., 0] - places[:, :1] + 180) % 360 - 180 + places[:, :1]
    return outlines, values


def _dots(axes: Axes, places: Array, values: Array, grain: float, style: dict[str, Any]) -> Any:
    shown = np.isfinite(values) & np.isfinite(places).all(axis=1)
    places, values = places[shown], values[shown]
    bins = np.floor((places - places.min(axis=0)) / grain).astype(int) @ [1 << 20, 1]
    chosen = np.unique(bins, return_index=True)[1] if len(bins) > _MOST_CELLS else slice(None)
    places, values = places[chosen], values[chosen]
    apart = KDTree(places).query(places, [min(4, len(places))])[0][:, 0]
    inches = np.array(axes.bbox.size) / axes.figure.dpi
    scale = 72 * (inches / np.maximum(np.ptp(places, axis=0), grain)).min()
    sizes = np.clip(1.3 * scale * np.minimum(apart, 3 * np.median(apart)), 2.2, 9) ** 2
    return axes.scatter(
        places[:, 0], places[:, 1], sizes, values, linewidths=0, rasterized=True, **style
    )


def draw_points(
    axes: Axes, sites: Sites, values: Array, cmap: str, vmin: float, vmax: float
) -> Any:
    """Returns what a colour bar can be made for."""
    assert sites.positions is not None
    places = map_positions(sites.positions.points())
    style: dict[str, Any] = {"cmap": cmap, "norm": Normalize(vmin, vmax)}
    low, high = np.nanmin(places, axis=0), np.nanmax(places, axis=0)
    grain = _GRAIN * (high - low).max()
    axes.set(xlabel=sites.positions.x.name, ylabel=sites.positions.y.name, facecolor="0.75")
    axes.ticklabel_format(scilimits=(-4, 5))
    if not sites.positions.spherical:
        axes.set_aspect("equal", "datalim")
    if (cells := _cells(sites, places, values)) is None:
        return _dots(axes, places, values, grain, style)
    outlines, values = cells
    widths = np.ptp(outlines, axis=1).max(axis=1)
    outlined = (widths > 2 * grain) | (len(widths) <= _MOST_CELLS)
    outlined &= (widths < 180) | (not sites.positions.spherical)  # no outline goes round a pole
    if np.isfinite(values[~outlined]).any():
        _dots(axes, outlines[~outlined].mean(axis=1), values[~outlined], grain, style)
    outlined &= np.isfinite(values)
    drawn = PolyCollection(
        outlines[outlined],
        array=values[outlined],
        antialiased=False,
        linewidths=0,
        rasterized=True,
        **style,
    )
    axes.add_collection(drawn)
    axes.autoscale_view()
    if sites.positions.spherical and np.ptp(axes.get_xlim()) > 360:  # cells at a pole reach far
        axes.set_xlim(low[0], high[0])
    return drawn
