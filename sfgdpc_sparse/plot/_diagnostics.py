"""The paper's two figures that are not of a result."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._base import checks
from .._base.estimator import fitted_components
from .._base.exceptions import InputError
from .._base.types import Array
from .._engine.sites.windows import design_offsets
from ..baselines import SFPCA
from ..bases import FourierBasis
from ._figures import new_figure
from ._panels import offset_grid

if TYPE_CHECKING:
    from .._estimator import SFGDPC


def correlogram(values: ArrayLike, radius: int | None = None) -> Figure:
    """Draw how alike the curves are against their distance.

    Parameters
    ----------
    values : array
        What `baselines.correlogram` returned.
    radius : int, optional
        A radius to mark.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    similarity = checks.real_array("values", values)
    if similarity.ndim != 1:
        raise InputError("values must be the 1-D result of baselines.correlogram")
    figure = new_figure(6, 4)
    axes = figure.add_subplot(xlabel="Chebyshev lag", ylabel="mean similarity of the curves")
    axes.plot(similarity, "o-")
    axes.axhline(0, color="0.7", linewidth=0.8)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if radius is not None:
        axes.axvline(radius, color="0.3", linestyle="--", label=f"radius {radius}")
        axes.legend()
    return figure


def _as_window(loadings: Array) -> Array:
    radius = round(len(loadings) ** 0.5) // 2
    if len(loadings) != (2 * radius + 1) ** 2:
        raise InputError(f"loadings must have (2k+1)² rows, not {len(loadings)}")
    window = np.empty((2 * radius + 1, 2 * radius + 1, loadings.shape[1]))
    window[tuple(design_offsets(radius).T + radius)] = loadings
    return window


def filters(true_loadings: ArrayLike, *models: "SFGDPC | SFPCA") -> Figure:
    """Draw true loadings beside those of the models' first components, as Fourier curves.

    Each set is scaled to a sum of squares, or *mass*, of 1, and given the sign of the true centre.
    Only the true window is drawn; the legend says what share of the mass lies in it.

    Parameters
    ----------
    true_loadings : (q, m) array
        The loadings that made a simulated field.
    *models : SFGDPC or SFPCA
        Models that were fitted to it.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.
    """
    true = _as_window(checks.finite_array("true_loadings", true_loadings, (None, None), "(q, m)"))
    families, reach = [("true", true)], len(true) // 2
    for model in models:
        fitted_components(model)
        # SFPCA reconstructs site s from the score at s − h, so its lags are mirrored offsets.
        window = (
            model.filters_[0, ::-1, ::-1]
            if isinstance(model, SFPCA)
            else _as_window(model.loadings_[0])
        )
        if window.shape[2] != true.shape[2]:
            raise InputError(f"a model has {window.shape[2]} coefficients, not {true.shape[2]}")
        families.append((f"{type(model).__name__}, radius {len(window) // 2}", window))
    basis, curves = FourierBasis(true.shape[2]).evaluate(np.linspace(0, 1, 101)), {}
    for name, window in families:
        middle, unit = len(window) // 2, window / np.linalg.norm(window)
        shown = slice(middle, middle + 2 * reach + 1)
        seen = np.pad(unit, ((reach, reach), (reach, reach), (0, 0)))[shown, shown]
        sign = -1 if seen[reach, reach] @ true[reach, reach] < 0 else 1
        curves[f"{name} ({np.square(seen).sum():.0%} of its mass)"] = sign * seen @ basis.T
    figure = new_figure(9, 8)
    offset_grid(figure.add_subplot(), curves)
    figure.legend(loc="outside upper center", ncols=3)
    return figure
