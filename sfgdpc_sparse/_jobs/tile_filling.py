"""The steps that fill one field, as functions of its tiles. Each can be a Dask task.

1. `survey` sorts a tile's sites into those without data, complete, and with gaps.
2. `choose_sites` joins the surveys, and picks the sites to learn from.
3. `gather` takes those sites' curves from a tile.
4. `learn` makes the field's `Filler` of them.
5. `fill_tile` applies that to a tile.

Sites are numbered row by row on the ascending grid. No choice depends on the tiles.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._base.exceptions import note
from .._base.threads import ThreadPool, blas_threads
from .._base.types import Array
from .._data.input.likeness import likeness, likeness_warning
from .._data.input.missing import Removed, Validity, removal_messages
from .._engine.gaps.filling import Filler, Patch
from .._engine.gaps.handling import ABSENT, POOR, SOUND
from .._engine.gaps.neighbours import GridNeighbours, Neighbours, PointNeighbours
from .._engine.gaps.prediction import sampled_sites
from .._engine.gaps.trial import HiddenError, best_filler
from .._engine.sites.arrays import refuse_infinite
from .._engine.sites.points import PlacedSites, Points, in_space
from .tiling import Tile, Tiling

# The trial takes at most so many square patches of this side. Long curves get fewer, and then
# smaller ones, to keep to so many values.
_MOST_PATCHES = 6
_PATCH_SIDE = 96
_SHORTEST_PATCH_SIDE = 48
_TRIAL_VALUES = 1 << 24


class Curves(NamedTuple):
    """The (…, T) `values` of some sites, with flags for the `observed` ones and for the `gaps`.

    Where no value exists, neither flag is set. Nor is a site without any data a gap.
    """

    values: Array
    observed: Array
    gaps: Array


def type_of_values(validity: Validity, stored: np.dtype[Any]) -> np.dtype[Any]:
    """Return single precision if that holds the values of such `stored` numbers, or else double."""
    return np.dtype(np.float32 if validity.dtype_for(stored).itemsize <= 4 else np.float64)


def _decoded(validity: Validity, stored: Array, exists: Array) -> tuple[Curves, Removed]:
    """Return the curves that stored numbers stand for. `exists` is broadcast to them."""
    values, removed = validity.apply(stored)
    values = values.astype(type_of_values(validity, stored.dtype), copy=False)
    exists = exists if exists.dtype == bool else np.nan_to_num(exists) != 0
    gaps = np.isnan(values, order="C")
    observed = ~gaps
    observed &= exists
    gaps &= exists
    gaps &= observed.any(axis=-1, keepdims=True)
    return Curves(values, observed, gaps), removed


class Survey(NamedTuple):
    """A tile's grid of `ABSENT`, `SOUND` or `POOR`, its `least` value, and what was `removed`."""

    states: Array
    least: float
    removed: Removed


def survey(validity: Validity, stored: Array, exists: Array, tile: Tile) -> Survey:
    """Survey a tile. Raise if it holds an infinity."""
    (values, observed, gaps), removed = _decoded(validity, stored, exists)
    least = values.min(where=observed, initial=np.inf)
    if least == -np.inf or values.max(where=observed, initial=0) == np.inf:
        refuse_infinite(np.where(observed, values, 0), corner=(tile.rows[0], tile.cols[0]))
    states = np.where(observed.any(axis=2), np.int8(SOUND), np.int8(ABSENT))
    states[gaps.any(axis=2)] = POOR
    return Survey(states, float(least), removed)


class Choice(NamedTuple):
    """The sites to learn from.

    Attributes
    ----------
    training : array
        The sites for the predictor.
    patches : list of 2-D arrays
        The sites of each patch for the trial. There are none if the field has no gaps.
    lowest : float
        0 if no observed value is negative, as with rain, and otherwise −∞.
    """

    training: Array
    patches: list[Array]
    lowest: float


def choose_sites(tiling: Tiling, surveys: list[Survey]) -> Choice:
    """Choose the sites to learn from, given the survey of each tile. Warn of invalid values."""
    for message in removal_messages([each.removed for each in surveys]):
        note(message, forwarded=True)
    states = np.block(tiling.as_blocks([each.states for each in surveys]))
    lowest = 0.0 if min(each.least for each in surveys) >= 0 else -np.inf
    if not (states == POOR).any():
        return Choice(np.empty(0, int), [], lowest)
    if tiling.points is not None:
        _require_distinct_positions(tiling.points, tiling.row_order, states != ABSENT)
    return Choice(sampled_sites(states.ravel() != ABSENT), _patches(tiling, states), lowest)


def _require_distinct_positions(points: Points, order: Array, present: Array) -> None:
    """Raise as a fit does, with the user's numbers for the sites. `order` has sorted the points."""
    as_stored = _points_at(points, np.argsort(order))
    PlacedSites(as_stored, order, step=0).having_data(present)


