"""Large real fields, run to convergence by the preset and by the paper's method."""

import time
import tracemalloc
import warnings

import numpy as np
import xarray as xr

from sfgdpc_sparse import SFGDPC

from . import cases

NAMES = list(cases.REAL) if cases.SLOW else ["rain", "winds"]


def xeofs_seconds(name):
    """One EOF of the same field, with time first as xeofs expects it."""
    try:
        import xeofs
    except ImportError as error:
        raise NotImplementedError from error
    values, times = np.ascontiguousarray(cases.REAL[name]().transpose(2, 0, 1)), []
    data = xr.DataArray(values, dict(zip("tyx", map(np.arange, values.shape), strict=True)))
    for _ in range(3):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            xeofs.single.EOF(n_modes=1).fit(data, dim="t")
        times.append(time.perf_counter() - start)
    return sorted(times)[1]


class Preset:
    param_names = ["case", "radii"]
    params = [NAMES, ["2", "0 to 3"]]
    number, rounds, repeat, warmup_time = 1, 1, (2, 3, 10.0), 0

    def setup(self, name, radii):
        self.values = cases.REAL[name]()
        self.options = {**cases.FINE, "radius": 2 if radii == "2" else None}
        cases.warm_up("preset")

    def time_fit(self, *_):
        cases.fit(self.values, "auto", **self.options)

    track_fit_bytes = cases.memory_of(time_fit)

    def track_nmse(self, *_):
        return float(cases.fit(self.values, "auto", **self.options).nmse_[0])

    def track_time_over_xeofs(self, name, _):
        return cases.timed_fit(self.values, "auto", **self.options)[0] / xeofs_seconds(name)

    track_nmse.unit, track_time_over_xeofs.unit = "NMSE", "ratio"


class Paper:
    """The defaults at radius 2, which take minutes."""

    param_names = ["case"]
    params = [list(cases.BY_THE_PAPER)]
    number, rounds, repeat, warmup_time, timeout = 1, 1, 1, 0, 3600

    def setup(self, name):
        cases.skip_unless(cases.SLOW)
        self.values = cases.BY_THE_PAPER[name]()
        cases.warm_up("auto")

    def time_fit(self, _):
        cases.fit(self.values, "auto", radius=2)

    track_fit_bytes = cases.memory_of(time_fit)


def pooled(name, radius):
    """The median seconds of three fits, and one's peak allocation, input included, over
    the input."""
    values = cases.REAL[name]()
    cases.fit(values, "auto", radius=radius, **cases.POOLED)
    seconds = sorted(
        cases.timed_fit(values, "auto", radius=radius, **cases.POOLED)[0] for _ in range(3)
    )[1]
    tracemalloc.start()
    model = cases.fit(values, "auto", radius=radius, **cases.POOLED)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, 1 + peak / values.nbytes, model.pooling_, float(model.nmse_[0])


class Pooled:
    param_names = ["case", "radius"]
    params = [NAMES, [2, None]]
    number, rounds, repeat, warmup_time = 1, 1, (2, 3, 10.0), 0

    def setup(self, name, radius):
        cases.skip_unless("pooling" in SFGDPC().get_params())
        self.values = cases.REAL[name]()
        self.time_fit(name, radius)

    def time_fit(self, _, radius):
        cases.fit(self.values, "auto", radius=radius, **cases.POOLED)

    track_fit_bytes = cases.memory_of(time_fit)

    def track_time_over_xeofs(self, name, radius):
        return pooled(name, radius)[0] / xeofs_seconds(name)

    track_time_over_xeofs.unit = "ratio"
