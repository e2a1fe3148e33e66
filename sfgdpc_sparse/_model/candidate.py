"""The record of one candidate radius."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from .._conventions.public import public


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
