"""The work on one field. It is the same in this process, in a Dask graph and on a cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from .._base.exceptions import InputError
from .._base.threads import blas_threads
from .._base.types import Array
from .._data.curves.projection import gram_root, squared_norms
from .._data.curves.representation import Coefficients, Representation
from .._data.input.missing import Removed, Validity
from .._data.input.periods import FieldSpan
from .._data.result.records import to_record
from .._data.result.schema import Record, orientation_of
from .._engine.fitting.field_fit import fit_field
from .._engine.fitting.monitor import Store
from .._engine.fitting.settings import Settings
from .._engine.model.applying import in_original_basis, synthesise
from .._engine.model.components import Component, Fit
from .._engine.model.sample_error import sample_rmse
from .._engine.sites.points import Points
from .._engine.sites.weightless import has_data, replaced, weightless_sites

# For each site, the weighted sum of its fields' mean terms, and the sum of their weights.
Tally = tuple[Array, Array]


@contextmanager
def naming(field: FieldSpan) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if field.label is None:
            raise
        raise InputError(f"field {field.label}: {error}") from error


@dataclass(frozen=True)
class Prepared:
    """A field's valid samples, mean curve and coefficients, all on the ascending grid.

    At the `weightless` sites, the samples are NaN and the coefficients are 0.
    """

    field: FieldSpan
    curves: Array
    mean: Array | None
    found: Coefficients
    removed: Removed
    weightless: Array | None


@dataclass(frozen=True)
class FieldTask:
    """Curves and means come as they are stored: (rows, columns, samples or terms).

    `frame` has only what sizes a record, so that the task is cheap to send.
    """

    frame: xr.Dataset
    settings: Settings
    representation: Representation
    validity: Validity
    points: Points | None = None
    store: Store | None = None

    @property
    def n_coefficients(self) -> int:
        """Of all the sites together."""
        return self.frame["row_rank"].size * self.frame["col_rank"].size * self.representation.m

    def with_cores(self, cores: int) -> "FieldTask":
        """For a worker, which has a share of the machine and no terminal."""
        if self.settings.given["n_jobs"] is not None:
            cores = self.settings.cores
        return replace(self, settings=replace(self.settings, cores=cores, progress=False))

    def valid_samples(self, curves: Array) -> tuple[Array, Removed]:
        """On the ascending grid."""
        curves, removed = self.validity.apply(curves)
        return orientation_of(self.frame).apply(curves), removed

    def tally(self, field: FieldSpan, curves: Array, so_far: Tally | None) -> Tally:
        orientation = orientation_of(self.frame)
        with naming(field), blas_threads(1):
            curves = self.valid_samples(curves)[0]
            weightless = weightless_sites(curves, self.weights)
            curves = replaced(curves, weightless, np.nan)
            terms, weight = self.representation.mean_terms(curves, field.positions)
        if weightless is not None:  # their curves are rebuilt about the mean of the other sites
            terms = replaced(terms, weightless, terms[has_data(terms)].mean(axis=0, dtype=float))
        terms = orientation.inverse.apply(terms).astype(np.float64)
        present = ~np.isnan(terms[..., :1])
        terms[~present[..., 0]] = 0
        if so_far is None:
            return weight * terms, weight * present
        return so_far[0] + weight * terms, so_far[1] + weight * present

    def prepare(self, field: FieldSpan, curves: Array, mean: Array | None) -> Prepared:
        curves, removed = self.valid_samples(curves)
        weightless = weightless_sites(curves, self.weights)
        curves = replaced(curves, weightless, np.nan)
        if self.points is not None:  # so that an error gives a site's own number
            with naming(field):
                stored = orientation_of(self.frame).inverse.apply(curves)
                self.representation.gaps.require_usable(
                    stored, self.representation.functions(field.positions)
                )
        mean = None if mean is None else orientation_of(self.frame).apply(mean)
        with naming(field), blas_threads(1):
            found = self.representation.coefficients(curves, field.positions, mean)
        found = replace(found, values=replaced(found.values, weightless, 0.0))
        return Prepared(field, curves, mean, found, removed, weightless)

    @property
    def weights(self) -> Array | None:
        if "weights" not in self.frame.coords:
            return None
        return orientation_of(self.frame).apply(self.frame["weights"].values)

    @property
    def root(self) -> Array | None:
        """What orthonormalises the coefficients before the fit, if anything does."""
        gram = self.representation.gram
        return gram_root(gram) if gram is not None and self.representation.orthonormalize else None

    @property
    def other_metric(self) -> Array | None:
        """For the working coefficients, the norm of the NMSE that the fit does not minimise."""
        gram = self.representation.gram
        return gram if gram is None or self.root is None else np.linalg.inv(gram)

    def working(self, values: Array) -> Array:
        root = self.root
        return values if root is None else np.ascontiguousarray(values, float) @ root

    def in_own_basis(self, components: list[Component]) -> list[Component]:
        root = self.root
        return components if root is None else in_original_basis(components, root)

    def describe(self, record: Record, components: list[Component], found: Coefficients) -> None:
        """Add to the record what has to do with the basis."""
        if self.representation.gram is not None:
            name = "nmse_l2" if self.root is None else "nmse_coefficient"
            record[name][:] = [part.other_nmse for part in components]
        record["n_sparse_sites"][()] = found.n_sparse_sites
        if found.functions is not None:
            record["basis_functions"][:, : len(found.functions)] = found.functions.T
            record["basis_offset"][: len(found.functions)] = found.offset
        record["n_predicted_sites"] = np.array(found.n_predicted_sites)

    def fit(self, field: FieldSpan, curves: Array, mean: Array | None) -> Record:
        return self.fit_prepared(self.prepare(field, curves, mean))

    def fit_prepared(self, prepared: Prepared) -> Record:
        with naming(prepared.field):
            with blas_threads(1):
                working = self.working(prepared.found.values)
            fit = fit_field(
                working,
                self.settings,
                self.weights,
                self.other_metric,
                self.store,
                sites=self.points,
            )
        fit = replace(fit, components=self.in_own_basis(fit.components), gram_root=self.root)
        return self.record_of(fit, prepared)

    def record_of(self, fit: Fit, prepared: Prepared) -> Record:
        found, positions, mean = prepared.found, prepared.field.positions, prepared.mean

        def to_curves(values: Array, rows: slice) -> Array:
            usual = None if mean is None else mean[rows]
            return self.representation.curves(replace(found, values=values), positions, usual)

        record = to_record(fit, self.frame)
        self.describe(record, fit.components, found)
        direct = found.functions is None and (mean is None or not found.n_predicted_sites)
        curves = prepared.curves
        if direct and mean is not None:
            curves = replaced(found.values, prepared.weightless, np.nan)
        record["rmse"][:] = sample_rmse(fit, curves, None if direct else to_curves)
        record["removed"] = np.array(prepared.removed)
        if self.representation.gram is not None and self.root is None:
            scores = [part.scores for part in fit.components]
            left = found.values - synthesise(fit.lattice, fit.components, scores)
            left = replaced(left, prepared.weightless, 0.0)
            errors = squared_norms(left, self.representation.gram)
            record["site_mse_l2"] = np.array(orientation_of(self.frame).inverse.apply(errors))
        return record


def mean_of(tally: Tally) -> Array:
    total, count = tally
    return total / np.where(count, count, np.nan)
