"""What the user asks to read and to fit, and the account of how it was read."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from ..._base.exceptions import InputError

_MOST_NAMED = 6


@dataclass(frozen=True)
class ReadOptions:
    """`isel` gives an index for some dimensions, and `where` holds conditions on GRIB keys.
    `split` and `curve_dim` are the fit's, and `option` is the flag that names the `variable`."""

    variable: str | None = None
    isel: dict[str, int] = field(default_factory=dict)
    grid_shape: Any = None
    date_format: str | None = None
    where: tuple[str, ...] = ()
    duplicates: str | None = None
    split: str | None = None
    curve_dim: str | None = None
    grid: Path | None = None
    option: str = "--var"

    def index_along(self, dim: str, size: int) -> int:
        if not -size <= (index := self.isel[dim]) < size:
            raise InputError(f"--isel {dim}={index}: {dim} has only {size} entries")
        return index


@dataclass
class Account:
    """What was read, what was guessed about it, and what was left out and why."""

    paths: list[Path] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)


def listed(names: list[Any]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(str, names[:_MOST_NAMED])) + more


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
