"""Sites that are no grid: the sea rain as shuffled points, and two real meshes."""

import time
import warnings

import numpy as np

import sfgdpc_sparse
from sfgdpc_sparse import SFGDPC

from . import cases


def as_points(values, spherical):
    """The sites that have data, in a random order."""
    rows, cols = np.random.default_rng(0).permutation(np.nonzero(~np.isnan(values[..., 0])), axis=1)
    if not spherical:
        return values[rows, cols], sfgdpc_sparse.Points(cols, rows)
    east, north = 360 * (cols + 0.5) / values.shape[1], 180 * (rows + 0.5) / len(values) - 90
    return values[rows, cols], sfgdpc_sparse.Points(east, north, True)


def timed(values, sites=None, **params):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        model = SFGDPC(**{"radius": 1} | params).fit(values, sites=sites)
    return time.perf_counter() - start, model


def warm_up():
    cases.warm_up("auto")
    for side in (20, 130):
        timed(*as_points(cases.simulated(side, side), False), solver="iterative", max_iter=20)


def sea_rain(kind, step=1, **params):
    """Seconds, peak bytes, updates and NMSE, on the "grid", in a "plane" or on the "globe"."""
    warm_up()
    values = cases.sea_rain()[::step, ::step]
    given = (values,) if kind == "grid" else as_points(values, kind == "globe")
    seconds, model = timed(*given, boundary="clamp", **params)
    return seconds, cases.peak_bytes(), int(model.n_iter_[0]), float(model.nmse_[0])


def meshes():
    bay, mesh = map(cases.optional_dataset, ("san_diego_mesh.nc", "fesom_mesh.nc"))
    ocean = cases.optional_dataset("fesom_temp.nc").temp.values[0, :15].T
    deep = mesh.nlevels_nod2D.values > 15
    return {
        "San Diego": (
            (bay.depth + bay.elevation).values.T,
            sfgdpc_sparse.Points(bay.node_x, bay.node_y),
        ),
        "FESOM": (ocean[deep], sfgdpc_sparse.Points(mesh.lon[deep], mesh.lat[deep], True)),
    }


class PointFit:
    """Twenty updates of Simulation 2, with its cells as shuffled points."""

    param_names = ["side", "kind"]
    params = [[100, 316, 1000] if cases.SLOW else [100, 316], ["plane", "globe"]]
    number, rounds, repeat, warmup_time = 1, 1, (2, 3, 10.0), 0

    def setup(self, side, kind):
        cases.skip_unless(hasattr(sfgdpc_sparse, "Points"))  # an earlier release lacks them
        warm_up()
        self.grid = cases.simulated(side, side)
        self.given = as_points(self.grid, kind == "globe")

    def time_fit(self, *_):
        timed(*self.given, max_iter=20, tol=0)

    track_fit_bytes = cases.memory_of(time_fit)

    def track_time_over_grid(self, *_):
        return timed(*self.given, max_iter=20, tol=0)[0] / timed(self.grid, max_iter=20, tol=0)[0]

    track_time_over_grid.unit = "ratio"
