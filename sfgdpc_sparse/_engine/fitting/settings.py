"""The estimator's arguments, checked."""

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
from .auto_spacing import auto_pooling, auto_spacing, lines_among, probe_lines
from .state import FitState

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
# m components of radius 0 rebuild a field exactly, so a count far beyond that is a mistake.
_MOST_SPARE_COMPONENTS, _MOST_STARTS = 100, 10_000
CRITERIA = ("bic", "aic", "loo", "bng")
# What stands in for a grid: a table of neighbours, or points.
Sites = Array | Points | None
GAPS = ("predict", "mask", "refuse")
_HIGH_RESOLUTION = {"ridge": 1e-6, "boundary": "clamp", "accelerate": True}
PRESETS: dict[str, dict[str, Any]] = {
    "fine": {"spacing": "auto", **_HIGH_RESOLUTION},
    "pooled": {"pooling": "auto", **_HIGH_RESOLUTION},
}


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.lower() == "auto"


def with_preset(name: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The preset's arguments, except for those that are `given`."""
    return given if name is None else PRESETS[checks.one_of("preset", name, tuple(PRESETS))] | given


def refuse_grid_options(given: dict[str, Any], sites: Sites) -> None:
    """Points have the edges of "clamp" anyway."""
    points = isinstance(sites, Points)
    for name in (
        ("boundary", "periodic")
        if points
        else ("radius", "spacing", "pooling", "boundary", "periodic")
    ):
        usual = np.all(np.asarray(given[name], object) == DEFAULTS[name])
        if not (usual or (points and str(given[name]).lower() == "clamp")):
            kind = "points" if points else "a table of sites"
            raise InputError(f"{name} is for grids, and cannot be used with {kind}")


def point_spacing(value: Any) -> float:
    """Points fall into no subgrids, so a wider window would save no time, and "auto" is 1."""
    if _is_auto(value):
        return 1.0
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"on points, spacing must be one positive number, not {value!r}")
    return float(value)


def _storable(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else None


def _spacing(value: Any) -> tuple[int, int] | None:
    if _is_auto(value):
        return None
    if isinstance(value, float | np.floating) and 0 < value < math.inf:
        return 1, 1  # `for_field` refuses it on a grid
    return checks.spacing_pair(value, or_auto=True)


def _components(value: Any) -> tuple[int | None, float | None]:
    if _is_auto(value):
        return None, None
    if isinstance(value, float | np.floating | str):
        if isinstance(value, str) or not 0 < value < 1:
            raise InputError(
                f"n_components must be a whole number or a share in (0, 1), or 'auto', not {value}"
            )
        return None, float(value)
    return checks.whole_number("n_components", value, 1), None


@dataclass(frozen=True)
class Settings:
    """With a `share` of variance to reach, `n_components` is a limit, which `for_field` sets.

    So it is if the components are `counted`, which says up to how many; else that is 0.
    A `spacing` or `pooling` of None is left to the data. On points, `stretch` is the spacing
    that was given. With a `progress` of None, only a long fit shows it.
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

    def as_json(self, without: Container[str] = ()) -> str:
        params = {name: value for name, value in self.given.items() if name not in without}
        return json.dumps(params, sort_keys=True, default=_storable)

    def for_field(self, shape: tuple[int, ...], m: int, sites: Sites = None) -> Self:
        """Refuse, before any work, what a grid of this shape with m coefficients cannot bear."""
        most = min(self.counted, max(1, m - 2))  # m components leave nothing, whatever the field
        if (count := self.n_components or most or m) > m + _MOST_SPARE_COMPONENTS:
            raise InputError(
                f"n_components is {count}, but {m} components already rebuild curves of {m} values"
            )
        sized = replace(self, n_components=count, counted=most)
        if sites is not None:
            refuse_grid_options(self.given, sites)
        if isinstance(sites, Points):
            sized = replace(sized, spacing=(1, 1), stretch=point_spacing(self.given["spacing"]))
        elif sites is not None:
            radius = table_radius(sites.shape[1])
            sized = replace(sized, radii=range(radius, radius + 1), table_width=sites.shape[1])
        elif self.pooling != (1, 1) and self.spacing != (1, 1):
            raise InputError("pooling and spacing are two ways to widen the window; choose one")
        elif self.spacing:
            checks.spacing_pair(self.given["spacing"], or_auto=True)
        sized.require_sites(math.prod(shape))
        check_spacing(sized.spacing or (1, 1), shape[-2:], self.periodic)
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
        lines = compute(*probe_lines(values)) if places is None else lines_among(values, places)
        return auto_pooling(
            lines, values[..., 0].size, self.radii, self.standardize, resuming=saved is not None
        )

    def lattice(self, kept: Array, spacing: tuple[int, int], sites: Sites = None) -> Lattice:
        """Points are `kept` in their `fitted_order`."""
        if isinstance(sites, Points):
            order = fitted_order(sites)
            places = PlacedSites.spaced(sites, order, kept, self.stretch or 1, self.radii[-1])
            return Lattice(kept, places=places)
        return Lattice(kept, self.boundary, self.periodic, spacing=spacing, table=sites)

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
        seed, counted = given["random_state"], _is_auto(given["n_components"])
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
            progress=None
            if _is_auto(given["progress"])
            else checks.switch("progress", given["progress"]),
            cores=checks.core_count(given["n_jobs"]),
            boundary=checks.one_of("boundary", given["boundary"], BOUNDARIES),
            periodic=checks.switch("periodic", given["periodic"]),
            accelerate=checks.switch("accelerate", given["accelerate"]),
            n_starts=checks.whole_number("n_starts", given["n_starts"], 1, _MOST_STARTS),
            seed=None if seed is None else int(seed),
            spacing=_spacing(given["spacing"]),
            ridge=checks.ridge(given["ridge"]),
            gaps=None if given["gaps"] is None else checks.one_of("gaps", given["gaps"], GAPS),
            pooling=None
            if _is_auto(given["pooling"])
            else checks.spacing_pair(given["pooling"], True, "pooling"),
            refit=checks.switch("refit", given["refit"]) or counted,
            counted=counted * checks.whole_number("max_components", given["max_components"], 1),
        )
