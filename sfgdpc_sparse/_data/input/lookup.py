"""Find the values of one coordinate in another, in time and memory that grow with their sum."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..._base.exceptions import InputError
from ..._base.types import Array
from ..._engine.sites.points import Points, in_space

ABSENT = -1
# Coordinates that differ by less than this share of their step are the same.
ROUNDING = 0.02
_VOTERS = 15


def least_step(*coordinates: Array) -> float:
    """Infinite if none has two values."""
    steps = [np.diff(np.unique(values[np.isfinite(values)])) for values in coordinates]
    return float(np.concatenate(steps).min(initial=np.inf))


def rounding_of(wanted: Array, given: Array) -> Any:
    """By how much a value may differ and still be the same: also if it was held as a float32."""
    if np.isinf(step := least_step(wanted, given)):
        return 2e-7 * np.abs(wanted)
    return np.clip(
        2e-7 * np.maximum(np.abs(wanted), np.nanmax(np.abs(given))), ROUNDING * step, 0.4 * step
    )


def nearest(wanted: Array, given: Array, tolerance: Any, period: float | None = None) -> Array:
    """Where each wanted number stands among the given ones, or ABSENT."""
    if len(given) == 0:
        return np.full(len(wanted), ABSENT)
    order = np.argsort(given, kind="stable")
    after = np.searchsorted(given[order], wanted)
    sides = order[np.clip([after - 1, after], 0, len(given) - 1)]
    apart = np.abs(given[sides] - wanted)
    found = np.where(apart.min(axis=0) <= tolerance, np.choose(apart.argmin(axis=0), sides), ABSENT)
    if period is not None and (lost := found == ABSENT).any():  # they may be whole turns away
        turned, limits = wanted[lost] % period, np.broadcast_to(tolerance, len(wanted))[lost]
        ring = np.concatenate([given % period + turn for turn in (-period, 0, period)])
        again = nearest(turned, ring, limits)
        found[lost] = np.where(again == ABSENT, ABSENT, again % len(given))
    return found


def labels_in(wanted: Array, given: Array) -> Array:
    """The same for values that are either equal or not."""
    places = {label: place for place, label in enumerate(given.tolist())}
    return np.array([places.get(label, ABSENT) for label in wanted.tolist()])


def misplaced(wanted: Array, given: Array) -> Array:
    """For two (rows, columns, axes) grids of points: where they are not the same."""
    sides = [np.linalg.norm(np.diff(wanted, axis=axis), axis=2) for axis in (0, 1)]
    step = max((np.median(side[side > 0]) for side in sides if (side > 0).any()), default=0)
    return np.linalg.norm(wanted - given, axis=2) > max(ROUNDING * step, 4e-7)


def lines_in(wanted: Array, given: Array) -> tuple[Array, Array]:
    """The rows and columns of the given grid of points that come closest to the wanted one's.

    Some points of each line vote, since models repeat positions in halos and blank them on land.
    """
    known = np.argwhere(np.isfinite(given).all(axis=2))
    tree = KDTree(given[tuple(known.T)], balanced_tree=False)

    def along(lines: Array, axis: int) -> Array:
        voters = np.nan_to_num(lines[:, :: max(1, lines.shape[1] // _VOTERS)], nan=9)
        votes = known[tree.query(voters)[1], axis]
        usable = (voters != 9).all(axis=2)
        support = ((votes[:, :, None] == votes[:, None]) & usable[:, None]).sum(axis=2)
        return votes[np.arange(len(votes)), support.argmax(axis=1)]

    return along(wanted, 0), along(wanted.swapaxes(0, 1), 1)


def misplaced_points(wanted: Array, given: Array) -> Array:
    """The same for two (sites, axes) lists."""
    known = wanted[np.isfinite(wanted).all(axis=1)]
    if not (
        apart := np.linalg.norm(wanted - given, axis=1) > 4e-7 * np.abs(known).max(initial=0)
    ).any():
        return apart
    steps = KDTree(known, balanced_tree=False).query(wanted[apart], [2])[0][:, 0]
    apart[apart] = np.linalg.norm(wanted[apart] - given[apart], axis=1) > ROUNDING * steps
    return apart


def points_in(wanted: Points, given: Points) -> Array:
    """Where each wanted site stands among the given ones, or ABSENT."""
    if all(
        np.array_equal(*pair, equal_nan=True) for pair in ((wanted.x, given.x), (wanted.y, given.y))
    ):
        return np.arange(len(wanted))
    # At a pole, only their longitudes tell sites apart.
    ours, theirs = (
        np.column_stack(
            [in_space(one), 1e-8 * one.spherical * np.cos(np.deg2rad(one.x[:, None] + [0, 90]))]
        )
        for one in (wanted, given)
    )
    placed, known = (np.isfinite(space).all(axis=1) for space in (ours, theirs))
    places, lost = np.full(len(ours), ABSENT), np.flatnonzero(~known)[: (~placed).sum()]
    distances, nearest = KDTree(theirs[known], balanced_tree=False).query(ours[placed], 2)
    if (twins := (distances[:, 1] == 0)).any():
        site = np.flatnonzero(placed)[twins.argmax()]
        raise InputError(f"two sites are at ({wanted.x[site]:.8g}, {wanted.y[site]:.8g}); keep one")
    places[placed] = np.flatnonzero(known)[nearest[:, 0]]
    places[placed & misplaced_points(ours, theirs[places])] = ABSENT
    places[np.flatnonzero(~placed)[: len(lost)]] = lost
    return places


def places_of(wanted: Points, given: Points, what: str) -> Array:
    """`points_in`, with an error that begins with `what` if a site is absent."""
    if wanted.spherical != given.spherical:
        raise InputError(f"{what}: one is on the globe, and the other in a plane")
    if ((places := points_in(wanted, given)) == ABSENT).any():
        site = places.argmin()
        raise InputError(f"{what}: it has none at ({wanted.x[site]:.8g}, {wanted.y[site]:.8g})")
    return places
