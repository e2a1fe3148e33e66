"""Validate a fit on dates that it never saw, by leaving out one run of them at a time.

A `Validation` holds one field's samples, whether they came from an array or from labelled data.
`run_folds` fits the folds side by side, and gathers their errors into a Dataset with a verdict.
"""

import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._base import checks, memory
from .._base.exceptions import ConvergenceWarning, InputError, note
from .._base.stages import StageDisplay
from .._base.threads import ThreadPool, blas_threads
from .._base.types import Array
from .._data.curves.projection import gram_root
from .._data.curves.representation import Representation, site_means
from .._data.input.missing import removal_messages
from .._data.result.verdict import equivalent_eofs, verdict
from .._engine.fitting.array_fit import checked_input
from .._engine.fitting.field_fit import fit_field
from .._engine.fitting.held_out import HeldOutErrors, held_out_errors
from .._engine.fitting.messages import convergence_message, unconverged
from .._engine.fitting.monitor import Progress
from .._engine.fitting.settings import Settings, Sites, with_preset
from .._engine.gaps.handling import Gaps, handle_gaps
from .._engine.sites.weightless import has_data, replaced, weightless_sites
from .job import Job
from .workers import Workers

# The model is compared with up to so many EOFs, or with twice its windows' places if that is more.
_USUAL_EOFS = 50
# A fold holds about so many copies of the field, in double precision, beside its solver.
_COPIES_IN_FOLD = 8


class Fold(NamedTuple):
    """One fold's `errors`, its number of components, and its candidates that did not converge."""

    errors: HeldOutErrors
    n_components: int
    unconverged: list[str]


