"""Whole fits of the named cases: time, memory, ratios, and counts that noise cannot move."""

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

    peakmem_fit = time_fit


class Counts:
    """The work that `auto` does, summed over the candidate radii."""

    param_names = ["case"]
    params = [NAMES]

    def setup(self, name):
        self.candidates = _fit(name, "auto")[1].candidates_[0]

    def _total(self, count):
        return sum(candidate[count] for candidate in self.candidates)

    def track_updates(self, _):
        return self._total("n_iter")

    def track_cg_steps(self, _):
        return self._total("cg_steps")

    def track_factorisations(self, _):
        return self._total("factorisations")

    def track_factor_entries(self, _):
        return self._total("factor_entries")

    track_updates.unit = track_cg_steps.unit = "count"
    track_factorisations.unit = track_factor_entries.unit = "count"


class Exactness:
    param_names = ["case"]
    params = [["paper", "a1b"]]

    def track_distance_from_dense(self, name):
        """The largest difference in the scores after ten updates. Below 1e-8 it is rounding,
        which any change moves, so that is the least that it reports."""
        ours, dense = (_fit(name, solver, **cases.updates(10))[1] for solver in ("auto", "dense"))
        return max(1e-8, float(abs(ours.scores_ - dense.scores_).max()))

    track_distance_from_dense.unit = "standard deviations"


class Ratio:
    param_names = ["case"]
    params = [["paper", "100"] if cases.SLOW else ["paper"]]

    def setup(self, _):
        cases.warm_up("auto")
        cases.warm_up("dense")

    def track_times_faster_than_dense(self, name):
        return _fit(name, "dense")[0] / _fit(name, "auto")[0]

    track_times_faster_than_dense.unit = "ratio"
