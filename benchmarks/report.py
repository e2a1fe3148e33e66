"""Measure this commit's figures in docs/performance.md.

Usage: python -m benchmarks.report [PART | CASE]...   (parts are listed in PARTS below)
"""

import itertools
import multiprocessing
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from sfgdpc_sparse.baselines import FPCA

from . import (
    awkward,
    cases,
    exact,
    filling,
    points,
    reading,
    real,
    roughness,
    smooth,
    spread,
    together,
    workers,
)

_SIDES = {
    "dense": [32, 48, 66, 90],
    "banded": [32, 66, 128, 256],
    "cholmod": [32, 66, 128, 256, 512],
    "iterative": [32, 66, 128, 256, 512, 1024, 2048],
}


def _measure(make, solver, params):
    cases.warm_up("preset" if "spacing" in params else solver)
    values, times = make(), []
    while len(times) < 7 and sum(times) < 10:
        seconds, model = cases.timed_fit(values, solver, **params)
        times.append(seconds)
    return statistics.median(times), cases.peak_bytes(), model


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(make, solver, params):
    """Median seconds, peak bytes and the model of a fit, in a process of its own."""
    return apart(_measure, make, solver, params)


def _summary(seconds, peak, model):
    tried = model.candidates_[0]
    counts = [sum(one[key] for one in tried) for key in ("n_iter", "cg_steps", "factorisations")]
    return (
        f"{seconds:.3g} s, {peak / 1e9:.2f} GB, NMSE {model.nmse_[0]:.9f}, "
        f"radius {model.radii_[0]}, spacing {model.spacing_}, "
        f"amplification {model.amplification_[0]:.3g}, "
        f"updates, steps, factorisations {counts}"
    )


def report_one_map():
    for count in (1, 2, 3):
        print(count, "latent:", roughness.latent_fields(count), flush=True)
    for name, make in cases.REAL.items():
        print(name, roughness.compare(make()), flush=True)


def report_preset():
    for name, make in cases.REAL.items():
        pca, seconds = FPCA().fit(make()).nmse_[0], apart(real.xeofs_seconds, name)
        print(f"{name}: PCA {pca:.4f}, xeofs {seconds:.3g} s")
        for radii in ({"radius": 2}, {}):
            print("  ", _summary(*measure(make, "auto", cases.FINE | radii)), flush=True)


def report_paper():
    for name, make in cases.BY_THE_PAPER.items():
        print(f"{name}:", _summary(*measure(make, "auto", {"radius": 2})), flush=True)


def report_search():
    for name, make in exact.SEARCHED.items():
        print(f"{name}:", _summary(*measure(make, "auto", {})), flush=True)


def _measure_without(route, make):
    exact.switch_off_route(route)
    return _measure(make, "auto", {"radius": 2})


def report_routes():
    for name, make in exact.ROUTE_CASES.items():
        for off in (None, name):
            summary = _summary(*apart(_measure_without, off, make))
            print(f"{make.__name__} without {off}:", summary, flush=True)


def report_first_fit():
    print(f"{statistics.median(exact.first_fit_seconds() for _ in range(3)):.1f} s", flush=True)


def report_spread():
    for side, preset in ((1897, "pooled"), (6000, "pooled"), (6000, "fine")):
        print(side, preset, spread.measure(side, "--radius", "2", preset=preset), flush=True)


def report_billion():
    print(spread.generated(31_623), flush=True)


def report_pooled():
    for name in cases.REAL:
        print(f"{name}: xeofs {apart(real.xeofs_seconds, name):.3g} s")
        for radius in (2, None):
            print("   seconds, memory, pooling, NMSE", apart(real.pooled, name, radius), flush=True)


def report_coasts():
    roughness.draw_coasts(Path(__file__).parent.parent / "docs" / "coasts.png")


def report_filling():
    filling.report_errors()
    filling.draw()


def report_filling_cost():
    for side, width in ((250, 2), (500, 2), (1000, 2), (1000, 8)):
        print(side, width, "seconds, memory:", apart(filling.cost, side, width), flush=True)


def report_points():
    runs = [(kind, 1, {}) for kind in ("grid", "plane")] + [("plane", 3, {})]
    runs += [(kind, 1, {"max_iter": 10}) for kind in ("grid", "globe")]
    for kind, step, params in runs:
        print(kind, step, params, apart(partial(points.sea_rain, kind, step, **params)), flush=True)


def report_meshes():
    for name, (values, sites) in points.meshes().items():
        options = {"radius": 0}, {"radius": 0, "n_components": 2}, {}, {"spacing": 2}, {"radius": 2}
        runs = [points.timed(values, sites, **option) for option in options]
        print(
            name,
            [f"{model.nmse_[-1]:.4f} ({seconds:.1f} s)" for seconds, model in runs],
            flush=True,
        )


