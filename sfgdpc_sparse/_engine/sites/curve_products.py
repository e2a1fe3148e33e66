"""The products XᵀWX of a field's (N, m) curves, which a pooled fit needs for the detail.

`StoredProducts` holds that matrix. If the curves are so long that it would rival the field itself,
`StreamedProducts` holds the curves instead, and reads them again for each product with a vector.

In both, a row of X is x = curve / unit − shift, and W holds the sites' weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sfgdpc_kernels.pooling import add_gram_product

from ..._base.types import Array
from .arrays import as_floats

# Curves are streamed if they have more values than this, and more than this share of the sites.
_LONGEST_ALWAYS_STORED = 256
_LARGEST_STORED_SHARE = 0.25


def is_streamed(m: int, n_sites: int) -> bool:
    """Return whether a field of this size gets `StreamedProducts`."""
    return m > max(_LONGEST_ALWAYS_STORED, _LARGEST_STORED_SHARE * n_sites)


@dataclass(frozen=True, eq=False)
class StoredProducts:
    """The (m, m) `matrix` XᵀWX."""

    matrix: Array

    @property
    def squares(self) -> Array:
        """The diagonal."""
        return self.matrix.diagonal()

    def changed(self, ratio: Array, offset: Array, totals: Array) -> "StoredProducts":
        """Return the products of x·ratio + offset. `totals` is 1ᵀW[X 1], before the change."""
        sums = totals[:-1] * ratio
        matrix = self.matrix * ratio
        matrix *= ratio[:, None]
        # For the new rows y = x·ratio + offset, Σ yyᵀ gains uvᵀ + vuᵀ with these u and v.
        cross = np.outer(sums + totals[-1] * offset / 2, offset)
        matrix += cross
        matrix += cross.T
        return StoredProducts(matrix)

    @classmethod
    def added(cls, terms: Sequence[Self]) -> Self:
        total = terms[0].matrix.copy()
        for term in terms[1:]:
            total += term.matrix
        return cls(total)

    def operator(self, unit: Array, shift: Array) -> Array:
        """Return something that multiplies vectors by XᵀWX, with ``@``."""
        return self.matrix


@dataclass(frozen=True, eq=False)
class StreamedProducts:
    """The diagonal of XᵀWX, and the curves from which the rest follows.

    Attributes
    ----------
    squares : (m,) array
        That diagonal.
    parts : list of (curves, weights)
        Parts of the field, as the pooling kernels take them. They are not copies.
    """

    squares: Array
    parts: list[tuple[Array, Array]]

    def changed(self, ratio: Array, offset: Array, totals: Array) -> "StreamedProducts":
        """Return the products of x·ratio + offset. `totals` is 1ᵀW[X 1], before the change."""
        gain = (2 * totals[:-1] * ratio + totals[-1] * offset) * offset
        return StreamedProducts(self.squares * ratio**2 + gain, self.parts)

    @classmethod
    def added(cls, terms: Sequence[Self]) -> Self:
        squares = np.sum([term.squares for term in terms], axis=0)
        return cls(squares, [part for term in terms for part in term.parts])

    def operator(self, unit: Array, shift: Array) -> LinearOperator:
        """Return something that multiplies vectors by XᵀWX, with ``@``."""
        m = len(unit)
        factors = 1 / unit

        def multiply(vectors: Array) -> Array:
            rows = np.array(np.atleast_2d(vectors.T), float, order="C")
            products = np.zeros_like(rows)
            for curves, weights in self.parts:
                floats = as_floats(curves)
                for row, product in zip(rows, products, strict=True):
                    add_gram_product(floats, weights, shift, factors, row, product)
            return products.T.reshape(vectors.shape)

        return LinearOperator((m, m), multiply, matmat=multiply, dtype=float)


CurveProducts = StoredProducts | StreamedProducts


def added_products(terms: Sequence[CurveProducts]) -> CurveProducts:
    """Add up products of one kind, which have the same unit and shift."""
    return type(terms[0]).added(terms)  # type: ignore[arg-type]
