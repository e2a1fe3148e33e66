"""The estimator's arguments, checked."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np

from .. import _checks
from .._lattice import BOUNDARIES
from .._solvers.choice import SOLVERS
from .criteria import CRITERIA


def _components(value: Any) -> tuple[int | None, float | None]:
    if isinstance(value, float | np.floating):
        if not 0 < value < 1:
            raise ValueError(
                f"n_components must be a whole number or a share in (0, 1), not {value}"
            )
        return None, float(value)
    return _checks.whole_number("n_components", value, 1), None


@dataclass(frozen=True)
class Settings:
    """With a `share` of variance to reach, `n_components` is only a limit, or None."""

    given: dict[str, Any]
    n_components: int | None
    share: float | None
    radii: tuple[int, ...]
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

    @classmethod
    def check(cls, given: dict[str, Any]) -> Self:
        if given["radius"] is None:
            radii = tuple(range(_checks.whole_number("max_radius", given["max_radius"], 0) + 1))
        else:
            radii = (_checks.whole_number("radius", given["radius"], 0),)
        seed = given["random_state"]
        rng = _checks.generator(seed)
        if seed is not None and not isinstance(seed, Integral):
            seed = int(rng.integers(2**63))  # a number can be saved, and sent to workers
        return cls(
            {**given, "random_state": seed},
            *_components(given["n_components"]),
            radii=radii,
            criterion=_checks.one_of("criterion", given["criterion"], CRITERIA),
            tol=_checks.non_negative("tol", given["tol"]),
            max_iter=_checks.whole_number("max_iter", given["max_iter"], 1),
            solver=_checks.one_of("solver", given["solver"], SOLVERS),
            center=_checks.switch("center", given["center"]),
            standardize=_checks.switch("standardize", given["standardize"]),
            progress=_checks.switch("progress", given["progress"]),
            cores=_checks.core_count(given["n_jobs"]),
            boundary=_checks.one_of("boundary", given["boundary"], BOUNDARIES),
            periodic=_checks.switch("periodic", given["periodic"]),
            accelerate=_checks.switch("accelerate", given["accelerate"]),
            n_starts=_checks.whole_number("n_starts", given["n_starts"], 1),
            seed=None if seed is None else int(seed),
        )
