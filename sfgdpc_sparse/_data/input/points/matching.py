"""Find the sites of one list in another: by identifier, and else by position.

This is the one rule by which files are joined, and by which data is matched to a `grid`, to weights
and to a model. `SiteList` holds what a list says about which site is which, and `match_sites`
compares two of them. Sites are at the same position if they lie within `ROUNDING` of the distance
to the nearest neighbour.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from ...._base.exceptions import InputError, note
from ...._base.types import Array
from ...._engine.sites.points import Points, in_space
from ..coordinates import metres_in_unit
from ..lookup import ABSENT, FLOAT32_POINT_ERROR, ROUNDING
from .conventions import IDENTIFIER_NAMES
from .positions import Positions, is_position, positions_along

# A coordinate has this key in its encoding if its sites were sorted as they were read.
SORTED = "sfgdpc_sorted"
_IDENTIFIER_ROLES = ("timeseries_id", "profile_id")
_IDENTIFIER_NAMES = {"id", "station", "site", "site_id", "feature_id", *IDENTIFIER_NAMES}
# Identifiers that put most sites halfway to a neighbour, or further, are another network's, or were
# given out anew.
_MOST_USUAL_SHIFT = 0.5
# The weight of the longitude in a distance on the unit sphere: enough only to break ties.
_LONGITUDE_WEIGHT = 1e-8


@dataclass(frozen=True)
class SiteList:
    """What a list of sites says about which is which.

    Attributes
    ----------
    size
        How many sites there are.
    identifiers
        The variables that give each site a label of its own, the most trustworthy first.
    positions
        Where the sites are, if the list says.
    was_sorted
        Whether reading has put them in another order than the user's.
    """

    size: int
    identifiers: list[xr.DataArray]
    positions: Positions | None
    was_sorted: bool = False

    @classmethod
    def of(cls, labelled: xr.DataArray | xr.Dataset, dim: str) -> Self:
        """Return what an object's coordinates say about the sites along `dim`."""
        coords = list(labelled.coords.values())
        positions = positions_along(coords, dim, listed=labelled.coords)
        was_sorted = any(SORTED in coord.encoding for coord in coords)
        return cls(
            labelled.sizes.get(dim, 0), identifiers_along(coords, dim), positions, was_sorted
        )

    @property
    def has_names(self) -> bool:
        """Whether some identifier is more than a count."""
        return not all(map(is_count, self.identifiers))

    @property
    def is_labelled(self) -> bool:
        """Whether the sites can be told by more than their order."""
        return self.positions is not None or self.has_names

    def describe(self, site: int) -> str:
        """Return a site's identifier and position, or else its index, for a message."""
        parts = [f"named {_as_text(self.identifiers[0].values[site])}"] if self.identifiers else []
        if self.positions is not None:
            points = self.positions.points()
            parts.append(f"at ({points.x[site]:.8g}, {points.y[site]:.8g})")
        return " or ".join(parts) or f"numbered {site}"


# Identifiers


def is_identifier(variable: xr.DataArray) -> bool:
    """Return whether a variable's CF role or its name says that it labels sites."""
    declared = variable.attrs.get("cf_role") in _IDENTIFIER_ROLES
    named = str(variable.name).lower() in _IDENTIFIER_NAMES or variable.dims == (variable.name,)
    return (declared or named) and variable.dtype.kind in "iufSUOT" and not is_position(variable)


def identifiers_along(variables: Iterable[xr.DataArray], dim: str) -> list[xr.DataArray]:
    """Return the variables that give each site along `dim` a label of its own.

    Those with a CF role come first, and those that only count the sites come last.
    """
    along = [v.compute() for v in variables if v.dims == (dim,) and is_identifier(v)]
    distinct = [v for v in along if _labels(v).is_unique]
    return sorted(distinct, key=lambda v: (is_count(v), "cf_role" not in v.attrs))


def is_count(identifier: xr.DataArray) -> bool:
    """Return whether the labels run 0, 1, 2, … or 1, 2, 3, …, and so only repeat the order."""
    values = identifier.values
    if values.dtype.kind not in "iuf" or "cf_role" in identifier.attrs:
        return False
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _as_text(label: Any) -> str:
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return text.strip(" \0").removesuffix(".0")