def report_refit():
    cases.warm_up("preset")
    for name in together.FIELDS:
        print(name, together.compare(name, **cases.FINE), flush=True)


def report_cases(names=tuple(cases.CASES)):
    print("| case | solver | seconds | GB | updates | CG steps | factorisations | route |")
    for name in names:
        for solver in cases.solvers_for(name):
            try:
                seconds, peak, model = measure(
                    cases.CASES[name].make, solver, cases.CASES[name].params
                )
            except NotImplementedError:
                print(f"| {name} | {solver} | not available here |")
                continue
            tried = model.candidates_[0]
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


def report_workers():
    workers.run_command(2)
    for n_days, *options in [
        (31, "--workers", "1"),
        (31, "--workers", "2"),
        (4, "--workers", "2"),
        (310, "--workers", "2", "--max-radius", "1", "--max-iter", "20"),
    ]:
        seconds, peak = workers.run_command(n_days, *options)
        print(f"| {n_days} fields | {' '.join(options)} | {seconds:.1f} s | {peak / 1e9:.2f} GB |")


_REAL = {
    "OSTIA": (cases.ostia, {"max_radius": 3}),
    "A1B": (cases.a1b, {"max_radius": 2}),
    "ERA5": (cases.era5, {"max_radius": 2}),
    "Wyoming": (cases.wyoming, {"max_radius": 2, "n_components": 2}),
}


def report_acceleration():
    cases.warm_up("auto")
    exact.acceleration(cases.a1b(), 2)
    for name, (make, _) in _REAL.items():
        speed, error = exact.acceleration(make(), 2)
        print(f"{name}: {speed:.1f}× sooner, NMSE {error:+.1%}", flush=True)
    chosen_on = [
        *map(cases.era5, range(1, 31)),
        *map(cases.wyoming, range(1, 39)),
        *map(cases.a1b, range(15, 240, 15)),
    ]
    sst = cases.optional_dataset("oisst_sri_lanka.nc").sst.transpose(..., "time").values
    checked_on = [sst[..., day : day + 30] for day in range(0, 12_000, 400)]
    checked_on += [cases.ostia()[:, at : at + 60] for at in range(0, 400, 40)]
    for fields, radius in itertools.product((chosen_on, checked_on), (1, 2)):
        speeds, errors = np.array([exact.acceleration(one, radius) for one in fields]).T
        print(
            f"{len(fields)} fields, radius {radius}: median {np.median(speeds):.1f}× sooner; NMSE "
            f"median {np.median(errors):+.1%}, {np.sum(errors < -0.01)} over 1% lower, "
            f"{np.sum(errors > 0.01)} over 1% higher, worst {errors.max():+.1%}",
            flush=True,
        )


def report_options():
    """NMSE (seconds) of one component at radius 2."""
    cases.warm_up("auto")
    fields = {name: make for name, (make, _) in _REAL.items()}
    fields |= {"Winds": lambda: cases.global_wind()[::3, ::3], "Simulation 2": cases.square(40)}
    for name, make in fields.items():
        values = make()
        options = [
            {},
            {"boundary": "clamp"},
            {"boundary": "self"},
            {"n_starts": 5, "random_state": 0},
        ]
        options += [{"periodic": True}] * (name in ("OSTIA", "Winds"))
        if name == "Winds":
            options.append(
                {"weights": np.cos(np.linspace(-np.pi / 2, np.pi / 2, len(values)))[:, None]}
            )
        runs = [cases.timed_fit(values, "auto", radius=2, **option) for option in options]
        cells = [f"{model.nmse_[0]:.4f} ({seconds:.1f})" for seconds, model in runs]
        needed = [len(cases.fit(values, "auto", n_components=0.95, radius=k).nmse_) for k in (0, 2)]
        print(
            f"| {name} |",
            " | ".join(cells),
            f"| components for 95% at radius 0, 2: {needed}",
            flush=True,
        )


PARTS = {
    "preset": report_preset,
    "pooled": report_pooled,
    "coasts": report_coasts,
    "billion": report_billion,
    "points": report_points,
    "meshes": report_meshes,
    "one-map": report_one_map,
    "modes": reading.report_modes,
    "held-out": reading.report_held_out,
    "uses": reading.report_uses,
    "filling": report_filling,
    "filling-cost": report_filling_cost,
    "awkward": awkward.report_awkward,
    "paper-method": report_paper,
    "search": report_search,
    "routes": report_routes,
    "first-fit": report_first_fit,
    "spread": report_spread,
    "refit": report_refit,
    "cases": report_cases,
    "scaling": report_scaling,
    "workers": report_workers,
    "acceleration": report_acceleration,
    "options": report_options,
    "smooth": smooth.report_smooth,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]() if part in PARTS else report_cases([part])
