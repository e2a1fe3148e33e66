"""The rim: the sites near edges and coasts, which the FFT gets wrong and a factor solves exactly.

An edge's effect spreads inwards as the interior stencil's Green's function does, so the rim should
be as wide as that reaches.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from ..._conventions.types import EPSILON, Array
from ..._grid.neighbourhood import Neighbourhood
from ..direct.front_tree import GridTree
from ..direct.frontal import FrontalFactor
from ..matrix.score_matrix import ScoreMatrix
from ..matrix.stencils import StencilLayout

Widths = tuple[int, int]
# A rim's factor grows with the square of its width, and beyond the last it no longer pays.
_WIDTHS = (8, 16, 24, 32, 48, 64)
_WAVES = 128


def narrowest_rim(neighbourhood: Neighbourhood) -> Widths:
    """Within 2k of an edge or a coast, the matrix's rows differ from the interior stencil."""
    return 2 * neighbourhood.radius, 2 * neighbourhood.radius


def _flags(neighbourhood: Neighbourhood, widths: Widths) -> Array:
    lattice = neighbourhood.lattice
    modes = "constant", "wrap" if lattice.periodic else "constant"
    inside = ndimage.minimum_filter(lattice.kept, [2 * width + 1 for width in widths], mode=modes)
    return ~inside[lattice.kept]


def rim_share(neighbourhood: Neighbourhood, widths: Widths) -> float:
    return float(_flags(neighbourhood, widths).mean())


class Rim:
    """The sites within `widths` rows and columns of an edge or a coast."""

    def __init__(self, neighbourhood: Neighbourhood, widths: Widths) -> None:
        flags = _flags(neighbourhood, widths)
        self.widths, self.sites = widths, np.flatnonzero(flags)
        self.tree = GridTree(neighbourhood, flags)
        self.strips = neighbourhood.derived(StencilLayout).strips(self.sites)
        self.cost = FrontalFactor.cost(self.tree, np.float32)


def _tails(stencil: Array, edge_length: int) -> Array:
    """For waves along an edge, how many still reach each distance from it down the first axis.

    Each counts with the square of what is left of its Green's function there.
    """
    span, depth = np.arange(len(stencil)) - len(stencil) // 2, 8 * _WIDTHS[-1]
    down = np.exp(2j * np.pi * np.outer(fft.fftfreq(depth), span))
    along = np.exp(1j * np.pi * np.outer(span, (np.arange(_WAVES) + 0.5) / _WAVES))
    symbol = (down @ stencil @ along).real
    green = np.abs(fft.ifft(1 / np.maximum(symbol, EPSILON * symbol.max()), axis=0)[: depth // 4])
    envelope = np.maximum.accumulate(green[::-1], axis=0)[::-1]
    return edge_length * np.square(envelope / green[0]).mean(axis=1)


class Reach:
    """How far a matrix's Green's function reaches along each axis."""

    def __init__(self, matrix: ScoreMatrix) -> None:
        stencil, lattice = matrix.interior_stencil(), matrix.windows.lattice
        open_ring = lattice.periodic and lattice.kept.all()
        self._tails = (
            _tails(stencil, lattice.shape[1]),
            _tails(stencil.T, 0 if open_ring else lattice.shape[0]),
        )

    def along(self, axis: int, width: int) -> float:
        return float(self._tails[axis][min(width, len(self._tails[axis]) - 1)])

    def beyond(self, widths: Widths) -> float:
        """About how many waves a rim lets through; never less than one."""
        return 1 + self.along(0, widths[0]) + self.along(1, widths[1])


def wider_rims(widths: Widths, reach: Reach) -> Iterator[Widths]:
    """Ever wider rims. An axis that lets through far less than the other is left as it is."""
    while True:
        through = [reach.along(axis, widths[axis]) for axis in (0, 1)]
        down, across = (
            next((wider for wider in _WIDTHS if wider > width), width)
            if waves > max(1, max(through) / 8)
            else width
            for width, waves in zip(widths, through, strict=True)
        )
        if (down, across) == widths:
            return
        yield (widths := (down, across))
