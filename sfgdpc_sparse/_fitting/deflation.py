"""Fit components in turn, each to what the ones before it left (section 2.6 of the paper)."""

import threading
from contextlib import closing
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np
from tqdm import tqdm

from .._design import Design
from .._lattice import Lattice
from .._orientation import Orientation
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .._types import Array
from .candidate import Candidate
from .scaling import Scaling
from .selection import RadiusSearch
from .settings import Settings

# A fall in NMSE that is no more than rounding.
_NOTHING = 1e-13


@dataclass(frozen=True)
class Component:
    """One fitted component in the input's units; `mse` and `nmse` include those before it."""

    scores: Array
    loadings: Array
    intercept: Array
    chosen: Candidate
    candidates: list[Candidate]
    mse: float
    nmse: float


@dataclass(frozen=True)
class Fit:
    """Everything that a fit finds.

    The loss is the squared norm of ``residual @ gram_root * column_weights``, and `site_mse` is
    each site's part in the last MSE. `orientation` leads from the user's grid to the lattice,
    and `site_weights` is the grid of weights as it was given.
    """

    lattice: Lattice
    components: list[Component]
    column_weights: Array
    site_mse: Array
    params: dict[str, Any]
    gram_root: Array | None = None
    orientation: Orientation | None = None
    site_weights: Array | None = None

    def oriented(self, grid: Array) -> Array:
        return grid if self.orientation is None else self.orientation.apply(grid)

    def stored(self, grid: Array) -> Array:
        return grid if self.orientation is None else self.orientation.inverse.apply(grid)


def leading_sign(vector: Array) -> float:
    """The sign that makes the entry of largest magnitude positive."""
    return -1.0 if vector[np.abs(vector).argmax()] < 0 else 1.0


class _Progress:
    """A count of score updates on standard error; how many there will be is not known."""

    def __init__(self, shown: bool) -> None:
        self.component = 1
        self._lock = threading.Lock()
        self._bar = tqdm(desc="fitting", unit=" updates", leave=False) if shown else None

    def __call__(self, radius: int) -> None:
        if self._bar is not None:
            with self._lock:
                self._bar.set_description_str(f"component {self.component}, radius {radius}", False)
                self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def fit_components(data: Array, lattice: Lattice, settings: Settings, starts: list[Array]) -> Fit:
    """Fit the kept sites' matrix, which is overwritten."""
    with blas_threads(1):
        scaling = Scaling(data, lattice, settings.center, settings.standardize)
    components: list[Component] = []
    with closing(Team(settings.cores)) as team, closing(_Progress(settings.progress)) as progress:
        kept_fields = (
            8
            * len(data)
            * (len(settings.radii) + settings.n_starts + 2 * (settings.n_components or 1))
        )
        search = RadiusSearch(lattice, settings, scaling.unit, team, reserved=kept_fields)
        for number in islice(count(), settings.n_components):
            progress.component = number + 1
            found = search.select(data, starts[number] if number < len(starts) else None, progress)
            scores, coefficients = found.best.scores, found.best.coefficients
            with blas_threads(1):
                Design(found.neighbourhood, team).add_fitted(scores, -coefficients, data)
                errors = scaling.errors(data)
            if settings.share and components and components[-1].nmse - errors[1] <= _NOTHING:
                break
            coefficients = coefficients * scaling.columns
            sign = leading_sign(coefficients[0])
            intercept = coefficients[-1] + (scaling.means if number == 0 else 0)
            components.append(
                Component(
                    sign * scores,
                    sign * coefficients[:-1],
                    intercept,
                    found.chosen,
                    found.candidates,
                    *errors,
                )
            )
            if settings.share and errors[1] <= 1 - settings.share:
                break
    column_weights = scaling.size / scaling.columns
    return Fit(lattice, components, column_weights, scaling.site_mse(data), settings.given)
