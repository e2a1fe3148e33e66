"""What a fit finds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import islice
from typing import Any, Self

import numpy as np

from ..._base.public import public
from ..._base.types import Array
from ..sites.lattice import Lattice, Orientation


@public()
@dataclass(frozen=True, eq=False)
class Candidate(Mapping[str, Any]):
    """How the fit went at one radius. Read it by attribute, or as a dictionary.

    Attributes
    ----------
    radius : int
        The window's radius.
    criterion : float
        The value of the criterion. The radius with the lowest is chosen.
    mse : float
        The mean squared error that this radius leaves.
    n_iter : int
        How many updates it took.
    converged : bool
        Whether it met `tol` within `max_iter`.
    solver : str
        The solver that was used, which is never "auto".
    route : str
        The methods that solved the updates, in order of first use, joined by "+".
    residual : float
        The largest relative residual ‖b − Af‖ / ‖b‖ that any update left in the scores' system.
    cg_steps : int
        How many steps of conjugate gradients it took in all.
    factorisations : int
        How many matrices it factorised.
    factor_entries : int
        How many numbers the factor held.
    history : tuple of float
        The mean squared error at the start and after each update.
    """

    radius: int
    criterion: float
    mse: float
    n_iter: int
    converged: bool
    solver: str
    route: str
    residual: float
    cg_steps: int
    factorisations: int
    factor_entries: int
    history: tuple[float, ...] = field(repr=False)

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return (entry.name for entry in fields(self))

    def __len__(self) -> int:
        return len(fields(self))


@dataclass(frozen=True)
class Component:
    """One fitted component in the input's units; `mse` and `nmse` include those before it.

    `other_nmse` is in a second metric, if the fit was given one. A pooled fit has one more loading,
    that of the `detail`.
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
    detail: Array | None = None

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
    and `site_weights` is the grid of weights as it was given. `sample_rmse` is the cumulative
    error against the input's valid samples. For a stack, `by_field` has each field's errors
    under the result's names, along the last axis. `gains` chose the number of components.
    """

    lattice: Lattice
    components: list[Component]
    column_weights: Array
    site_mse: Array
    params: dict[str, Any]
    gram_root: Array | None = None
    orientation: Orientation | None = None
    site_weights: Array | None = None
    sample_rmse: Array | None = None
    by_field: dict[str, Array] | None = None
    gains: Array | None = None

    def whitened(self, rows: Array) -> Array:
        return rows if self.gram_root is None else rows @ self.gram_root

    def oriented(self, grid: Array, first_axis: int = 0) -> Array:
        return grid if self.orientation is None else self.orientation.apply(grid, first_axis)

    def stored(self, grid: Array, first_axis: int = 0) -> Array:
        return (
            grid if self.orientation is None else self.orientation.inverse.apply(grid, first_axis)
        )

    def weights_for(self, shape: tuple[int, ...]) -> Array | None:
        """The fit's weights for data of the same grid; none if each of its fields had its own."""
        weights = self.site_weights
        if weights is None or weights.ndim == 2 or weights.shape == shape:
            return weights
        return (
            weights[0]
            if all(np.array_equal(field, weights[0], True) for field in weights)
            else None
        )

    def of_field(self, number: int) -> Self:
        """One field of a stack, with the errors of the whole."""
        lattice, sites = next(islice(self.lattice.fields(), number, None))
        return replace(
            self,
            lattice=lattice,
            components=[replace(part, scores=part.scores[sites]) for part in self.components],
            site_mse=self.site_mse[sites],
            sample_rmse=None,
        )

    def to_state(self) -> dict[str, Any]:
        """Dictionaries, arrays and public classes, for a pickle. Its format includes the keys."""
        return _plain(self) | {
            "lattice": self.lattice.to_state(),
            "components": [_plain(part) for part in self.components],
            "orientation": self.orientation and _plain(self.orientation),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        rebuilt: dict[str, Any] = {
            "lattice": Lattice.from_state(state["lattice"]),
            "components": [Component(**part) for part in state["components"]],
            "orientation": state["orientation"] and Orientation(**state["orientation"]),
        }
        return cls(**state | rebuilt)
