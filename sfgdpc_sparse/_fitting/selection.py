"""Fit one component at every candidate radius and keep the best (section 2.5 of the paper)."""

from collections.abc import Callable
from dataclasses import dataclass

from .._model.blocks import Block, Blocks
from .._model.candidate import Candidate
from .._model.objective import Iterate, Objective
from .._model.scale import total_squares
from .._model.score_update import Method
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .candidate_fit import CandidateFit
from .settings import Settings
from .starts import Starts
from .state import Attempt

# Up to this size a kernel is too short to share out, so whole candidates run side by side.
_SMALL_GRID_SITES = 40_000


@dataclass(frozen=True)
class Selection:
    best: Iterate
    chosen: Candidate
    candidates: list[Candidate]


def _method(block: Block, radius: int, settings: Settings) -> Method:
    fields_kept = len(settings.radii) + settings.n_starts + 2 * (settings.n_components or 1)
    reserved = 8 * fields_kept * len(block.data)
    return Method.choose(block.sheets, radius, 0.0, settings.solver, reserved, settings.accelerate)


class RadiusSearch:
    """Chooses every radius's solver at once, so that a job too large is refused before any work."""

    def __init__(self, blocks: Blocks, settings: Settings, unit: float, team: Team) -> None:
        self._blocks, self._settings, self._unit, self._team = blocks, settings, unit, team
        # The largest radius comes first: it is the slowest, and the first not to fit.
        self._methods = [blocks.gather(_method, k, settings)[0] for k in reversed(settings.radii)]
        choices = [method.choice for method in self._methods]
        self._side_by_side = (
            sum(radius > 0 for radius in settings.radii) > 1
            and blocks.n_sites <= _SMALL_GRID_SITES
            and sum(choice.memory for choice in choices[: team.size]) <= choices[0].budget
            and all(choice.name != "cholmod" for choice in choices)  # it holds the GIL
        )

    def select(
        self, starts: Starts, attempts: list[Attempt], on_update: Callable[[int], None]
    ) -> Selection:
        """Finish the `attempts`, one for each radius, in place."""
        blocks, settings = self._blocks, self._settings
        with blas_threads(1):
            fields, squares = starts.on(blocks), total_squares(blocks)
        across, within = (self._team, Team()) if self._side_by_side else (Team(), self._team)

        def candidate_fit(method: Method) -> CandidateFit:
            place = settings.radii.index(method.radius)

            def report(attempt: Attempt) -> None:
                attempts[place] = attempt
                across.checkpoint()
                if attempt.running:
                    on_update(method.radius)

            objective = Objective(blocks, squares, method, within)
            return CandidateFit(objective, fields, settings, self._unit, attempts[place], report)

        def finish(method: Method) -> None:
            if (fit := candidate_fit(method)).attempt.candidate is None:
                with blas_threads(method.choice.blas_threads(within.size)):
                    # At radius 0, the first principal component is the minimum.
                    fit.run(starts_at_minimum=method.radius == 0 and starts.given is None)

        across.map(finish, self._methods)
        best = min(range(len(attempts)), key=lambda place: attempts[place].rank)
        with blas_threads(1):
            fit = candidate_fit(self._methods[-1 - best]).best_fit()
        attempts[:] = [attempt.without_scores() for attempt in attempts]
        candidates = [attempt.candidate for attempt in attempts if attempt.candidate is not None]
        return Selection(fit, candidates[best], candidates)
