"""Inputs that are hard to do quickly: crowded points, points on a track, and very long curves."""

import warnings

import numpy as np
from scipy import ndimage

import sfgdpc_sparse

from . import cases, points

LAYOUTS = ["harbour", "cities", "graded"]
_TWENTY_UPDATES = {"max_iter": 20, "tol": 0, "ridge": 1e-6, "progress": False}


def mesh(layout, n_sites):
    """Return smooth curves, and points that are "even" or have one of the `LAYOUTS`."""
    rng = np.random.default_rng(0)
    x, y = positions = rng.uniform(0, 50, (2, n_sites))
    crowd = positions[:, n_sites * 6 // 10 :]
    if layout == "harbour":  # 40% of the sites, in a square that is 2% of the map across
        crowd[:] = 25 + crowd / 50
    if layout == "cities":  # the same share, in four clusters
        for city, width in zip(np.array_split(crowd, 4, axis=1), (0.3, 0.6, 1, 2), strict=True):
            city[:] = rng.normal(rng.uniform(10, 40, (2, 1)), width, city.shape)
    if layout == "graded":  # ever denser towards the middle
        distances = 25 * (x / 50) ** 2
        angles = 2 * np.pi * y / 50
        positions[:] = 25 + distances * np.array([np.cos(angles), np.sin(angles)])
    curves = np.sin(np.arange(12) + x[:, None] / 9) * np.cos(y[:, None] / 7)
    return curves + 0.1 * rng.normal(size=curves.shape), sfgdpc_sparse.Points(x, y)


def ship_track(n_sites):
    """Return curves, and points along a winding line that runs north-east."""
    x = np.arange(float(n_sites))
    noise = np.random.default_rng(0).normal(size=(n_sites, 4))
    curves = np.sin(np.arange(4) + x[:, None] / 900) + 0.05 * noise
    return curves, sfgdpc_sparse.Points(x, x + 50 * np.sin(x / 200))


def long_curves(side, m):
    """Return a square field of eight smooth patterns and a little noise."""
    rng = np.random.default_rng(0)
    patterns = ndimage.gaussian_filter(rng.normal(size=(side, side, 8)), (4, 4, 0))
    values = patterns @ rng.normal(size=(8, m))
    for row in values:
        row += 0.05 * rng.normal(size=row.shape)
    return values


class CrowdedPoints:
    """Twenty updates at radius 1 on 40,000 points, over the same on even points."""

    param_names = ["layout"]
    params = [LAYOUTS]

    def setup(self, layout):
        points.warm_up()
        points.timed(*mesh("harbour", 5000), **_TWENTY_UPDATES)
        self.meshes = mesh(layout, 40_000), mesh("even", 40_000)

    def track_time_over_even(self, _):
        crowded, even = (points.timed(*given, **_TWENTY_UPDATES)[0] for given in self.meshes)
        return crowded / even

    def track_memory_over_even(self, _):
        crowded, even = (
            cases.allocated_bytes(points.timed, *given, **_TWENTY_UPDATES) for given in self.meshes
        )
        return crowded / even

    track_time_over_even.unit = track_memory_over_even.unit = "ratio"


class ManyPoints:
    """The first ten updates of the sea rain at radius 1."""

    timeout = 3600

    def setup(self):
        cases.skip_unless(cases.SLOW)
        points.warm_up()
        self.values = cases.sea_rain()

    def _seconds(self, *given):
        return points.timed(*given, boundary="clamp", max_iter=10, tol=0, progress=False)[0]

    def track_globe_over_grid(self):
        return self._seconds(*points.as_points(self.values, True)) / self._seconds(self.values)

    def track_plane_over_a_ninth(self):
        whole = self._seconds(*points.as_points(self.values, False))
        return whole / self._seconds(*points.as_points(self.values[::3, ::3], False))

    track_globe_over_grid.unit = track_plane_over_a_ninth.unit = "ratio"


class PooledTrack:
    param_names = ["sites"]
    params = [[5000, 20_000]]

    def track_bytes_for_each_site(self, n_sites):
        given = ship_track(n_sites)
        points.timed(*given, pooling=3, **_TWENTY_UPDATES)
        return cases.allocated_bytes(points.timed, *given, pooling=3, **_TWENTY_UPDATES) / n_sites

    track_bytes_for_each_site.unit = "bytes"


class LongCurves:
    """Five years of daily values, and with the switch also 30 years, pooled by 2."""

    param_names = ["side and length"]
    params = [[(16, 1826), (60, 1826), (100, 10_957)] if cases.SLOW else [(16, 1826), (60, 1826)]]
    timeout = 3600

    def setup(self, shape):
        for pooling in (1, 2):
            points.timed(long_curves(16, 300), pooling=pooling, **_TWENTY_UPDATES)
        self.values = long_curves(*shape)

    def track_time_over_unpooled(self, _):
        pooled, plain = (points.timed(self.values, pooling=d, **_TWENTY_UPDATES)[0] for d in (2, 1))
        return pooled / plain

    def track_memory_over_input(self, _):
        """The input itself counts."""
        allocated = cases.allocated_bytes(points.timed, self.values, pooling=2, **_TWENTY_UPDATES)
        return 1 + allocated / self.values.nbytes

    track_time_over_unpooled.unit = track_memory_over_input.unit = "ratio"


def report_awkward():
    warnings.simplefilter("ignore")
    for layout in LAYOUTS:
        crowded = CrowdedPoints()
        crowded.setup(layout)
        ratios = crowded.track_time_over_even(layout), crowded.track_memory_over_even(layout)
        print(f"{layout}: time and memory over even points {np.round(ratios, 2)}", flush=True)
    for n_sites in PooledTrack.params[0]:
        print(
            f"track of {n_sites}: {PooledTrack().track_bytes_for_each_site(n_sites):.0f} B a site"
        )
    for shape in LongCurves.params[0]:
        long = LongCurves()
        long.setup(shape)
        ratios = long.track_time_over_unpooled(shape), long.track_memory_over_input(shape)
        print(f"{shape}: time over unpooled, memory over input {np.round(ratios, 2)}", flush=True)
