"""Draw values at points: as the cells of their mesh if they have one, and else as dots.

Drawing takes time for every shape. So on a crowded map, cells that are too small to see become
dots, and of the dots that lie within one *grain* of the map, one stands for all.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from scipy.spatial import KDTree

from .._base.longitudes import widest_gap
from .._base.types import Array
from .._data.description.sites import Sites
from .._engine.sites.points import Points

# The grey behind a map, which shows where there is no site.
NO_DATA_COLOUR = "0.75"
# A map with more cells or dots than this is crowded.
_MOST_CELLS = 50_000
# The side of a grain, as a share of the map's longer side.
_GRAIN = 1 / 400
# More grains than any side has, so that a grain's column and row make one number.
_GRAIN_STRIDE = 1 << 20
# Longitudes are cut anew only if that narrows the map by more than this many degrees.
_LEAST_NARROWING = 30

# A dot is a little wider than the distance to its third-nearest neighbour, so that the dots cover
# the map. A lone site's distance counts as at most a few times the median.
_NEAREST_WITH_ITSELF = 4
_DOT_OVERLAP = 1.3
_MOST_MEDIAN_DISTANCES = 3
# Diameters are in the printer's points.
_POINTS_PER_INCH = 72
_LEAST_DIAMETER = 2.2
_MOST_DIAMETER = 9


class ColourScale(NamedTuple):
    """The name of a colour map, and the values at its two ends."""

    cmap: str
    low: float
    high: float


class _Cells(NamedTuple):
    """The (cells, corners, 2) `outlines` of a mesh's cells, and a value for each."""

    outlines: Array
    values: Array


def _in_one_piece(longitudes: Array) -> Array:
    """Return the longitudes as they are, unless the date line runs through the region.

    A wide gap among them shows that. The circle is then cut in the middle of the gap.
    """
    circle = np.unique(np.round(longitudes[np.isfinite(longitudes)] % 360, 1))
    gap = widest_gap(circle)
    span = np.nanmax(longitudes) - np.nanmin(longitudes)
    if span <= 360 + _LEAST_NARROWING - gap.width:
        return longitudes
    cut = (circle[gap.before] + gap.width / 2 + 180) % 360 - 180
    return (longitudes - cut) % 360 + cut


def map_positions(points: Points) -> Array:
    """Return the (N, 2) x and y at which the points are drawn."""
    x = _in_one_piece(points.x) if points.spherical else points.x
    return np.column_stack([x, points.y])


def _mesh_cells(sites: Sites, xy: Array, values: Array) -> _Cells | None:
    """Return the cells of the sites' mesh, or None if it has none that can show the values.

    If the sites are the mesh's nodes, a cell's value is the mean of its corners'.
    """
    mesh = sites.mesh
    if mesh is None or mesh.location == "edge":
        return None
    corners = mesh.corners()
    if corners is None:
        return None
    nodes = mesh.nodes
    if sites.positions is None or nodes.spherical != sites.positions.spherical:
        return None

    # A cell with fewer corners than others repeats its first.
    is_corner = corners >= 0
    corners = np.where(is_corner, corners, corners[:, :1])
    outlines = np.column_stack([nodes.x, nodes.y])[corners]
    if mesh.location == "node":
        cell_x = xy[corners[:, 0], :1]
        values = (values[corners] * is_corner).sum(axis=1) / is_corner.sum(axis=1)
    else:
        cell_x = xy[:, :1]
    if nodes.spherical:  # bring each corner within half a turn of where its cell is drawn
        outlines[..., 0] = (outlines[..., 0] - cell_x + 180) % 360 - 180 + cell_x
    return _Cells(outlines, values)


def _repeated_across_the_cut(cells: _Cells, west: float, east: float) -> _Cells:
    """Add a copy, one turn away, of each cell that leaves the map and enters at its other edge."""
    x = cells.outlines[..., 0]
    outlines = [cells.outlines]
    values = [cells.values]
    for turn in (-360, 360):
        enters = (x.max(axis=1) + turn > west) & (x.min(axis=1) + turn < east)
        outlines.append(cells.outlines[enters] + [turn, 0])
        values.append(cells.values[enters])
    return _Cells(np.concatenate(outlines), np.concatenate(values))


