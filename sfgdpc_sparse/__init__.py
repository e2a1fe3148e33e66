"""Spatial functional generalized dynamic principal components on large grids."""

from importlib.metadata import PackageNotFoundError, version

from ._conventions import ConvergenceWarning, NotFittedError
from ._estimator import SFGDPC
from ._fitting.candidate import Candidate
from ._solvers.score_solver import ScoreSolver

try:
    __version__ = version("sfgdpc-sparse")
except PackageNotFoundError:
    __version__ = "unknown"

__all__ = ["SFGDPC", "Candidate", "ConvergenceWarning", "NotFittedError", "ScoreSolver"]
