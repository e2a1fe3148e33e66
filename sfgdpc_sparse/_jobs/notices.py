"""One warning for each kind of trouble, however many fields had it."""

import warnings
from collections.abc import Sequence

import numpy as np

from .._base.exceptions import ConvergenceWarning, note
from .._data.input.missing import Removed, removal_messages
from .._data.input.periods import FieldSpan
from .._data.result.schema import Record
from .._engine.fitting.messages import convergence_message, shortfalls
from .._engine.fitting.settings import Settings

# What the notices need of a record.
NOTICED = (
    "nmse",
    "candidate_converged",
    "amplification",
    "loadings",
    "n_sparse_sites",
    "n_predicted_sites",
    "removed",
)


class Notices:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._stopped: list[str] = []
        self._sparse: list[int] = []
        self._short: list[str] = []
        self._predicted, self._uncovered, self._removed = 0, 0, list[Removed]()

    def collect(self, field: FieldSpan, record: Record, fitted: bool = True) -> None:
        """Unless the field was `fitted`, only what has to do with its data counts."""
        shared = "overall_nmse" in record
        if fitted and not (shared and self._removed):
            self._collect_fit(
                "" if shared or field.label is None else f"field {field.label}, ", record
            )
        self._collect_data(record)

    def _collect_fit(self, where: str, record: Record) -> None:
        stopped = ~record["candidate_converged"]
        self._stopped += [
            f"{where}component {number + 1}, radius {self._settings.radii[place]}"
            for number, place in np.argwhere(stopped)
        ]
        nmse, constant = record.get("overall_nmse", record["nmse"]), not record["loadings"][0].any()
        amplification = np.max(record.get("amplification", 1.0))  # old checkpoints lack it
        reasons = shortfalls(nmse, constant, amplification, record.get("gains"), self._settings)
        if reasons:
            self._short.append(where + "; ".join(reasons))

    def _collect_data(self, record: Record) -> None:
        self._removed.append(Removed(*record.get("removed", ())))
        self._uncovered += int(record.get("n_uncovered_sites", 0))
        if self._settings.gaps and "basis_functions" not in record:  # as the user asked
            return
        self._predicted += int(record.get("n_predicted_sites", 0))
        if record["n_sparse_sites"]:
            self._sparse.append(int(record["n_sparse_sites"]))

    def warn(self) -> None:
        for message in removal_messages(self._removed):
            note(message)
        if self._uncovered:
            note(
                f"{self._uncovered} site(s) were left out, at which the model has no mean or weight"
            )
        if self._sparse or self._predicted:
            counts = {"masked": sum(self._sparse), "predicted": self._predicted}
            done = " and ".join(f"{n} site(s) were {fate}" for fate, n in counts.items() if n)
            fields = f", counted over {len(self._sparse)} fields" if len(self._sparse) > 1 else ""
            advice = (
                ""
                if self._settings.gaps or not self._sparse
                else ". gaps='predict' (--gaps predict) keeps them"
            )
            note(
                f"{done}{fields}: their valid samples are too few, or their gaps too long, to "
                f"determine the basis's coefficients{advice}"
            )
        if self._short:
            more = f" (and {len(self._short) - 1} more fields)" if len(self._short) > 1 else ""
            warnings.warn(self._short[0] + more, ConvergenceWarning, stacklevel=5)
        if self._stopped:
            message = convergence_message(self._stopped, self._settings)
            warnings.warn(message, ConvergenceWarning, stacklevel=5)


def warn_about(
    settings: Settings, fields: Sequence[FieldSpan], records: Sequence[Record], fitted: bool = True
) -> None:
    notices = Notices(settings)
    for field, record in zip(fields, records, strict=True):
        notices.collect(field, record, fitted)
    notices.warn()
