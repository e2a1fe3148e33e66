"""Fit one component at every candidate radius and keep the best (section 2.5 of the paper)."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass

from .._model.blocks import Block, Blocks
from .._model.objective import Iterate, Objective
from .._model.scale import total_squares
from .._model.scores import Scores
from .._model.updates import Method
from .._runtime import memory
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .alternation import Loop
from .candidate import Problem, completed, fit_candidate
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
class _Ground:
    """A working matrix, with what all radii share of it."""

    blocks: Blocks
    methods: dict[int, Method]
    squares: float
    starts: list[Scores]

    def objective(self, radii: list[int], team: Team) -> Objective:
        return Objective(
            self.blocks, self.squares, tuple(map(self.methods.__getitem__, radii)), team
        )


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


class RadiusSearch:
    """Chooses every radius's solver at once, so that a job too large is refused before any work."""

    def __init__(self, blocks: Blocks, settings: Settings, unit: float, team: Team) -> None:
        self.blocks, self._settings, self._unit, self._team = blocks, settings, unit, team
        self.methods = _methods(blocks, settings)
        self._sampled = sampled_sheets(blocks) if settings.accelerate else {}
        choices = [method.choice for method in self.methods.values()]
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

    def _grounds(self, starts: Starts | None) -> list[_Ground]:
        """The working matrix as it now stands, and its sample if it has one."""
        blocks, sample = self.blocks, []
        if self._sampled:
            part = sample_of(blocks, self._sampled)
            methods = _methods(part, self._settings)
            sample = [
                _Ground(
                    part, methods, total_squares(part), starts.on_sample(part) if starts else []
                )
            ]
        first = [] if starts is None else starts.first_on(blocks) if sample else starts.on(blocks)
        return [_Ground(blocks, self.methods, total_squares(blocks), first), *sample]

    def joint_objectives(self, radii: list[int]) -> list[Objective]:
        return [ground.objective(radii, self._team) for ground in self._grounds(None)]

    def select(
        self, starts: Starts, number: int, monitor: Monitor, nmse_before: float
    ) -> tuple[Iterate, Attempt]:
        """Finish the attempts at the component with this index, and give the best."""
        settings, attempts = self._settings, monitor.state.components[number]
        with blas_threads(1):
            grounds = self._grounds(starts)
        across = self._team if self._side_by_side else Team()

        def describe(objective: Objective, descent: Descent) -> Progress:
            across.raise_if_abandoned()
            squares, on_sample = objective.total_squares, objective.blocks is not self.blocks
            nmse = nmse_before * descent.mses[-1] * objective.size / squares if squares else 0.0
            position = number + 1, objective.methods[0].radius, descent.n_updates
            return Progress(*position, nmse, descent.gain, settings.tol, on_sample)

        @contextmanager
        def at(radius: int) -> Iterator[tuple[Loop, Problem, Problem | None]]:
            loop = Loop(attempts, settings.radii.index(radius), settings.tol, monitor, describe)
            with (
                self._team_for_one_radius() as team,
                blas_threads(self.methods[radius].blas_threads(team.size)),
            ):
                whole, *sample = ((one.objective([radius], team), one.starts) for one in grounds)
                yield loop, whole, sample[0] if sample else None

        def fit_radius(radius: int) -> None:
            if attempts[settings.radii.index(radius)].candidate is None:
                with at(radius) as problems:
                    # At radius 0, the first principal component is the minimum.
                    fit_candidate(
                        *problems, settings, self._unit, radius == 0 and starts.given is None
                    )

        across.map(fit_radius, self.methods)
        best = min(range(len(attempts)), key=lambda place: attempts[place].rank)
        for place in set(range(len(attempts))) - {best}:
            attempts[place] = attempts[place].without_scores()
        with at(settings.radii[best]) as (loop, whole, _):
            fit = completed(loop, whole, settings, self._unit)
        attempts[best] = attempts[best].without_scores()
        return fit, attempts[best]
