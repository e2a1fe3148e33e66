"""A score field, and its standardisation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._conventions.types import Array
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


def _moments(_: Block, values: Array) -> Moments:
    return Moments.of(values)


def _standardise(_: Block, raw: Array, moments: Moments) -> Array:
    return moments.standardise(raw)


def along_direction(block: Block, direction: Array) -> Array:
    return block.data @ direction


@dataclass(frozen=True, eq=False)
class Scores:
    """f: its packed values in each block, and its moments over all of them.

    Once it is standardised, `raw_moments` are those that it had before.
    """

    values: PerBlock
    moments: Moments
    raw_moments: Moments | None = None

    @classmethod
    def made_by(cls, blocks: Blocks, work: Callable[..., Array], *arguments: Any) -> Self:
        values = blocks.keep(work, *arguments)
        return cls(values, Moments.pooled(blocks.gather(_moments, values)))

    def standardised(self, blocks: Blocks) -> "Scores":
        n_sites, degenerate = self.moments.n_sites, not self.moments.spread
        moments = Moments(n_sites, 0.0, 0.0 if degenerate else n_sites - 1.0)
        return Scores(blocks.keep(_standardise, self.values, self.moments), moments, self.moments)
