"""How a field's curves become coefficients, and what is subtracted from them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.types import Array
from ..._engine.gaps.handling import FAINTEST, Gaps, HandledGaps, handle_gaps
from ..._engine.gaps.prediction import Predictor, bridged
from ...bases import BSplineBasis, FourierBasis
from . import projection
from .projection import checked_gram, gram_root

FIXED_BASES: dict[str, type[FourierBasis] | type[BSplineBasis]] = {
    "fourier": FourierBasis,
    "bspline": BSplineBasis,
}
BASES = ("none", *FIXED_BASES, "fpca")
# A field with a stretch that no site has counts in the mean curve only if no other field does.
_BLIND_WEIGHT = 2.0**-60
NOTHING_LEFT = (
    "every site has gaps that its samples do not bridge, so masking them leaves nothing. "
    "Use gaps='predict' (--gaps predict)"
)


def basis_name(basis: Any) -> str:
    return "none" if basis is None else checks.one_of("basis", basis, BASES)


def basis_size(n_basis: Any) -> int:
    return checks.whole_number("n_basis", 15 if n_basis is None else n_basis, 1)


@dataclass(frozen=True)
class Coefficients:
    """curves ≈ values @ functions.T + offset. Without a basis, `functions` is None."""

    values: Array
    functions: Array | None = None
    offset: Array | float = 0.0
    n_sparse_sites: int = 0
    n_predicted_sites: int = 0


@dataclass(frozen=True)
class Representation:
    """`gram` is None for an orthonormal basis. Each field has its own principal functions, so
    for those the mean curve is kept at `nodes`, the sample positions of the longest field."""

    basis: str
    m: int
    gram: Array | None
    orthonormalize: bool
    nodes: Array
    gaps: Gaps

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
        m = len(nodes) if basis == "none" else basis_size(n_basis)
        if gram is not None and basis != "none":
            raise InputError("gram is for coefficients made elsewhere; a basis brings its own")
        if basis == "bspline":
            gram = basis
        if isinstance(gram, str):
            gram = FIXED_BASES[checks.one_of("gram", gram, tuple(FIXED_BASES))](m).gram()
        gram = None if gram is None else checked_gram(gram, m)
        return cls(basis, m, gram, checks.switch("orthonormalize", orthonormalize), nodes, gaps)

    @property
    def n_mean_terms(self) -> int:
        return len(self.nodes) if self.basis == "fpca" else self.m

    def functions(self, positions: Array) -> Array | None:
        """Until a field has principal functions of its own, cosines stand in for them."""
        if self.basis == "fpca":
            spread = (positions - positions[0]) / (np.ptp(positions) or 1)
            return np.cos(np.pi * np.outer(spread, np.arange(self.m)))
        return None if self.basis == "none" else FIXED_BASES[self.basis](self.m).evaluate(positions)

    def determined_by(self, positions: Array) -> bool:
        """Whether samples there determine a curve well, over its whole length."""
        if self.basis not in FIXED_BASES or len(positions) < self.m:
            return len(positions) >= self.m
        design = FIXED_BASES[self.basis](self.m).evaluate(positions)
        if self.gram is not None:
            design = design @ np.linalg.inv(gram_root(self.gram))
        # Capped, so that a crowd of samples in one place does not hide those elsewhere.
        shares = np.minimum(projection.quadrature_weights(positions), 1 / self.m)
        design = design * np.sqrt(shares)[:, None]
        return bool(np.linalg.svd(design, compute_uv=False)[-1] > FAINTEST)

    def of_part(
        self, curves: Array, positions: Array, corner: tuple[int, ...], predictor: Predictor | None
    ) -> Array:
        """The values for a part of a field that begins at `corner`, in any basis but the field's
        own. Poor curves are masked, unless the whole field has a `predictor`."""
        functions = self.functions(positions)
        fate = "predict" if predictor else "mask"
        gaps = self.gaps if self.gaps.refuses(functions) else self.gaps._replace(choice=fate)
        curves = handle_gaps(curves, gaps, positions, functions, None, corner, predictor).curves
        return curves if functions is None else projection.project(curves, functions)

    def mean_terms(self, curves: Array, positions: Array) -> tuple[Array, float]:
        """What one field adds to the mean curve, NaN at the sites that it lacks; and its weight."""
        functions = self.functions(positions)
        handled = handle_gaps(curves, self.gaps, positions, functions)
        terms, weight = handled.curves, _BLIND_WEIGHT if handled.blind else 1.0
        if self.basis == "fpca":
            filled = bridged(terms.reshape(-1, len(positions)).astype(float), positions)
            return projection.interpolate(
                filled.reshape(terms.shape), positions, self.nodes
            ), weight
        return (terms if functions is None else projection.project(terms, functions)), weight

    def mean_at(self, positions: Array, mean: Array) -> Array:
        """The mean curve at those samples."""
        if self.basis == "fpca":
            return projection.interpolate(mean, self.nodes, positions)
        functions = self.functions(positions)
        return mean if functions is None else mean @ functions.T

    def curves(self, found: Coefficients, positions: Array, mean: Array | None) -> Array:
        """The inverse of `coefficients`."""
        values = found.values if found.functions is None else found.values @ found.functions.T
        return values + found.offset + (0 if mean is None else self.mean_at(positions, mean))

    def coefficients(self, curves: Array, positions: Array, mean: Array | None) -> Coefficients:
        """(n1, n2, T) curves as coefficients, less the mean curve if there is one."""
        if self.basis == "fpca":
            handled, found = self._in_own_functions(curves, positions, mean)
        else:
            functions = self.functions(positions)
            usual = None if mean is None else self.mean_at(positions, mean)
            handled = handle_gaps(curves, self.gaps, positions, functions, usual)
            values = (
                handled.curves
                if functions is None
                else projection.project(handled.curves, functions)
            )
            found = Coefficients(values if mean is None else values - mean, functions)
        if np.isnan(found.values[..., 0]).all() and handled.n_masked:
            raise InputError(NOTHING_LEFT)
        return replace(
            found, n_sparse_sites=handled.n_masked, n_predicted_sites=handled.n_predicted
        )

    def _in_own_functions(
        self, curves: Array, positions: Array, mean: Array | None
    ) -> tuple[HandledGaps, Coefficients]:
        if mean is not None:
            curves = curves - self.mean_at(positions, mean)
        sample = curves
        if self.gaps.choice == "predict":
            sample = handle_gaps(curves, self.gaps, positions, self.functions(positions)).curves
        offset, functions = projection.principal_functions(sample, positions, self.m)
        root = np.sqrt(projection.quadrature_weights(positions))
        handled = handle_gaps(curves, self.gaps, positions, root[:, None] * functions)
        values = projection.project(handled.curves - offset, functions, root)
        return handled, Coefficients(values, functions, offset)
