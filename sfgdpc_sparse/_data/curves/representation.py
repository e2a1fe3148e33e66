"""Turn a field's sampled curves into the coefficients that are fitted, and those back into curves.

A field is an (n1, n2, T) array, sampled at T `positions` in [0, 1]. Its basis is one of:

- "none": the samples are the coefficients.
- "fourier" or "bspline": m fixed functions, the same for all fields.
- "fpca": the field's own m principal functions.

To fit anomalies, each site's mean curve over all fields is subtracted first. That `mean` is held
as *terms*: coefficients in a fixed basis, and otherwise samples. A record that is not split has no
mean curve, so its only term is each site's mean over the samples.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.types import Array
from ..._engine.gaps.handling import FAINTEST, Gaps, HandledGaps, handle_gaps
from ..._engine.gaps.prediction import Predictor, bridged
from ..._engine.sites.arrays import refuse_infinite
from ...bases import BSplineBasis, FourierBasis
from . import projection
from .projection import checked_gram, gram_root

FIXED_BASES: dict[str, type[FourierBasis] | type[BSplineBasis]] = {
    "fourier": FourierBasis,
    "bspline": BSplineBasis,
}
BASES = ("none", *FIXED_BASES, "fpca")
_DEFAULT_BASIS_SIZE = 15
# A field with a stretch that no site has counts in the mean curve only if no other field does.
_BLIND_WEIGHT = 2.0**-60
NOTHING_LEFT = (
    "every site has gaps that its samples do not bridge, so masking them leaves nothing. "
    "Use gaps='predict' (--gaps predict)"
)


def basis_name(basis: Any) -> str:
    """Check the user's `basis`, and return one of `BASES`."""
    return "none" if basis is None else checks.one_of("basis", basis, BASES)


def basis_size(n_basis: Any) -> int:
    """Check the user's `n_basis`, and return it or its default."""
    return checks.whole_number("n_basis", _DEFAULT_BASIS_SIZE if n_basis is None else n_basis, 1)


@dataclass(frozen=True)
class Coefficients:
    """A field in a basis: its curves, less any mean, are about ``values @ functions.T + offset``.

    Attributes
    ----------
    values : (n1, n2, m) array
        The coefficients, with NaN at the sites that are left out.
    functions : (T, m) array or None
        The basis at the field's positions; None if there is no basis.
    offset : (T,) array or 0
        With "fpca", the field's mean over its sites, about which its functions were found.
    n_sparse_sites, n_predicted_sites : int
        How many curves were masked for their gaps, and how many had them predicted.
    """

    values: Array
    functions: Array | None = None
    offset: Array | float = 0.0
    n_sparse_sites: int = 0
    n_predicted_sites: int = 0