def _labels(identifier: xr.DataArray, *, as_text: bool = False) -> pd.Index:
    """Return an identifier's labels in a form that does not depend on how a file stores them.

    Case and leading zeros, which spreadsheets lose, count only if they tell two sites apart.
    """
    values = identifier.values
    if values.dtype.kind in "iuf" and not as_text:
        return pd.Index(values.astype(values.dtype.newbyteorder("=")))
    texts = pd.Index([_as_text(label) for label in values], dtype=object)
    plain = texts.str.casefold().str.lstrip("0")
    return plain if plain.is_unique else texts


class _LabelMatch(NamedTuple):
    """The `indices` of the wanted labels among the given ones, and whether either was a count."""

    indices: Array
    by_count: bool


def _by_identifier(wanted: SiteList, given: SiteList) -> _LabelMatch | None:
    """Find the wanted sites' labels among the given ones.

    Of the lists' identifiers, the first two that have a label in common are used, and two of one
    name come first. Return None if no two have.
    """
    pairs = list(product(wanted.identifiers, given.identifiers))
    pairs.sort(key=lambda pair: (any(map(is_count, pair)), pair[0].name != pair[1].name))
    for ours, theirs in pairs:
        if is_count(ours) and is_count(theirs) and wanted.size == given.size:
            # One may count from 0, and the other from 1.
            return _LabelMatch(np.arange(wanted.size), by_count=True)
        as_text = ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf"
        indices = _labels(theirs, as_text=as_text).get_indexer(_labels(ours, as_text=as_text))
        if (indices != ABSENT).any():
            return _LabelMatch(indices, by_count=is_count(ours) or is_count(theirs))
    return None


# Positions


def relative_shifts(before: Array, after: Array, network: Array) -> Array:
    """Return how far each site has moved, as a share of the distance to its nearest neighbour.

    All three hold positions in space, as (sites, axes). Row i of `before` and of `after` is one
    site, and its neighbours are sought in `network`. A shift is 0 if a position is missing, or if
    storing it as a float32 could explain it.
    """
    known = network[np.isfinite(network).all(axis=1)]
    distances = np.linalg.norm(before - after, axis=1)
    shifted = distances > FLOAT32_POINT_ERROR * np.abs(known).max(initial=0)
    shifts = np.zeros(len(before))
    if shifted.any():  # only then is a tree worth building
        # The nearest site is the site itself, so ask for the second. A lone site has none.
        steps, _ = KDTree(known, balanced_tree=False).query(before[shifted], k=[2])
        with np.errstate(divide="ignore"):
            shifts[shifted] = distances[shifted] / np.nan_to_num(steps[:, 0], posinf=0)
    return shifts


def paired_shifts(wanted: Array, given: Array, indices: Array) -> Array:
    """Return the `relative_shifts` from each wanted site to the given one that has its index."""
    return relative_shifts(wanted, given[indices], network=max(wanted, given, key=len))


def comparable_points(wanted: SiteList, given: SiteList) -> tuple[Points, Points] | None:
    """Return both lists' points, in the wanted one's unit; or None if they cannot be compared."""
    ours = wanted.positions
    theirs = given.positions
    if ours is None or theirs is None or ours.spherical != theirs.spherical:
        return None
    points = theirs.points()
    our_unit = metres_in_unit(ours.x)
    their_unit = metres_in_unit(theirs.x)
    if our_unit and their_unit and not ours.spherical:
        points = Points(points.x * (their_unit / our_unit), points.y * (their_unit / our_unit))
    return ours.points(), points


