"""Fit one component at every candidate radius and keep the best (section 2.5 of the paper)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._design import Design
from .._lattice import Lattice
from .._neighbourhood import Neighbourhood, recent_neighbourhoods
from .._runtime import memory
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .._solvers.choice import Choice, choose_solver
from .._solvers.score_solver import ScoreSolver
from .._types import Array
from . import criteria
from .acceleration import accelerate
from .alternation import (
    Alternation,
    Descent,
    Iterate,
    alternate,
    principal_start,
    random_start,
    total_squares,
)
from .candidate import Candidate
from .settings import Settings

# Up to this size a kernel is too short to share out, so whole candidates run side by side.
_SMALL_GRID_SITES = 40_000


@dataclass(frozen=True)
class _Outcome:
    rank: float  # the criterion; for LOO in working units, where it cannot overflow or vanish
    record: Candidate
    last: Iterate


@dataclass(frozen=True)
class Selection:
    neighbourhood: Neighbourhood
    best: Iterate
    chosen: Candidate
    candidates: list[Candidate]


class RadiusSearch:
    """Plans every radius at once, so that a job too large is refused before any work."""

    def __init__(
        self, lattice: Lattice, settings: Settings, unit: float, team: Team, reserved: float
    ) -> None:
        self._lattice, self._settings, self._unit, self._team = lattice, settings, unit, team
        self._rng = np.random.default_rng(settings.seed)
        budget = memory.available_bytes() - reserved
        # The largest radius comes first: it is the slowest, and the first not to fit.
        self._choices = [
            choose_solver(
                settings.solver,
                recent_neighbourhoods.get(lattice, radius),
                budget,
                settings.accelerate,
            )
            for radius in reversed(settings.radii)
        ]
        self._side_by_side = (
            sum(radius > 0 for radius in settings.radii) > 1
            and lattice.n_sites <= _SMALL_GRID_SITES
            and sum(choice.memory for choice in self._choices[: team.size]) <= budget
            and all(choice.name != "cholmod" for choice in self._choices)  # it holds the GIL
        )

    def select(
        self, data: Array, init: Array | None, on_update: Callable[[int], None]
    ) -> Selection:
        with blas_threads(1):
            start = principal_start(data, self._lattice) if init is None else init
            others = [random_start(data, self._rng) for _ in range(self._settings.n_starts - 1)]
            squares = total_squares(data, self._lattice)
        across, within = (self._team, Team()) if self._side_by_side else (Team(), self._team)

        def fit(choice: Choice) -> _Outcome:
            radius = choice.neighbourhood.radius

            def after_update() -> None:
                across.checkpoint()
                on_update(radius)

            with blas_threads(choice.blas_threads(within.size)):
                solver = ScoreSolver._from_choice(choice, within)
                steps = Alternation(solver, data, squares, after_update)
                descent = self._descend(steps, [start, *others], radius == 0 and init is None)
                return self._judge(solver, data, descent)

        outcomes = across.map(fit, self._choices)[::-1]
        best = min(range(len(outcomes)), key=lambda number: outcomes[number].rank)
        return Selection(
            self._choices[-1 - best].neighbourhood,
            outcomes[best].last,
            outcomes[best].record,
            [outcome.record for outcome in outcomes],
        )

    def _descend(self, steps: Alternation, starts: list[Array], already_optimal: bool) -> Descent:
        if already_optimal:  # at radius 0, the first principal component is the minimum
            return alternate(steps, starts[0], tol=float("inf"), max_iter=1)
        settings = self._settings
        method = accelerate if settings.accelerate else alternate
        descents = (method(steps, start, settings.tol, settings.max_iter) for start in starts)
        return min(descents, key=lambda descent: descent.last.mse)

    def _judge(self, solver: ScoreSolver, data: Array, descent: Descent) -> _Outcome:
        name, last, unit = self._settings.criterion, descent.last, self._unit
        neighbourhood, counts = solver._neighbourhood, solver._engine.record
        if name == "loo":
            design = Design(neighbourhood, solver._team)
            rank = criteria.leave_one_out(
                design, self._lattice, data, last.scores, last.coefficients
            )
            value = rank * unit * unit
        else:
            rank = value = criteria.penalised_fit(
                name, last.mse, data.shape, neighbourhood.n_slots, unit
            )
        record = Candidate(
            radius=neighbourhood.radius,
            criterion=value,
            mse=last.mse * unit * unit,
            n_iter=len(descent.history) - 1,
            converged=descent.converged,
            solver=solver.solver,
            route="+".join(counts.routes) or "none",
            residual=float(counts.worst_residual),
            cg_steps=counts.cg_steps,
            factorisations=counts.factorisations,
            factor_entries=counts.factor_entries,
            history=tuple(mse * unit * unit for mse in descent.history),
        )
        return _Outcome(rank, record, last)
