"""Spatial functional generalized dynamic principal components on large grids.

The method describes a grid of curves by a few maps of *scores*. Each site's curve is rebuilt from
the scores in a small window around it, each times a curve of its own, its *loading*.

- `SFGDPC` fits a plain array, and `load` reads a saved fit.
- `decompose` fits data that has coordinates and dates. `modes` and `reconstruct` read its result,
  and `project` and `transform` apply it to new data.
- `validate` measures a model on dates that it never saw.
- `fill` fills the gaps in data, and needs no model.
- `ScoreSolver` gives the two halves of an update, for a fitting loop of your own.
- `Points` stands for sites that are no grid.
- The modules `baselines`, `bases`, `plot`, `simulate` and `studies` hold other methods, bases for
  the curves, pictures, simulated fields and the paper's studies.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._base.exceptions import ConvergenceWarning, DataWarning, InputError, NotFittedError
from ._base.installed import __version__ as __version__
from ._engine.fitting.monitor import Progress
from ._engine.model.components import Candidate
from ._engine.model.modes import Modes
from ._engine.sites.points import Points
from ._estimator import SFGDPC, load
from ._released import keep_old_paths
from ._score_solver import ScoreSolver

if TYPE_CHECKING:
    from ._data.result.modes import modes
    from ._data.result.reconstruction import reconstruct
    from ._decompose import decompose, project, transform
    from ._fill import fill
    from ._validate import validate

keep_old_paths()  # for the pickles of release 0.1.0

__all__ = [
    "SFGDPC",
    "Candidate",
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "Modes",
    "NotFittedError",
    "Points",
    "Progress",
    "ScoreSolver",
    "decompose",
    "fill",
    "load",
    "modes",
    "project",
    "reconstruct",
    "transform",
    "validate",
]

# These load on first use, since xarray and matplotlib are slow to import.
_LAZY_FUNCTIONS = {
    "decompose": "._decompose",
    "transform": "._decompose",
    "project": "._decompose",
    "validate": "._validate",
    "fill": "._fill",
    "modes": "._data.result.modes",
    "reconstruct": "._data.result.reconstruction",
}
_LAZY_MODULES = ("baselines", "bases", "plot", "simulate", "studies")


def __getattr__(name: str) -> Any:
    """Import a lazy function or module when it is asked for."""
    if name in _LAZY_FUNCTIONS:
        module = import_module(_LAZY_FUNCTIONS[name], __name__)
        return getattr(module, name)
    if name in _LAZY_MODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_LAZY_MODULES, "__version__"]
