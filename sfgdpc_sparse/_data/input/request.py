"""What the user asks to read and to fit, and the account of how it was read."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from ..._base.exceptions import InputError

# A message names at most so many things, and counts the rest.
_MOST_NAMED = 6


@dataclass(frozen=True)
class ReadOptions:
    """The options that say how to make one variable of some files.

    Attributes
    ----------
    variable : str or None
        The variable's name. With None, the files must hold only one that can be fitted.
    usual_variable : str or None
        The one to read if `variable` is None and the files have it, such as a model's own.
    isel : dict of str to int
        The one index to keep along each of some dimensions.
    grid_shape : pair of int, or None
        The grid's rows and columns, for a .npy array with a row for each site.
    date_format : str or None
        The strptime pattern of the dates in a table, or in the names of GeoTIFF files or bands.
    columns : dict of str to str
        The names of a table's columns, by their roles.
    where : tuple of str
        Conditions on the keys of GRIB messages, each KEY=VALUE or KEY!=VALUE.
    duplicates : {"first", "last"} or None
        Which to keep of GRIB messages for one place. With None, they must be copies.
    split, curve_dim : str or None
        The fit's own options, which decide how the times of GRIB messages are laid out.
    grid : Path or None
        A file with the sites' positions.
    option : str
        The flag that gives `variable`, for messages.
    """

    variable: str | None = None
    usual_variable: str | None = None
    isel: dict[str, int] = field(default_factory=dict)
    grid_shape: Any = None
    date_format: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    where: tuple[str, ...] = ()
    duplicates: str | None = None
    split: str | None = None
    curve_dim: str | None = None
    grid: Path | None = None
    option: str = "--var"

    def index_along(self, dim: str, size: int) -> int:
        """Return the index that `isel` gives for a dimension. Raise if it is out of range."""
        index = self.isel[dim]
        if not -size <= index < size:
            raise InputError(f"--isel {dim}={index}: {dim} has only {size} entries")
        return index


@dataclass
class Account:
    """What to tell the user about the reading. Each step of it adds its own remarks.

    Attributes
    ----------
    paths : list of Path
        All the files that were read.
    guesses : list of str
        What was assumed about them.
    left_out : list of str
        What they hold that is not used, and why.
    """

    paths: list[Path] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)


def abridged_list(names: list[Any], most: int = _MOST_NAMED) -> str:
    """Return the first few names with commas between them, and how many more there are."""
    text = ", ".join(str(name) for name in names[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text


@dataclass(frozen=True)
class Preparation:
    """The arguments of `decompose` that say what is fitted. Its docstring describes each."""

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
        """Return the `Preparation` that some of the arguments make, and the other arguments."""
        names = {entry.name for entry in fields(cls)}
        taken = {name: value for name, value in arguments.items() if name in names}
        others = {name: value for name, value in arguments.items() if name not in names}
        return cls(**taken), others
