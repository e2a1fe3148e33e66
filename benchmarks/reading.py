"""Reading a result: the cost of modes and projections, and the evidence for how to use them."""

import time
import warnings

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import kmeans2
from scipy.interpolate import RBFInterpolator

import sfgdpc_sparse
from sfgdpc_sparse import SFGDPC, Points

from . import cases


class Reading:
    param_names = ["case"]
    params = [list(cases.REAL) if cases.SLOW else ["rain"]]
    number, rounds, repeat, warmup_time = 1, 1, (2, 3, 10.0), 0

    def setup(self, name):
        cases.skip_unless(hasattr(SFGDPC, "modes"))
        self.values = cases.REAL[name]()
        self.model = cases.fit(self.values, "auto", radius=2, **cases.POOLED)
        self.model.modes()

    def time_modes(self, _):
        self.model.modes()

    def time_project(self, _):
        self.model.project(self.values)


def _seconds(work):
    """Return the median time of three calls."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return np.median(times)


def _costs(values):
    """Return the seconds of a fit or three updates, and of its modes, for both methods."""
    pooled = SFGDPC(radius=2, progress=False, **cases.POOLED)
    whole_fit = _seconds(lambda: pooled.fit(values))
    stamps = []
    exact = SFGDPC(progress=False, **cases.updates(25))
    exact.fit(values, callback=lambda _: stamps.append(time.perf_counter()))
    return {
        "three updates": 3 * np.diff(stamps).mean(),
        "modes": _seconds(exact.modes),
        "pooled fit": whole_fit,
        "its modes": _seconds(pooled.modes),
        "its projection": _seconds(lambda: pooled.project(values)),
    }


def report_modes():
    warnings.simplefilter("ignore")
    for name in ("rain", "sea rain", "NDVI"):
        costs = _costs(cases.REAL[name]())
        print(name, {work: f"{seconds:.2f}" for work, seconds in costs.items()}, flush=True)


def _less_mean_months(monthly):
    """Subtract each calendar month's mean from (rows, columns, months)."""
    anomalies = monthly.copy()
    for month in range(12):
        anomalies[..., month::12] -= monthly[..., month::12].mean(axis=2, keepdims=True)
    return anomalies


def _records():
    """Yield the name and the (rows, columns, dates) of each record that is validated."""
    yield "Pacific", _less_mean_months(cases.ostia()[:, 156:337])  # 130°E to 80°W
    sri_lanka = cases.optional_dataset("oisst_sri_lanka.nc").sst.resample(time="MS").mean()
    yield "Sri Lanka", _less_mean_months(sri_lanka.transpose(..., "time").values.astype(float))
    yield "ERA5", cases.optional_dataset("era5_uk_hourly.nc").t2m.transpose(..., "time").values
    noise = np.random.default_rng(0).normal(size=(40, 40, 15))
    yield "smooth noise", ndimage.gaussian_filter(noise, (4, 4, 0))


def report_held_out():
    warnings.simplefilter("ignore")
    for name, values in _records():
        for radius in (1, 2):
            options = {"radius": radius, "boundary": "clamp", "ridge": 1e-6}
            fitted = cases.fit(values - values.mean(axis=2, keepdims=True), "auto", **options)
            errors = sfgdpc_sparse.validate(values, anomalies=True, progress=False, **options)
            means = errors.mean("fold")
            print(
                f"{name} {values.shape}, radius {radius}: "
                f"in the sample {fitted.nmse_[0]:.3f}, "
                f"model {means.nmse:.3f}, one EOF {means.eof_nmse[0]:.3f}, "
                f"cosines {means.no_map_nmse:.3f}. {errors.verdict}",
                flush=True,
            )


def _left_by_clusters(features, curves):
    """Return the share of the curves' variance that eight clusters of the features leave."""
    _, labels = kmeans2(features, 8, iter=30, minit="++", seed=0)
    within = sum(curves[labels == k].var(axis=0).sum() * (labels == k).mean() for k in range(8))
    return within / curves.var(axis=0).sum()


def _mode_features(model):
    """Return (sites, modes), with each pattern scaled so that distances are those of curves."""
    patterns, series, _ = model.modes()
    return patterns.reshape(len(patterns), -1).T * np.linalg.norm(series, axis=1)


def _share_outside(change, inside):
    squares = np.square(change).reshape(inside.size, -1).sum(axis=1)
    return squares[~inside.ravel()].sum() / squares.sum()


def _report_tile(tile):
    """Compare scores and modes for clustering, and for finding a planted clearing."""
    curves = tile.reshape(-1, tile.shape[2])
    model = cases.fit(tile, "auto", n_components=3, radius=2, **cases.POOLED)
    eofs = cases.fit(tile, "auto", n_components=3, radius=0)
    features = {
        "scores": model.scores_.reshape(3, -1).T,
        "modes": _mode_features(model),
        "EOFs": _mode_features(eofs),
    }
    print(
        "  clusters leave", {k: f"{_left_by_clusters(v, curves):.2f}" for k, v in features.items()}
    )

    inside = np.zeros(tile.shape[:2], bool)
    inside[70:90, 70:90] = True
    cleared = np.where(inside[..., None], tile / 2, tile)
    before = model.transform(tile)
    after = model.transform(cleared)
    # The change in the rebuilt curves is that in the modes' patterns, for the same series.
    rebuilt = model.inverse_transform(after) - model.inverse_transform(before)
    print(
        f"  change outside the clearing: scores "
        f"{_share_outside(np.moveaxis(after - before, 0, -1), inside):.2f}, "
        f"modes {_share_outside(rebuilt, inside):.2f}"
    )


def _report_new_places():
    """Predict 40 of 200 scattered sites of ERA5, which have no weight in the fit."""
    values = cases.era5()
    chosen = np.random.default_rng(0).choice(values[..., 0].size, 200, replace=False)
    rows, cols = np.unravel_index(chosen, values.shape[:2])
    curves = values[rows, cols]
    places = np.column_stack([cols, rows]).astype(float)
    seen = np.arange(200) >= 40
    model = SFGDPC(3, radius=1, ridge=1e-6, progress=False)
    model.fit(curves, sites=Points(*places.T), weights=seen)
    predictions = {
        "SFGDPC": model.reconstruct()[~seen],
        "mean curve": curves[seen].mean(axis=0),
        "kriging": RBFInterpolator(places[seen], curves[seen], kernel="linear")(places[~seen]),
    }
    for name, predicted in predictions.items():
        print(f"  {name}: RMSE {np.sqrt(np.mean((predicted - curves[~seen]) ** 2)):.2f} K")


def report_uses():
    warnings.simplefilter("ignore")
    ndvi = cases.ndvi().astype(float)
    for corner in (100, 600):
        print(f"NDVI from row and column {corner}")
        _report_tile(ndvi[corner : corner + 160, corner : corner + 160])
    print("New places")
    _report_new_places()
