"""What becomes of a curve that its valid samples do not determine."""

from dataclasses import dataclass

import numpy as np

from .._conventions.types import Array
from .._grid.sites import refuse_infinite, whole_curves
from .prediction import bridged, gap_patterns, pattern_products, predicted

# Samples determine a curve well unless some combination of the basis is this much fainter in them
# than over the whole curve. Least squares magnifies what the basis misses by the inverse.
FAINTEST = 0.2
_PATTERNS_AT_ONCE = 4096


@dataclass(frozen=True)
class Settled:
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
        own = patterns[start : start + _PATTERNS_AT_ONCE]
        faintest = np.linalg.eigvalsh(pattern_products(own, orthonormal))[:, 0]
        poor[start : start + len(own)] |= faintest < FAINTEST**2 * own.mean(axis=1)
    return poor[pattern]


def settle(
    curves: Array,
    gaps: str | None,
    positions: Array,
    functions: Array | None = None,
    usual: Array | None = None,
    corner: tuple[int, ...] = (0, 0),
) -> Settled:
    """Refuse, mask or predict the (n1, n2, T) curves that need it.

    With the `functions` of a basis, those are the ones that least squares cannot be trusted with.
    A stretch that no site has follows the `usual` curves, if there are any.
    """
    if gaps == "refuse" or (gaps is None and functions is None):
        whole_curves(curves, corner)
        return Settled(curves)
    refuse_infinite(curves, corner)
    rows = curves.reshape(-1, curves.shape[2])
    n_valid = (valid := ~np.isnan(rows)).sum(axis=1)
    poor = np.flatnonzero((n_valid > 0) & (n_valid < rows.shape[1]))
    if functions is not None and len(poor):
        poor = poor[_undetermined(valid[poor], functions)]
    if len(poor) == 0:
        return Settled(curves)
    settled = np.array(rows, np.result_type(rows, np.float32))
    # By default they are masked, unless that would leave nothing.
    if gaps == "mask" or (gaps is None and len(poor) < np.count_nonzero(n_valid)):
        settled[poor] = np.nan
        return Settled(settled.reshape(curves.shape), n_masked=len(poor))
    filled = predicted(rows, poor, positions)
    if blind := bool(np.isnan(filled).any()):
        guide = 0 if usual is None else np.nan_to_num(usual.reshape(rows.shape)[poor])
        filled = bridged(filled - guide, positions) + guide
    settled[poor] = filled
    return Settled(settled.reshape(curves.shape), 0, len(poor), blind)
