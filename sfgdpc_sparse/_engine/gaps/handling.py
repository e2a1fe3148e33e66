"""What becomes of a curve that its valid samples do not determine."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..sites.arrays import refuse_infinite, whole_curves
from .prediction import Predictor, gap_patterns, pattern_products, sampled_sites

# Samples determine a curve well unless some combination of the basis is this much fainter in them
# than over the whole curve. Least squares magnifies what the basis misses by the inverse.
FAINTEST = 0.2
_PATTERNS_AT_ONCE = 4096
ABSENT, SOUND, POOR = range(3)


@dataclass(frozen=True)
class HandledGaps:
    """`blind` says that some stretch had no data at any site, so a straight line bridges it."""

    curves: Array
    n_masked: int = 0
    n_predicted: int = 0
    blind: bool = False


def _undetermined(valid: Array, functions: Array) -> Array:
    """For (sites, samples) flags, and the basis at those samples."""
    orthonormal, (patterns, pattern) = np.linalg.qr(functions)[0], gap_patterns(valid)
    poor = patterns.sum(axis=1) < functions.shape[1]
    for start in range(0, len(patterns), _PATTERNS_AT_ONCE):
        batch = patterns[start : start + _PATTERNS_AT_ONCE]
        faintest = np.linalg.eigvalsh(pattern_products(batch, orthonormal))[:, 0]
        poor[start : start + len(batch)] |= faintest < FAINTEST**2 * batch.mean(axis=1)
    return poor[pattern]


def site_states(curves: Array, functions: Array | None) -> Array:
    """ABSENT, SOUND or POOR for each of (n1, n2, T) curves.

    With the `functions` of a basis, the poor are those that least squares cannot be trusted with.
    """
    valid = ~np.isnan(curves).reshape(-1, curves.shape[2])
    n_valid = valid.sum(axis=1)
    poor = np.flatnonzero((n_valid > 0) & (n_valid < valid.shape[1]))
    if functions is not None and len(poor):
        poor = poor[_undetermined(valid[poor], functions)]
    states = np.where(n_valid, np.int8(SOUND), np.int8(ABSENT))
    states[poor] = POOR
    return states.reshape(curves.shape[:2])


class Gaps(NamedTuple):
    """The user's `choice` for poor curves. In a `standardized` fit, each coefficient may have units
    of its own."""

    choice: str | None = None
    standardized: bool = False

    def refuses(self, functions: Array | None) -> bool:
        return self.choice == "refuse" or (self.choice is None and functions is None)

    def require_usable(
        self, curves: Array, functions: Array | None = None, corner: tuple[int, ...] = (0, 0)
    ) -> None:
        (whole_curves if self.refuses(functions) else refuse_infinite)(curves, corner)

    def predicts(self, n_sound: int) -> bool:
        """By default poor curves are masked, unless that would leave nothing."""
        return self.choice == "predict" or (self.choice is None and not n_sound)

    def predictor(self, sample: Array, positions: Array, functions: Array | None) -> Predictor:
        return Predictor.learnt_from(sample, positions, self.standardized and functions is None)


def handle_gaps(
    curves: Array,
    gaps: Gaps,
    positions: Array,
    functions: Array | None = None,
    usual: Array | None = None,
    corner: tuple[int, ...] = (0, 0),
    predictor: Predictor | None = None,
) -> HandledGaps:
    """Refuse, mask or predict the (n1, n2, T) curves that need it.

    A stretch that no site has follows the `usual` curves, if there are any. A part of a field
    begins at `corner`, and brings the whole field's `predictor`.
    """
    gaps.require_usable(curves, functions, corner)
    if gaps.refuses(functions):
        return HandledGaps(curves)
    states = site_states(curves, functions).ravel()
    if len(poor := np.flatnonzero(states == POOR)) == 0:
        return HandledGaps(curves)
    rows = curves.reshape(-1, curves.shape[2])
    handled = np.array(rows, np.result_type(rows, np.float32))
    if not gaps.predicts(int(np.count_nonzero(states == SOUND))):
        handled[poor] = np.nan
        return HandledGaps(handled.reshape(curves.shape), n_masked=len(poor))
    predictor = predictor or gaps.predictor(rows[sampled_sites(states)], positions, functions)
    filled = predictor.filled(rows[poor])
    if blind := bool(np.isnan(filled).any()):
        guide = 0 if usual is None else np.nan_to_num(usual.reshape(rows.shape)[poor])
        filled = predictor.bridged(filled - guide, positions) + guide
    handled[poor] = filled
    return HandledGaps(handled.reshape(curves.shape), 0, len(poor), blind)
