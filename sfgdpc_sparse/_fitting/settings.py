"""The estimator's arguments, checked."""

from dataclasses import dataclass
from typing import Any, Self

from .. import _checks
from .._solvers.choice import SOLVERS
from .criteria import CRITERIA


@dataclass(frozen=True)
class Settings:
    given: dict[str, Any]
    n_components: int
    radii: tuple[int, ...]
    criterion: str
    tol: float
    max_iter: int
    solver: str
    center: bool
    standardize: bool
    progress: bool
    cores: int

    @classmethod
    def check(cls, given: dict[str, Any]) -> Self:
        if given["radius"] is None:
            radii = tuple(range(_checks.whole_number("max_radius", given["max_radius"], 0) + 1))
        else:
            radii = (_checks.whole_number("radius", given["radius"], 0),)
        return cls(
            given=given,
            n_components=_checks.whole_number("n_components", given["n_components"], 1),
            radii=radii,
            criterion=_checks.one_of("criterion", given["criterion"], CRITERIA),
            tol=_checks.non_negative("tol", given["tol"]),
            max_iter=_checks.whole_number("max_iter", given["max_iter"], 1),
            solver=_checks.one_of("solver", given["solver"], SOLVERS),
            center=_checks.switch("center", given["center"]),
            standardize=_checks.switch("standardize", given["standardize"]),
            progress=_checks.switch("progress", given["progress"]),
            cores=_checks.core_count(given["n_jobs"]),
        )
