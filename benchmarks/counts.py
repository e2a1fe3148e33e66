"""Figures that noise cannot move, for each kind of input. `gate` holds them to stored values."""

import importlib.util
import warnings
from functools import partial

import numpy as np
from scipy import ndimage

from sfgdpc_sparse import SFGDPC

from . import awkward, cases

# Below this, a distance from `dense` is rounding, which any change moves.
_LEAST_DISTANCE = 1e-8
# The orderings of these come from scikit-sparse, and differ without it.
_WITH_CHOLMOD = ("table", "crowded points")
_RIDGE = {"ridge": 1e-6, "boundary": "clamp"}


def _finer_a1b(factor):
    values = ndimage.zoom(cases.a1b(), (factor, factor, 1), order=1)
    return values + 0.02 * np.random.default_rng(0).normal(size=values.shape), None


def _grid(make, *arguments):
    return lambda: (make(*arguments), None)


def _volume(side):
    """Return curves in a cube, and the table of each cell and the six beside it."""
    numbers = np.arange(side**3).reshape(side, side, side)
    beside = [np.roll(numbers, step, axis) for axis in range(3) for step in (-1, 1)]
    table = np.stack([numbers, *beside], axis=-1).reshape(-1, 7)
    rng = np.random.default_rng(0)
    curves = rng.normal(size=side**3)[table] @ rng.normal(size=(7, 10))
    return curves + rng.normal(size=curves.shape), table


# Each case makes the curves and the sites, and has the fit's arguments. None is accelerated, since
# that would magnify the differences in rounding between processors.
COUNTED = {
    "small grid": (_grid(cases.a1b), {"max_radius": 2}),
    "open grid": (partial(_finer_a1b, 5), cases.updates(30)),
    "coasts": (_grid(cases.ostia), {"radius": 2}),
    "continents": (_grid(cases.continents, 180, 360), {"radius": 2}),
    "points": (partial(awkward.mesh, "even", 30_000), cases.updates(30, 1) | _RIDGE),
    "crowded points": (partial(awkward.mesh, "harbour", 10_000), cases.updates(30, 1) | _RIDGE),
    "table": (partial(_volume, 16), {}),
    "pooled grid": (partial(_finer_a1b, 10), {"radius": 2, "pooling": 8} | _RIDGE),
    "pooled track": (partial(awkward.ship_track, 10_000), {"radius": 1, "pooling": 3} | _RIDGE),
    "pooled long curves": (
        _grid(awkward.long_curves, 24, 2000),
        {"radius": 1, "pooling": 2} | _RIDGE,
    ),
}
# These are small enough for `dense`.
COMPARED = {
    "simulated grid": (_grid(cases.simulated, 40, 45), cases.updates(10)),
    "small grid": (_grid(cases.a1b), cases.updates(10)),
    "continents": (_grid(cases.continents, 36, 72), cases.updates(10)),
    "crowded points": (
        partial(awkward.mesh, "harbour", 2000),
        {"radius": 1, "max_iter": 10} | _RIDGE,
    ),
    "table": (partial(_volume, 12), {"max_iter": 10}),
    "pooled grid": (partial(_finer_a1b, 3), cases.updates(10) | {"pooling": 4} | _RIDGE),
}


def _fitter(case):
    """Return a function that fits the case on one core."""
    make, params = case
    values, sites = make()

    def fit(solver="auto"):
        with warnings.catch_warnings(action="ignore"):
            return SFGDPC(solver=solver, n_jobs=1, progress=False, **params).fit(
                values, sites=sites
            )

    return fit


class Counts:
    """The work that `auto` does, summed over the candidate radii, and its peak allocation."""

    param_names = ["case"]
    params = [list(COUNTED)]

    def setup(self, name):
        cases.skip_unless(name not in _WITH_CHOLMOD or importlib.util.find_spec("sksparse"))
        self.fit = _fitter(COUNTED[name])
        self.candidates = self.fit().candidates_[0]

    def _total(self, count):
        return int(sum(candidate[count] for candidate in self.candidates))

    def track_updates(self, _):
        return self._total("n_iter")

    def track_cg_steps(self, _):
        return self._total("cg_steps")

    def track_factorisations(self, _):
        return self._total("factorisations")

    def track_factor_entries(self, _):
        return self._total("factor_entries")

    def track_bytes(self, _):
        return cases.allocated_bytes(self.fit)

    track_updates.unit = track_cg_steps.unit = "count"
    track_factorisations.unit = track_factor_entries.unit = "count"
    track_bytes.unit = "bytes"


class Exactness:
    param_names = ["case"]
    params = [list(COMPARED)]

    def setup(self, name):
        self.fit = _fitter(COMPARED[name])

    def track_distance_from_dense(self, _):
        """The largest difference in the scores, for `auto` and for `iterative`."""
        dense = self.fit("dense").scores_
        distances = [np.abs(self.fit(solver).scores_ - dense) for solver in ("auto", "iterative")]
        return float(np.max(np.array(distances)[:, np.isfinite(dense)], initial=_LEAST_DISTANCE))

    track_distance_from_dense.unit = "standard deviations"
