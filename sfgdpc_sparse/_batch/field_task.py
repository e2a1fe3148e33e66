"""The work on one field. It is the same in this process, in a Dask graph and on a cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from .._conventions.types import Array
from .._curves.gram import gram_root
from .._curves.representation import Coefficients, Representation
from .._fitting.field_fit import fit_field
from .._fitting.monitor import NO_WATCHERS, Watchers
from .._fitting.settings import Settings
from .._input.periods import FieldSpan
from .._model.applying import in_original_basis
from .._model.components import Component
from .._result.records import to_record
from .._result.schema import Record, orientation_of
from .._runtime.native_threads import blas_threads

# For each site, the sum of its fields' mean terms, and how many fields have it.
Tally = tuple[Array, Array]


@contextmanager
def naming(field: FieldSpan) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if field.label is None:
            raise
        raise ValueError(f"field {field.label}: {error}") from error


@dataclass(frozen=True)
class FieldTask:
    """Curves and means come as they are stored: (rows, columns, samples or terms).

    `frame` has only what sizes a record, so that the task is cheap to send.
    """

    frame: xr.Dataset
    settings: Settings
    representation: Representation
    watchers: Watchers = NO_WATCHERS

    def with_cores(self, cores: int) -> "FieldTask":
        """For a worker, which has a share of the machine and no terminal."""
        if self.settings.given["n_jobs"] is not None:
            cores = self.settings.cores
        return replace(self, settings=replace(self.settings, cores=cores, progress=False))

    def tally(self, field: FieldSpan, curves: Array, so_far: Tally | None) -> Tally:
        orientation = orientation_of(self.frame)
        with naming(field), blas_threads(1):
            terms = self.representation.mean_terms(orientation.apply(curves), field.positions)
        terms = orientation.inverse.apply(terms).astype(np.float64)
        present = ~np.isnan(terms[..., :1])
        terms[~present[..., 0]] = 0
        if so_far is None:
            return terms, present.astype(int)
        return so_far[0] + terms, so_far[1] + present

    def coefficients(self, field: FieldSpan, curves: Array, mean: Array | None) -> Coefficients:
        """The field's coefficients on the ascending grid."""
        orientation = orientation_of(self.frame)
        mean = None if mean is None else orientation.apply(mean)
        with naming(field), blas_threads(1):
            return self.representation.coefficients(
                orientation.apply(curves), field.positions, mean
            )

    def _weights(self) -> Array | None:
        if "weights" not in self.frame.coords:
            return None
        return orientation_of(self.frame).apply(self.frame["weights"].values)

    @property
    def _root(self) -> Array | None:
        """What orthonormalises the coefficients before the fit, if anything does."""
        gram = self.representation.gram
        return gram_root(gram) if gram is not None and self.representation.orthonormalize else None

    @property
    def other_metric(self) -> Array | None:
        """For the working coefficients, the norm of the NMSE that the fit does not minimise."""
        gram = self.representation.gram
        return gram if gram is None or self._root is None else np.linalg.inv(gram)

    def working(self, values: Array) -> Array:
        root = self._root
        return values if root is None else np.ascontiguousarray(values, float) @ root

    def in_own_basis(self, components: list[Component]) -> list[Component]:
        root = self._root
        return components if root is None else in_original_basis(components, root)

    def describe(self, record: Record, components: list[Component], found: Coefficients) -> None:
        """Add to the record what has to do with the basis."""
        if self.representation.gram is not None:
            name = "nmse_l2" if self._root is None else "nmse_coefficient"
            record[name][:] = [part.other_nmse for part in components]
        record["n_sparse_sites"][()] = found.n_sparse_sites
        if found.functions is not None:
            record["basis_functions"][:, : len(found.functions)] = found.functions.T
            record["basis_offset"][: len(found.functions)] = found.offset

    def fit(self, field: FieldSpan, curves: Array, mean: Array | None) -> Record:
        return self.fit_coefficients(field, self.coefficients(field, curves, mean))

    def fit_coefficients(self, field: FieldSpan, found: Coefficients) -> Record:
        with naming(field):
            with blas_threads(1):
                working = self.working(found.values)
            fit = fit_field(
                working,
                self.settings,
                None,
                None,
                self._weights(),
                self.other_metric,
                self.watchers,
            )
        fit = replace(fit, components=self.in_own_basis(fit.components))
        record = to_record(fit, self.frame)
        self.describe(record, fit.components, found)
        return record


def mean_of(tally: Tally) -> Array:
    total, count = tally
    return total / np.where(count, count, np.nan)
