"""Fit one component at every candidate radius and keep the best (section 2.5 of the paper)."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass

from .._conventions.types import Array
from .._model.blocks import Block, Blocks
from .._model.candidate import Candidate
from .._model.objective import Iterate, Objective
from .._model.scale import total_squares
from .._model.score_update import Method
from .._model.scores import Scores
from .._runtime import memory
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .candidate_fit import CandidateFit, Stage
from .monitor import Monitor
from .progress import Progress
from .sampling import sample_of, sampled_sheets
from .settings import Settings
from .starts import Starts
from .state import Attempt, Descent

# Up to this size a kernel is too short to share out, so each radius runs on one thread.
_SMALL_GRID_SITES = 40_000
# For each site and squared radius; and the share of the memory that radii side by side may plan on.
_FACTOR_BYTES, _MOST_OVERLAPPED_MEMORY = 700, 0.7


@dataclass(frozen=True)
class Selection:
    best: Iterate
    chosen: Candidate
    candidates: list[Candidate]
    method: Method
    origin: Array | None


@dataclass(frozen=True)
class _Listener:
    """Keeps one radius's place among the `attempts` up to date, and tells the monitor."""

    monitor: Monitor
    team: Team
    attempts: list[Attempt]
    place: int
    describe: Callable[[Objective, Descent], Progress]

    @property
    def stopped(self) -> bool:
        return self.monitor.stopped

    def changed(self, attempt: Attempt) -> None:
        self.attempts[self.place] = attempt
        self.team.checkpoint()

    def updated(self, objective: Objective, descent: Descent) -> None:
        self.monitor.updated(self.describe(objective, descent))


def _method(block: Block, radius: int, settings: Settings) -> Method:
    count = 1 if settings.share else settings.n_components or 1
    reserved = 8 * (len(settings.radii) + settings.n_starts + 2 * count) * len(block.data)
    job = f"holding the scores for n_components={count} and n_starts={settings.n_starts}"
    memory.require(reserved, job, "fewer of them")
    return Method.choose(
        block.sheets, radius, settings.ridge, settings.solver, reserved, settings.accelerate
    )


def _methods(blocks: Blocks, settings: Settings) -> dict[int, Method]:
    """The largest radius comes first: it is the slowest, and the first not to fit."""
    return {
        radius: max(blocks.gather(_method, radius, settings), key=lambda one: one.choice.memory)
        for radius in reversed(settings.radii)
    }


@dataclass(frozen=True)
class _Ground:
    """A working matrix, with what all radii share of it."""

    blocks: Blocks
    methods: dict[int, Method]
    starts: list[Scores]
    squares: float

    def stage(self, radius: int, team: Team) -> Stage:
        return Stage(Objective(self.blocks, self.squares, self.methods[radius], team), self.starts)


class RadiusSearch:
    """Chooses every radius's solver at once, so that a job too large is refused before any work."""

    def __init__(self, blocks: Blocks, settings: Settings, unit: float, team: Team) -> None:
        self.blocks, self._settings, self._unit, self._team = blocks, settings, unit, team
        self._methods = _methods(blocks, settings)
        self._sampled = sampled_sheets(blocks) if settings.accelerate else {}
        choices = [method.choice for method in self._methods.values()]
        self._small = blocks.n_sites <= _SMALL_GRID_SITES
        # A large grid's solver may come to keep a factor, which its least memory leaves out.
        factors = 0 if self._small else _FACTOR_BYTES * blocks.n_sites * settings.radii[-1] ** 2
        needed = sum(choice.memory + factors for choice in choices[: team.size])
        self._side_by_side = (
            sum(radius > 0 for radius in settings.radii) > 1
            and needed <= choices[0].budget * (1 if self._small else _MOST_OVERLAPPED_MEMORY)
            and all(choice.name != "cholmod" for choice in choices)  # it holds the GIL
        )

    def _team_for_one_radius(self) -> AbstractContextManager[Team]:
        """On a large grid each radius has a whole team, so that the slowest has every core once
        the others are done, and they fill its idle moments until then."""
        if not self._side_by_side:
            return nullcontext(self._team)
        return closing(Team(1 if self._small else self._team.size))

    def for_refit(self, radii: list[int]) -> list[tuple[Blocks, list[Method]]]:
        """The working matrix as it now stands, and its sample if it has one, with their methods."""
        grounds = [(self.blocks, [self._methods[radius] for radius in radii])]
        if self._sampled:
            part = sample_of(self.blocks, self._sampled)
            methods = _methods(part, self._settings)
            grounds.append((part, [methods[radius] for radius in radii]))
        return grounds

    def _grounds(self, starts: Starts) -> tuple[_Ground, _Ground | None]:
        blocks, sample = self.blocks, None
        if self._sampled:
            part = sample_of(blocks, self._sampled)
            methods = _methods(part, self._settings)
            sample = _Ground(part, methods, starts.on_sample(part), total_squares(part))
        fields = starts.first_on(blocks) if sample else starts.on(blocks)
        return _Ground(blocks, self._methods, fields, total_squares(blocks)), sample

    def select(
        self, starts: Starts, number: int, monitor: Monitor, nmse_before: float
    ) -> Selection:
        """Finish the attempts at the component with this index in the monitor's state."""
        settings, attempts = self._settings, monitor.state.components[number]
        with blas_threads(1):
            whole, sample = self._grounds(starts)
        across = self._team if self._side_by_side else Team()

        def describe(objective: Objective, descent: Descent) -> Progress:
            on_sample = sample is not None and objective.blocks is sample.blocks
            squares = sample.squares if sample and on_sample else whole.squares
            nmse = nmse_before * descent.mses[-1] * objective.size / squares if squares else 0.0
            position = number + 1, objective.method.radius, descent.n_updates
            return Progress(*position, nmse, descent.gain, settings.tol, on_sample)

        @contextmanager
        def candidate_fit(radius: int) -> Iterator[CandidateFit]:
            place = settings.radii.index(radius)
            listener = _Listener(monitor, across, attempts, place, describe)
            with (
                self._team_for_one_radius() as team,
                blas_threads(whole.methods[radius].blas_threads(team.size)),
            ):
                stages = whole.stage(radius, team), sample.stage(radius, team) if sample else None
                yield CandidateFit(*stages, settings, self._unit, attempts[place], listener)

        def run(radius: int) -> None:
            with candidate_fit(radius) as fit:
                if fit.attempt.candidate is None:
                    # At radius 0, the first principal component is the minimum.
                    fit.run(starts_at_minimum=radius == 0 and starts.given is None)

        across.map(run, whole.methods)
        best = min(range(len(attempts)), key=lambda place: attempts[place].rank)
        for place in set(range(len(attempts))) - {best}:
            attempts[place] = attempts[place].without_scores()
        with candidate_fit(settings.radii[best]) as fit:
            fit.complete()
            result = fit.best_fit(descent := fit.attempt.finished)
        attempts[best] = attempts[best].without_scores()
        candidates = [attempt.candidate for attempt in attempts if attempt.candidate is not None]
        method, origin = whole.methods[settings.radii[best]], descent.origin if descent else None
        return Selection(result, candidates[best], candidates, method, origin)