@dataclass(frozen=True)
class Validation:
    """A field, and how it is to be fitted.

    Attributes
    ----------
    samples : (n1, n2, T) array
        The valid samples on the ascending grid, with NaN at the `weightless` sites.
    positions : (T,) array
        Their places in the curve, from 0 to 1.
    settings, sites, weights
        As for `fit_field`.
    weightless : (n1, n2) array of bool, or None
        The sites that have data and a weight of 0.
    representation : Representation
        The basis in which each fold is fitted, and the rule for gaps.
    anomalies : bool
        Whether each site's mean over the fitted samples is taken out.
    """

    samples: Array
    positions: Array
    settings: Settings
    sites: Sites
    weights: Array | None
    weightless: Array | None
    representation: Representation
    anomalies: bool

    @classmethod
    def of_job(cls, job: Job) -> "Validation":
        """Read the only field of a job on labelled data."""
        task = job.task
        description = job.description
        if description.split is not None:
            raise InputError(
                "validate cuts one record into runs, so it takes no split. To leave out the "
                "seasons, subtract each month's mean from the data first"
            )
        if task.representation.basis == "none" and task.representation.gram is not None:
            raise InputError("validate needs samples, and with gram the data are coefficients")
        (field,) = job.fields
        samples, removed = task.valid_samples(job.read(field))
        for message in removal_messages([removed]):
            note(message)
        weightless = weightless_sites(samples, task.weights)
        return cls(
            samples=replaced(samples, weightless, np.nan),
            positions=field.positions,
            settings=task.settings,
            sites=task.points,
            weights=task.weights,
            weightless=weightless,
            representation=task.representation,
            anomalies=description.anomalies,
        )

    @classmethod
    def of_array(cls, X: Any, options: dict[str, Any]) -> "Validation":
        """Check a plain array, and the arguments of `SFGDPC` and of its `fit`."""
        given = dict(options)
        arrays = {name: given.pop(name, None) for name in ("grid_shape", "sites", "weights")}
        anomalies = checks.switch("anomalies", given.pop("anomalies", False))
        settings = Settings.check(with_preset(given.pop("preset", None), given))
        data = checked_input(X, settings, init=None, **arrays)
        if data.samples.ndim != 3:
            raise InputError("validate takes one field, and not a stack of them")
        positions = np.linspace(0, 1, data.samples.shape[2])
        gaps = Gaps(settings.gaps, settings.standardize)
        return cls(
            samples=data.samples,
            positions=positions,
            settings=settings,
            sites=data.sites,
            weights=data.weight_grid,
            weightless=data.weightless,
            representation=Representation.check("none", None, None, True, positions, gaps),
            anomalies=anomalies,
        )

    def runs(self, folds: Any) -> list[Array]:
        """Return the samples of each run, or raise if the field cannot be cut into so many."""
        n_samples = len(self.positions)
        count = checks.whole_number("folds", folds, 2)
        if count > n_samples:
            raise InputError(f"folds is {count}, but the curves have only {n_samples} sample(s)")
        functions = self.representation.functions(self.positions)
        self.representation.gaps.require_usable(self.samples, functions)
        runs = np.array_split(np.arange(n_samples), count)
        for number, run in enumerate(runs, 1):
            if not self._varies_between_sites(run):
                raise InputError(
                    f"fold {number} has nothing to predict: in samples {run[0]} to {run[-1]}, the "
                    "sites are all alike or all missing. Leave those samples out, or lower folds"
                )
        return runs

    def _varies_between_sites(self, run: Array) -> bool:
        """Return whether two sites that count have different values in some sample of the run."""
        values = replaced(self.samples[..., run], self.weightless, np.nan).reshape(-1, len(run))
        return bool((np.fmax.reduce(values) > np.fmin.reduce(values)).any())

    def n_eofs(self, runs: list[Array]) -> int:
        """Return with how many EOFs the model is compared."""
        settings = self.settings
        n_slots = settings.table_width or (2 * settings.radii[-1] + 1) ** 2
        n_components = min(settings.n_components or settings.given["max_components"], _USUAL_EOFS)
        n_training = len(self.positions) - len(runs[0])
        n_sites = int(has_data(self.samples).sum())
        return max(1, min(n_training, n_sites - 2, max(_USUAL_EOFS, 2 * n_slots * n_components)))

    def fold(self, run: Array, n_eofs: int, callback: Callable[[Progress], Any] | None) -> Fold:
        """Fit all samples but the `run`, and measure the errors in that run."""
        others = np.delete(np.arange(len(self.positions)), run)
        training = self.samples[..., others]
        held_out = self.samples[..., run]
        if self.anomalies:
            means = site_means(training)
            training = training - means
            held_out = held_out - means
        fitted = self._fitted_coefficients(training, _with_run_closed(self.positions, run))
        model = fit_field(fitted, self.settings, self.weights, callback=callback, sites=self.sites)
        errors = held_out_errors(
            model,
            training=self._completed(training, self.positions[others], model.lattice.kept),
            run=self._completed(held_out, self.positions[run], model.lattice.kept),
            n_eofs=n_eofs,
        )
        candidates = [component.candidates for component in model.components]
        return Fold(errors, len(model.components), unconverged(candidates))

    def _fitted_coefficients(self, training: Array, positions: Array) -> Array:
        """Return what a fold fits: the training samples, or their coefficients in the basis."""
        representation = self.representation
        if representation.basis != "none" and not representation.determined_by(positions):
            raise InputError(
                f"a fold has {len(positions)} samples to fit, which do not determine "
                f"{representation.m} basis functions. Lower n_basis, or raise folds"
            )
        with blas_threads(1):
            values = representation.coefficients(training, positions, mean=None).values
            if representation.gram is not None and representation.orthonormalize:
                values = values @ gram_root(representation.gram)
        return replaced(values, self.weightless, 0.0)

    def _completed(self, samples: Array, positions: Array, kept: Array) -> Array:
        """Return the samples at the `kept` sites, with each curve whole or all NaN.

        With a basis, a fit bridges gaps, so here they are predicted unless the user masks them.
        """
        gaps = self.representation.gaps
        if self.representation.basis != "none":
            gaps = gaps._replace(choice="predict")
        with blas_threads(1):
            curves = handle_gaps(replaced(samples, ~kept, np.nan), gaps, positions).curves
        return replaced(curves, self.weightless, 0.0)


