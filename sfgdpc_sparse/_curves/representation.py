"""How a field's curves become coefficients, and what is subtracted from them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._conventions import checks
from .._conventions.types import Array
from .._grid.sites import kept_sites, refuse_infinite, whole_curves
from ..bases import BSplineBasis, FourierBasis
from . import projection
from .gram import checked_gram, gram_root

FIXED_BASES: dict[str, type[FourierBasis] | type[BSplineBasis]] = {
    "fourier": FourierBasis,
    "bspline": BSplineBasis,
}
BASES = ("none", *FIXED_BASES, "fpca")


def basis_name(basis: Any) -> str:
    return "none" if basis is None else checks.one_of("basis", basis, BASES)


@dataclass(frozen=True)
class Coefficients:
    """curves ≈ values @ functions.T + offset. Without a basis, `functions` is None."""

    values: Array
    functions: Array | None = None
    offset: Array | float = 0.0
    n_sparse_sites: int = 0


@dataclass(frozen=True)
class Representation:
    """`gram` is None for an orthonormal basis. Each field has its own principal functions, so
    for those the mean curve is kept at `nodes`, the sample positions of the longest field."""

    basis: str
    m: int
    gram: Array | None
    orthonormalize: bool
    nodes: Array

    @classmethod
    def check(cls, basis: str, n_basis: Any, gram: Any, orthonormalize: Any, nodes: Array) -> Self:
        m = len(nodes) if basis == "none" else checks.whole_number("n_basis", n_basis, 1)
        if gram is not None and basis != "none":
            raise ValueError("gram is for coefficients made elsewhere; a basis brings its own")
        if m > len(nodes):
            raise ValueError(f"n_basis is {m}, but a curve has only {len(nodes)} samples")
        if basis == "bspline":
            gram = basis
        if isinstance(gram, str):
            gram = FIXED_BASES[checks.one_of("gram", gram, tuple(FIXED_BASES))](m).gram()
        gram = None if gram is None else checked_gram(gram, m)
        return cls(basis, m, gram, checks.switch("orthonormalize", orthonormalize), nodes)

    @property
    def n_mean_terms(self) -> int:
        return len(self.nodes) if self.basis == "fpca" else self.m

    def determined_by(self, positions: Array) -> bool:
        """Whether a complete curve sampled there has just one set of coefficients."""
        if self.basis not in FIXED_BASES or len(positions) < self.m:
            return len(positions) >= self.m
        design = FIXED_BASES[self.basis](self.m).evaluate(positions)
        if self.gram is not None:
            design = design @ np.linalg.inv(gram_root(self.gram))
        values = np.linalg.svd(design, compute_uv=False)
        return bool(values[-1] > projection.FAINTEST * values[0])

    def fixed(self, positions: Array, n_sparse_sites: int) -> Coefficients:
        """What `coefficients` finds beside the values, for any basis but the field's own."""
        if self.basis == "none":
            return Coefficients(np.empty(0))
        functions = FIXED_BASES[self.basis](self.m).evaluate(positions)
        return Coefficients(np.empty(0), functions, np.zeros(len(positions)), n_sparse_sites)

    def of_part(self, curves: Array, positions: Array, corner: tuple[int, ...]) -> Array:
        """The values for a part of a field that begins at `corner`, in such a basis."""
        if self.basis == "none":
            whole_curves(curves, corner)
            return curves
        refuse_infinite(curves, corner)
        return projection.project(curves, FIXED_BASES[self.basis](self.m).evaluate(positions))

    def mean_terms(self, curves: Array, positions: Array) -> Array:
        """What one field adds to the mean curve; NaN at the sites that it lacks."""
        if self.basis != "fpca":
            return self.coefficients(curves, positions, None).values
        refuse_infinite(curves)
        filled = projection.fill_gaps(curves, positions, self.m)
        return projection.interpolate(filled, positions, self.nodes)

    def coefficients(self, curves: Array, positions: Array, mean: Array | None) -> Coefficients:
        """(n1, n2, T) curves as coefficients, less the mean curve if there is one."""
        if self.basis == "none":
            kept_sites(curves)
            return Coefficients(curves if mean is None else curves - mean)
        observed = ~np.isnan(curves).all(axis=2)
        if self.basis == "fpca":
            if mean is not None:
                curves = curves - projection.interpolate(mean, self.nodes, positions)
            offset, functions = projection.principal_functions(curves, positions, self.m)
            root = np.sqrt(projection.quadrature_weights(positions))
            values = projection.project(curves - offset, functions, root)
        else:
            functions = FIXED_BASES[self.basis](self.m).evaluate(positions)
            values, offset = projection.project(curves, functions), np.zeros(len(positions))
            if mean is not None:
                values -= mean
        lost = observed & np.isnan(values[..., 0])
        if lost.sum() == observed.sum() > 0:
            raise ValueError(f"no site has enough valid samples for {self.m} basis functions")
        return Coefficients(values, functions, offset, int(lost.sum()))
