"""Time and peak memory by grid size, radius and solver, on Simulation 2."""

import numpy as np

from sfgdpc_sparse import ScoreSolver

from . import cases

SIDES = [40, 128, 324, 1024] if cases.SLOW else [40, 128]


class _Grid:
    param_names = ["side", "radius", "solver"]
    params = [SIDES, [1, 2, 3], cases.SOLVERS]
    rounds, repeat, warmup_time = 1, (3, 10, 2.0), 0

    def setup(self, side, radius, solver):
        cases.skip_unless(cases.within_reach(solver, side) and (side <= 324 or radius == 2))
        cases.warm_up(solver)
        self.values = cases.simulated(side, side)


class _FixedLoadings(_Grid):
    def setup(self, side, radius, solver):
        super().setup(side, radius, solver)
        self.data = self.values.reshape(side * side, -1)
        self.rng = np.random.default_rng(0)
        self.solver = ScoreSolver((side, side), radius, solver=solver)
        self.loadings = self.rng.normal(size=((2 * radius + 1) ** 2, self.data.shape[1]))


class Assembly(_FixedLoadings):
    """The normal matrix as CSR. Every sparse solver assembles it alike."""

    params = [SIDES, [1, 2, 3], ["dense", "auto"]]

    def setup(self, *params):
        super().setup(*params)
        self.solver.normal_matrix(self.loadings)

    def time_assembly(self, *_):
        self.solver.normal_matrix(self.loadings)

    track_assembly_bytes = cases.memory_of(time_assembly)


class Update(_FixedLoadings):
    """One score update for loadings that the solver has not seen."""

    def time_update(self, *_):
        loadings = self.rng.normal(size=self.loadings.shape)
        self.solver.solve(self.data, loadings, np.zeros(loadings.shape[1]))

    track_update_bytes = cases.memory_of(time_update)


class Fit(_Grid):
    """A whole fit of ten updates."""

    number = 1

    def time_fit(self, side, radius, solver):
        cases.fit(self.values, solver, **cases.updates(10, radius))

    track_fit_bytes = cases.memory_of(time_fit)
