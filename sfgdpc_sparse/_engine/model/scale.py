"""Working units, in which squares stay in range and the paper's absolute floors make sense.

The working matrix is the input with each column centred, and divided by a power of two near the
data's spread; or, with `standardize`, by the column's own standard deviation. `Scale` makes that
change, and turns the errors of a working residual back into the input's units.

The change takes two steps, so that no square overflows on the way. A (3, m) array `shift` gives

    x = input / shift[0] − shift[1] − shift[2],

where row 0 holds a power of two near each column's largest magnitude, row 1 is the first site's
curve in those units, and row 2 is the mean of what is then left. The working matrix is x·`factors`.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sfgdpc_kernels import columns as kernels

from ..._base.floats import power_of_two
from ..._base.threads import blas_threads
from ..._base.types import Array
from .blocks import Block, Blocks
from .principal import column_products


@dataclass(frozen=True)
class Scale:
    """The change of units: input = working data · `columns` + `means`.

    Attributes
    ----------
    means : (m,) array
        The weighted mean curve of the input.
    columns : (m,) array
        The working unit of each column.
    size : float
        A power of two near the data's spread. Errors are summed in units of it.
    unit : float
        The working loss times its square is the loss that candidates report.
    reference : float
        NMSE's denominator: the input's sum of squares, about its mean unless `center` is off.
        It is in units of `size`.
    first_nmse : float
        The NMSE that the means alone leave.
    shift : (3, m) array
        The first step from the input to working units, as the module describes it.
    factors : (m,) array
        The second step.
    other_metric : (m, m) array or None
        A matrix M, if NMSE is also to be measured with r·M·r as the error of a residual curve r.
    other_reference : float
        The denominator of that NMSE.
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
        """Bring the blocks' data to working units, in place, and return the scale that does so.

        The data is centred in any case: `center` only chooses NMSE's denominator.
        """
        blocks.update(_clear_weightless)
        shift = _centring_shift(blocks)
        squares = _column_sums(blocks, power=2, shift=shift)
        scale = cls.of(shift, squares, blocks.n_sites, center=center, standardize=standardize)
        blocks.update(_rescale, shift, scale.factors)
        scale = replace(scale, other_metric=other_metric)
        other_reference = scale.other_squares(blocks, with_means=not center)
        return replace(scale, other_reference=other_reference)

    @classmethod
    def of(
        cls, shift: Array, squares: Array, n_sites: int, center: bool, standardize: bool
    ) -> Self:
        """Return the scale of data that `shift` centres, given the columns' weighted sums of x²."""
        magnitudes, first_curve, mean_offset = shift
        means = (first_curve + mean_offset) * magnitudes
        degrees_of_freedom = max(1, n_sites - 1)
        spreads = np.sqrt(squares / degrees_of_freedom) * magnitudes
        # Unlike a sum of squares, hypot cannot overflow.
        rms_spread = math.hypot(*(spreads / math.sqrt(len(means))))
        size = power_of_two(rms_spread)

        varies = spreads > 0
        columns = np.where(standardize & varies, spreads, size)
        factors = np.where(varies, magnitudes, columns) / columns

        centred_squares = degrees_of_freedom * float(np.square(spreads / size).sum())
        reference = centred_squares
        if not center:
            with np.errstate(over="ignore"):
                reference += n_sites * float(np.square(means / size).sum())
        return cls(
            means=means,
            columns=columns,
            size=size,
            unit=1.0 if standardize else size,
            reference=reference,
            first_nmse=centred_squares / (reference or 1),
            shift=shift,
            factors=factors,
        )

    def apply(self, block: Block) -> None:
        """Bring another block of the same input to working units, in place."""
        _rescale(block, self.shift, self.factors)

    @property
    def column_weights(self) -> Array:
        """The factor by which the loss multiplies each column of the input, before it squares."""
        return self.size / self.columns

    def errors(self, residual: Blocks) -> tuple[float, float]:
        """Return the MSE of a working residual in the input's units, and its NMSE.

        The NMSE is 0 if there was nothing to explain.
        """
        squares = float(_column_sums(residual, power=2) @ np.square(self.columns / self.size))
        mse = squares / (residual.n_sites * residual.m) * self.size * self.size
        nmse = squares / self.reference if self.reference else 0.0
        return mse, nmse

    def other_nmse(self, residual: Blocks) -> float | None:
        """Return the NMSE of a working residual in the `other_metric`, or None if there is none."""
        if self.other_metric is None:
            return None
        if not self.other_reference:
            return 0.0
        return self.other_squares(residual, with_means=False) / self.other_reference

    def site_mse(self, residual: Array) -> Array:
        """Return each row's mean square in an (N, m) working residual, in the input's units."""
        shares = np.square(self.columns / self.size) / len(self.columns)
        with np.errstate(over="ignore", under="ignore"):
            return np.einsum("ij,ij,j->i", residual, residual, shares) * self.size * self.size

    def other_squares(self, blocks: Blocks, with_means: bool) -> float:
        """Return the weighted sum of r·M·r over the working rows r, in units of `size`.

        `with_means` adds the mean curve back to rows that are centred.
        """
        if self.other_metric is None:
            return 0.0
        units = self.columns / self.size
        with blas_threads(1):
            products = np.sum(blocks.collect(column_products), axis=0) * np.outer(units, units)
        if with_means:
            means = self.means / self.size
            products += blocks.n_sites * np.outer(means, means)
        return float(np.vdot(self.other_metric, products))


