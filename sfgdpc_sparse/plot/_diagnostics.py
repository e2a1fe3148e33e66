"""The paper's two figures that are not of a result: the correlogram, and loadings compared."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._base import checks
from .._base.estimator import fitted_components
from .._base.exceptions import InputError
from .._base.types import Array
from .._engine.sites.windows import slot_offsets
from ..baselines import SFPCA
from ..bases import FourierBasis
from ._figures import new_figure
from ._panels import offset_grid

if TYPE_CHECKING:
    from .._estimator import SFGDPC

# Enough points for a Fourier curve to look smooth.
_POINTS_IN_CURVE = 101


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
    """Lay (q, m) loadings out by their offsets, as (2k+1, 2k+1, m)."""
    radius = round(len(loadings) ** 0.5) // 2
    width = 2 * radius + 1
    if len(loadings) != width**2:
        raise InputError(f"loadings must have (2k+1)² rows, not {len(loadings)}")
    rows, cols = slot_offsets(radius).T + radius
    window = np.empty((width, width, loadings.shape[1]))
    window[rows, cols] = loadings
    return window


def _first_window(model: "SFGDPC | SFPCA") -> Array:
    """Return the loadings of a model's first component, laid out by their offsets."""
    fitted_components(model)  # raises unless it is fitted
    if isinstance(model, SFPCA):
        # SFPCA reconstructs site s from the score at s − h, so its lags are mirrored offsets.
        return model.filters_[0, ::-1, ::-1]
    return _as_window(model.loadings_[0])


def _with_radius(window: Array, radius: int) -> Array:
    """Return a window of loadings cut, or padded with zeros, to another radius."""
    padded = np.pad(window, ((radius, radius), (radius, radius), (0, 0)))
    centre = len(padded) // 2
    shown = slice(centre - radius, centre + radius + 1)
    return padded[shown, shown]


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
    radius = len(true) // 2
    m = true.shape[2]
    named_windows = [("true", true)]
    for model in models:
        window = _first_window(model)
        if window.shape[2] != m:
            raise InputError(f"a model has {window.shape[2]} coefficients, not {m}")
        named_windows.append((f"{type(model).__name__}, radius {len(window) // 2}", window))

    basis = FourierBasis(m).evaluate(np.linspace(0, 1, _POINTS_IN_CURVE))
    curves = {}
    for name, window in named_windows:
        shown = _with_radius(window / np.linalg.norm(window), radius)
        mass = np.square(shown).sum()
        sign = -1 if shown[radius, radius] @ true[radius, radius] < 0 else 1
        curves[f"{name} ({mass:.0%} of its mass)"] = sign * shown @ basis.T
    figure = new_figure(9, 8)
    offset_grid(figure.add_subplot(), curves)
    figure.legend(loc="outside upper center", ncols=3)
    return figure
