"""Fields so smooth that the score system is singular to rounding, beside regular ones."""

import numpy as np
from scipy import ndimage

from . import cases


def _filtered_noise():
    return ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(52, 56, 12)), (5, 5, 1))


def _interpolated_air():
    return ndimage.zoom(cases.a1b(), (8, 8, 1), order=5)


_FIELDS = {
    "filtered noise": (_filtered_noise, {"boundary": "clamp"}),
    "winds, clamp": (lambda: cases.global_wind()[::3, ::3], {"boundary": "clamp"}),
    "winds, periodic": (lambda: cases.global_wind()[::3, ::3], {"periodic": True}),
    "interpolated A1B": (_interpolated_air, {"boundary": "clamp", "max_iter": 60}),
}


def _measure(name):
    """Return the model, its seconds, and those of as many updates of the field with noise added."""
    make, options = _FIELDS[name]
    values = make()
    seconds, model = cases.timed_fit(values, "auto", radius=2, **options)
    noisy = values + 0.1 * values.std() * np.random.default_rng(0).normal(size=values.shape)
    regular, _ = cases.timed_fit(noisy, "auto", **options | cases.updates(int(model.n_iter_[0])))
    return model, seconds, regular


class Smooth:
    param_names = ["field"]
    params = [list(_FIELDS) if cases.SLOW else ["filtered noise"]]
    timeout = 600

    def setup(self, name):
        _measure(name)  # compiles what it needs

    def track_times_slower_than_regular(self, name):
        _, seconds, regular = _measure(name)
        return seconds / regular

    track_times_slower_than_regular.unit = "ratio"


def report_smooth():
    for name in _FIELDS:
        _measure(name)
        model, seconds, regular = _measure(name)
        print(
            f"| {name} | {model.scores_.size:,} | {model.n_iter_[0]} | {model.nmse_[0]:.4f} | "
            f"{model.amplification_[0]:.0e} | {seconds:.1f} | {seconds / regular:.1f}× |",
            flush=True,
        )
