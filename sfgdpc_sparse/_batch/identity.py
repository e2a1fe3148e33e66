"""What a checkpoint belongs to: the values fitted, and the options that change the result."""

from dataclasses import asdict
from typing import Any

import numpy as np

from .._conventions.types import Array
from .._fitting.settings import Settings

_WITHOUT_EFFECT = ("given", "progress", "cores")
_STRIP_VALUES = 1 << 16
# SplitMix64's constants (Steele, Lea and Flood, 2014).
_GOLDEN, _MIXERS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def checksum(values: Array, corner: tuple[int, int] = (0, 0), n_cols: int | None = None) -> int:
    """Of a part of a (rows, `n_cols`, ...) grid that begins at `corner`.

    Each value is mixed with its place, so the parts' sums add up to the whole's however it is cut.
    The type in which a number is held does not count, nor the bits of a NaN.
    """
    grid = np.atleast_3d(values)
    width, depth = grid.shape[1], grid[0, 0].size
    across = np.arange(corner[1] * depth, (corner[1] + width) * depth, dtype=np.uint64)
    total, step = 0, max(1, _STRIP_VALUES // len(across))
    for top in range(0, len(grid), step):
        strip = np.add(grid[top : top + step], 0.0, dtype=np.float64, order="C")  # no −0
        strip[np.isnan(strip)] = np.nan
        rows = np.arange(corner[0] + top, corner[0] + top + len(strip), dtype=np.uint64)
        bits = (rows[:, None] * ((n_cols or width) * depth) + across + 1) * _GOLDEN
        bits += strip.view(np.uint64).reshape(bits.shape)
        for shift, factor in _MIXERS:
            bits ^= bits >> shift
            bits *= factor
        total += int((bits ^ (bits >> 31)).sum())
    return total


def run_identity(settings: Settings, sums: list[int], **facts: Any) -> dict[str, Any]:
    """`sums` are each field's `checksum`. `facts` are whatever else decides the result."""
    options = {name: v for name, v in asdict(settings).items() if name not in _WITHOUT_EFFECT}
    options["radius"] = list(options.pop("radii"))
    options["random_state"] = options.pop("seed")
    if settings.n_starts == 1:
        options["random_state"] = None
    stretch = options.pop("stretch")
    if stretch is not None:
        options["spacing"] = stretch
    weights = facts.get("weights")
    widened = settings.spacing is None or settings.pooling != (1, 1)
    if widened and weights is not None and (weights <= 0).any():
        # Earlier releases read those sites for this, and so fitted another problem.
        options["sites of weight 0"] = "not read"
    for name, fact in facts.items():
        options[name] = (
            [fact.shape, checksum(fact) % 2**64] if isinstance(fact, np.ndarray) else fact
        )
    return options | {"data": [total % 2**64 for total in sums]}