def _one_in_each_grain(xy: Array, grain: float) -> Array:
    """Return the index of the first point in each square of side `grain` that has any."""
    squares = np.floor((xy - xy.min(axis=0)) / grain).astype(int) @ [_GRAIN_STRIDE, 1]
    _, firsts = np.unique(squares, return_index=True)
    return firsts


def _dot_diameters(axes: Axes, xy: Array, grain: float) -> Array:
    """Return a diameter for each dot, in printer's points, which is larger where dots are few."""
    neighbour = min(_NEAREST_WITH_ITSELF, len(xy))
    distances = KDTree(xy).query(xy, [neighbour])[0][:, 0]
    distances = np.minimum(distances, _MOST_MEDIAN_DISTANCES * np.median(distances))
    panel_inches = np.array(axes.bbox.size) / axes.figure.dpi
    map_size = np.maximum(np.ptp(xy, axis=0), grain)
    points_per_unit = _POINTS_PER_INCH * (panel_inches / map_size).min()
    return np.clip(_DOT_OVERLAP * points_per_unit * distances, _LEAST_DIAMETER, _MOST_DIAMETER)


def _draw_dots(axes: Axes, xy: Array, values: Array, grain: float, style: dict[str, Any]) -> Any:
    """Draw a dot for each value that is known, or for one in each grain if they are crowded."""
    known = np.isfinite(values) & np.isfinite(xy).all(axis=1)
    xy = xy[known]
    values = values[known]
    if len(xy) > _MOST_CELLS:
        chosen = _one_in_each_grain(xy, grain)
        xy = xy[chosen]
        values = values[chosen]
    areas = _dot_diameters(axes, xy, grain) ** 2
    return axes.scatter(
        xy[:, 0], xy[:, 1], s=areas, c=values, linewidths=0, rasterized=True, **style
    )


def _draw_cells(
    axes: Axes, cells: _Cells, grain: float, spherical: bool, style: dict[str, Any]
) -> PolyCollection:
    """Draw the cells as polygons; but as dots if they are tiny and crowded, or go round a pole."""
    outlines, values = cells
    widths = np.ptp(outlines, axis=1).max(axis=1)
    as_polygon = (widths > 2 * grain) | (len(widths) <= _MOST_CELLS)
    if spherical:
        as_polygon &= widths < 180
    as_dot = ~as_polygon
    if np.isfinite(values[as_dot]).any():
        _draw_dots(axes, outlines[as_dot].mean(axis=1), values[as_dot], grain, style)

    as_polygon &= np.isfinite(values)
    polygons = PolyCollection(
        outlines[as_polygon],
        array=values[as_polygon],
        antialiased=False,
        linewidths=0,
        rasterized=True,
        **style,
    )
    axes.add_collection(polygons)
    axes.autoscale_view()
    return polygons


def draw_points(axes: Axes, sites: Sites, values: Array, colours: ColourScale) -> Any:
    """Draw a value for each point, and return what a colour bar can be made for."""
    positions = sites.positions
    assert positions is not None
    xy = map_positions(positions.points())
    low = np.nanmin(xy, axis=0)
    high = np.nanmax(xy, axis=0)
    grain = _GRAIN * (high - low).max()
    # Dots and polygons share one norm, so that one colour bar serves both.
    style: dict[str, Any] = {"cmap": colours.cmap, "norm": Normalize(colours.low, colours.high)}
    axes.set(xlabel=positions.x.name, ylabel=positions.y.name, facecolor=NO_DATA_COLOUR)
    axes.ticklabel_format(scilimits=(-4, 5))
    if not positions.spherical:
        # Panels that share their limits cannot each widen them.
        is_shared = len(axes.get_shared_x_axes().get_siblings(axes)) > 1
        axes.set_aspect("equal", "box" if is_shared else "datalim")

    cells = _mesh_cells(sites, xy, values)
    if cells is None:
        return _draw_dots(axes, xy, values, grain, style)
    goes_round = positions.spherical and np.ptp(cells.outlines[..., 0]) > 360
    if goes_round:
        cells = _repeated_across_the_cut(cells, west=low[0], east=high[0])
    polygons = _draw_cells(axes, cells, grain, spherical=positions.spherical, style=style)
    if goes_round:
        axes.set_xlim(low[0], high[0])
    return polygons
