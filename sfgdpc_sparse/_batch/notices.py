"""One warning for each kind of trouble, however many fields had it."""

import warnings
from collections.abc import Sequence

import numpy as np

from .._conventions.exceptions import ConvergenceWarning, DataWarning
from .._fitting.messages import convergence_message, shortfall
from .._fitting.settings import Settings
from .._input.periods import FieldSpan
from .._result.schema import Record


class Notices:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._stopped: list[str] = []
        self._sparse: list[int] = []
        self._short: list[str] = []

    def collect(self, field: FieldSpan, record: Record) -> None:
        where = "" if field.label is None else f"field {field.label}, "
        stopped = ~record["candidate_converged"]
        self._stopped += [
            f"{where}component {number + 1}, radius {self._settings.radii[place]}"
            for number, place in np.argwhere(stopped)
        ]
        if self._settings.share and (
            why := shortfall(record["nmse"][-1], not record["loadings"][0].any(), self._settings)
        ):
            self._short.append(where + why)
        if record["n_sparse_sites"]:
            self._sparse.append(int(record["n_sparse_sites"]))

    def warn(self) -> None:
        if self._sparse:
            fields = f", counted over {len(self._sparse)} fields" if len(self._sparse) > 1 else ""
            warnings.warn(
                f"{sum(self._sparse)} site(s) were masked{fields}: their valid samples are too "
                "few, or their gaps too long, to determine the basis's coefficients",
                DataWarning,
                stacklevel=5,
            )
        if self._short:
            more = f" (and {len(self._short) - 1} more fields)" if len(self._short) > 1 else ""
            warnings.warn(self._short[0] + more, ConvergenceWarning, stacklevel=5)
        if self._stopped:
            message = convergence_message(self._stopped, self._settings)
            warnings.warn(message, ConvergenceWarning, stacklevel=5)


def warn_about(settings: Settings, fields: Sequence[FieldSpan], records: Sequence[Record]) -> None:
    notices = Notices(settings)
    for field, record in zip(fields, records, strict=True):
        notices.collect(field, record)
    notices.warn()