def _by_position(wanted: Points, given: Points, sought: Array | None = None) -> Array:
    """Return the index of each wanted point among the given ones, or `ABSENT`.

    Only those that are flagged in `sought` are looked for; by default, all. Sites without a
    position are paired with one another, in their stored order.
    """
    same_x = np.array_equal(wanted.x, given.x, equal_nan=True)
    if same_x and np.array_equal(wanted.y, given.y, equal_nan=True):
        return np.arange(len(wanted))
    if sought is None:
        sought = np.ones(len(wanted), bool)
    wanted_space = _in_search_space(wanted)
    given_space = _in_search_space(given)
    wanted_known = np.isfinite(wanted_space).all(axis=1)
    given_known = np.isfinite(given_space).all(axis=1)
    indices = np.full(len(wanted), ABSENT)
    if not given_known.any():
        return indices

    queried = np.flatnonzero(sought & wanted_known)
    tree = KDTree(given_space[given_known], balanced_tree=False)
    distances, two_nearest = tree.query(wanted_space[queried], k=2)
    ambiguous = distances[:, 1] == 0
    if ambiguous.any():
        site = queried[ambiguous.argmax()]
        raise InputError(f"two sites are at ({wanted.x[site]:.8g}, {wanted.y[site]:.8g}); keep one")
    del tree  # `paired_shifts` may build another
    indices[queried] = np.flatnonzero(given_known)[two_nearest[:, 0]]
    indices[paired_shifts(wanted_space, given_space, indices) > ROUNDING] = ABSENT

    wanted_unknown = np.flatnonzero(sought & ~wanted_known)
    given_unknown = np.flatnonzero(~given_known)
    n_pairs = min(len(wanted_unknown), len(given_unknown))
    indices[wanted_unknown[:n_pairs]] = given_unknown[:n_pairs]
    return indices


def _in_search_space(points: Points) -> Array:
    """Return the points in space, with two more axes that hold a trace of the longitude.

    At a pole, only their longitudes tell sites apart. In a plane, those two axes are zero.
    """
    weight = _LONGITUDE_WEIGHT if points.spherical else 0.0
    direction = np.cos(np.deg2rad(points.x[:, None] + [0, 90]))
    return np.column_stack([in_space(points), weight * direction])


# The rule


def match_sites(wanted: SiteList, given: SiteList) -> Array | None:
    """Return the index of each wanted site among the given ones, or `ABSENT`.

    - If the lists have identifiers in common, those decide, and positions check them.
    - Otherwise positions decide, if both lists have them.
    - Otherwise, if both name their sites, they are other sites.
    - Otherwise only their order could pair them, and the result is None.
    """
    points = comparable_points(wanted, given)
    by_label = _by_identifier(wanted, given)
    if by_label is not None:
        return by_label.indices if points is None else _checked(by_label, wanted, *points)
    if points is not None:
        return _by_position(*points)
    if wanted.has_names and given.has_names:
        return np.full(wanted.size, ABSENT)
    return None


def _checked(by_label: _LabelMatch, wanted: SiteList, ours: Points, theirs: Points) -> Array:
    """Return the indices that identifiers give, as far as the sites' positions bear them out.

    A site whose identifier was not found is looked for by its position.
    """
    indices = by_label.indices
    found = indices != ABSENT
    shifts = paired_shifts(in_space(ours), in_space(theirs), indices)[found]
    moved = shifts > ROUNDING
    if (by_label.by_count and moved.any()) or np.median(shifts) > _MOST_USUAL_SHIFT:
        return _by_position(ours, theirs)
    if moved.any():
        first = np.flatnonzero(found)[moved.argmax()]
        note(
            f"{moved.sum()} site(s) were matched by their identifiers, although they have moved. "
            f"The first is the one {wanted.describe(first)}"
        )
    if found.all():
        return indices
    by_position = _by_position(ours, theirs, sought=~found)
    is_free = ~np.isin(by_position, indices[found])
    return np.where(~found & is_free, by_position, indices)


def find_sites(wanted: SiteList, given: SiteList, complaint: str) -> Array | None:
    """Return what `match_sites` does, but raise if a site is absent.

    The error begins with `complaint`, after which "it" stands for the given list.
    """
    indices = match_sites(wanted, given)
    if indices is not None and (indices == ABSENT).any():
        site = int(indices.argmin())
        raise InputError(f"{complaint}: it has no site {wanted.describe(site)}")
    return indices


def warn_if_sorted(sites: SiteList, other: str) -> None:
    """Warn that the `other` list is paired with these sites by order, if that is not the user's."""
    if sites.was_sorted:
        note(
            f"{other} has no identifiers, so it must list the stations in ascending order, and "
            "not as the table's rows do"
        )


def require_same_surface(wanted: SiteList, given: SiteList, complaint: str) -> None:
    """Raise if both lists have positions, which `match_sites` could not compare."""
    if wanted.positions is not None and given.positions is not None:
        raise InputError(f"{complaint}: one is on the globe, and the other in a plane")
