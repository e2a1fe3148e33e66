"""Seeded generators for the paper's simulated fields."""

from ._sfarma import sfarma
from ._transfer import local_transfer, transfer_loadings

__all__ = ["local_transfer", "sfarma", "transfer_loadings"]
