"""Fit one component at every candidate radius and keep the best (section 2.5 of the paper)."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext

from .._conventions.types import Array
from .._model.blocks import Block, Blocks
from .._model.objective import Iterate, Objective
from .._model.scale import total_squares
from .._runtime import memory
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .._solvers.choice import Method
from .alternation import Loop, starting_scores
from .candidate import Problem, completed, fit_candidate
from .monitor import Monitor, Progress
from .sampling import sample_of, sampled_sheets
from .settings import Settings
from .state import Attempt, Descent

# Up to this size a kernel is too short to share out, so each radius runs on one thread.
_SMALL_GRID_SITES = 40_000
# For each site and squared radius; and the share of the memory that radii side by side may plan on.
_FACTOR_BYTES, _MOST_OVERLAPPED_MEMORY = 700, 0.7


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
        radius: max(blocks.gather(_method, radius, settings), key=lambda one: one.memory)
        for radius in reversed(settings.radii)
    }


class RadiusSearch:
    """Chooses every radius's solver at once, so that a job too large is refused before any work."""

    def __init__(self, blocks: Blocks, settings: Settings, unit: float, team: Team) -> None:
        self.blocks, self._settings, self._unit, self._team = blocks, settings, unit, team
        self.methods = _methods(blocks, settings)
        self._sampled = sampled_sheets(blocks) if settings.accelerate else {}
        choices = list(self.methods.values())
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

    def _grounds(self) -> list[tuple[Blocks, dict[int, Method], float]]:
        """The working matrix as it now stands, and any sample, with their methods and ‖Z‖²."""
        grounds = [(self.blocks, self.methods, total_squares(self.blocks))]
        if self._sampled:
            part = sample_of(self.blocks, self._sampled)
            grounds.append((part, _methods(part, self._settings), total_squares(part)))
        return grounds

    def joint_objectives(self, radii: list[int]) -> list[Objective]:
        return [
            Objective(blocks, squares, tuple(methods[k] for k in radii), self._team)
            for blocks, methods, squares in self._grounds()
        ]

    def select(
        self,
        given: Array | None,
        directions: Array,
        number: int,
        monitor: Monitor,
        nmse_before: float,
    ) -> tuple[Iterate, Attempt]:
        """Finish the attempts at the component with this index, and give the best."""
        settings, attempts = self._settings, monitor.state.components[number]
        with blas_threads(1):
            grounds = self._grounds()
            starts = [
                starting_scores(self.blocks, given, directions[:0] if grounds[1:] else directions)
            ]
            # A start is cheap on a sample, where one alone often ends in a poor local minimum.
            starts += [starting_scores(blocks, given, directions, 2) for blocks, *_ in grounds[1:]]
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
                whole, *sample = (
                    (Objective(blocks, squares, (methods[radius],), team), first)
                    for (blocks, methods, squares), first in zip(grounds, starts, strict=True)
                )
                yield loop, whole, sample[0] if sample else None

        def fit_radius(radius: int) -> None:
            if attempts[settings.radii.index(radius)].candidate is None:
                with at(radius) as problems:
                    # At radius 0, the first principal component is the minimum.
                    fit_candidate(*problems, settings, self._unit, radius == 0 and given is None)

        across.map(fit_radius, self.methods)
        best = min(range(len(attempts)), key=lambda place: attempts[place].rank)
        for place in set(range(len(attempts))) - {best}:
            attempts[place] = attempts[place].without_scores()
        with at(settings.radii[best]) as (loop, whole, _):
            fit = completed(loop, whole, settings, self._unit)
        attempts[best] = attempts[best].without_scores()
        return fit, attempts[best]
