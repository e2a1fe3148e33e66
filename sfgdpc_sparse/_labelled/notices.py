"""One warning for each kind of trouble, however many fields had it."""

import warnings

import numpy as np

from .._conventions import ConvergenceWarning, DataWarning
from .._files.schema import Record
from .._fitting.field_fit import convergence_message, shortfall
from .._fitting.settings import Settings
from .periods import Field


class Notices:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._stopped: list[str] = []
        self._sparse: list[int] = []
        self._short: list[str] = []

    def collect(self, field: Field, record: Record) -> None:
        where = "" if field.label is None else f"field {field.label}, "
        stopped = ~record["candidate_converged"]
        self._stopped += [
            f"{where}component {number + 1}, radius {self._settings.radii[place]}"
            for number, place in np.argwhere(stopped)
        ]
        if self._settings.share and (
            why := shortfall(record["nmse"][-1], record["scores"][0], self._settings)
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
                stacklevel=4,
            )
        if self._short:
            more = f" (and {len(self._short) - 1} more fields)" if len(self._short) > 1 else ""
            warnings.warn(self._short[0] + more, ConvergenceWarning, stacklevel=4)
        if self._stopped:
            message = convergence_message(self._stopped, self._settings)
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
