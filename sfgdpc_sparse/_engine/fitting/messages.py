"""The text of the warnings about a fit that fell short. The callers issue them."""

from collections.abc import Sequence

import numpy as np

from ..._base.floats import EPSILON
from ..._base.types import Array
from ..model.components import Candidate
from .counting import CLEAR_RATIO, growth_ratios
from .settings import Settings

# Beyond this, rounding in the scores changes the curves by over 1e-9 of their size.
HARMFUL_AMPLIFICATION = 1e-9 / EPSILON
# A warning names so many candidates, and only counts the rest.
_MOST_NAMED = 40
# A smaller rise of NMSE from one component to the next is not worth a warning.
_NOTABLE_RISE = 1e-6


def unconverged(candidates: Sequence[Sequence[Candidate]]) -> list[str]:
    """Return a name for each candidate that did not converge, given those of each component."""
    return [
        f"component {number}, radius {candidate.radius}"
        for number, tried in enumerate(candidates, 1)
        for candidate in tried
        if not candidate.converged
    ]


def convergence_message(names: list[str], settings: Settings) -> str:
    """Return the warning that the candidates with these `names` did not converge."""
    more = f"; and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return (
        f"these candidates did not converge in {settings.max_iter} updates: "
        f"{'; '.join(names[:_MOST_NAMED])}{more}. "
        "They were compared as they stood; raise max_iter to go on"
    )


def shortfalls(
    nmse: Array, constant: bool, amplification: float, gains: Array | None, settings: Settings
) -> list[str]:
    """Return a warning for each way in which a fit fell short, other than by not converging.

    `nmse` is that after each component, and `amplification` is the largest of theirs. `constant`
    says that the field has no variance. `gains` chose the number of components, if any did.
    """
    messages = (
        _unreached_share(nmse[-1], constant, settings),
        _cancellation(nmse, settings),
        _unclear_count(gains),
        _visible_rounding(amplification, settings),
    )
    return [message for message in messages if message is not None]


def unmatched_sites(n_unscored: int, n_absent: int) -> list[str]:
    """Return the warnings about sites that only one of a model and the projected data has."""
    messages = []
    if n_unscored:
        messages.append(f"{n_unscored} site(s) were left out, at which the model has no scores")
    if n_absent:
        messages.append(
            f"{n_absent} of the model's site(s) have no data. They had no say in the loadings, and "
            "their curves are rebuilt from the scores alone"
        )
    return messages


def _unreached_share(nmse: float, constant: bool, settings: Settings) -> str | None:
    """Say why the share of variance that was asked for was not reached, if it was not."""
    if settings.share is None:
        return None
    if constant:
        return "the field is constant, so a component adds nothing"
    if nmse <= 1 - settings.share:
        return None
    return (
        f"the components explain a share of {1 - nmse:.15g}, not {settings.share}: "
        "one more adds nothing, or would outnumber the coefficients"
    )


def _cancellation(nmse: Array, settings: Settings) -> str | None:
    """Say so if some refitted component raises the error that those before it leave."""
    rises = np.flatnonzero(np.diff(nmse, prepend=1) > _NOTABLE_RISE)
    if not settings.refit or not len(rises):
        return None
    return (
        f"the refitted components cancel one another: NMSE rises to {nmse[rises[0]]:.3g} with "
        f"component {rises[0] + 1}, so use them only all together. A larger ridge tames them"
    )


def _unclear_count(gains: Array | None) -> str | None:
    """Say so if the components were counted, and no growth ratio stands out."""
    if gains is None or not len(gains):
        return None
    ratio = growth_ratios(gains).max()
    if not ratio < CLEAR_RATIO:
        return None
    return (
        f"the data shows no clear count of components: the best ratio of one's gain to the next "
        f"one's is only {ratio:.2f}. Choose n_components by the error that you can accept"
    )


def _visible_rounding(amplification: float, settings: Settings) -> str | None:
    """Say so if the loadings are so large that rounding in the scores shows in the curves."""
    if not amplification > HARMFUL_AMPLIFICATION:
        return None
    digits = max(0, int(-np.log10(EPSILON * amplification)))
    remedy = "A larger ridge" if settings.ridge else "A ridge"
    return (
        f"the field is so smooth that the loadings have grown to {amplification:.0e} times the "
        f"curves, in which rounding in the scores leaves only {digits} digits. "
        f"{remedy}, such as 1e-6, keeps the loadings small"
    )
