"""The estimator's arguments, checked."""

import json
import math
from collections.abc import Container
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from .._conventions import checks
from .._conventions.types import Array
from .._grid.lattice import BOUNDARIES, Lattice, check_spacing, table_radius
from .._runtime import memory
from .._solvers.choice import SOLVERS
from .auto_spacing import auto_spacing

# The estimator's arguments. Its signature repeats them, for its readers.
DEFAULTS: dict[str, Any] = {
    "n_components": 1,
    "max_radius": 3,
    "radius": None,
    "criterion": "bic",
    "tol": 1e-4,
    "max_iter": 500,
    "solver": "auto",
    "center": True,
    "standardize": False,
    "progress": False,
    "n_jobs": None,
    "boundary": "compact",
    "periodic": False,
    "accelerate": False,
    "n_starts": 1,
    "random_state": None,
    "spacing": 1,
    "ridge": 0.0,
    "gaps": None,
    "refit": False,
}
# m components of radius 0 rebuild a field exactly, so a count far beyond that is a mistake.
_MOST_SPARE_COMPONENTS, _MOST_STARTS = 100, 10_000
CRITERIA = ("bic", "aic", "loo", "bng")
GAPS = ("predict", "mask", "refuse")
PRESETS: dict[str, dict[str, Any]] = {
    "fine": {"spacing": "auto", "ridge": 1e-6, "boundary": "clamp", "accelerate": True}
}


def with_preset(name: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The preset's arguments, except for those that are `given`."""
    return given if name is None else PRESETS[checks.one_of("preset", name, tuple(PRESETS))] | given


def refuse_grid_options(given: dict[str, Any]) -> None:
    for name in ("radius", "spacing", "boundary", "periodic"):
        if not np.all(np.asarray(given[name], object) == DEFAULTS[name]):
            raise ValueError(f"{name} is for grids, and cannot be used with a table of sites")


def _storable(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else None


def _spacing(value: Any) -> tuple[int, int] | None:
    if isinstance(value, str) and value.lower() == "auto":
        return None
    return checks.spacing_pair(value, or_auto=True)


def _components(value: Any) -> tuple[int | None, float | None]:
    if isinstance(value, float | np.floating):
        if not 0 < value < 1:
            raise ValueError(
                f"n_components must be a whole number or a share in (0, 1), not {value}"
            )
        return None, float(value)
    return checks.whole_number("n_components", value, 1), None


@dataclass(frozen=True)
class Settings:
    """With a `share` of variance to reach, `n_components` is a limit, which `for_field` sets.

    A `spacing` of None is left to the data.
    """

    given: dict[str, Any]
    n_components: int | None
    share: float | None
    radii: range
    criterion: str
    tol: float
    max_iter: int
    solver: str
    center: bool
    standardize: bool
    progress: bool
    cores: int
    boundary: str
    periodic: bool
    accelerate: bool
    n_starts: int
    seed: int | None
    spacing: tuple[int, int] | None
    ridge: float
    gaps: str | None
    refit: bool
    table_width: int | None = None

    def as_json(self, without: Container[str] = ()) -> str:
        params = {name: value for name, value in self.given.items() if name not in without}
        return json.dumps(params, sort_keys=True, default=_storable)

    def for_field(self, shape: tuple[int, ...], m: int, table: Array | None = None) -> Self:
        """Refuse, before any work, what a grid of this shape with m coefficients cannot bear."""
        if (count := self.n_components or m) > m + _MOST_SPARE_COMPONENTS:
            raise ValueError(
                f"n_components is {count}, but {m} components already rebuild curves of {m} values"
            )
        sized = replace(self, n_components=count)
        if table is not None:
            refuse_grid_options(self.given)
            radius = table_radius(table.shape[1])
            sized = replace(sized, radii=range(radius, radius + 1), table_width=table.shape[1])
        sized.require_sites(math.prod(shape))
        check_spacing(self.spacing or (1, 1), shape[-2:], self.periodic)
        n_slots = (2 * sized.radii[-1] + 1) ** 2  # their products are the least that a fit holds
        memory.require(16 * n_slots**2, f"{self._radius_name} {self.radii[-1]}", "a smaller radius")
        return sized

    @property
    def _radius_name(self) -> str:
        return "max_radius" if self.given["radius"] is None else "radius"

    def require_sites(self, n_sites: int) -> None:
        if self.table_width is None:
            checks.radius_fits(self.radii[-1], n_sites, self._radius_name)
        else:
            checks.table_fits(self.table_width, n_sites)

    def spacing_for(self, lines: tuple[Array, Array]) -> tuple[int, int]:
        """For a field's `probe_lines`."""
        return self.spacing or auto_spacing(lines, self.radii[-1], self.periodic, self.standardize)

    def lattice(self, kept: Array, spacing: tuple[int, int], table: Array | None = None) -> Lattice:
        return Lattice(kept, self.boundary, self.periodic, spacing=spacing, table=table)

    @classmethod
    def check(cls, given: dict[str, Any]) -> Self:
        """Arguments that are not given have their defaults."""
        if unknown := sorted(set(given) - set(DEFAULTS)):
            raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
        given = DEFAULTS | given
        if given["radius"] is None:
            radii = range(checks.whole_number("max_radius", given["max_radius"], 0) + 1)
        else:
            radii = range(radius := checks.whole_number("radius", given["radius"], 0), radius + 1)
        seed = given["random_state"]
        rng = checks.generator(seed)
        if seed is not None and not isinstance(seed, Integral):
            seed = int(rng.integers(2**63))  # a number can be saved, and sent to workers
        return cls(
            {**given, "random_state": seed},
            *_components(given["n_components"]),
            radii=radii,
            criterion=checks.one_of("criterion", given["criterion"], CRITERIA),
            tol=checks.non_negative("tol", given["tol"]),
            max_iter=checks.whole_number("max_iter", given["max_iter"], 1),
            solver=checks.one_of("solver", given["solver"], SOLVERS),
            center=checks.switch("center", given["center"]),
            standardize=checks.switch("standardize", given["standardize"]),
            progress=checks.switch("progress", given["progress"]),
            cores=checks.core_count(given["n_jobs"]),
            boundary=checks.one_of("boundary", given["boundary"], BOUNDARIES),
            periodic=checks.switch("periodic", given["periodic"]),
            accelerate=checks.switch("accelerate", given["accelerate"]),
            n_starts=checks.whole_number("n_starts", given["n_starts"], 1, _MOST_STARTS),
            seed=None if seed is None else int(seed),
            spacing=_spacing(given["spacing"]),
            ridge=checks.ridge(given["ridge"]),
            gaps=None if given["gaps"] is None else checks.one_of("gaps", given["gaps"], GAPS),
            refit=checks.switch("refit", given["refit"]),
        )
