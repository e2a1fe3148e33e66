"""Working units, in which squares stay in range and the paper's absolute floors make sense."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sfgdpc_kernels import columns

from ..._base.floats import power_of_two
from ..._base.threads import blas_threads
from ..._base.types import Array
from .blocks import Block, Blocks
from .principal import column_products


def _power_sums(block: Block, shift: Array) -> Array:
    return np.concatenate(
        [
            columns.power_sums(block.data[group.rows], group.lattice.weights, group.count, shift)
            for group in block.subgrids.groups
        ]
    )


def _column_sums(blocks: Blocks, power: int, shift: Array | None = None) -> Array:
    """The subgrids' sums are added exactly, so it does not matter how blocks share the subgrids."""
    shift = np.outer([1.0, 0, 0], np.ones(blocks.m)) if shift is None else shift
    by_subgrid = np.concatenate(blocks.collect(_power_sums, shift))[:, power - 1]
    return np.array([math.fsum(column) for column in by_subgrid.T.tolist()])


def total_squares(blocks: Blocks) -> float:
    """The weighted ‖Z‖²."""
    return math.fsum(_column_sums(blocks, 2))


def _clear_weightless(block: Block) -> None:
    block.data[np.flatnonzero(block.subgrids.weights == 0)] = 0


def _extent(block: Block) -> tuple[Array, Array]:
    """Return each column's largest magnitude, and the first row that has any weight, if one has."""
    weights = block.subgrids.weights
    first = np.flatnonzero(weights)[:1] if len(weights) else [0]
    return columns.largest_magnitudes(block.data), block.data[first]


def _rescale(block: Block, shift: Array, factors: Array) -> None:
    """Bring a block to working units, with the mean curve at its sites of weight 0."""
    columns.rescale(block.data, shift, factors)
    _clear_weightless(block)


@dataclass(frozen=True)
class Scale:
    """input = working data · `columns` + `means`.

    Errors are summed in units of `size`, a power of two near the data's spread. `unit` turns the
    working loss into the one that candidates report, and `reference` is NMSE's denominator.
    `first_nmse` is what the means alone leave. `shift` and `factors` are the kernels' arguments.
    NMSE is also measured as r · `other_metric` · r, if there is one.
    """

    means: Array
    columns: Array
    size: float
    unit: float
    reference: float
    first_nmse: float
    shift: Array
    factors: Array
    other_metric: Array | None = None
    other_reference: float = 0.0

    @classmethod
    def normalise(
        cls, blocks: Blocks, center: bool, standardize: bool, other_metric: Array | None = None
    ) -> Self:
        """Bring the data to working units, in place."""
        blocks.update(_clear_weightless)
        largest, firsts = zip(*blocks.collect(_extent), strict=True)
        coarse = np.array([power_of_two(value) for value in np.max(largest, axis=0)])
        # The first row goes before the mean, so that a constant column comes out exactly zero.
        shift = np.array([coarse, np.vstack(firsts)[0] / coarse, np.zeros(blocks.m)])
        shift[2] = _column_sums(blocks, 1, shift) / blocks.n_sites
        scale = cls.of(shift, _column_sums(blocks, 2, shift), blocks.n_sites, center, standardize)
        blocks.update(_rescale, shift, scale.factors)
        scale = replace(scale, other_metric=other_metric)
        return replace(scale, other_reference=scale.other_squares(blocks, not center))

    @classmethod
    def of(
        cls, shift: Array, squares: Array, n_sites: int, center: bool, standardize: bool
    ) -> Self:
        """For the column sums of `squares` of the centred data / shift[0] − shift[1] − shift[2]."""
        coarse, means, degrees = shift[0], (shift[1] + shift[2]) * shift[0], max(1, n_sites - 1)
        spreads = np.sqrt(squares / degrees) * coarse
        size = power_of_two(math.hypot(*(spreads / math.sqrt(len(means)))))
        units = np.where(standardize & (spreads > 0), spreads, size)
        factors = np.where(spreads > 0, coarse, units) / units
        reference = centred = degrees * float(np.square(spreads / size).sum())
        if not center:
            with np.errstate(over="ignore"):
                reference += n_sites * float(np.square(means / size).sum())
        unit, first_nmse = 1.0 if standardize else size, centred / (reference or 1)
        return cls(means, units, size, unit, reference, first_nmse, shift, factors)

    def apply(self, block: Block) -> None:
        """Do to a block of the input what `normalise` did."""
        _rescale(block, self.shift, self.factors)

    @property
    def column_weights(self) -> Array:
        """The factor on each column of the input in the loss."""
        return self.size / self.columns

    def other_squares(self, residual: Blocks, with_means: bool = False) -> float:
        """The weighted sum of r · metric · r over the rows r, in units of `size`."""
        if self.other_metric is None:
            return 0.0
        units = self.columns / self.size
        with blas_threads(1):
            products = np.sum(residual.collect(column_products), axis=0) * np.outer(units, units)
        if with_means:
            products += residual.n_sites * np.outer(self.means / self.size, self.means / self.size)
        return float(np.vdot(self.other_metric, products))

    def errors(self, residual: Blocks) -> tuple[float, float]:
        """MSE in the input's units, and NMSE, which is 0 where there was nothing to explain."""
        squares = float(_column_sums(residual, 2) @ np.square(self.columns / self.size))
        nmse = squares / self.reference if self.reference else 0.0
        return squares / (residual.n_sites * residual.m) * self.size * self.size, nmse

    def other_nmse(self, residual: Blocks) -> float | None:
        if self.other_metric is None:
            return None
        return self.other_reference and self.other_squares(residual) / self.other_reference

    def site_mse(self, residual: Array) -> Array:
        shares = np.square(self.columns / self.size) / len(self.columns)
        with np.errstate(over="ignore", under="ignore"):
            return np.einsum("ij,ij,j->i", residual, residual, shares) * self.size * self.size
