"""Declare the estimator's arguments as options, and turn them into `Settings`."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

from .._engine.fitting.settings import CRITERIA, DEFAULTS, GAPS, PRESETS, Settings, with_preset
from .._engine.sites.lattice import BOUNDARIES
from .._engine.solvers.choice import SOLVERS

# argparse puts the names of the next two functions into its errors: "invalid spacing value".


def count_or_share(text: str) -> float | str:
    """Parse a whole number, a fraction or "auto"."""
    if text.isdigit():
        return int(text)
    if text.lower() == "auto":
        return text
    return float(text)


def spacing(text: str) -> Any:
    """Parse "auto", one number, or numbers with commas between them, which give a tuple."""
    numbers = tuple(count_or_share(word) for word in text.split(","))
    return numbers[0] if len(numbers) == 1 else numbers


def join_spacing_pair(argv: Sequence[str]) -> list[str]:
    """Rewrite ``--spacing 2 3`` as ``--spacing 2,3``, and likewise for ``--pooling``.

    argparse cannot take one number or two without also taking the file that follows them.
    """
    words = list(argv)
    for index in reversed(range(len(words) - 2)):
        following = slice(index + 1, index + 3)
        two_numbers = all(word.isdigit() for word in words[following])
        if words[index] in ("--spacing", "--pooling") and two_numbers:
            words[following] = [",".join(words[following])]
    return words


def _add(
    group: Any, flag: str, meaning: str, *, append_default: bool = True, **options: Any
) -> None:
    """Add one option. A setting whose default is True or False also gets a --no- form."""
    default = DEFAULTS.get(flag.removeprefix("--").replace("-", "_"))
    if isinstance(default, bool):
        options["action"] = argparse.BooleanOptionalAction
        default = "yes" if default else "no"
    if append_default and default is not None:
        meaning += f" (default: {default})"
    group.add_argument(flag, help=meaning, **options)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """Add an option for each setting. One that is not given stays None, for a preset to fill."""
    add = partial(_add, parser.add_argument_group("model"))
    add(
        "--preset",
        "'pooled' suits high-resolution grids: it stands for --pooling auto --ridge 1e-6 "
        "--boundary clamp --accelerate; options that you give win",
        type=str.lower,
        choices=tuple(PRESETS),
        metavar="NAME",
    )
    add(
        "--n-components",
        "how many maps to fit (default: 1); the share of variance to explain, such as 0.9; "
        "or 'auto', to choose from the data",
        append_default=False,
        type=count_or_share,
        metavar="P",
    )
    add("--max-radius", "try windows of radius 0 to K, and keep the best", type=int, metavar="K")
    add("--radius", "use a window of this radius, and try no other", type=int, metavar="K")
    add(
        "--gaps",
        "what to do with partly missing curves (default: refuse them; with a --basis, mask "
        "those whose gaps are too long for it)",
        append_default=False,
        type=str.lower,
        choices=GAPS,
    )
    add("--periodic", "join the first and last longitudes, as on the globe")
    add(
        "--n-jobs",
        "cores to use for one field (default: all)",
        append_default=False,
        type=int,
        metavar="N",
    )
    add(
        "--progress",
        "show progress (default: on a terminal, or once a fit has run for 15 seconds)",
        append_default=False,
        action=argparse.BooleanOptionalAction,
    )
    _add_rare_options(parser)


def _add_rare_options(parser: argparse.ArgumentParser) -> None:
    description = "--preset fine stands for the same as 'pooled', but with --spacing auto."
    add = partial(_add, parser.add_argument_group("model, rarely needed", description))
    add("--max-components", "the most that --n-components auto may choose", type=int, metavar="P")
    add(
        "--pooling",
        "make each place of the window a block this wide: one number, two, or 'auto'",
        type=spacing,
        metavar="D",
    )
    add(
        "--spacing",
        "cells between the sites of a window: one number, two (rows and columns), or 'auto'. "
        "On points, a multiple of their usual distance",
        type=spacing,
        metavar="D",
    )
    add("--ridge", "a penalty that keeps the loadings small, such as 1e-6", type=float)
    add("--boundary", "what stands in for a missing neighbour", type=str.lower, choices=BOUNDARIES)
    add("--accelerate", "take longer steps, to converge in fewer updates")
    add("--refit", "at the end, fit all components together, which lowers the error")
    add(
        "--criterion",
        "what chooses the radius: the Bayesian or Akaike's information criterion, the "
        "leave-one-out error, or Bai and Ng's criterion",
        type=str.lower,
        choices=CRITERIA,
    )
    add("--tol", "stop once an update lowers the error by at most this share", type=float)
    add("--max-iter", "stop after this many updates in any case", type=int, metavar="N")
    add("--solver", "how to solve for the scores", type=str.lower, choices=SOLVERS)
    add("--center", "report the error as a share of the variance, not of the mean square")
    add("--standardize", "give every coefficient the same variance before fitting")
    add("--n-starts", "keep the best of N starting points", type=int, metavar="N")
    add("--random-state", "the seed for starting points after the first", type=int, metavar="SEED")


def given_model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the settings that stand on the command line, by name."""
    values = {name: getattr(arguments, name) for name in DEFAULTS}
    return {name: value for name, value in values.items() if value is not None}


def model_settings(arguments: argparse.Namespace) -> Settings:
    """Return the checked settings: the options given, then the preset's, then the defaults."""
    given = given_model_options(arguments)
    given.setdefault("progress", True if sys.stderr.isatty() else "auto")
    return Settings.check(with_preset(arguments.preset, given))
