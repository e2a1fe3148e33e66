"""What to fit, as the user asked for it."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Preparation:
    """The arguments of `decompose` that say what is fitted."""

    curve_dim: str | None = None
    basis: str | None = None
    n_basis: int = 15
    split: str | None = None
    anomalies: bool = False
    gram: Any = None
    orthonormalize: bool = True
    coarsen: int = 1
    region: Any = None
    weights: Any = None
    area_weights: bool = False
