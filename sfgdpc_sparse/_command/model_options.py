"""The estimator's arguments as options."""

import argparse
import sys

from .._fitting.criteria import CRITERIA
from .._fitting.settings import DEFAULTS, Settings
from .._grid.lattice import BOUNDARIES
from .._solvers.choice import SOLVERS


def count_or_share(text: str) -> float:
    return int(text) if text.isdigit() else float(text)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add, toggle = parser.add_argument_group("model").add_argument, argparse.BooleanOptionalAction
    add("--n-components", type=count_or_share, metavar="P", help="a number (1), or a share as 0.9")
    add("--max-radius", type=int, metavar="K", help="try radii 0 to K (default: %(default)s)")
    add("--radius", type=int, metavar="K", help="a fixed radius, with no search")
    add("--criterion", type=str.lower, choices=CRITERIA, help="chooses the radius (default: bic)")
    add("--tol", type=float, help="stop at this relative change of the MSE (default: %(default)s)")
    add("--max-iter", type=int, metavar="N", help="most score updates (default: %(default)s)")
    add("--solver", type=str.lower, choices=SOLVERS, help="for the score update (default: auto)")
    add("--center", action=toggle, help="NMSE relative to the centred input (default: yes)")
    add("--standardize", action=toggle, help="fit the columns at unit variance (default: no)")
    add("--boundary", type=str.lower, choices=BOUNDARIES, help="edge rule (default: compact)")
    add("--periodic", action=toggle, help="wrap the longitudes (default: no)")
    add("--accelerate", action=toggle, help="take quasi-Newton steps (default: no)")
    add("--n-starts", type=int, metavar="N", help="keep the best of N starts (default: 1)")
    add("--random-state", type=int, metavar="SEED", help="seeds the extra starts")
    add("--n-jobs", type=int, metavar="N", help="cores for one field (default: all)")
    add("--progress", action=toggle, help="show progress (default: on a terminal)")
    parser.set_defaults(**{**DEFAULTS, "progress": sys.stderr.isatty()})


def model_settings(arguments: argparse.Namespace) -> Settings:
    return Settings.check({name: getattr(arguments, name) for name in DEFAULTS})