def _with_run_closed(positions: Array, run: Array) -> Array:
    """Return the other samples' positions, moved together over the run and stretched to refill."""
    steps = np.delete(np.diff(positions, prepend=positions[0]), run)
    closed = np.cumsum(steps) - steps[0]
    return positions[0] + closed * np.ptp(positions) / (closed[-1] or 1)


def run_folds(validation: Validation, folds: Any, workers: Workers) -> xr.Dataset:
    """Fit every fold, on the workers or else on this process's threads, and return the errors."""
    runs = validation.runs(folds)
    n_eofs = validation.n_eofs(runs)
    settings = validation.settings
    cores = workers.cores if workers.remote else settings.cores
    n_at_once = 1 if workers.remote else _folds_at_once(validation, len(runs))
    quiet = replace(settings, cores=max(1, cores // n_at_once), progress=False)
    validation = replace(validation, settings=quiet)
    results: dict[int, Fold] = {}

    with StageDisplay(settings.progress) as display, closing(ThreadPool(n_at_once)) as threads:

        def finish(number: int, fold: Fold) -> None:
            results[number] = fold
            display.show(f"{len(results)} of {len(runs)} folds are done")

        def run_here(number: int) -> None:
            # Each update is a chance to stop, if another fold has failed or was interrupted.
            finish(
                number,
                validation.fold(runs[number], n_eofs, lambda _: threads.raise_if_abandoned()),
            )

        display.show(f"0 of {len(runs)} folds are done")
        if workers.remote:
            calls = [partial(validation.fold, run, n_eofs, None) for run in runs]
            for number, fold in workers.run(enumerate(calls)):
                finish(number, fold)
        else:
            threads.map(run_here, range(len(runs)))

    in_order = [results[number] for number in range(len(runs))]
    unfinished = [
        f"fold {n}, {name}" for n, fold in enumerate(in_order, 1) for name in fold.unconverged
    ]
    if unfinished:
        warnings.warn(convergence_message(unfinished, settings), ConvergenceWarning, stacklevel=3)
    return _as_dataset(in_order, runs)


def _folds_at_once(validation: Validation, n_folds: int) -> int:
    """Return how many folds the cores and the memory allow side by side."""
    fold_bytes = _COPIES_IN_FOLD * 8 * validation.samples.size
    by_memory = memory.available_bytes() // (2 * fold_bytes)  # half is left to the solvers
    return int(max(1, min(n_folds, validation.settings.cores, by_memory)))


def _as_dataset(folds: list[Fold], runs: list[Array]) -> xr.Dataset:
    nmse, eof_nmse, no_map_nmse, n_cosines = map(
        np.array, zip(*(f.errors for f in folds), strict=True)
    )

    def by_fold(values: Any, meaning: str) -> tuple[Any, ...]:
        return "fold", np.asarray(values), {"long_name": meaning}

    dataset = xr.Dataset(
        {
            "nmse": by_fold(nmse, "NMSE on the model's windows"),
            "eof_nmse": (("fold", "n_eofs"), eof_nmse, {"long_name": "NMSE on the leading EOFs"}),
            "no_map_nmse": by_fold(no_map_nmse, "NMSE on cosines"),
            "equivalent_eofs": (
                (),
                equivalent_eofs(nmse, eof_nmse),
                {"long_name": "EOFs that do as well"},
            ),
        },
        coords={
            "fold": by_fold(np.arange(1, len(folds) + 1), "fold"),
            "n_eofs": ("n_eofs", np.arange(1, eof_nmse.shape[1] + 1), {"long_name": "EOFs"}),
            "first_sample": by_fold([run[0] for run in runs], "first sample that was left out"),
            "n_samples": by_fold([len(run) for run in runs], "samples that were left out"),
            "n_components": by_fold([fold.n_components for fold in folds], "maps of the model"),
            "n_cosines": by_fold(n_cosines, "places of the model's windows"),
        },
    )
    return dataset.assign_attrs(verdict=verdict(dataset))
