"""Fit components in turn, each to what the ones before it left (section 2.6 of the paper).

`fit_components` is the outermost loop of a fit. `Deflation` does its bookkeeping: it subtracts each
component from the working matrix, and can add it back. That is needed for a refit, which replaces
the components by ones that are fitted together. `fit_sites` is the way in for a plain matrix.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..model.applying import amplification
from ..model.blocks import Block, Blocks, LocalBlocks, PerBlock
from ..model.components import Component, Fit
from ..model.errors import subtract_component
from ..model.objective import Iterate
from ..model.principal import leading_sign
from ..model.scale import Scale, total_squares
from ..sites.lattice import Lattice
from ..sites.subgrids import Subgrids
from ..solvers.choice import SolverPlan
from .counting import NEGLIGIBLE, component_gains, growth_ratios
from .extraction import FitWithoutScores, SolvedScores, Stage, StoredScores, WorkingComponent
from .monitor import FieldNmse, Monitor, Progress, Store
from .refit import refit
from .selection import RadiusSearch
from .settings import Settings
from .state import Attempt, Descent


class Deflation:
    """The stack of components that have been subtracted from the working matrix.

    Attributes
    ----------
    scale : Scale
        The map between the input and the working matrix.
    working : list of WorkingComponent
        The components as they were subtracted.
    components : list of Component
        The same in the input's units, with the errors that each leaves, and with empty scores.
    signs : list of float
        The factor, 1 or −1, that gives each component the sign with which it is reported.
    """

    def __init__(self, blocks: Blocks, scale: Scale, threads: ThreadPool) -> None:
        self._blocks = blocks
        self._threads = threads
        self.scale = scale
        self.working: list[WorkingComponent] = []
        self.components: list[Component] = []
        self.signs: list[float] = []

    @property
    def nmse(self) -> float:
        """The NMSE that the components so far leave."""
        return self.components[-1].nmse if self.components else self.scale.first_nmse

    def subtract(self, working: WorkingComponent) -> None:
        """Subtract a component from the working matrix, and measure the errors that are left."""
        coefficients = working.coefficients * self.scale.columns
        loadings = coefficients[:-1]
        # The first intercept also carries the mean curve, which was removed before the fit.
        intercept = coefficients[-1] + (0 if self.components else self.scale.means)
        errors = subtract_component(
            self._blocks, self.scale, working.scores, working.coefficients, self._threads
        )
        with blas_threads(1):
            amplified = amplification(self._blocks, working.scores, loadings, self._threads)
        sign = leading_sign(loadings[0])
        component = Component(
            scores=np.empty(0),
            loadings=sign * loadings,
            intercept=intercept,
            chosen=working.chosen,
            candidates=working.candidates,
            amplification=amplified,
            **errors,
        )
        self.working.append(working)
        self.components.append(component)
        self.signs.append(sign)

    def undo(self) -> WorkingComponent:
        """Add the last component back to the working matrix, and return it."""
        working = self.working.pop()
        self.components.pop()
        self.signs.pop()
        subtract_component(
            self._blocks, self.scale, working.scores, -working.coefficients, self._threads
        )
        return working

    def undo_all(self) -> list[WorkingComponent]:
        """Add all components back, and return them in the order in which they were subtracted."""
        last_first = [self.undo() for _ in range(len(self.working))]
        return last_first[::-1]


def _stage_of(fit: Iterate, descent: Descent, plan: SolverPlan) -> Stage | None:
    """Return how to compute again the scores of the `fit` in which a descent ended.

    A descent that was stopped at its start has no origin, and gets None. It is never replayed.
    """
    scores: StoredScores | SolvedScores
    if descent.scores is not None:
        scores = StoredScores(descent.scores.by_subgrid())
    elif descent.origin is not None and fit.scores.raw_moments:
        scores = SolvedScores((plan,), descent.origin, fit.scores.raw_moments)
    else:
        return None
    return Stage(scores, mixing=np.eye(1), coefficients=[fit.coefficients])


def _fit_in_turn(
    search: RadiusSearch,
    deflation: Deflation,
    starts: Sequence[Array],
    settings: Settings,
    monitor: Monitor,
) -> tuple[list[Stage], list[float]]:
    """Fit and subtract one component after another, until there are enough.

    Return the stages that replay them, and the MSE that each leaves in working units.
    """
    m = search.blocks.m
    state = monitor.state
    rng = np.random.default_rng(state.seed)
    most_components = settings.n_components or m
    if settings.counted:
        most_components += 1  # the last growth ratio needs the gain of one more
    stages = []
    mses = []
    for number in range(most_components):
        if number == len(state.components):  # a resumed fit may have begun this component
            state.components.append([Attempt() for _ in settings.radii])
        given = starts[number] if number < len(starts) else None
        directions = rng.standard_normal((settings.n_starts - 1, m))
        nmse_before = deflation.nmse

        fit, winner = search.select(number, given, directions, nmse_before, monitor)
        assert winner.candidate is not None and winner.finished is not None
        attempts = state.components[number]
        candidates = [attempt.candidate for attempt in attempts if attempt.candidate is not None]
        deflation.subtract(
            WorkingComponent(fit.scores.values, fit.coefficients, winner.candidate, candidates)
        )

        field_nmse = monitor.field_nmse(number + 1, deflation.nmse)
        if settings.share and number > 0:
            explained = monitor.field_nmse(number, nmse_before) - field_nmse
            if explained <= NEGLIGIBLE:  # the share is out of reach
                deflation.undo()
                break

        mses.append(fit.mse)
        stage = _stage_of(fit, winner.finished, search.plans[winner.candidate.radius])
        if stage is not None:
            stages.append(stage)

        share_reached = settings.share and field_nmse <= 1 - settings.share
        nothing_left = deflation.nmse <= NEGLIGIBLE * deflation.scale.first_nmse
        if monitor.stopped or share_reached or (settings.counted and nothing_left):
            break
    return stages, mses


def _refit_all(
    search: RadiusSearch, deflation: Deflation, settings: Settings, monitor: Monitor
) -> list[Stage]:
    """Replace the deflation's components by a refit of them all, and return its one stage."""
    deflated = deflation.undo_all()
    refitted = refit(search, deflated, deflation.nmse, settings, monitor)
    for component in refitted.components:
        deflation.subtract(component)
    return [refitted.stage]


