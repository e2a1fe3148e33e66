"""Where a fit stands. Scores are saved only where no single update would bring them back."""

import math
from ast import literal_eval
from base64 import b64decode, b64encode
from collections import ChainMap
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

_MOST_SAVED_SITES = 1 << 23
_RENAMED = {"refit": "updated"}  # since release ce2bc58


@dataclass(frozen=True, eq=False)
class Point:
    """Coefficients with the loss and half its gradient there, once the scores are solved for.

    A plain update leads from them to `updated`, and assumes the curvature `metric`.
    """

    coefficients: Array
    updated: Array
    loss: float
    gradient: Array
    metric: Array


@dataclass(frozen=True, eq=False)
class QuasiNewton:
    """The last accepted point, and the last few steps and changes of gradient, oldest first."""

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
    """Scores in their blocks; or as they were saved, by subgrid, so that any blocks can take them."""

    blocks: Blocks | None
    values: Any

    def in_blocks(self, blocks: Blocks) -> PerBlock:
        return blocks.map(packed_scores, self.values) if self.blocks is None else self.values

    def on(self, blocks: Blocks) -> Scores:
        return Scores.of(blocks, self.in_blocks(blocks))

    def by_subgrid(self) -> dict[Label, Array]:
        if self.blocks is None:
            return self.values
        return dict(ChainMap(*self.blocks.collect(_by_subgrid, self.values)))


def _encoded(scores: HeldScores) -> dict[str, str]:
    """Return the scores as text for JSON: each subgrid's bytes, under its label."""
    if scores.blocks is not None and scores.blocks.n_sites > _MOST_SAVED_SITES:
        raise MemoryError("the scores are too many to save")
    return {
        str(tuple(map(int, label))): b64encode(values.astype("<f8").tobytes()).decode()
        for label, values in scores.by_subgrid().items()
    }


def _decoded(texts: dict[str, str]) -> HeldScores:
    by_subgrid = {
        literal_eval(label): np.frombuffer(b64decode(text), "<f8") for label, text in texts.items()
    }
    return HeldScores(None, by_subgrid)


@dataclass(frozen=True, eq=False)
class Momentum:
    """A refit's best scores, its last sweep's, and the steps since it last lost its momentum.

    Its sweeps are `corrected` ones once a score system has been singular to rounding.
    """

    best: HeldScores
    swept: HeldScores
    pace: int
    corrected: bool = False


@dataclass(frozen=True, eq=False)
class Descent:
    """A run from one start at one radius.

    `mses` and `losses` are those of the best fit at the start and after each score update. That
    fit has the `coefficients`, and its scores were solved from `origin`, or are the start's if
    that is None. `best` is the fit itself, while it is at hand. The next update solves for `trial`.
    `gain` is what the stopping rule compares with its tolerance.

    Once the score system has been singular to rounding, each update corrects the last scores. They
    then depend on the whole path, so the descent holds them as `scores`.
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
        return cls((fit.mse,), (fit.loss,), fit.coefficients, fit.coefficients, best=fit)

    def converged(self, tol: float) -> bool:
        return self.n_updates > 0 and self.gain <= tol

    @property
    def at_start(self) -> bool:
        """Whether the best scores so far are known only as those of the start."""
        return self.origin is None and self.scores is None

    @property
    def n_updates(self) -> int:
        return len(self.losses) - 1

    def after(self, fit: Iterate | None) -> Self:
        """One update later. `fit` is what `trial` gave, or None if that was no better."""
        if fit is None:
            mses, losses = (*self.mses, self.mses[-1]), (*self.losses, self.losses[-1])
            return replace(self, mses=mses, losses=losses)
        mses, losses = (*self.mses, fit.mse), (*self.losses, fit.loss)
        best = fit.coefficients
        return type(self)(mses, losses, best, best, self.trial, self.gain, self.search, fit)


@dataclass(frozen=True, eq=False)
class Attempt:
    """One candidate radius: the best of its `n_finished` starts, and the one that is running.

    Once it is over it has a `candidate`, and a `rank` by which radii are compared. That is
    `provisional` after a fit to a sample of subgrids and one update on all of them.
    """

    n_finished: int = 0
    finished: Descent | None = None
    running: Descent | None = None
    record: SolveRecord = field(default_factory=SolveRecord)
    candidate: Candidate | None = None
    rank: float = 0.0
    provisional: bool = False

    def without_scores(self) -> Self:
        return replace(self, finished=self.finished and replace(self.finished, best=None))


@dataclass(eq=False)
class FitState:
    """For each component that has been begun, an attempt at each candidate radius; then
    each refit's attempts, on the whole field and on its sample. `pooling` is the one in use, or
    None in a state of release bfc8ed2 or before.

    An attempt is only ever replaced whole, so the state can be saved while threads work on it.
    """

    seed: int
    components: list[list[Attempt]] = field(default_factory=list)
    refits: list[Attempt] = field(default_factory=list)
    pooling: tuple[int, int] | None = None

    @classmethod
    def new(cls, seed: int | None) -> Self:
        return cls(int(np.random.default_rng().integers(2**63)) if seed is None else seed)

    def to_plain(self) -> Any:
        """What JSON can hold, with every number exact."""
        with suppress(Exception):  # the scores may be too many, or lost with their workers
            return _to_plain(self, with_scores=True)
        return _to_plain(replace(self, refits=[]), with_scores=False)

    @staticmethod
    def from_plain(plain: Any) -> "FitState":
        return _from_plain(plain)


_KINDS = (Momentum, Point, QuasiNewton, Descent, Attempt, FitState, SolveRecord, Candidate)


def _to_plain(value: Any, with_scores: bool) -> Any:
    if isinstance(value, Iterate):
        return None
    if isinstance(value, HeldScores):
        return {"kind": "scores", "value": _encoded(value)} if with_scores else None
    if is_dataclass(value):
        parts = {
            entry.name: _to_plain(getattr(value, entry.name), with_scores)
            for entry in fields(value)
        }
        return {"kind": type(value).__name__, "value": parts}
    if isinstance(value, np.ndarray):
        return {"kind": "array", "value": value.ravel().tolist(), "shape": list(value.shape)}
    if isinstance(value, tuple):
        return {"kind": "tuple", "value": _to_plain(list(value), with_scores)}
    if isinstance(value, list):
        return [_to_plain(item, with_scores) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _from_plain(plain: Any) -> Any:
    if isinstance(plain, list):
        return [_from_plain(item) for item in plain]
    if not isinstance(plain, dict):
        return plain
    if plain["kind"] == "array":
        return np.array(plain["value"], float).reshape(plain["shape"])
    if plain["kind"] == "tuple":
        return tuple(_from_plain(plain["value"]))
    if plain["kind"] == "scores":
        return _decoded(plain["value"])
    kind = {kind.__name__: kind for kind in _KINDS}[plain["kind"]]
    return kind(
        **{_RENAMED.get(name, name): _from_plain(part) for name, part in plain["value"].items()}
    )
