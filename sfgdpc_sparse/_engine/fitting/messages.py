"""What to tell the user about a fit that fell short."""

from collections.abc import Sequence

import numpy as np

from ..._base.floats import EPSILON
from ..._base.types import Array
from ..model.components import Candidate
from .counting import CLEAR_RATIO, growth_ratios
from .settings import Settings

_MOST_NAMED = 40
# Beyond this, rounding in the scores changes the curves by over 1e-9 of their size.
HARMFUL_AMPLIFICATION = 1e-9 / EPSILON


def unconverged(candidates: Sequence[Sequence[Candidate]]) -> list[str]:
    return [
        f"component {number}, radius {candidate.radius}"
        for number, tried in enumerate(candidates, 1)
        for candidate in tried
        if not candidate.converged
    ]


def convergence_message(stopped: list[str], settings: Settings) -> str:
    more = f"; and {len(stopped) - _MOST_NAMED} more" if len(stopped) > _MOST_NAMED else ""
    return (
        f"these candidates did not converge in {settings.max_iter} updates: "
        f"{'; '.join(stopped[:_MOST_NAMED])}{more}. "
        "They were compared as they stood; raise max_iter to go on"
    )


def shortfalls(
    nmse: Array, constant: bool, amplification: float, gains: Array | None, settings: Settings
) -> list[str]:
    """`nmse` is that after each component, and `amplification` is the largest of theirs."""
    reasons = (
        _unreached_share(nmse[-1], constant, settings),
        _cancellation(nmse, settings),
        _unclear_count(gains),
        _visible_rounding(amplification, settings),
    )
    return list(filter(None, reasons))


def _unreached_share(nmse: float, constant: bool, settings: Settings) -> str:
    """Why a share of variance was not reached; empty if it was."""
    if settings.share is None or (nmse <= 1 - settings.share and not constant):
        return ""
    if constant:
        return "the field is constant, so a component adds nothing"
    return (
        f"the components explain a share of {1 - nmse:.15g}, not {settings.share}: "
        "one more adds nothing, or would outnumber the coefficients"
    )


def _cancellation(nmse: Array, settings: Settings) -> str:
    """Empty unless some refitted component raises the error that those before it leave."""
    rises = np.flatnonzero(np.diff(nmse, prepend=1) > 1e-6)
    if not settings.refit or not len(rises):
        return ""
    return (
        f"the refitted components cancel one another: NMSE rises to {nmse[rises[0]]:.3g} with "
        f"component {rises[0] + 1}, so use them only all together. A larger ridge tames them"
    )


def _visible_rounding(amplification: float, settings: Settings) -> str:
    """Empty unless the loadings are so large that rounding in the scores shows in the curves."""
    if not amplification > HARMFUL_AMPLIFICATION:
        return ""
    digits = max(0, int(-np.log10(EPSILON * amplification)))
    remedy = "A larger ridge" if settings.ridge else "A ridge"
    return (
        f"the field is so smooth that the loadings have grown to {amplification:.0e} times the "
        f"curves, in which rounding in the scores leaves only {digits} digits. "
        f"{remedy}, such as 1e-6, keeps the loadings small"
    )


def _unclear_count(gains: Array | None) -> str:
    if gains is None or not len(gains) or not (ratio := growth_ratios(gains).max()) < CLEAR_RATIO:
        return ""
    return (
        f"the data shows no clear count of components: the best ratio of one's gain to the next "
        f"one's is only {ratio:.2f}. Choose n_components by the error that you can accept"
    )
