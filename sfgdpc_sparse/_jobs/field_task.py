"""The work on one field, which is the same in this process, in a Dask graph and on a cluster.

`FieldTask.fit` takes a field through these stages:

1. The *stored* numbers, (n1, n2, T), as the file has them.
2. The valid *samples*: unpacked, NaN where they are missing, and on the *ascending grid*, whose
   rows and columns are put in the order of their coordinates.
3. The *coefficients* in a basis, (n1, n2, m), less the mean curve if anomalies are wanted.
4. The *working* coefficients, which are fitted. They are in an orthonormal basis, unless the user
   asked for the error of the coefficients themselves.
5. The *record* of the fit, back in the input's basis and on the stored grid.

The mean curve needs a pass over all fields before that, with `FieldTask.add_to_mean`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._base.exceptions import InputError
from .._base.threads import blas_threads
from .._base.types import Array
from .._data.curves.projection import gram_root, squared_norms
from .._data.curves.representation import Coefficients, Representation
from .._data.input.likeness import isolated_share, likeness
from .._data.input.missing import Removed, Validity
from .._data.input.periods import FieldSpan
from .._data.result.records import to_record
from .._data.result.schema import Record, orientation_of
from .._engine.fitting.field_fit import fit_field
from .._engine.fitting.monitor import Store
from .._engine.fitting.settings import Settings
from .._engine.model.applying import fitted_grid, in_original_basis
from .._engine.model.components import Component, Fit
from .._engine.model.sample_error import sample_rmse
from .._engine.sites.points import Points
from .._engine.sites.weightless import has_data, replaced, weightless_sites


@contextmanager
def naming_field(field: FieldSpan) -> Iterator[None]:
    """Put the field's label, if it has one, before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        if field.label is None:
            raise
        raise InputError(f"field {field.label}: {error}") from error


class MeanSums(NamedTuple):
    """The running sums, over fields, from which each site's mean curve follows.

    Attributes
    ----------
    terms : (n1, n2, terms) array
        The weighted sum of the fields' curves, in the terms in which the mean is kept.
    weights : (n1, n2, 1) array
        The sum of the weights of the fields that have data at the site.
    """

    terms: Array
    weights: Array


def mean_from_sums(sums: MeanSums) -> Array:
    """Return each site's mean curve, which is NaN where no field has data."""
    return sums.terms / np.where(sums.weights, sums.weights, np.nan)


@dataclass(frozen=True)
class PreparedField:
    """A field that is ready to be fitted. All its arrays are on the ascending grid.

    Attributes
    ----------
    field : FieldSpan
        Which field it is.
    samples : (n1, n2, T) array
        The valid samples, with NaN at the weightless sites.
    mean : (n1, n2, terms) array or None
        The mean curve, if one was subtracted.
    coefficients : Coefficients
        The curves in their basis, with 0 at the weightless sites.
    removed : Removed
        How many values were masked as invalid.
    weightless : (n1, n2) array of bool, or None
        The sites that have data and a weight of 0.
    """

    field: FieldSpan
    samples: Array
    mean: Array | None
    coefficients: Coefficients
    removed: Removed
    weightless: Array | None


