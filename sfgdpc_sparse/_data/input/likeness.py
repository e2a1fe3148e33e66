"""Check that a site is like its neighbours, without which the method has nothing to use.

If it is not, the positions are probably wrong: they may have been paired with the values in another
order. `likeness` measures that for points, and `isolated_share` for a grid. Both are cheap.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..._base.types import Array
from ..._engine.sites.points import Points, in_space

# Each of so many sites is compared with its nearest few, and with some that are drawn at random.
_COMPARED_SITES = 400
_NEIGHBOURS = 3
_DISTANT_SITES = 12
# So many samples of a curve are enough to tell whether two are alike.
_COMPARED_SAMPLES = 64
# With fewer sites than this, chance alone moves the measure too far to judge by.
_FEWEST_SITES = 20
# Chance gives a likeness of 0.5, and with 40 sites it rarely gives more than this.
_LEAST_LIKENESS = 0.6
# A grid in which more of the sites stand alone than this is no grid.
_MOST_ISOLATED = 0.5


def compared_samples(n_samples: int) -> slice:
    """Return the samples of a curve that `likeness` looks at, which are evenly spread."""
    return slice(None, None, -(-n_samples // _COMPARED_SAMPLES))


def likeness(points: Points, curves: Array) -> float:
    """Return how often a site's curve is closer to a near site's than to a distant site's.

    `curves` is (sites, samples), with NaN for gaps. Wrong positions give about 0.5, and a smooth
    field nearly 1. The result is NaN if there is too little data to tell.

    The curves are compared as they are, and again with each one's mean and spread taken out, since
    neighbouring stations may differ by their heights alone. The higher figure counts.
    """
    curves = curves[:, compared_samples(curves.shape[1])]
    space = in_space(points)
    sites = np.flatnonzero(np.isfinite(curves).any(axis=1) & np.isfinite(space).all(axis=1))
    if len(sites) < _FEWEST_SITES:
        return np.nan

    rng = np.random.default_rng(0)
    chosen = rng.choice(len(sites), min(_COMPARED_SITES, len(sites)), replace=False)
    tree = KDTree(space[sites], balanced_tree=False, compact_nodes=False)
    _, near = tree.query(space[sites[chosen]], 1 + _NEIGHBOURS)  # the nearest is the site itself
    distant = rng.integers(len(sites), size=(len(chosen), _DISTANT_SITES))
    is_distant = (distant[:, :, None] != near[:, None, :]).all(axis=2)

    compared = curves[sites[np.column_stack([near, distant])]].astype(float)
    compared[np.isinf(compared)] = np.nan
    with np.errstate(all="ignore"):
        anomalies = compared - _mean(compared)[..., None]
        shapes = anomalies / _mean(np.abs(anomalies))[..., None]
        return float(np.fmax(_share_won(compared, is_distant), _share_won(shapes, is_distant)))


def _mean(values: Array) -> Array:
    """Return the mean of the numbers along the last axis, which is NaN if there are none."""
    return np.nansum(values, axis=-1) / np.count_nonzero(~np.isnan(values), axis=-1)


def _share_won(curves: Array, is_distant: Array) -> float:
    """Return the share of the pairs of a near and a distant site in which the near one is closer.

    `curves` is (sites, others, samples): a site itself, its neighbours, and then the distant ones.
    Ties, as between dry cells, and pairs without samples in common do not count.
    """
    distances = _mean(np.abs(curves[:, 1:] - curves[:, :1]))
    near = distances[:, :_NEIGHBOURS, None]
    distant = np.where(is_distant, distances[:, _NEIGHBOURS:], np.nan)[:, None, :]
    n_won = np.count_nonzero(near < distant)
    n_pairs = n_won + np.count_nonzero(near > distant)
    enough = n_pairs >= _FEWEST_SITES * _DISTANT_SITES
    return n_won / n_pairs if enough else np.nan


def describe_likeness(share: float) -> str:
    """Return a `likeness` in words."""
    if np.isnan(share):
        return "too few to compare"
    return (
        f"more like a site than distant sites are in {share:.0%} of comparisons; chance gives 50%"
    )


def likeness_warning(share: float) -> str | None:
    """Return the warning that a `likeness` calls for, if any."""
    if not share < _LEAST_LIKENESS:
        return None
    return (
        "a site's neighbours are hardly more like it than distant sites are (in "
        f"{share:.0%} of comparisons, where chance gives 50%). The positions may be wrong, or in "
        "another order than the values. If they are right, the method has nothing to use"
    )


def isolated_share(curves: Array) -> float:
    """Return the share of a grid's sites with data that have none in the eight cells around.

    `curves` is (rows, columns, samples). A grid in which most cells have data gives 0 at once.
    """
    if np.isnan(curves[..., 0]).mean() < _MOST_ISOLATED:
        return 0.0
    has_data = ~np.isnan(curves[..., compared_samples(curves.shape[2])]).all(axis=2)
    in_window = ndimage.correlate(has_data.view(np.uint8), np.ones((3, 3)), mode="constant")
    return np.count_nonzero(has_data & (in_window == 1)) / max(1, int(has_data.sum()))


def isolation_warning(share: float) -> str | None:
    """Return the warning that an `isolated_share` calls for, if any."""
    if not share > _MOST_ISOLATED:
        return None
    return (
        f"{share:.0%} of the sites with data have no neighbours with data on this grid. If they "
        "are stations, fit them as points: pass their long table, or put them along one dimension"
    )
