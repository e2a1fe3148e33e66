"""Measure the tables and the plot of docs/performance.md in one run.

Usage: python -m benchmarks.report [PART | CASE]...   (parts: cases, scaling)
"""

import multiprocessing
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from . import cases

_SIDES = {
    "dense": [32, 45, 64, 90],
    "banded": [32, 64, 128, 256],
    "cholmod": [32, 64, 128, 256, 512],
    "iterative": [32, 64, 128, 256, 512, 1024, 2048],
}


def _measure(make, solver, params):
    cases.warm_up(solver)
    values, times = make(), []
    while len(times) < 7 and sum(times) < 10:
        seconds, model = cases.timed_fit(values, solver, **params)
        times.append(seconds)
    return statistics.median(times), cases.peak_bytes(), model.candidates_[0]


def measure(make, solver, params):
    """Median seconds, peak bytes and the candidates of a fit, in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, make, solver, params).result()


def report_cases(names=tuple(cases.CASES)):
    print("| case | solver | seconds | GB | updates | CG steps | factorisations | route |")
    for name in names:
        for solver in cases.solvers_for(name):
            try:
                seconds, peak, tried = measure(
                    cases.CASES[name].make, solver, cases.CASES[name].params
                )
            except NotImplementedError:
                print(f"| {name} | {solver} | not available here |")
                continue
            counts = [
                sum(one[key] for one in tried) for key in ("n_iter", "cg_steps", "factorisations")
            ]
            cells = [name, solver, f"{seconds:.4g}", f"{peak / 1e9:.2f}", *counts, tried[-1].route]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


def report_scaling(n_updates=5):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    time_axes, memory_axes = figure.subplots(1, 2)
    for solver, sides in _SIDES.items():
        runs = [measure(cases.square(side), solver, cases.updates(n_updates)) for side in sides]
        sites = [side * side for side in sides]
        time_axes.loglog(sites, [run[0] / n_updates for run in runs], "o-", label=solver)
        memory_axes.loglog(sites, [run[1] / 1e9 for run in runs], "o-")
    time_axes.set(xlabel="sites N", ylabel="seconds for an update")
    memory_axes.set(xlabel="sites N", ylabel="peak memory of the process (GB)")
    memory_axes.set_yticks([0.25, 0.5, 1, 2], ["0.25", "0.5", "1", "2"])
    memory_axes.set_yticks([], minor=True)
    time_axes.legend()
    figure.suptitle(f"Simulation 2, m = 15, radius 2, fits of {n_updates} updates")
    figure.savefig(Path(__file__).parent.parent / "docs" / "scaling.png", dpi=110)


PARTS = {"cases": report_cases, "scaling": report_scaling}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]() if part in PARTS else report_cases([part])
