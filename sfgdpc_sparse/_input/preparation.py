"""What to fit, as the user asked for it."""

from dataclasses import dataclass, fields
from typing import Any, Self


@dataclass(frozen=True)
class Preparation:
    """The arguments of `decompose` that say what is fitted."""

    curve_dim: str | None = None
    basis: str | None = None
    n_basis: int | None = None
    split: str | None = None
    anomalies: bool = False
    gram: Any = None
    orthonormalize: bool = True
    coarsen: int = 1
    region: Any = None
    weights: Any = None
    area_weights: bool = False
    shared: bool = False

    @classmethod
    def taken_from(cls, arguments: dict[str, Any]) -> tuple[Self, dict[str, Any]]:
        """These arguments, and the others."""
        names = {entry.name for entry in fields(cls)}
        taken = cls(**{name: value for name, value in arguments.items() if name in names})
        return taken, {name: value for name, value in arguments.items() if name not in names}
