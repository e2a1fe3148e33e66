"""Fail if a figure of the benchmarks in `counts` is worse than the one stored in figures.json.

Usage: python -m benchmarks.gate [--renew]
"""

import json
import os
import sys
from pathlib import Path

from . import counts

STORED = Path(__file__).with_name("figures.json")
# Another processor rounds differently, which can add a step here and there. So a figure may grow by
# this share, and a count by so many, whichever is more.
_SHARE = 0.05
_COUNT = 1


def measure():
    """Run the benchmarks as asv does, and return each figure under its name and case."""
    figures = {}
    for kind in (counts.Counts, counts.Exactness):
        for case in kind.params[0]:
            benchmark = kind()
            try:
                benchmark.setup(case)
            except NotImplementedError:  # how a benchmark says that it cannot run here
                continue
            for name in sorted(vars(kind)):
                if name.startswith("track_"):
                    figure = getattr(benchmark, name)(case)
                    figures[f"{case}: {name.removeprefix('track_')}"] = figure
    return figures


def _is_beyond(figure, other):
    """Return whether `figure` is larger than rounding could make `other`. NaN always is."""
    slack = max(_SHARE * other, _COUNT if isinstance(other, int) else 0)
    return not figure <= other + slack


def faults(figures, stored, may_skip):
    """Return a line for each figure that is worse than the stored one, or that one side lacks."""
    lines = [f"{name} has no stored figure" for name in figures if name not in stored]
    for name, old in stored.items():
        if name in figures and _is_beyond(figures[name], old):
            lines.append(f"{name} rose from {old:.6g} to {figures[name]:.6g}")
        elif name not in figures and not may_skip:
            lines.append(f"{name} was not measured")
    return lines


def main(arguments):
    figures = measure()
    if arguments == ["--renew"]:
        STORED.write_text(json.dumps(figures, indent=1) + "\n")
        return 0
    stored = json.loads(STORED.read_text())
    for name, figure in figures.items():
        if name in stored and _is_beyond(stored[name], figure):
            print(f"better: {name} fell from {stored[name]:.6g} to {figure:.6g}")
    found = faults(figures, stored, may_skip=not os.environ.get("CI"))
    for line in found:
        print(f"WORSE: {line}")
    print(f"{len(figures)} figures, {len(found)} worse. `make gate-renew` stores the new ones.")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
