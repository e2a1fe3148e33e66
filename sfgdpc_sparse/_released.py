"""The private module paths that pickles of release 0.1.0 name."""

import sys
from importlib import import_module
from types import ModuleType

from ._base.exceptions import ConvergenceWarning, DataWarning, NotFittedError
from ._engine.model.components import Candidate, Component, Fit
from ._engine.sites.lattice import Lattice, Orientation
from ._score_solver import ScoreSolver

_OLD_HOMES: dict[str, tuple[type, ...]] = {
    "_conventions": (ConvergenceWarning, DataWarning, NotFittedError),
    "_fitting.candidate": (Candidate,),
    "_fitting.deflation": (Component, Fit),
    "_lattice": (Lattice,),
    "_orientation": (Orientation,),
    "_solvers.score_solver": (ScoreSolver,),
}


def keep_old_paths() -> None:
    for path, classes in _OLD_HOMES.items():
        name = f"{__package__}.{path}"
        try:
            module = import_module(name)
        except ModuleNotFoundError:
            module = sys.modules[name] = ModuleType(name)
        for cls in classes:
            vars(module).setdefault(cls.__name__, cls)
