"""A score field, and its standardisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._base.types import Array
from .blocks import Block, Blocks, PerBlock

_DEGENERATE_SPREAD = 1e-12


class Moments(NamedTuple):
    """`deviations` is the sum of squares about the mean."""

    n_sites: int
    mean: float
    deviations: float

    @classmethod
    def of(cls, values: Array) -> Self:
        mean = values.mean()
        centred = values - mean
        return cls(len(values), float(mean), float(centred @ centred))

    @classmethod
    def pooled(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        n_sites = sum(part.n_sites for part in parts)
        mean = math.fsum(part.n_sites * part.mean for part in parts) / n_sites
        deviations = (part.deviations + part.n_sites * (part.mean - mean) ** 2 for part in parts)
        return cls(n_sites, mean, math.fsum(deviations))

    @property
    def squares(self) -> float:
        """‖f‖²."""
        return self.deviations + self.n_sites * self.mean**2

    @property
    def spread(self) -> float:
        """The sample standard deviation, or 0 if the paper counts the score as degenerate."""
        spread = math.sqrt(self.deviations / (self.n_sites - 1))
        return spread if _DEGENERATE_SPREAD < spread < math.inf else 0.0

    def standardise(self, raw: Array) -> Array:
        """f = √(N − 1) · M f_raw / ‖M f_raw‖, or the zero field for a degenerate score."""
        if not (spread := self.spread):
            return np.zeros_like(raw)
        centred = raw - self.mean
        centred /= spread
        return centred


def moments_of(_: Block | None, values: Array) -> list[Moments]:
    """Of each map."""
    return [Moments.of(values)] if values.ndim == 1 else list(map(Moments.of, values.T))


def pooled(by_block: Sequence[list[Moments]]) -> list[Moments]:
    return list(map(Moments.pooled, zip(*by_block, strict=True)))


def standardise(_: Block, raw: Array, moments: list[Moments]) -> Array:
    if raw.ndim == 1:
        return moments[0].standardise(raw)
    return np.column_stack(list(map(Moments.standardise, moments, raw.T)))


@dataclass(frozen=True, eq=False)
class Scores:
    """f, or several side by side: its packed values in each block, and each map's moments.

    Once it is standardised, `raw_moments` are those that it had before. With `loadings`, one
    array for each map, the loading update keeps the part of those that the design cannot resolve.
    Otherwise it sets that part to zero.
    """

    values: PerBlock
    moments: list[Moments]
    raw_moments: list[Moments] | None = None
    loadings: list[Array] | None = None

    @classmethod
    def of(cls, blocks: Blocks, values: PerBlock) -> Self:
        return cls(values, pooled(blocks.collect(moments_of, values)))

    def standardised(self, blocks: Blocks) -> "Scores":
        n_sites = self.moments[0].n_sites
        moments = [
            Moments(n_sites, 0.0, (n_sites - 1.0) * bool(raw.spread)) for raw in self.moments
        ]
        loadings = self.loadings
        if loadings is not None:
            loadings = [part * raw.spread for part, raw in zip(loadings, self.moments, strict=True)]
        values = blocks.map(standardise, self.values, self.moments)
        return Scores(values, moments, self.moments, loadings)
