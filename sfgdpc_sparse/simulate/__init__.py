"""Seeded generators for the paper's simulated fields.

- `sfarma` is Simulation 1, a stationary field in which each curve depends on those before it.
- `local_transfer` is Simulation 2, whose curves are made from a window of a hidden map.
- `transfer_loadings` gives the loadings with which it makes them.
"""

from ._sfarma import sfarma
from ._transfer import local_transfer, transfer_loadings

__all__ = ["local_transfer", "sfarma", "transfer_loadings"]
