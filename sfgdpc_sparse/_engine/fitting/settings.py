"""The estimator's arguments: their defaults, their presets, and their checks.

They are resolved in three steps. `Settings.check` needs no data. `Settings.for_field` needs the
field's shape. `Settings.spacing_for` and `Settings.pooling_for` need some of its curves.
"""

import json
import math
from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from ..._base import checks, memory
from ..._base.exceptions import InputError
from ..._base.types import Array
from ..sites.lattice import BOUNDARIES, Lattice, check_spacing, table_radius
from ..sites.points import PlacedSites, Points, fitted_order
from ..solvers.choice import SOLVERS
from .auto_spacing import (
    ProbeLines,
    auto_pooling,
    auto_spacing,
    probe_lines,
    probe_lines_among_points,
)
from .state import FitState

# What stands in for a grid: a table of neighbours, or points.
Sites = Array | Points | None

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
    "progress": "auto",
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
    "max_components": 5,
    "pooling": 1,
}
CRITERIA = ("bic", "aic", "loo", "bng")
GAPS = ("predict", "mask", "refuse")
_HIGH_RESOLUTION = {"ridge": 1e-6, "boundary": "clamp", "accelerate": True}
PRESETS: dict[str, dict[str, Any]] = {
    "fine": {"spacing": "auto", **_HIGH_RESOLUTION},
    "pooled": {"pooling": "auto", **_HIGH_RESOLUTION},
}

# m components of radius 0 rebuild a field exactly, so a count far beyond that is a mistake.
_MOST_SPARE_COMPONENTS = 100
# Each start is a whole fit, and holds a map of scores.
_MOST_STARTS = 10_000
# The arguments that mean nothing without a grid.
_NOT_FOR_POINTS = ("boundary", "periodic")
_NOT_FOR_TABLES = ("radius", "spacing", "pooling", "boundary", "periodic")


