"""Find the curves that their valid samples do not determine, and refuse, mask or predict them.

`site_states` sorts the sites into absent, sound and poor. `Gaps` holds the user's choice for the
poor ones, and `handle_gaps` carries it out.

A field is an (n1, n2, T) array with NaN in its gaps. `functions` is the (T, m) array of a basis at
the samples' positions, or None if the samples are fitted as they are.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..sites.arrays import complete_curve_mask, refuse_infinite
from .prediction import Predictor, gap_patterns, pattern_products, sampled_sites

# Samples determine a curve well unless some combination of the basis is this much fainter in them
# than over the whole curve. Least squares magnifies what the basis misses by the inverse.
FAINTEST = 0.2
# Each pattern of gaps needs an m×m matrix, so they are tested in batches.
_PATTERNS_AT_ONCE = 4096

# The states of a site.
ABSENT = 0  # It has no valid sample.
SOUND = 1  # Its valid samples determine its curve.
POOR = 2  # It has valid samples, but they do not.


class Gaps(NamedTuple):
    """What the user wants done with poor curves.

    Attributes
    ----------
    choice : "refuse", "mask", "predict" or None
        By default, gaps are refused if there is no basis. With one, poor curves are masked, or
        predicted if masking would leave nothing.
    standardized : bool
        Whether the fit standardises its columns. Each may then have units of its own.
    """

    choice: str | None = None
    standardized: bool = False

    def refuses(self, functions: Array | None) -> bool:
        """Return whether any gap in a curve is an error."""
        return self.choice == "refuse" or (self.choice is None and functions is None)

    def predicts(self, n_sound: int) -> bool:
        """Return whether poor curves are predicted, in a field with `n_sound` sound ones."""
        return self.choice == "predict" or (self.choice is None and not n_sound)

    def require_usable(
        self, curves: Array, functions: Array | None = None, corner: tuple[int, ...] = (0, 0)
    ) -> None:
        """Raise for infinities, and for gaps if they are refused. The curves begin at `corner`."""
        if self.refuses(functions):
            complete_curve_mask(curves, corner)
        else:
            refuse_infinite(curves, corner)

    def predictor(self, sample: Array, positions: Array, functions: Array | None) -> Predictor:
        """Learn to predict a field's gaps from a (sites, T) `sample` of its curves."""
        own_units = self.standardized and functions is None
        return Predictor.learnt_from(sample, positions, own_units=own_units)


@dataclass(frozen=True)
class HandledGaps:
    """A field whose poor curves have been masked or predicted.

    Attributes
    ----------
    curves : (n1, n2, T) array
        The field. Sound curves keep their gaps.
    n_masked, n_predicted : int
        How many curves were masked, and how many predicted.
    blind : bool
        Whether the predictor saw no data in some stretch, so that a straight line bridges it.
    """

    curves: Array
    n_masked: int = 0
    n_predicted: int = 0
    blind: bool = False


def handle_gaps(
    curves: Array,
    gaps: Gaps,
    positions: Array,
    functions: Array | None = None,
    usual: Array | None = None,
    corner: tuple[int, ...] = (0, 0),
    predictor: Predictor | None = None,
) -> HandledGaps:
    """Refuse, mask or predict the poor curves of a field, as `gaps` says. `curves` is not changed.

    Parameters
    ----------
    curves : (n1, n2, T) array
    positions : (T,) array
        Where the samples lie along a curve.
    functions : (T, m) array, optional
        The basis at those positions.
    usual : (n1, n2, T) array, optional
        Each site's usual curve. A stretch in which no site has data then follows its shape.
    corner, predictor : optional
        For a part of a field: where it begins, and the predictor of the whole field.
    """
    gaps.require_usable(curves, functions, corner)
    if gaps.refuses(functions):
        return HandledGaps(curves)
    states = site_states(curves, functions).ravel()
    poor = np.flatnonzero(states == POOR)
    if not len(poor):
        return HandledGaps(curves)

    rows = curves.reshape(-1, curves.shape[2])
    handled = np.array(rows, np.result_type(rows, np.float32))
    n_sound = int(np.count_nonzero(states == SOUND))
    if not gaps.predicts(n_sound):
        handled[poor] = np.nan
        return HandledGaps(handled.reshape(curves.shape), n_masked=len(poor))

    if predictor is None:
        predictor = gaps.predictor(rows[sampled_sites(states)], positions, functions)
    filled = predictor.filled(rows[poor])
    blind = bool(np.isnan(filled).any())
    if blind:
        baseline = 0 if usual is None else np.nan_to_num(usual.reshape(rows.shape)[poor])
        filled = predictor.bridged(filled - baseline, positions) + baseline
    handled[poor] = filled
    return HandledGaps(handled.reshape(curves.shape), n_predicted=len(poor), blind=blind)


def site_states(curves: Array, functions: Array | None) -> Array:
    """Return the (n1, n2) grid of `ABSENT`, `SOUND` or `POOR` for a field's curves.

    Without a basis, any gap makes a curve poor. With one, only gaps with which least squares
    cannot be trusted do.
    """
    n_samples = curves.shape[2]
    valid = ~np.isnan(curves).reshape(-1, n_samples)
    n_valid = valid.sum(axis=1)
    poor = np.flatnonzero((n_valid > 0) & (n_valid < n_samples))
    if functions is not None and len(poor):
        poor = poor[_undetermined(valid[poor], functions)]
    states = np.where(n_valid, np.int8(SOUND), np.int8(ABSENT))
    states[poor] = POOR
    return states.reshape(curves.shape[:2])


def _undetermined(valid: Array, functions: Array) -> Array:
    """Flag the sites whose valid samples do not determine the coefficients, for (sites, T) flags.

    Let Q be the basis made orthonormal over all T samples, and Qᵥ its n valid rows. The least
    eigenvalue of QᵥᵀQᵥ would be about n/T for evenly spread samples. A curve is undetermined if
    it is below `FAINTEST`² times that, or if n < m.
    """
    orthonormal, _ = np.linalg.qr(functions)
    patterns, pattern_of_site = gap_patterns(valid)
    undetermined = patterns.sum(axis=1) < functions.shape[1]
    for start in range(0, len(patterns), _PATTERNS_AT_ONCE):
        batch = slice(start, start + _PATTERNS_AT_ONCE)
        least_eigenvalues = np.linalg.eigvalsh(pattern_products(patterns[batch], orthonormal))[:, 0]
        valid_shares = patterns[batch].mean(axis=1)
        undetermined[batch] |= least_eigenvalues < FAINTEST**2 * valid_shares
    return undetermined[pattern_of_site]
