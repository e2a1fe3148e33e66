"""Functional principal components, which take no account of space."""

import numpy as np

from .._conventions.public import public
from .._conventions.types import Array
from .._grid.lattice import Lattice
from .._model.principal import leading_directions, leading_sign
from ._baseline import Baseline


@public("sfgdpc_sparse.baselines")
class FPCA(Baseline):
    """Functional principal components: ordinary PCA, or EOFs, of the curves.

    Each site is rebuilt from its own scores alone. Give evenly spaced samples, or coefficients in
    an orthonormal basis.

    Parameters
    ----------
    n_components : int, default 1
        How many components to fit.
    center : bool, default True
        Report NMSE as a share of the variance. If False, it is a share of the mean square. The mean
        curve is removed either way.

    Attributes
    ----------
    scores_ : (p, n1, n2) array
        The maps of the p components, in the input's units.
    loadings_ : (p, m) array
        Each component's curve, with a sum of squares of 1.
    mean_ : (m,) array
        The mean curve that was removed.
    mask_ : (n1, n2) array
        True where a site was left out.
    mse_ : (p,) array
        The mean squared error of the first component, of the first two, and so on.
    nmse_ : (p,) array
        The same as a share of the variance.
    """

    def __init__(self, n_components: int = 1, *, center: bool = True) -> None:
        self.n_components = n_components
        self.center = center

    def _find_scores(self, data: Array, lattice: Lattice, count: int) -> Array:
        self.loadings_ = np.array([leading_sign(v) * v for v in leading_directions(data, count).T])
        return data @ self.loadings_.T

    def _contribution(self, number: int, scores: Array) -> Array:
        return np.outer(scores, self.loadings_[number])
