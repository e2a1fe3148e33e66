"""The record of one candidate radius."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from .._conventions.public import public


@public()
@dataclass(frozen=True, eq=False)
class Candidate(Mapping[str, Any]):
    """How the fit at one radius went. Read it by attribute or as a mapping.

    Attributes
    ----------
    radius, criterion, mse, n_iter, converged
        The fit; `n_iter` counts score updates.
    solver : str
        The solver used, with "auto" resolved.
    route : str
        The methods that solved the updates, in order of first use, joined by "+".
    residual : float
        The worst true residual ‖b − Ax‖ / ‖b‖ of any update.
    cg_steps, factorisations, factor_entries : int
        Conjugate-gradient steps and factorisations of the whole system, and the factor's size.
    history : tuple of float
        The MSE at the start and after each update.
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
