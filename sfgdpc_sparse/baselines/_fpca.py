"""Functional principal components, and what both baselines share: centring, masks and errors."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.estimator import Estimator, fitted_components
from .._base.exceptions import InputError
from .._base.public import public
from .._base.threads import blas_threads
from .._base.types import Array
from .._data.input.plain import without_labels
from .._engine.model.blocks import Block, LocalBlocks
from .._engine.model.principal import leading_directions, leading_sign
from .._engine.model.scale import Scale
from .._engine.sites.arrays import site_matrix
from .._engine.sites.lattice import Lattice
from .._engine.sites.subgrids import Subgrids


class Baseline(Estimator, ABC):
    """A method that describes a centred field by maps of scores, and rebuilds it linearly.

    This class checks and centres the data, and measures the errors. A subclass says how to find the
    scores, and what curves they rebuild.
    """

    n_components: int
    center: bool

    @abstractmethod
    def _find_scores(self, data: Array, lattice: Lattice, count: int) -> Array:
        """Fit the kept sites' centred matrix, and return its (N, count) scores."""

    @abstractmethod
    def _contribution(self, number: int, scores: Array) -> Array:
        """Return the (N, m) curves that the component with this index rebuilds from its scores."""

    def fit(
        self, X: ArrayLike, y: Any = None, *, grid_shape: tuple[int, int] | None = None
    ) -> Self:
        """Fit a field.

        Parameters
        ----------
        X : (n1, n2, m) array
            A curve of m values at each site. A site whose whole curve is NaN or masked is left
            out. With `grid_shape`, it may be (N, m), with the sites row by row.
        y : array, optional
            A scikit-learn pipeline's target, which the fit ignores.
        grid_shape : (int, int), optional
            The grid's rows and columns, if `X` is (N, m).

        Returns
        -------
        object
            This estimator, fitted.
        """
        checks.ignorable_target(X, y)
        count = checks.whole_number("n_components", self.n_components, 1)
        data, kept = site_matrix(without_labels(X), grid_shape)
        checks.radius_fits(0, len(data))
        if count > min(data.shape):
            raise InputError(
                f"n_components is {count}, but this field has at most {min(data.shape)}"
            )
        lattice = Lattice(kept)
        errors = []
        with blas_threads(1):
            # The blocks share `data`. It is centred and scaled in place, and ends as the residual.
            blocks = LocalBlocks(Block(Subgrids(lattice), data))
            center = checks.switch("center", self.center)
            scale = Scale.normalise(blocks, center=center, standardize=False)
            scores = self._find_scores(data, lattice, count)
            self.mask_ = ~kept
            for number in range(count):
                data -= self._contribution(number, scores[:, number])
                errors.append(scale.errors(blocks))
        self.mean_ = scale.means
        self.scores_ = np.moveaxis(lattice.to_grid(scale.size * scores), 2, 0)
        self.mse_, self.nmse_ = np.array(errors).T
        return self

    def reconstruct(self, n_components: int | None = None) -> Array:
        """Rebuild the curves from the fitted components.

        Parameters
        ----------
        n_components : int, optional
            Use only the first components; by default, all.

        Returns
        -------
        (n1, n2, m) array
            The fitted curves, with NaN where a site was left out.
        """
        count = fitted_components(self, n_components)
        kept = ~self.mask_
        curves = sum(
            self._contribution(number, self.scores_[number][kept]) for number in range(count)
        )
        curves += self.mean_
        return Lattice(kept).to_grid(curves)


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
        directions = leading_directions(data, count).T
        self.loadings_ = np.array([leading_sign(vector) * vector for vector in directions])
        return data @ self.loadings_.T

    def _contribution(self, number: int, scores: Array) -> Array:
        return np.outer(scores, self.loadings_[number])