def with_preset(name: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Return the `given` arguments, and for the others those of the preset, if one is named."""
    if name is None:
        return given
    return PRESETS[checks.one_of("preset", name, tuple(PRESETS))] | given


def point_spacing(value: Any) -> float:
    """Check the argument `spacing` of a fit to points, and return it.

    Points fall into no subgrids, so a wider window would save no time, and "auto" is 1.
    """
    if _is_auto(value):
        return 1.0
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"on points, spacing must be one positive number, not {value!r}")
    return float(value)


def _refuse_grid_options(given: dict[str, Any], sites: Sites) -> None:
    """Raise `InputError` if an argument that needs a grid was given with points or a table."""
    on_points = isinstance(sites, Points)
    for name in _NOT_FOR_POINTS if on_points else _NOT_FOR_TABLES:
        if np.all(np.asarray(given[name], object) == DEFAULTS[name]):
            continue
        if on_points and str(given[name]).lower() == "clamp":  # points have such edges anyway
            continue
        kind = "points" if on_points else "a table of sites"
        raise InputError(f"{name} is for grids, and cannot be used with {kind}")


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.lower() == "auto"


def _checked_radii(radius: Any, max_radius: Any) -> range:
    """Return the candidate radii: the one `radius` if it is given, or else 0 to `max_radius`."""
    if radius is None:
        return range(checks.whole_number("max_radius", max_radius, 0) + 1)
    only = checks.whole_number("radius", radius, 0)
    return range(only, only + 1)


def _checked_random_state(value: Any) -> Any:
    """Return None or a whole number, which unlike a generator can be saved and sent to workers."""
    rng = checks.generator(value)
    if value is None or isinstance(value, Integral):
        return value
    return int(rng.integers(2**63))


def _checked_components(value: Any) -> tuple[int | None, float | None]:
    """Return the argument `n_components` as a count and a share, of which at most one is set."""
    if _is_auto(value):
        return None, None
    if isinstance(value, float | np.floating | str):
        if isinstance(value, str) or not 0 < value < 1:
            raise InputError(
                f"n_components must be a whole number or a share in (0, 1), or 'auto', not {value}"
            )
        return None, float(value)
    return checks.whole_number("n_components", value, 1), None


def _checked_max_components(value: Any, counting: bool) -> int:
    """Return `max_components` when `counting`, and else 0. It is checked in both cases."""
    most = checks.whole_number("max_components", value, 1)
    return most if counting else 0


def _checked_progress(value: Any) -> bool | None:
    return None if _is_auto(value) else checks.switch("progress", value)


def _checked_spacing(value: Any) -> tuple[int, int] | None:
    if _is_auto(value):
        return None
    if isinstance(value, float | np.floating) and 0 < value < math.inf:
        return 1, 1  # only points take a fraction; `for_field` refuses it on a grid
    return checks.spacing_pair(value, or_auto=True)


def _checked_pooling(value: Any) -> tuple[int, int] | None:
    return None if _is_auto(value) else checks.spacing_pair(value, or_auto=True, name="pooling")


def _numpy_to_json(value: Any) -> Any:
    """Return a NumPy value as a Python one, and None for anything else that JSON cannot hold."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else None


@dataclass(frozen=True)
class Settings:
    """The estimator's arguments, checked. The names of the fields are part of a file format.

    Attributes
    ----------
    given : dict
        Every argument as it was given, or its default. A random generator is replaced by a seed.
    n_components : int or None
        How many components to fit. With a `share`, or if they are `counted`, it is only a limit,
        and None until `for_field` sets it.
    share : float or None
        The share of the variance to explain, if the argument `n_components` was one.
    radii : range
        The candidate radii.
    criterion, tol, max_iter, solver, center, standardize
        As in `SFGDPC`.
    progress : bool or None
        Whether to show progress. With None, only a long fit does.
    cores : int
        How many threads to use, from `n_jobs`.
    boundary, periodic, accelerate, n_starts
        As in `SFGDPC`.
    seed : int or None
        The seed of the random starts.
    spacing, pooling : (int, int) or None
        Along rows and along columns. None leaves the choice to the data.
    ridge, gaps
        As in `SFGDPC`.
    refit : bool
        Whether the components are fitted again together, as counted ones always are.
    counted : int
        With ``n_components="auto"``, the largest count that may be chosen. Otherwise it is 0.
    table_width : int or None
        The number of slots, if the sites are a table of neighbours.
    stretch : float or None
        The spacing that was given, if the sites are points. `spacing` is then (1, 1).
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
    progress: bool | None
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
    counted: int
    pooling: tuple[int, int] | None
    table_width: int | None = None
    stretch: float | None = None

    @classmethod
    def check(cls, given: dict[str, Any]) -> Self:
        """Check the estimator's arguments. Those that are not given have their defaults."""
        unknown = sorted(set(given) - set(DEFAULTS))
        if unknown:
            raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
        given = DEFAULTS | given
        radii = _checked_radii(given["radius"], given["max_radius"])
        seed = _checked_random_state(given["random_state"])
        n_components, share = _checked_components(given["n_components"])
        counting = _is_auto(given["n_components"])
        return cls(
            given=given | {"random_state": seed},
            n_components=n_components,
            share=share,
            radii=radii,
            criterion=checks.one_of("criterion", given["criterion"], CRITERIA),
            tol=checks.non_negative("tol", given["tol"]),
            max_iter=checks.whole_number("max_iter", given["max_iter"], 1),
            solver=checks.one_of("solver", given["solver"], SOLVERS),
            center=checks.switch("center", given["center"]),
            standardize=checks.switch("standardize", given["standardize"]),
            progress=_checked_progress(given["progress"]),
            cores=checks.core_count(given["n_jobs"]),
            boundary=checks.one_of("boundary", given["boundary"], BOUNDARIES),
            periodic=checks.switch("periodic", given["periodic"]),
            accelerate=checks.switch("accelerate", given["accelerate"]),
            n_starts=checks.whole_number("n_starts", given["n_starts"], 1, _MOST_STARTS),
            seed=None if seed is None else int(seed),
            spacing=_checked_spacing(given["spacing"]),
            ridge=checks.ridge(given["ridge"]),
            gaps=None if given["gaps"] is None else checks.one_of("gaps", given["gaps"], GAPS),
            pooling=_checked_pooling(given["pooling"]),
            refit=checks.switch("refit", given["refit"]) or counting,
            counted=_checked_max_components(given["max_components"], counting),
        )

    def as_json(self, without: Container[str] = ()) -> str:
        """Return the given arguments as JSON, except for those named in `without`."""
        params = {name: value for name, value in self.given.items() if name not in without}
        return json.dumps(params, sort_keys=True, default=_numpy_to_json)

    def for_field(self, shape: tuple[int, ...], m: int, sites: Sites = None) -> Self:
        """Return the settings for a grid of this shape, with curves of m values.

        Raise an error, before any work, for whatever such a field cannot bear.
        """
        counted = min(self.counted, max(1, m - 2))  # m components leave nothing, whatever the field
        count = self.n_components or counted or m
        if count > m + _MOST_SPARE_COMPONENTS:
            raise InputError(
                f"n_components is {count}, but {m} components already rebuild curves of {m} values"
            )
        if sites is None:
            self._check_spacing_on_grid()
        resolved = self if sites is None else self._without_grid(sites)
        resolved = replace(resolved, n_components=count, counted=counted)
        resolved.require_sites(math.prod(shape))
        check_spacing(resolved.spacing or (1, 1), shape[-2:], self.periodic)

        radius = resolved.radii[-1]
        n_slots = (2 * radius + 1) ** 2  # their products are the least that a fit holds
        memory.require(16 * n_slots**2, f"{self._radius_name} {radius}", "a smaller radius")
        return resolved

    def _without_grid(self, sites: Array | Points) -> Self:
        """Return the settings for points, or for a table of neighbours, which fixes the radius."""
        _refuse_grid_options(self.given, sites)
        if isinstance(sites, Points):
            return replace(self, spacing=(1, 1), stretch=point_spacing(self.given["spacing"]))
        width = sites.shape[1]
        radius = table_radius(width)
        return replace(self, radii=range(radius, radius + 1), table_width=width)

    def _check_spacing_on_grid(self) -> None:
        if self.pooling != (1, 1) and self.spacing != (1, 1):
            raise InputError("pooling and spacing are two ways to widen the window; choose one")
        if self.spacing is not None:  # `check` let a fraction pass, in case the sites are points
            checks.spacing_pair(self.given["spacing"], or_auto=True)

    @property
    def _radius_name(self) -> str:
        """The argument that set the largest radius, for an error to name."""
        return "max_radius" if self.given["radius"] is None else "radius"

    def require_sites(self, n_sites: int) -> None:
        """Raise an error if so few sites cannot determine the loadings of the largest window."""
        if self.table_width is None:
            checks.radius_fits(self.radii[-1], n_sites, self._radius_name)
        else:
            checks.table_fits(self.table_width, n_sites)

    def spacing_for(self, lines: ProbeLines) -> tuple[int, int]:
        """Return the spacing for a field with these `probe_lines`."""
        return self.spacing or auto_spacing(lines, self.radii[-1], self.periodic, self.standardize)

    def pooling_for(
        self,
        values: Any,
        places: PlacedSites | None,
        saved: FitState | None,
        compute: Callable[..., Any] = lambda *arrays: arrays,
    ) -> tuple[int, int]:
        """Return the pooling for a field. Of a Dask array, it may `compute` some lines.

        A fit that resumes from a `saved` state keeps its choice, which depended on the memory.
        """
        if self.pooling is not None:
            return self.pooling
        if saved is not None and saved.pooling is not None:
            return saved.pooling
        if places is None:
            lines = compute(*probe_lines(values))
        else:
            lines = probe_lines_among_points(values, places)
        n_sites = values[..., 0].size
        return auto_pooling(
            lines, n_sites, self.radii, standardize=self.standardize, resuming=saved is not None
        )

    def lattice(self, kept: Array, spacing: tuple[int, int], sites: Sites = None) -> Lattice:
        """Return the lattice of the `kept` sites. For points, `kept` is in their `fitted_order`."""
        if isinstance(sites, Points):
            order = fitted_order(sites)
            places = PlacedSites.spaced(sites, order, kept, self.stretch or 1, self.radii[-1])
            return Lattice(kept, places=places)
        return Lattice(kept, self.boundary, self.periodic, spacing=spacing, table=sites)
