"""What a fit finds."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from .._conventions.types import Array
from .._grid.lattice import Lattice
from .._grid.orientation import Orientation
from .candidate import Candidate


@dataclass(frozen=True)
class Component:
    """One fitted component in the input's units; `mse` and `nmse` include those before it.

    `other_nmse` is in a second metric, if the fit was given one.
    """

    scores: Array
    loadings: Array
    intercept: Array
    chosen: Candidate
    candidates: list[Candidate]
    mse: float
    nmse: float
    amplification: float | None = None
    other_nmse: float | None = None

    @property
    def coefficients(self) -> Array:
        """The paper's C."""
        return np.vstack([self.loadings, self.intercept])


def _plain(instance: Any) -> dict[str, Any]:
    return {entry.name: getattr(instance, entry.name) for entry in fields(instance)}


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

    def to_state(self) -> dict[str, Any]:
        """Dictionaries, arrays and public classes, for a pickle. Its format includes the keys."""
        return _plain(self) | {
            "lattice": _plain(self.lattice),
            "components": [_plain(part) for part in self.components],
            "orientation": self.orientation and _plain(self.orientation),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        rebuilt: dict[str, Any] = {
            "lattice": Lattice(**state["lattice"]),
            "components": [Component(**part) for part in state["components"]],
            "orientation": state["orientation"] and Orientation(**state["orientation"]),
        }
        return cls(**state | rebuilt)
