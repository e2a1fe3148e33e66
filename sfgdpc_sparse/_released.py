"""Keep the pickles of release 0.1.0 loadable.

A pickle names each class by its module, and those of release 0.1.0 name private modules that have
since moved. So importing the package registers a stand-in under each old path, which holds today's
classes. Later pickles name only public classes, and need none of this.
"""

import sys
from importlib import import_module
from types import ModuleType

from ._base.exceptions import ConvergenceWarning, DataWarning, NotFittedError
from ._engine.model.components import Candidate, Component, Fit
from ._engine.sites.lattice import Lattice, Orientation
from ._score_solver import ScoreSolver

# The keys are the module paths that stand in old pickles, and are not those of today's code. They
# are file format, so they must stay as they are when a module moves.
_CLASSES_BY_OLD_PATH: dict[str, tuple[type, ...]] = {
    "_conventions": (ConvergenceWarning, DataWarning, NotFittedError),
    "_fitting.candidate": (Candidate,),
    "_fitting.deflation": (Component, Fit),
    "_lattice": (Lattice,),
    "_orientation": (Orientation,),
    "_solvers.score_solver": (ScoreSolver,),
}


def keep_old_paths() -> None:
    """Let `pickle` find each class under its old path. A real module there is not replaced."""
    for path, classes in _CLASSES_BY_OLD_PATH.items():
        name = f"{__package__}.{path}"
        try:
            module = import_module(name)
        except ModuleNotFoundError:
            module = ModuleType(name)
            sys.modules[name] = module
        for cls in classes:
            vars(module).setdefault(cls.__name__, cls)