def _patches(tiling: Tiling, states: Array) -> list[Array]:
    """Return the sites of a few patches, each around a random site with gaps. None overlap."""
    affordable = _TRIAL_VALUES // tiling.n_samples
    side = int(np.clip(math.isqrt(affordable), _SHORTEST_PATCH_SIDE, _PATCH_SIDE))
    count = int(np.clip(affordable // side**2, 1, _MOST_PATCHES))
    if states.size <= count * side**2:
        return [np.arange(states.size).reshape(states.shape)]

    rng = np.random.default_rng(0)
    unused = states.flatten()  # a site that a patch has taken becomes absent
    patches: list[Array] = []
    while len(patches) < count and (unused == POOR).any():
        centre = rng.choice(np.flatnonzero(unused == POOR))
        if tiling.points is None:
            patches.append(_block_around(centre, tiling.shape, side))
        else:
            candidates = np.flatnonzero(unused != ABSENT)
            patches.append(_nearest_points(centre, tiling.points, candidates, side**2))
        unused[patches[-1]] = ABSENT
    return patches


def _block_around(cell: int, shape: tuple[int, int], side: int) -> Array:
    """Cut a grid into blocks of about side² cells, and return the one that holds a cell."""
    longest = max(side, side**2 // min(shape))  # a thin grid has long blocks
    lines = []
    for place, size in zip(np.unravel_index(cell, shape), shape, strict=True):
        runs = np.array_split(np.arange(size), math.ceil(size / longest))
        lines.append(next(run for run in runs if place <= run[-1]))
    rows, cols = lines
    return rows[:, None] * shape[1] + cols


def _nearest_points(centre: int, points: Points, candidates: Array, count: int) -> Array:
    """Return the `count` candidates that are nearest to a point, as a column."""
    space = in_space(points)
    distances = np.linalg.norm(space[candidates] - space[centre], axis=1)
    return np.sort(candidates[np.argsort(distances)[:count]])[:, None]


def gather(
    validity: Validity, stored: Array, exists: Array, tile: Tile, n_cols: int, choice: Choice
) -> tuple[Array, Curves]:
    """Return the numbers of the chosen sites that lie in a tile, and their curves."""
    chosen = np.unique(np.concatenate([choice.training, *map(np.ravel, choice.patches)]))
    rows, cols = np.divmod(chosen, n_cols)
    inside = np.isin(rows, tile.rows) & np.isin(cols, tile.cols)
    places = rows[inside] - tile.rows[0], cols[inside] - tile.cols[0]
    curves, _ = _decoded(validity, stored[places], np.broadcast_to(exists, stored.shape)[places])
    return chosen[inside], curves


def learn(
    tiling: Tiling,
    choice: Choice,
    gathered: list[tuple[Array, Curves]],
    positions: Array,
    cores: int,
) -> tuple[Filler | None, HiddenError]:
    """Return the field's filler, or None if it has no gaps, and its error on hidden values."""
    if not choice.patches:
        return None, HiddenError(n_hidden=0, rmse=np.nan)
    numbers = np.concatenate([sites for sites, _ in gathered])
    order = np.argsort(numbers)
    arrays = [np.concatenate(parts) for parts in zip(*(c for _, c in gathered), strict=True)]

    def patch_of(sites: Array) -> Patch:
        rows = order[np.searchsorted(numbers, sites, sorter=order)]
        return _patch(tiling, Curves(*(array[rows] for array in arrays)), sites)

    training = patch_of(choice.training[:, None])
    patches = [patch_of(sites) for sites in choice.patches]
    with blas_threads(1):
        filler, error = best_filler(training, patches, positions, choice.lowest, ThreadPool(cores))
    _warn_of_weaknesses(tiling, choice, training, filler)
    return filler, error


def _warn_of_weaknesses(tiling: Tiling, choice: Choice, training: Patch, filler: Filler) -> None:
    n_unseen = np.count_nonzero(~filler.predictor.seen & training.gaps.any(axis=0))
    if n_unseen:
        message = f"{n_unseen} time(s) have hardly any data, and are filled by straight lines"
        note(message, forwarded=True)
    if tiling.points is not None:
        curves = np.where(training.observed, training.values[:, 0], np.nan)
        warning = likeness_warning(likeness(_points_at(tiling.points, choice.training), curves))
        if warning:
            note(warning, forwarded=True)


def _points_at(points: Points, sites: Array) -> Points:
    return Points(points.x[sites], points.y[sites], points.spherical)


def _patch(tiling: Tiling, curves: Curves, sites: Any = slice(None)) -> Patch:
    """Return (rows, columns, T) curves with their neighbours. Of points, they are those `sites`."""
    n_rows, n_cols, n_samples = curves.values.shape
    observed = curves.observed.reshape(-1, n_samples)
    neighbours: Neighbours
    if tiling.points is None:
        closes_circle = tiling.periodic and n_cols == tiling.shape[1]
        neighbours = GridNeighbours((n_rows, n_cols), closes_circle)
    else:
        points = _points_at(tiling.points, np.arange(len(tiling.points))[sites].ravel())
        neighbours = PointNeighbours(points, np.flatnonzero(observed.any(axis=1)))
    return Patch(curves.values, observed, curves.gaps.reshape(-1, n_samples), neighbours)


def fill_tile(
    tiling: Tiling,
    validity: Validity,
    stored: Array,
    exists: Array,
    core: tuple[slice, slice],
    filler: Filler | None,
    cores: int,
) -> tuple[Array, Array]:
    """Return the filled `core` of a tile that has its halo, and flags for the filled values."""
    curves, _ = _decoded(validity, stored, exists)
    in_halo = np.ones(stored.shape[:2], bool)
    in_halo[core] = False
    curves.gaps[in_halo] = False
    if filler is None or not curves.gaps.any():
        return curves.values[core].copy(), curves.gaps[core]
    with blas_threads(1):
        filled = filler.filled(_patch(tiling, curves), ThreadPool(cores))
    return np.ascontiguousarray(filled.reshape(stored.shape)[core]), curves.gaps[core]