def total_squares(blocks: Blocks) -> float:
    """Return the weighted ‖Z‖²."""
    return math.fsum(_column_sums(blocks, power=2))


def _centring_shift(blocks: Blocks) -> Array:
    """Return the `shift` after which each column is centred, and of at most about unit size."""
    largest, first_curves = zip(*blocks.collect(_magnitudes_and_first_curve), strict=True)
    magnitudes = np.array([power_of_two(value) for value in np.max(largest, axis=0)])
    # The first curve goes before the mean, so that a constant column comes out exactly zero.
    first_curve = np.vstack(first_curves)[0] / magnitudes
    shift = np.array([magnitudes, first_curve, np.zeros(blocks.m)])
    shift[2] = _column_sums(blocks, power=1, shift=shift) / blocks.n_sites
    return shift


def _column_sums(blocks: Blocks, power: int, shift: Array | None = None) -> Array:
    """Return each column's weighted sum of x or x². Without a `shift`, x is the data itself.

    The subgrids' sums are added exactly, so it does not matter how blocks share the subgrids.
    """
    if shift is None:
        shift = np.zeros((3, blocks.m))
        shift[0] = 1
    by_subgrid = np.concatenate(blocks.collect(_power_sums, shift))[:, power - 1]
    return np.array([math.fsum(column) for column in by_subgrid.T.tolist()])


def _power_sums(block: Block, shift: Array) -> Array:
    """Return the weighted column sums of x and of x², as a (subgrids, 2, m) array."""
    by_group = [
        kernels.power_sums(block.data[group.rows], group.lattice.weights, group.count, shift)
        for group in block.subgrids.groups
    ]
    return np.concatenate(by_group)


def _magnitudes_and_first_curve(block: Block) -> tuple[Array, Array]:
    """Return each column's largest magnitude, and the first row that has any weight.

    That row is a (1, m) array, or (0, m) if the block has none.
    """
    weights = block.subgrids.weights
    first = np.flatnonzero(weights)[:1] if len(weights) else [0]
    return kernels.largest_magnitudes(block.data), block.data[first]


def _clear_weightless(block: Block) -> None:
    """Write zeros at the sites of weight 0, whose values must have no effect."""
    block.data[np.flatnonzero(block.subgrids.weights == 0)] = 0


def _rescale(block: Block, shift: Array, factors: Array) -> None:
    """Bring a block to working units, with the mean curve at its sites of weight 0."""
    kernels.rescale(block.data, shift, factors)
    _clear_weightless(block)
