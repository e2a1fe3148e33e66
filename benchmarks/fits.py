"""Whole fits of the named cases: time, memory, and the ratio to `dense`."""

from . import cases

NAMES = [name for name, case in cases.CASES.items() if cases.SLOW or not case.slow]


def _fit(name, solver, **changes):
    case = cases.CASES[name]
    return cases.timed_fit(case.make(), solver, **{**case.params, **changes})


class Fit:
    param_names = ["case", "solver"]
    params = [NAMES, cases.SOLVERS]
    number, rounds, repeat, warmup_time, timeout = 1, 2, (2, 6, 5.0), 0, 7200

    def setup(self, name, solver):
        cases.skip_unless(solver in cases.solvers_for(name) and (cases.SLOW or solver != "dense"))
        cases.warm_up(solver)
        self.values = cases.CASES[name].make()

    def time_fit(self, name, solver):
        cases.fit(self.values, solver, **cases.CASES[name].params)

    track_fit_bytes = cases.memory_of(time_fit)


class Ratio:
    param_names = ["case"]
    params = [["paper", "100"] if cases.SLOW else ["paper"]]

    def setup(self, _):
        cases.warm_up("auto")
        cases.warm_up("dense")

    def track_times_faster_than_dense(self, name):
        return _fit(name, "dense")[0] / _fit(name, "auto")[0]

    track_times_faster_than_dense.unit = "ratio"