@dataclass(frozen=True)
class Representation:
    """How the curves of every field of a fit become coefficients.

    Attributes
    ----------
    basis : str
        One of `BASES`.
    m : int
        The number of coefficients of a curve.
    gram : (m, m) array or None
        The Gram matrix of the basis; None stands for the identity.
    orthonormalize : bool
        Whether the coefficients are taken to an orthonormal basis for the fit.
    nodes : array
        The sample positions of the longest field. With "fpca", the mean curve is held at these,
        since each field has its own functions.
    gaps : Gaps
        What is done with curves that their valid samples do not determine.
    constant_mean : bool
        Whether a site's mean is one number, which holds at all samples.
    """

    basis: str
    m: int
    gram: Array | None
    orthonormalize: bool
    nodes: Array
    gaps: Gaps
    constant_mean: bool = False

    @classmethod
    def check(
        cls,
        basis: str,
        n_basis: Any,
        gram: Any,
        orthonormalize: Any,
        nodes: Array,
        gaps: Gaps,
    ) -> Self:
        """Check the user's options, and return their representation.

        `gram` is for data that are coefficients already: a matrix, or the name of a fixed basis.
        """
        m = len(nodes) if basis == "none" else basis_size(n_basis)
        if gram is not None and basis != "none":
            raise InputError("gram is for coefficients made elsewhere; a basis brings its own")
        if basis == "bspline":  # the only basis that is not orthonormal
            gram = basis
        if isinstance(gram, str):
            name = checks.one_of("gram", gram, tuple(FIXED_BASES))
            gram = FIXED_BASES[name](m).gram()
        if gram is not None:
            gram = checked_gram(gram, m)
        orthonormalize = checks.switch("orthonormalize", orthonormalize)
        return cls(basis, m, gram, orthonormalize=orthonormalize, nodes=nodes, gaps=gaps)

    @property
    def n_mean_terms(self) -> int:
        """How many numbers hold a site's mean curve."""
        if self.constant_mean:
            return 1
        return len(self.nodes) if self.basis == "fpca" else self.m

    def functions(self, positions: Array) -> Array | None:
        """Return the (T, m) basis at these positions, or None if there is no basis.

        With "fpca", cosines stand in until a field has principal functions of its own.
        """
        if self.basis == "none":
            return None
        if self.basis == "fpca":
            from_0_to_1 = (positions - positions[0]) / (np.ptp(positions) or 1)
            return np.cos(np.pi * np.outer(from_0_to_1, np.arange(self.m)))
        return FIXED_BASES[self.basis](self.m).evaluate(positions)

    def determined_by(self, positions: Array) -> bool:
        """Return whether samples at these positions determine a curve well over its whole length.

        It takes m samples. In a fixed basis, every curve of unit L² norm must also have a norm
        above `FAINTEST` when that is estimated from the samples.
        """
        if len(positions) < self.m:
            return False
        if self.basis not in FIXED_BASES:
            return True
        design = FIXED_BASES[self.basis](self.m).evaluate(positions)
        if self.gram is not None:
            design = design @ np.linalg.inv(gram_root(self.gram))
        # Capped, so that a crowd of samples in one place does not hide those elsewhere.
        shares = np.minimum(projection.quadrature_weights(positions), 1 / self.m)
        singular_values = np.linalg.svd(design * np.sqrt(shares)[:, None], compute_uv=False)
        return bool(singular_values[-1] > FAINTEST)

    def coefficients(self, curves: Array, positions: Array, mean: Array | None) -> Coefficients:
        """Return the coefficients of a field's curves, less the `mean` curves if there are any."""
        if self.constant_mean and mean is not None:
            curves = curves - mean
            mean = None
        if self.basis == "fpca":
            handled, coefficients = self._in_principal_functions(curves, positions, mean)
        else:
            handled, coefficients = self._in_shared_basis(curves, positions, mean)
        if handled.n_masked and np.isnan(coefficients.values[..., 0]).all():
            raise InputError(NOTHING_LEFT)
        return replace(
            coefficients, n_sparse_sites=handled.n_masked, n_predicted_sites=handled.n_predicted
        )

    def _in_shared_basis(
        self, curves: Array, positions: Array, mean: Array | None
    ) -> tuple[HandledGaps, Coefficients]:
        """Handle the gaps, project on the fixed basis if there is one, and subtract the mean."""
        functions = self.functions(positions)
        usual = None if mean is None else self.mean_at(positions, mean)
        handled = handle_gaps(curves, self.gaps, positions, functions, usual=usual)
        values = _projected(handled.curves, functions)
        if mean is not None:
            values = values - mean
        return handled, Coefficients(values, functions)

    def _in_principal_functions(
        self, curves: Array, positions: Array, mean: Array | None
    ) -> tuple[HandledGaps, Coefficients]:
        """Subtract the mean, find the field's principal functions, and project on them."""
        if mean is not None:
            curves = curves - self.mean_at(positions, mean)
        sample = curves
        if self.gaps.choice == "predict":
            sample = handle_gaps(curves, self.gaps, positions, self.functions(positions)).curves
        offset, functions = projection.principal_functions(sample, positions, self.m)
        root_weights = np.sqrt(projection.quadrature_weights(positions))
        handled = handle_gaps(curves, self.gaps, positions, root_weights[:, None] * functions)
        values = projection.project(handled.curves - offset, functions, root_weights)
        return handled, Coefficients(values, functions, offset)

    def coefficients_of_part(
        self, curves: Array, positions: Array, corner: tuple[int, ...], predictor: Predictor | None
    ) -> Array:
        """Return the coefficients of the part of a field that begins at `corner`.

        The basis must not be "fpca". What becomes of poor curves was decided for the whole field:
        unless gaps are refused, they are predicted if there is a `predictor`, and else masked.
        """
        functions = self.functions(positions)
        gaps = self.gaps
        if not gaps.refuses(functions):
            gaps = gaps._replace(choice="mask" if predictor is None else "predict")
        handled = handle_gaps(
            curves, gaps, positions, functions, corner=corner, predictor=predictor
        )
        return _projected(handled.curves, functions)

    def curves(self, coefficients: Coefficients, positions: Array, mean: Array | None) -> Array:
        """Return the (n1, n2, T) curves that have these coefficients, plus any `mean`."""
        values = coefficients.values
        if coefficients.functions is not None:
            values = values @ coefficients.functions.T
        return values + coefficients.offset + (0 if mean is None else self.mean_at(positions, mean))

    def mean_terms(self, curves: Array, positions: Array) -> tuple[Array, float]:
        """Return what one field adds to the mean curves, and its weight in that mean.

        The terms are (n1, n2, `n_mean_terms`), with NaN at the sites that the field lacks.
        """
        if self.constant_mean:
            return site_means(curves), 1.0
        functions = self.functions(positions)
        handled = handle_gaps(curves, self.gaps, positions, functions)
        weight = _BLIND_WEIGHT if handled.blind else 1.0
        if self.basis != "fpca":
            return _projected(handled.curves, functions), weight
        filled = bridged(handled.curves.reshape(-1, len(positions)).astype(float), positions)
        terms = projection.interpolate(filled.reshape(curves.shape), positions, self.nodes)
        return terms, weight

    def mean_at(self, positions: Array, mean: Array) -> Array:
        """Evaluate the mean curves, which `mean` holds as terms, at these positions."""
        if self.constant_mean:
            return mean
        if self.basis == "fpca":
            return projection.interpolate(mean, self.nodes, positions)
        functions = self.functions(positions)
        return mean if functions is None else mean @ functions.T


def site_means(curves: Array) -> Array:
    """Return the (…, 1) mean of each curve's valid samples, or NaN if it has none."""
    refuse_infinite(curves)
    counts = np.count_nonzero(~np.isnan(curves), axis=-1, keepdims=True)
    sums = np.nansum(curves, axis=-1, dtype=np.float64, keepdims=True)
    return sums / np.where(counts, counts, np.nan)


def _projected(curves: Array, functions: Array | None) -> Array:
    """Return the curves' coefficients in these functions, or the curves if there is no basis."""
    return curves if functions is None else projection.project(curves, functions)
