"""Where a fit stands, in a form that can be saved after any update and resumed.

A `FitState` has an `Attempt` for each component and radius. An attempt has a `Descent` for its
best start, and one for the start that is running. An accelerated descent remembers its steps in a
`QuasiNewton`, and a refit's in a `Momentum`.

The state is small, since one solve brings back the scores from the coefficients. Scores are saved
only where no single update would bring them back.

The names of the classes in `_KINDS`, and of their fields, are the format of checkpoints. They
must not change.
"""

import math
from ast import literal_eval
from base64 import b64decode, b64encode
from collections import ChainMap
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, Self

import numpy as np

from ..._base.types import Array
from ..model.blocks import Block, Blocks, PerBlock
from ..model.components import Candidate
from ..model.objective import Iterate
from ..model.scores import Scores
from ..sites.subgrids import Label
from ..solvers.record import SolveRecord

# An iterative solve may miss the least loss by this share. On real fields of a million sites, that
# moves the final NMSE by about 1e-6 of itself or less.
_EXCESS_SHARE = 1e-11
# The scores of more sites are left out of a checkpoint. One map of this size is 90 MB of text.
_MOST_SAVED_SITES = 1 << 23
# Fields that checkpoints of release ce2bc58 hold under another name.
_RENAMED_FIELDS = {"refit": "updated"}


class LostBlocks(OSError):
    """Blocks on other machines are out of reach: their workers died, or the client is closed."""


# How fetching scores can fail. Dask cancels the futures of a cluster that has gone. `LostBlocks`
# and broken connections are OSErrors. Memory can run out here, or on a worker that works out lost
# scores again.
_FETCH_ERRORS = (CancelledError, OSError, MemoryError)


@dataclass(frozen=True, eq=False)
class Point:
    """The loss as a function of the coefficients alone, at one value of them.

    Attributes
    ----------
    coefficients : (q + 1, m) array
        The coefficients C.
    updated : (q + 1, m) array
        The coefficients C⁺ to which a plain update leads from C.
    loss : float
        The loss of C with the scores that suit it best.
    gradient : (q + 1, m) array
        Half the gradient of that loss, which is ``metric @ (C − C⁺)``.
    metric : (q + 1, q + 1) array
        FᵀF / Nm, with any ridge: the curvature that a plain update assumes.
    """

    coefficients: Array
    updated: Array
    loss: float
    gradient: Array
    metric: Array


@dataclass(frozen=True, eq=False)
class QuasiNewton:
    """The memory of L-BFGS, and the state of its line search.

    Attributes
    ----------
    steps : (pairs, (q + 1) m) array
        The last few accepted steps in the coefficients, flattened, oldest first.
    changes : (pairs, (q + 1) m) array
        The change of the gradient over each of those steps.
    point : Point or None
        The last accepted point, if there is one.
    backtracks : int
        How often the step from that point has been shortened.
    """

    steps: Array
    changes: Array
    point: Point | None = None
    backtracks: int = 0


def _by_subgrid(block: Block, values: Array) -> dict[Label, Array]:
    return {subgrid.label: values[rows] for subgrid, rows in block.subgrids.with_rows()}


def packed_scores(block: Block, by_subgrid: dict[Label, Array]) -> Array:
    """Pick a block's scores from those of all subgrids: (N,) for one component, and else (N, p)."""
    values = np.concatenate([by_subgrid[subgrid.label] for subgrid in block.subgrids.members])
    columns = values.reshape(block.subgrids.n_sites, -1)
    return columns[:, 0] if columns.shape[1] == 1 else columns


@dataclass(frozen=True, eq=False)
class HeldScores:
    """Scores that are part of the state, because no single update would bring them back.

    Attributes
    ----------
    blocks : Blocks or None
        The blocks in which the scores live, or None if they were read from a checkpoint.
    values : PerBlock or dict
        The scores of each block. From a checkpoint, they are those of each subgrid under its
        label, so that a resumed fit may share the subgrids among its blocks in any way.
    """

    blocks: Blocks | None
    values: Any

    def in_blocks(self, blocks: Blocks) -> PerBlock:
        """Return the values for each of the fit's `blocks`."""
        return blocks.map(packed_scores, self.values) if self.blocks is None else self.values

    def as_scores(self, blocks: Blocks) -> Scores:
        """Return the values in the fit's `blocks`, together with their moments."""
        return Scores.of(blocks, self.in_blocks(blocks))

    def by_subgrid(self) -> dict[Label, Array]:
        """Fetch every subgrid's scores to this process."""
        if self.blocks is None:
            return self.values
        return dict(ChainMap(*self.blocks.collect(_by_subgrid, self.values)))

    @property
    def too_many_to_save(self) -> bool:
        return self.blocks is not None and self.blocks.n_sites > _MOST_SAVED_SITES


