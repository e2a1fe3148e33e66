"""Maps of scores, and their standardisation to mean 0 and standard deviation 1 (section 2.4).

A map may be spread over several blocks. Each block gives the `Moments` of its part, and those
combine into the moments of the whole, by which every block then standardises its part.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._base.types import Array
from .blocks import Block, Blocks, PerBlock

# The paper replaces a map by zeros if its standard deviation is at most this.
_DEGENERATE_SPREAD = 1e-12


class Moments(NamedTuple):
    """The unweighted moments of one map f, or of a part of it.

    Attributes
    ----------
    n_sites : int
        The number of scores.
    mean : float
        Their mean.
    deviations : float
        Their sum of squares about that mean.
    """

    n_sites: int
    mean: float
    deviations: float

    @classmethod
    def of(cls, values: Array) -> Self:
        """Return the moments of a vector."""
        mean = values.mean()
        centred = values - mean
        return cls(len(values), float(mean), float(centred @ centred))

    @classmethod
    def combined(cls, parts: Sequence[Self]) -> Self:
        """Return the moments of a map, given those of its parts."""
        if len(parts) == 1:
            return parts[0]
        n_sites = sum(part.n_sites for part in parts)
        mean = math.fsum(part.n_sites * part.mean for part in parts) / n_sites
        deviations = [part.deviations + part.n_sites * (part.mean - mean) ** 2 for part in parts]
        return cls(n_sites, mean, math.fsum(deviations))

    @property
    def squares(self) -> float:
        """The sum of squares ‖f‖²."""
        return self.deviations + self.n_sites * self.mean**2

    @property
    def spread(self) -> float:
        """The sample standard deviation, or 0 if the paper counts the map as degenerate."""
        spread = math.sqrt(self.deviations / (self.n_sites - 1))
        return spread if _DEGENERATE_SPREAD < spread < math.inf else 0.0

    def standardise(self, raw: Array) -> Array:
        """Return (raw − mean) / spread for some of the map's scores; zeros if it is degenerate."""
        spread = self.spread
        if not spread:
            return np.zeros_like(raw)
        centred = raw - self.mean
        centred /= spread
        return centred

    def after_standardising(self) -> "Moments":
        """Return the moments that `standardise` gives the whole map."""
        deviations = self.n_sites - 1.0 if self.spread else 0.0
        return Moments(self.n_sites, 0.0, deviations)


def map_moments(values: Array) -> list[Moments]:
    """Return the moments of each map in (n,) or (n, p) scores."""
    if values.ndim == 1:
        return [Moments.of(values)]
    return [Moments.of(column) for column in values.T]


def _block_moments(_: Block, values: Array) -> list[Moments]:
    return map_moments(values)


def combined_moments(by_block: Sequence[list[Moments]]) -> list[Moments]:
    """Return the moments of each whole map, given every block's `map_moments`."""
    by_map = zip(*by_block, strict=True)
    return [Moments.combined(parts) for parts in by_map]


def standardise(_: Block, raw: Array, moments: list[Moments]) -> Array:
    """Return a block's (n,) or (n, p) `raw` scores, standardised by the whole maps' `moments`."""
    if raw.ndim == 1:
        return moments[0].standardise(raw)
    return np.column_stack([moments[n].standardise(column) for n, column in enumerate(raw.T)])


@dataclass(frozen=True, eq=False)
class Scores:
    """One map of scores f, or p of them side by side.

    Attributes
    ----------
    values : PerBlock
        Each block's packed scores, which are (n,) or (n, p).
    moments : list of Moments
        Those of each map.
    raw_moments : list of Moments or None
        If the maps have been standardised, the moments that they had before.
    loadings : list of arrays or None
        For each map, loadings that suit it. The loading update keeps the part of them that the
        design cannot resolve. Without them, it sets that part to zero.
    """

    values: PerBlock
    moments: list[Moments]
    raw_moments: list[Moments] | None = None
    loadings: list[Array] | None = None

    @classmethod
    def of(cls, blocks: Blocks, values: PerBlock) -> Self:
        """Return scores with these values, whose moments are measured here."""
        return cls(values, combined_moments(blocks.collect(_block_moments, values)))

    def standardised(self, blocks: Blocks) -> "Scores":
        """Return the maps standardised. Any `loadings` are rescaled, so that they still suit."""
        loadings = self.loadings
        if loadings is not None:
            pairs = zip(loadings, self.moments, strict=True)
            loadings = [map_loadings * moments.spread for map_loadings, moments in pairs]
        return Scores(
            values=blocks.map(standardise, self.values, self.moments),
            moments=[moments.after_standardising() for moments in self.moments],
            raw_moments=self.moments,
            loadings=loadings,
        )
