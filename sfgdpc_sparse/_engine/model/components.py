"""What a fit finds: a `Fit` holds `Component`s, each of which holds a `Candidate` for every radius.

The names of their fields are file format, since pickles and checkpoints store them.
"""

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
    """One fitted component, in the input's units.

    Attributes
    ----------
    scores : (N,) array
        The scores of the lattice's kept sites.
    loadings : (q, m) array
        A curve for each slot of the window.
    intercept : (m,) array
        The curve that is added at every site.
    chosen : Candidate
        The candidate whose radius won.
    candidates : list of Candidate
        All that were tried.
    mse, nmse : float
        The errors that are left by this component and those before it.
    amplification : float or None
        By how much it magnifies an error in its scores. Old files and pickles lack it.
    other_nmse : float or None
        The NMSE in a second metric, if the fit was given one.
    detail : (m,) array or None
        In a pooled fit, the loading of what is finer than the blocks.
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
        """The paper's C: the loadings, and then the intercept."""
        return np.vstack([self.loadings, self.intercept])


@dataclass(frozen=True)
class Fit:
    """The components of a field or a stack, with all that it takes to apply them to other data.

    The loss is the squared norm of ``residual @ gram_root * column_weights``.

    Attributes
    ----------
    lattice : Lattice
        The sites, in the order in which they were fitted.
    components : list of Component
        In their order.
    column_weights : (m,) array
        Each column's factor in the loss.
    site_mse : (N,) array
        Each site's mean squared error after the last component.
    params : dict
        The estimator's arguments.
    gram_root : (m, m) array or None
        A root of the Gram matrix of the curves' basis, if the fit made that basis orthonormal.
    orientation : Orientation or None
        What leads from the user's grid to the lattice.
    site_weights : array or None
        The weights on the lattice's grid, before they were scaled.
    sample_rmse : (p,) array or None
        The error against the input's valid samples, after each component.
    by_field : dict of arrays or None
        For a stack, each field's errors under the result's names. Fields run along the last axis.
    gains : array or None
        The gains that chose the number of components, if it was "auto".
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
        """Return curves in the orthonormal basis of the fit: `rows` times any `gram_root`."""
        return rows if self.gram_root is None else rows @ self.gram_root

    def oriented(self, grid: Array, first_axis: int = 0) -> Array:
        """Return a user's grid, whose rows run along `first_axis`, in the lattice's order."""
        if self.orientation is None:
            return grid
        return self.orientation.apply(grid, first_axis)

    def stored(self, grid: Array, first_axis: int = 0) -> Array:
        """Return a grid of the lattice, whose rows run along `first_axis`, in the user's order."""
        if self.orientation is None:
            return grid
        return self.orientation.inverse.apply(grid, first_axis)

    def as_given(self, grid: Array, first_axis: int) -> Array:
        """Return the grid as `stored` does, but without the single column of listed sites."""
        grid = self.stored(grid, first_axis)
        return grid.squeeze(first_axis + 1) if self.lattice.listed else grid

    def weights_for(self, shape: tuple[int, ...]) -> Array | None:
        """Return the fit's weights for a field or a stack of that shape, on the same grid.

        If the fitted fields each had their own, those suit only a stack of the same shape.
        """
        weights = self.site_weights
        if weights is None or weights.ndim == 2 or weights.shape == shape:
            return weights
        first = weights[0]
        all_alike = all(np.array_equal(other, first, equal_nan=True) for other in weights)
        return first if all_alike else None

    def of_field(self, number: int) -> Self:
        """Return the fit of one field of a stack. Its components keep the whole stack's errors."""
        lattice, sites = next(islice(self.lattice.fields(), number, None))
        components = [
            replace(component, scores=component.scores[sites]) for component in self.components
        ]
        return replace(
            self,
            lattice=lattice,
            components=components,
            site_mse=self.site_mse[sites],
            sample_rmse=None,
        )

    def to_state(self) -> dict[str, Any]:
        """Return the fit for a pickle: as dictionaries, arrays and public classes alone."""
        state = _fields_by_name(self)
        state["lattice"] = self.lattice.to_state()
        state["components"] = [_fields_by_name(component) for component in self.components]
        if self.orientation is not None:
            state["orientation"] = _fields_by_name(self.orientation)
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Return the fit that `to_state` described."""
        arguments = dict(state)
        arguments["lattice"] = Lattice.from_state(state["lattice"])
        arguments["components"] = [Component(**component) for component in state["components"]]
        if state["orientation"] is not None:
            arguments["orientation"] = Orientation(**state["orientation"])
        return cls(**arguments)


def _fields_by_name(instance: Any) -> dict[str, Any]:
    """Return a dataclass's fields. Unlike `dataclasses.asdict`, it neither copies nor recurses."""
    return {entry.name: getattr(instance, entry.name) for entry in fields(instance)}