@dataclass(frozen=True, eq=False)
class Momentum:
    """What a refit carries from one step to the next.

    Attributes
    ----------
    best : HeldScores
        The (N, p) scores of the best fit so far.
    swept : HeldScores
        The scores after the last sweep, before they were extrapolated.
    pace : int
        The t in the next extrapolation's weight, t / (t + 3). It grows by one with each step, and
        is halved when an extrapolation fails to lower the loss.
    corrected : bool
        Whether sweeps correct the scores in place of solving for them. They do so once a score
        system has been singular to rounding.
    """

    best: HeldScores
    swept: HeldScores
    pace: int
    corrected: bool = False


@dataclass(frozen=True, eq=False)
class Descent:
    """A run of updates from one start, at one radius.

    Attributes
    ----------
    mses : tuple of float
        The MSE of the best fit so far, at the start and after each update.
    losses : tuple of float
        The same for the loss, which includes any ridge.
    coefficients : (q + 1, m) array
        The coefficients of the best fit.
    trial : (q + 1, m) array
        The coefficients for which the next update solves the scores. Without acceleration, they
        are `coefficients`.
    origin : (q + 1, m) array or None
        The coefficients for which the best fit's scores were solved, or None if those scores are
        the start's.
    gain : float
        The relative fall in the loss that the stopping rule compares with its tolerance.
    search : QuasiNewton or None
        The memory of an accelerated descent.
    best : Iterate or None
        The best fit itself, while it is at hand. It is never saved.
    momentum : Momentum or None
        The memory of a refit.
    scores : HeldScores or None
        The best scores, once the score system has been singular to rounding. From then on each
        update corrects the last scores, so they depend on the whole path and not on `origin`.
    """

    mses: tuple[float, ...]
    losses: tuple[float, ...]
    coefficients: Array
    trial: Array
    origin: Array | None = None
    gain: float = math.inf
    search: QuasiNewton | None = None
    best: Iterate | None = None
    momentum: Momentum | None = None
    scores: HeldScores | None = None

    @classmethod
    def starting_at(cls, fit: Iterate) -> Self:
        return cls(
            mses=(fit.mse,),
            losses=(fit.loss,),
            coefficients=fit.coefficients,
            trial=fit.coefficients,
            best=fit,
        )

    @property
    def n_updates(self) -> int:
        return len(self.losses) - 1

    @property
    def loss(self) -> float:
        """The loss of the best fit so far."""
        return self.losses[-1]

    @property
    def allowed_excess(self) -> float:
        """By how much the next solve for the scores may miss the least loss."""
        return _EXCESS_SHARE * self.loss

    @property
    def at_start(self) -> bool:
        """Whether the best scores so far are known only as those of the start."""
        return self.origin is None and self.scores is None

    def converged(self, tol: float) -> bool:
        return self.n_updates > 0 and self.gain <= tol

    def advanced_to(self, fit: Iterate) -> Self:
        """Return the descent one update later, with the `fit` that `trial` gave as its best.

        The result holds no scores and no momentum; a step that needs them sets them anew.
        """
        return type(self)(
            mses=(*self.mses, fit.mse),
            losses=(*self.losses, fit.loss),
            coefficients=fit.coefficients,
            trial=fit.coefficients,
            origin=self.trial,
            gain=self.gain,
            search=self.search,
            best=fit,
        )

    def stalled(self) -> Self:
        """Return the descent one update later, when that update found nothing better."""
        return replace(self, mses=(*self.mses, self.mses[-1]), losses=(*self.losses, self.loss))

    def held_scores(self) -> Iterator[HeldScores]:
        """Yield all the scores that a checkpoint of this descent would hold."""
        if self.scores is not None:
            yield self.scores
        if self.momentum is not None:
            yield self.momentum.best
            yield self.momentum.swept


@dataclass(frozen=True, eq=False)
class Attempt:
    """The descents from all starts, for one component at one radius or for one refit.

    Attributes
    ----------
    n_finished : int
        How many starts have been run to their end.
    finished : Descent or None
        The best of those.
    running : Descent or None
        The descent that is under way.
    record : SolveRecord
        The solvers' work so far, over all starts.
    candidate : Candidate or None
        The report on this radius, once the attempt is over.
    rank : float
        The value by which radii are then compared; the lowest wins.
    provisional : bool
        Whether `candidate` and `rank` rest on a fit to a sample of subgrids and one update of the
        whole field, so that the descent must go on if this radius wins.
    """

    n_finished: int = 0
    finished: Descent | None = None
    running: Descent | None = None
    record: SolveRecord = field(default_factory=SolveRecord)
    candidate: Candidate | None = None
    rank: float = 0.0
    provisional: bool = False

    def without_best_fit(self) -> Self:
        """Return the attempt without its finished descent's `best`, to free those scores."""
        if self.finished is None:
            return self
        return replace(self, finished=replace(self.finished, best=None))


