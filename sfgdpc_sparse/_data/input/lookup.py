"""Find the values of one coordinate in another, although they may differ by rounding.

The searches take the values that are `wanted` and those that are `given`. They return, for each
wanted value, its index among the given ones, or `ABSENT`. There is one for numbers (`nearest`), for
labels (`labels_in`), and for the rows and columns of a curvilinear grid (`closest_lines`). All
sort, hash or use a k-d tree, so their time and memory grow with the sum of the two lengths, and not
with the product. `points/matching.py` does the same for points.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..._base.types import Array

ABSENT = -1
# Coordinates that differ by less than this share of their step are the same.
ROUNDING = 0.02
# A bound on the relative error of a number that was held as a float32. A point has several such.
FLOAT32_ERROR = 2e-7
FLOAT32_POINT_ERROR = 2 * FLOAT32_ERROR
# No tolerance exceeds this share of the step. It is under a half, so no value matches two.
_WIDEST_TOLERANCE = 0.4
# About this many sites of a row or a column vote on where it lies.
_VOTERS = 15
# A k-d tree takes no NaN, so this stands in for a missing position. It is off the unit sphere.
_NOWHERE = 9


def least_step(*coordinates: Array) -> float:
    """Return the least step between distinct values of any one coordinate; infinity if none."""
    steps = [np.diff(np.unique(values[np.isfinite(values)])) for values in coordinates]
    return float(np.concatenate(steps).min(initial=np.inf))


def nearest_within_rounding(wanted: Array, given: Array, period: float | None = None) -> Array:
    """Return `nearest`, for numbers that should be the same but for rounding.

    They may differ by `ROUNDING` of their step, or by more if a float32 cannot hold them so well.
    """
    step = least_step(wanted, given)
    if np.isinf(step):
        tolerance = FLOAT32_ERROR * np.abs(wanted)
    else:
        size = np.maximum(np.abs(wanted), np.nanmax(np.abs(given)))
        tolerance = np.clip(FLOAT32_ERROR * size, ROUNDING * step, _WIDEST_TOLERANCE * step)
    return nearest(wanted, given, tolerance, period)


def nearest(wanted: Array, given: Array, tolerance: Any, period: float | None = None) -> Array:
    """Return the index of the given number nearest to each wanted one, or `ABSENT` if none is near.

    `tolerance` is one distance, or one for each wanted number. With a `period`, such as 360, a
    number that is not found as it stands is looked for again, whole periods away.
    """
    if len(given) == 0:
        return np.full(len(wanted), ABSENT)
    order = np.argsort(given, kind="stable")
    after = np.searchsorted(given[order], wanted)
    neighbours = order[np.clip([after - 1, after], 0, len(given) - 1)]  # (2, wanted)
    distances = np.abs(given[neighbours] - wanted)
    closer = np.choose(distances.argmin(axis=0), neighbours)
    indices = np.where(distances.min(axis=0) <= tolerance, closer, ABSENT)
    absent = indices == ABSENT
    if period is not None and absent.any():
        # With a turn on either side, numbers near 0 and near the period find each other.
        three_turns = np.concatenate([given % period + turn for turn in (-period, 0, period)])
        tolerances = np.broadcast_to(tolerance, len(wanted))[absent]
        retried = nearest(wanted[absent] % period, three_turns, tolerances)
        indices[absent] = np.where(retried == ABSENT, ABSENT, retried % len(given))
    return indices


def labels_in(wanted: Array, given: Array) -> Array:
    """Return the index of the given label that equals each wanted one, or `ABSENT`."""
    index_of = {label: index for index, label in enumerate(given.tolist())}
    return np.array([index_of.get(label, ABSENT) for label in wanted.tolist()])


def misplaced_on_grid(wanted: Array, given: Array) -> Array:
    """Return a mask of the sites at which two grids differ by more than rounding.

    Both hold positions in space, as (rows, columns, axes). Rounding is judged against the longer
    side of a typical cell. A site with a missing position is not misplaced.
    """
    step = 0
    for axis in (0, 1):
        sides = np.linalg.norm(np.diff(wanted, axis=axis), axis=2)
        if (sides > 0).any():
            step = max(step, np.median(sides[sides > 0]))
    return np.linalg.norm(wanted - given, axis=2) > max(ROUNDING * step, FLOAT32_POINT_ERROR)


def closest_lines(wanted: Array, given: Array) -> tuple[Array, Array]:
    """Return the rows and the columns of the given grid that come closest to the wanted grid's.

    Both hold positions in space, as (rows, columns, axes). One site cannot speak for its row or
    column, since models repeat positions in halos and blank them on land. So several sites each
    vote for the line of their nearest given site, and the most votes win. The answer may still be
    far off: check it with `misplaced_on_grid`.
    """
    known = np.argwhere(np.isfinite(given).all(axis=2))  # the (row, column) of each
    tree = KDTree(given[known[:, 0], known[:, 1]], balanced_tree=False)

    def elect(lines: Array, axis: int) -> Array:
        stride = max(1, lines.shape[1] // _VOTERS)
        voters = np.nan_to_num(lines[:, ::stride], nan=_NOWHERE)
        _, nearest_sites = tree.query(voters)
        votes = known[nearest_sites, axis]  # (lines, voters)
        valid = (voters != _NOWHERE).all(axis=2)
        agree = votes[:, :, None] == votes[:, None]  # (lines, voters, voters)
        support = (agree & valid[:, None]).sum(axis=2)
        return votes[np.arange(len(votes)), support.argmax(axis=1)]

    return elect(wanted, axis=0), elect(wanted.swapaxes(0, 1), axis=1)
