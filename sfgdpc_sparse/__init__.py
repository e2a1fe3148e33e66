"""Spatial functional generalized dynamic principal components on large grids."""

from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING, Any

from ._conventions import ConvergenceWarning, DataWarning, NotFittedError
from ._estimator import SFGDPC, load
from ._fitting.candidate import Candidate
from ._solvers.score_solver import ScoreSolver

if TYPE_CHECKING:
    from ._labelled.decompose import decompose
    from ._labelled.reconstruction import reconstruct

try:
    __version__ = version("sfgdpc-sparse")
except PackageNotFoundError:
    __version__ = "unknown"

__all__ = [
    "SFGDPC",
    "Candidate",
    "ConvergenceWarning",
    "DataWarning",
    "NotFittedError",
    "ScoreSolver",
    "decompose",
    "load",
    "reconstruct",
]

# These load on first use, since xarray and matplotlib are slow to import.
_LAZY_FUNCTIONS = {"decompose": "._labelled.decompose", "reconstruct": "._labelled.reconstruction"}
_LAZY_MODULES = ("baselines", "bases", "plot", "simulate", "studies")


def __getattr__(name: str) -> Any:
    if name in _LAZY_FUNCTIONS:
        return getattr(import_module(_LAZY_FUNCTIONS[name], __name__), name)
    if name in _LAZY_MODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
