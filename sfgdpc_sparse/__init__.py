"""Spatial functional generalized dynamic principal components on large grids."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._conventions.exceptions import ConvergenceWarning, DataWarning, NotFittedError
from ._estimator import SFGDPC, load
from ._fitting.monitor import Progress
from ._grid.points import Points
from ._model.components import Candidate
from ._released import keep_old_paths
from ._runtime.installed import __version__ as __version__
from ._score_solver import ScoreSolver

if TYPE_CHECKING:
    from ._decompose import decompose, transform
    from ._result.reconstruction import reconstruct

keep_old_paths()

__all__ = [
    "SFGDPC",
    "Candidate",
    "ConvergenceWarning",
    "DataWarning",
    "NotFittedError",
    "Points",
    "Progress",
    "ScoreSolver",
    "decompose",
    "load",
    "reconstruct",
    "transform",
]

# These load on first use, since xarray and matplotlib are slow to import.
_LAZY_FUNCTIONS = {
    "decompose": "._decompose",
    "transform": "._decompose",
    "reconstruct": "._result.reconstruction",
}
_LAZY_MODULES = ("baselines", "bases", "plot", "simulate", "studies")


def __getattr__(name: str) -> Any:
    if name in _LAZY_FUNCTIONS:
        return getattr(import_module(_LAZY_FUNCTIONS[name], __name__), name)
    if name in _LAZY_MODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_LAZY_MODULES, "__version__"]
