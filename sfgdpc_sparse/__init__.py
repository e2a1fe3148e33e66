"""Spatial functional generalized dynamic principal components on large grids."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._base.exceptions import ConvergenceWarning, DataWarning, InputError, NotFittedError
from ._base.installed import __version__ as __version__
from ._engine.fitting.monitor import Progress
from ._engine.model.components import Candidate
from ._engine.sites.points import Points
from ._estimator import SFGDPC, load
from ._released import keep_old_paths
from ._score_solver import ScoreSolver

if TYPE_CHECKING:
    from ._data.result.reconstruction import reconstruct
    from ._decompose import decompose, transform

keep_old_paths()

__all__ = [
    "SFGDPC",
    "Candidate",
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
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
    "reconstruct": "._data.result.reconstruction",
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