@dataclass(eq=False)
class FitState:
    """All that a fit needs in order to go on after an interruption.

    An attempt is only ever replaced whole, so the state can be saved while threads work on it.

    Attributes
    ----------
    seed : int
        The seed of the random starts.
    components : list of list of Attempt
        For each component that has been begun, an attempt at each candidate radius.
    refits : list of Attempt
        Two for each refit: one on the whole field, and then one on its sample.
    pooling : (int, int) or None
        The pooling in use, or None in a state of release bfc8ed2 or before.
    """

    seed: int
    components: list[list[Attempt]] = field(default_factory=list)
    refits: list[Attempt] = field(default_factory=list)
    pooling: tuple[int, int] | None = None

    @classmethod
    def new(cls, seed: int | None) -> Self:
        """Return the state before any work. Without a `seed` one is drawn, so it can be saved."""
        if seed is None:
            seed = int(np.random.default_rng().integers(2**63))
        return cls(seed)

    def to_plain(self) -> Any:
        """Return the state as values that JSON can hold, with every number exact.

        Held scores are left out if they are too many, or were lost with their workers. The refits
        cannot go on without theirs, so they are then left out too.
        """
        # Threads may replace attempts meanwhile, so the test and the text come from one copy.
        components = [list(attempts) for attempts in self.components]
        state = replace(self, components=components, refits=list(self.refits))
        if not any(scores.too_many_to_save for scores in state.held_scores()):
            with suppress(*_FETCH_ERRORS):
                return _to_plain(state, with_scores=True)
        return _to_plain(replace(state, refits=[]), with_scores=False)

    @staticmethod
    def from_plain(plain: Any) -> "FitState":
        """Return the state for which `to_plain` gave these values."""
        return _from_plain(plain)

    def held_scores(self) -> Iterator[HeldScores]:
        """Yield all the scores that a checkpoint of this state would hold."""
        for attempts in (*self.components, self.refits):
            for attempt in attempts:
                for descent in (attempt.finished, attempt.running):
                    if descent is not None:
                        yield from descent.held_scores()


_KINDS = (Momentum, Point, QuasiNewton, Descent, Attempt, FitState, SolveRecord, Candidate)


def _encode_scores(scores: HeldScores) -> dict[str, str]:
    """Return the scores as text for JSON: each subgrid's bytes in base 64, under its label."""
    texts = {}
    for label, values in scores.by_subgrid().items():
        key = str(tuple(map(int, label)))
        texts[key] = b64encode(values.astype("<f8").tobytes()).decode()
    return texts


def _decode_scores(texts: dict[str, str]) -> HeldScores:
    by_subgrid = {
        literal_eval(key): np.frombuffer(b64decode(text), "<f8") for key, text in texts.items()
    }
    return HeldScores(blocks=None, values=by_subgrid)


def _to_plain(value: Any, with_scores: bool) -> Any:
    """Convert any part of a state. What JSON lacks becomes ``{"kind": …, "value": …}``."""
    if isinstance(value, Iterate):
        return None
    if isinstance(value, HeldScores):
        return {"kind": "scores", "value": _encode_scores(value)} if with_scores else None
    if is_dataclass(value):
        by_name = {
            entry.name: _to_plain(getattr(value, entry.name), with_scores)
            for entry in fields(value)
        }
        return {"kind": type(value).__name__, "value": by_name}
    if isinstance(value, np.ndarray):
        return {"kind": "array", "value": value.ravel().tolist(), "shape": list(value.shape)}
    if isinstance(value, tuple):
        return {"kind": "tuple", "value": _to_plain(list(value), with_scores)}
    if isinstance(value, list):
        return [_to_plain(item, with_scores) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _from_plain(plain: Any) -> Any:
    """Invert `_to_plain`."""
    if isinstance(plain, list):
        return [_from_plain(item) for item in plain]
    if not isinstance(plain, dict):
        return plain
    if plain["kind"] == "array":
        return np.array(plain["value"], float).reshape(plain["shape"])
    if plain["kind"] == "tuple":
        return tuple(_from_plain(plain["value"]))
    if plain["kind"] == "scores":
        return _decode_scores(plain["value"])
    classes = {kind.__name__: kind for kind in _KINDS}
    kind = classes[plain["kind"]]
    by_name = {
        _RENAMED_FIELDS.get(name, name): _from_plain(value)
        for name, value in plain["value"].items()
    }
    return kind(**by_name)
