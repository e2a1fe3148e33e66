"""The estimator's arguments as options."""

import argparse
import sys

from .._estimator import SFGDPC
from .._fitting.criteria import CRITERIA
from .._fitting.settings import Settings
from .._solvers.choice import SOLVERS


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add, toggle = parser.add_argument_group("model").add_argument, argparse.BooleanOptionalAction
    add("--n-components", type=int, metavar="P", help="components to fit (default: %(default)s)")
    add("--max-radius", type=int, metavar="K", help="try radii 0 to K (default: %(default)s)")
    add("--radius", type=int, metavar="K", help="a fixed radius, with no search")
    add("--criterion", type=str.lower, choices=CRITERIA, help="chooses the radius (default: bic)")
    add("--tol", type=float, help="stop at this relative change of the MSE (default: %(default)s)")
    add("--max-iter", type=int, metavar="N", help="most score updates (default: %(default)s)")
    add("--solver", type=str.lower, choices=SOLVERS, help="for the score update (default: auto)")
    add("--center", action=toggle, help="NMSE relative to the centred input (default: yes)")
    add("--standardize", action=toggle, help="fit the columns at unit variance (default: no)")
    add("--n-jobs", type=int, metavar="N", help="cores for one field (default: all)")
    add("--progress", action=toggle, help="show progress (default: on a terminal)")
    parser.set_defaults(**{**SFGDPC().get_params(), "progress": sys.stderr.isatty()})


def model_settings(arguments: argparse.Namespace) -> Settings:
    return Settings.check({name: getattr(arguments, name) for name in SFGDPC().get_params()})
