"""The paper's method as users first meet it: a first fit, the default search, and `accelerate`."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np

from sfgdpc_sparse import SFGDPC

from . import cases

_FIRST_FIT = """
import time
from sfgdpc_sparse import SFGDPC
from sfgdpc_sparse.simulate import local_transfer

start = time.perf_counter()
SFGDPC(n_components=2, max_radius=3).fit(local_transfer((40, 40), random_state=0))
print(time.perf_counter() - start)
"""


def first_fit_seconds():
    """The README's example, in a new process with an empty Numba cache."""
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "stderr": subprocess.DEVNULL}
        return float(subprocess.check_output([sys.executable, "-c", _FIRST_FIT], **options))


class FirstFit:
    timeout = 300

    def track_seconds(self):
        return first_fit_seconds()

    track_seconds.unit = "seconds"


SEARCHED = {"coarse rain": cases.coarse_rain, "rain": cases.rain, "NDVI": cases.ndvi}


class Search:
    """Radii 0 to 3, to convergence."""

    param_names = ["case"]
    params = [list(SEARCHED) if cases.SLOW else ["coarse rain"]]
    number, rounds, repeat, warmup_time, timeout = 1, 1, 1, 0, 7200

    def setup(self, name):
        self.values = SEARCHED[name]()
        cases.warm_up("auto")

    def time_fit(self, _):
        cases.fit(self.values, "auto")

    track_fit_bytes = cases.memory_of(time_fit)


# Where each route matters most.
ROUTE_CASES = {"seams": cases.global_wind, "fft": cases.ndvi, "kept-factor": cases.coarse_sea_rain}


def switch_off_route(name):
    """It stays off, so use a process of its own."""
    from sfgdpc_sparse._engine.solvers import iterative

    iterative.ROUTES = tuple(route for route in iterative.ROUTES if route.name != name)


def _timeline(values, **params):
    """The seconds and the NMSE after each update."""
    marks, start = [], time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        SFGDPC(progress=False, **params).fit(
            values, callback=lambda now: marks.append((time.perf_counter() - start, now.nmse))
        )
    return np.array(marks).T


def acceleration(values, radius):
    """How many times sooner `accelerate` reaches the default's final NMSE (0 if it never does),
    and the share by which it ends above that."""
    (slow, plain), (fast, quick) = (
        _timeline(values, radius=radius, accelerate=flag) for flag in (False, True)
    )
    reached = fast[quick <= plain[-1]]
    return slow[-1] / reached[0] if len(reached) else 0.0, quick[-1] / plain[-1] - 1


class Acceleration:
    """On OSTIA and four stretches of A1B, at radius 2."""

    timeout = 600

    def setup(self):
        fields = [cases.ostia(), *map(cases.a1b, range(0, 240, 60))]
        cases.warm_up("auto")
        cases.fit(fields[1], "auto", accelerate=True, **cases.updates(30))
        self.speeds, self.excesses = zip(*(acceleration(one, 2) for one in fields), strict=True)

    def track_median_times_sooner(self):
        return float(statistics.median(self.speeds))

    def track_worst_nmse_over_default(self):
        return 1 + float(max(self.excesses))

    track_median_times_sooner.unit = track_worst_nmse_over_default.unit = "ratio"
