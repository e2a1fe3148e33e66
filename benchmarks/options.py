"""What the opt-in features and the baseline cost."""

import numpy as np

from sfgdpc_sparse.baselines import SFPCA
from sfgdpc_sparse.simulate import local_transfer

from . import cases

_FIELDS = {"a1b": cases.a1b, "demo": cases.ostia}
_OPTIONS = {
    "default": {},
    "accelerate": {"accelerate": True},
    "clamp": {"boundary": "clamp"},
    "self": {"boundary": "self"},
    "periodic": {"periodic": True},
    "row weights": {},
    "site weights": {},
    "three starts": {"n_starts": 3, "random_state": 0},
    "share": {"n_components": 0.9},
}


class Options:
    """Whole fits at radius 2."""

    param_names = ["field", "option"]
    params = [list(_FIELDS), list(_OPTIONS)]
    number, rounds, repeat, warmup_time = 1, 1, (2, 4, 3.0), 0

    def setup(self, field, option):
        cases.warm_up("auto")
        self.values, self.options = _FIELDS[field](), {"radius": 2, **_OPTIONS[option]}
        if option.endswith("weights"):
            shape = len(self.values), 1 if option == "row weights" else self.values.shape[1]
            self.options["weights"] = np.random.default_rng(0).uniform(0.5, 1, shape)

    def time_fit(self, *_):
        cases.fit(self.values, "auto", **self.options)

    def track_nmse(self, *_):
        return float(cases.fit(self.values, "auto", **self.options).nmse_[-1])

    track_nmse.unit = "NMSE"


class Baselines:
    def setup(self):
        self.values = local_transfer(random_state=0)

    def time_sfpca(self):
        SFPCA(3, bandwidth=18, filter_radius=9, n_frequencies=200).fit(self.values)