def _refit_and_count(
    search: RadiusSearch,
    deflation: Deflation,
    stages: list[Stage],
    variance: float,
    first_mse: float,
    settings: Settings,
    monitor: Monitor,
) -> tuple[list[Stage], Array]:
    """Refit the first two components, the first three, and so on, and keep the best count.

    `variance` and `first_mse` are the MSE with no component and with one, in working units. Return
    the stages of the components that are kept, and the gains that chose their number.
    """
    deflated = deflation.undo_all()
    choices = [(deflated[:1], stages[:1])]  # one component alone needs no refit
    mses = [variance, first_mse]
    for count in range(2, len(deflated) + 1):
        refitted = refit(search, deflated[:count], deflation.nmse, settings, monitor)
        choices.append((refitted.components, [refitted.stage]))
        mses.append(refitted.mse)
    nmses = [
        monitor.field_nmse(count, mse / (variance or np.inf)) for count, mse in enumerate(mses)
    ]
    gains = component_gains(nmses, settings.counted)
    components, stages = choices[int(growth_ratios(gains).argmax())]
    for component in components:
        deflation.subtract(component)
    return stages, gains


def fit_components(
    blocks: Blocks,
    settings: Settings,
    other_metric: Array | None = None,
    store: Store | None = None,
    callback: Callable[[Progress], Any] | None = None,
    starts: Sequence[Array] = (),
    field_nmse: FieldNmse | None = None,
) -> tuple[FitWithoutScores, list[PerBlock]]:
    """Fit all components to the curves in `blocks`, which are left holding the working residual.

    Parameters
    ----------
    blocks : Blocks
        The curves, in the input's units.
    settings : Settings
        The settings, as `Settings.for_field` returns them.
    other_metric : (m, m) array, optional
        A second metric in which to report NMSE.
    store : Store, optional
        Where the state is saved. The fit goes on from any state that is already there.
    callback : callable, optional
        It receives a `Progress` after each update, and stops the fit by returning a true value.
    starts : sequence of (N,) arrays
        The scores from which the first components start.
    field_nmse : callable, optional
        If the curves are pooled ones, it turns their NMSE into that of the whole field.

    Returns
    -------
    FitWithoutScores
        The fit, apart from its scores.
    list of PerBlock
        Each component's working scores, which stay in their blocks.
    """
    settings.require_sites(blocks.n_sites)
    with (
        closing(ThreadPool(settings.cores)) as threads,
        Monitor(callback, store, settings.seed, settings.progress, field_nmse) as monitor,
    ):
        monitor.state.pooling = settings.pooling
        scale = Scale.normalise(blocks, settings.center, settings.standardize, other_metric)
        search = RadiusSearch(blocks, settings, scale.unit, threads)
        deflation = Deflation(blocks, scale, threads)
        # Only counting needs the variance, which costs a pass over the data.
        variance = total_squares(blocks) / (blocks.n_sites * blocks.m) if settings.counted else 0.0

        stages, mses = _fit_in_turn(search, deflation, starts, settings, monitor)

        gains = None
        if monitor.stopped:
            if settings.counted and len(deflation.components) > settings.counted:
                deflation.undo()  # that one was fitted only for its gain
        elif settings.counted:
            stages, gains = _refit_and_count(
                search,
                deflation,
                stages,
                variance=variance,
                first_mse=mses[0],
                settings=settings,
                monitor=monitor,
            )
        elif settings.refit and len(deflation.components) > 1:
            stages = _refit_all(search, deflation, settings, monitor)
    extracted = FitWithoutScores(
        components=deflation.components,
        signs=np.array(deflation.signs),
        scale=scale,
        stages=stages,
        gains=gains,
    )
    return extracted, [component.scores for component in deflation.working]


def fit_sites(
    data: Array,
    lattice: Lattice,
    settings: Settings,
    *,
    other_metric: Array | None = None,
    store: Store | None = None,
    callback: Callable[[Progress], Any] | None = None,
    starts: Sequence[Array] = (),
    field_nmse: FieldNmse | None = None,
) -> Fit:
    """Fit the (N, m) curves of a lattice's kept sites in this process. It may overwrite `data`.

    The other arguments are those of `fit_components`.
    """
    subgrids = Subgrids(lattice, cores=settings.cores)
    data = subgrids.pack(data)
    extracted, scores = fit_components(
        LocalBlocks(Block(subgrids, data)),
        settings,
        other_metric=other_metric,
        store=store,
        callback=callback,
        starts=starts,
        field_nmse=field_nmse,
    )
    columns = [per_block.parts[0] for per_block in scores]
    components = extracted.with_scores(subgrids.unpack(np.column_stack(columns)))
    return Fit(
        lattice=lattice,
        components=components,
        column_weights=extracted.scale.column_weights,
        site_mse=subgrids.unpack(extracted.scale.site_mse(data)),  # the data is the residual
        params=settings.given,
        gains=extracted.gains,
    )