@dataclass(frozen=True)
class FieldTask:
    """All that it takes to fit any field of a job, apart from the data. It is cheap to send.

    Its methods take `curves` and `mean` on the stored grid, as (rows, columns, samples or terms).

    Attributes
    ----------
    frame : xarray.Dataset
        Just that part of the result's frame which the fit and the shapes of a record depend on.
    settings : Settings
        The estimator's arguments.
    representation : Representation
        How samples become coefficients.
    validity : Validity
        How stored numbers become valid samples.
    points : Points or None
        Where the sites are, if they form no grid.
    store : Store or None
        Where the fit saves its state as it goes.
    """

    frame: xr.Dataset
    settings: Settings
    representation: Representation
    validity: Validity
    points: Points | None = None
    store: Store | None = None

    @property
    def n_coefficients(self) -> int:
        """The number of coefficients in a whole field, n1·n2·m."""
        return self.frame["row_rank"].size * self.frame["col_rank"].size * self.representation.m

    @property
    def weights(self) -> Array | None:
        """The sites' weights on the ascending grid, if there are any."""
        if "weights" not in self.frame.coords:
            return None
        return orientation_of(self.frame).apply(self.frame["weights"].values)

    @property
    def gram_root(self) -> Array | None:
        """The matrix that turns coefficients into working ones, or None if they are the same."""
        gram = self.representation.gram
        if gram is None or not self.representation.orthonormalize:
            return None
        return gram_root(gram)

    @property
    def other_metric(self) -> Array | None:
        """The matrix of the norm that the fit does not minimise, for working coefficients.

        A basis that is not orthonormal has two NMSEs: that of the curves, and that of their
        coefficients. The fit minimises one, and reports both.
        """
        gram = self.representation.gram
        if gram is None or self.gram_root is None:
            return gram
        return np.linalg.inv(gram)

    def for_worker(self, cores: int) -> "FieldTask":
        """Return the task without a display of progress, and on `cores` unless the user chose."""
        if self.settings.given["n_jobs"] is not None:
            cores = self.settings.cores
        return replace(self, settings=replace(self.settings, cores=cores, progress=False))

    def fit(self, field: FieldSpan, curves: Array, mean: Array | None) -> Record:
        """Fit a field's stored numbers, less the `mean` curve, and return its record."""
        return self.fit_prepared(self.prepare(field, curves, mean))

    def valid_samples(self, curves: Array) -> tuple[Array, Removed]:
        """Return the valid samples on the ascending grid, and the counts of the invalid ones."""
        curves, removed = self.validity.apply(curves)
        return orientation_of(self.frame).apply(curves), removed

    def prepare(self, field: FieldSpan, curves: Array, mean: Array | None) -> PreparedField:
        """Turn a field's stored numbers into its samples and coefficients."""
        orientation = orientation_of(self.frame)
        curves, removed = self.valid_samples(curves)
        weightless = weightless_sites(curves, self.weights)
        curves = replaced(curves, weightless, np.nan)
        if self.points is not None:
            # Check points in their stored order, so that an error gives the user's own number.
            with naming_field(field):
                stored = orientation.inverse.apply(curves)
                functions = self.representation.functions(field.positions)
                self.representation.gaps.require_usable(stored, functions)
        if mean is not None:
            mean = orientation.apply(mean)
        with naming_field(field), blas_threads(1):
            coefficients = self.representation.coefficients(curves, field.positions, mean)
        coefficients = replace(coefficients, values=replaced(coefficients.values, weightless, 0.0))
        return PreparedField(field, curves, mean, coefficients, removed, weightless)

    def to_working(self, values: Array) -> Array:
        """Return the working coefficients for (..., m) coefficients in the input's basis."""
        root = self.gram_root
        return values if root is None else np.ascontiguousarray(values, float) @ root

    def in_input_basis(self, components: list[Component]) -> list[Component]:
        """Return components of the working coefficients as components of the input's."""
        root = self.gram_root
        return components if root is None else in_original_basis(components, root)

    def fit_prepared(self, prepared: PreparedField) -> Record:
        """Fit a prepared field, and return its record."""
        with naming_field(prepared.field):
            with blas_threads(1):
                working = self.to_working(prepared.coefficients.values)
            fit = fit_field(
                working,
                self.settings,
                self.weights,
                self.other_metric,
                self.store,
                sites=self.points,
            )
        components = self.in_input_basis(fit.components)
        fit = replace(fit, components=components, gram_root=self.gram_root)
        return self.record_of(fit, prepared)

    def record_of(self, fit: Fit, prepared: PreparedField) -> Record:
        """Return the record of a fit of the prepared field, given in the input's basis."""
        record = to_record(fit, self.frame)
        self.add_basis_entries(record, fit.components, prepared.coefficients)
        record["rmse"][:] = self._sample_rmse(fit, prepared)
        record["removed"] = np.array(prepared.removed)
        if self.points is None:
            record["isolated_share"] = np.array(isolated_share(prepared.samples))
        else:
            record["likeness"] = np.array(self.likeness(prepared.samples))
        gram = self.representation.gram
        if gram is not None and self.gram_root is None:
            # The fit's own map of errors is of the coefficients, so add that of the curves.
            errors = _curve_errors(fit, prepared, gram)
            record["site_mse_l2"] = np.array(orientation_of(self.frame).inverse.apply(errors))
        return record

    def likeness(self, samples: Array) -> float:
        """Return the `likeness` of neighbouring points, from samples on the ascending grid."""
        assert self.points is not None
        order = orientation_of(self.frame).rows
        points = Points(self.points.x[order], self.points.y[order], self.points.spherical)
        return likeness(points, samples[:, 0])

    def add_basis_entries(
        self, record: Record, components: list[Component], coefficients: Coefficients
    ) -> None:
        """Add to a record its second NMSE, its basis, and its counts of sites with gaps."""
        if self.representation.gram is not None:
            other_name = "nmse_l2" if self.gram_root is None else "nmse_coefficient"
            record[other_name][:] = [component.other_nmse for component in components]
        record["n_sparse_sites"][()] = coefficients.n_sparse_sites
        if coefficients.functions is not None:
            n_samples = len(coefficients.functions)
            record["basis_functions"][:, :n_samples] = coefficients.functions.T
            record["basis_offset"][:n_samples] = coefficients.offset
        record["n_predicted_sites"] = np.array(coefficients.n_predicted_sites)

    def _sample_rmse(self, fit: Fit, prepared: PreparedField) -> Array:
        """Return the root mean square error against the valid samples, after each component."""
        coefficients = prepared.coefficients
        mean = prepared.mean

        def to_curves(values: Array, rows: slice) -> Array:
            mean_rows = None if mean is None else mean[rows]
            fitted = replace(coefficients, values=values)
            return self.representation.curves(fitted, prepared.field.positions, mean_rows)

        if coefficients.functions is None:
            if mean is None:
                return sample_rmse(fit, prepared.samples, None)
            if not coefficients.n_predicted_sites:
                # The coefficients are just the samples less the mean, which cancels in the error.
                anomalies = replaced(coefficients.values, prepared.weightless, np.nan)
                return sample_rmse(fit, anomalies, None)
        return sample_rmse(fit, prepared.samples, to_curves)

    def add_to_mean(self, field: FieldSpan, curves: Array, sums: MeanSums | None) -> MeanSums:
        """Return the `sums` with one more field in them. They are on the stored grid."""
        with naming_field(field), blas_threads(1):
            curves, _ = self.valid_samples(curves)
            weightless = weightless_sites(curves, self.weights)
            curves = replaced(curves, weightless, np.nan)
            terms, weight = self.representation.mean_terms(curves, field.positions)
        if weightless is not None:  # their curves are rebuilt about the mean of the other sites
            mean_of_others = terms[has_data(terms)].mean(axis=0, dtype=float)
            terms = replaced(terms, weightless, mean_of_others)
        terms = orientation_of(self.frame).inverse.apply(terms).astype(np.float64)
        present = ~np.isnan(terms[..., :1])
        terms[~present[..., 0]] = 0
        if sums is None:
            return MeanSums(weight * terms, weight * present)
        return MeanSums(sums.terms + weight * terms, sums.weights + weight * present)


def _curve_errors(fit: Fit, prepared: PreparedField, gram: Array) -> Array:
    """Return each site's error in the norm of the curves, on the ascending grid."""
    scores = [component.scores for component in fit.components]
    residual = prepared.coefficients.values - fitted_grid(fit.lattice, fit.components, scores)
    residual = replaced(residual, prepared.weightless, 0.0)
    return squared_norms(residual, gram)
