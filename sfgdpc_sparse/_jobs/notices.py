"""Warn about a finished job: once for each kind of trouble, however many fields had it."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.exceptions import ConvergenceWarning, note
from .._data.input.likeness import isolation_warning, likeness_warning
from .._data.input.missing import Removed, removal_messages
from .._data.input.periods import FieldSpan
from .._data.result.schema import Record
from .._engine.fitting.messages import convergence_message, shortfalls, unmatched_sites
from .._engine.fitting.settings import Settings

# The entries that a record must keep, if it is cut down before its notices are collected.
NOTICED_ENTRIES = (
    "nmse",
    "candidate_converged",
    "amplification",
    "loadings",
    "n_sparse_sites",
    "n_predicted_sites",
    "removed",
    "likeness",
    "isolated_share",
)
# Upwards: `Notices.warn`, `warn_about`, its caller, the public function, and the user's own line.
_USER_STACK_LEVEL = 5


def warn_about(
    settings: Settings, fields: Sequence[FieldSpan], records: Sequence[Record], fitted: bool = True
) -> None:
    """Issue the warnings about the fields' records. `fitted` is as for `Notices.collect`."""
    notices = Notices(settings)
    for field, record in zip(fields, records, strict=True):
        notices.collect(field, record, fitted=fitted)
    notices.warn()


class Notices:
    """Collects the troubles of one record after another, and then warns about them together."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._n_fields = 0
        # About the fits
        self._unconverged: list[str] = []  # each candidate that ran out of updates
        self._shortfalls: list[str] = []  # for each fit that fell short, the reasons
        # About the data
        self._removed: list[Removed] = []  # for each field, its invalid values
        self._masked_counts: list[int] = []  # for each field that lost sites to gaps, how many
        self._n_predicted = 0
        self._n_uncovered = 0
        self._n_unscored = 0  # this and the next are of a projection
        self._n_absent = 0
        # Of the field that shows them best, since one odd field is no sign of wrong positions
        self._likeness: Any = np.nan
        self._isolated_share: Any = np.nan

    def collect(self, field: FieldSpan, record: Record, fitted: bool = True) -> None:
        """Note the troubles of a field's data, and those of its fit if it was `fitted`."""
        is_shared = "overall_nmse" in record
        repeats_shared_fit = is_shared and self._n_fields > 0
        if fitted and not repeats_shared_fit:
            prefix = "" if is_shared or field.label is None else f"field {field.label}, "
            self._collect_fit(prefix, record)
        self._collect_data(record)
        self._n_fields += 1

    def warn(self) -> None:
        """Issue a warning for each kind of trouble that was collected."""
        for message in removal_messages(self._removed):
            note(message)
        for warning in (likeness_warning(self._likeness), isolation_warning(self._isolated_share)):
            if warning:
                note(warning)
        if self._n_uncovered:
            note(
                f"{self._n_uncovered} site(s) were left out, at which the model has no mean or "
                "weight"
            )
        for message in unmatched_sites(self._n_unscored, self._n_absent):
            note(message)
        if self._masked_counts or self._n_predicted:
            note(self._gaps_message())
        if self._shortfalls:
            message = self._shortfalls[0]
            if len(self._shortfalls) > 1:
                message += f" (and {len(self._shortfalls) - 1} more fields)"
            warnings.warn(message, ConvergenceWarning, stacklevel=_USER_STACK_LEVEL)
        if self._unconverged:
            message = convergence_message(self._unconverged, self._settings)
            warnings.warn(message, ConvergenceWarning, stacklevel=_USER_STACK_LEVEL)

    def _collect_fit(self, prefix: str, record: Record) -> None:
        for component, candidate in np.argwhere(~record["candidate_converged"]):
            radius = self._settings.radii[candidate]
            self._unconverged.append(f"{prefix}component {component + 1}, radius {radius}")
        nmse = record.get("overall_nmse", record["nmse"])
        is_constant = not record["loadings"][0].any()
        amplification = np.max(record.get("amplification", 1.0))  # old checkpoints lack it
        reasons = shortfalls(nmse, is_constant, amplification, record.get("gains"), self._settings)
        if reasons:
            self._shortfalls.append(prefix + "; ".join(reasons))

    def _collect_data(self, record: Record) -> None:
        self._removed.append(Removed(*record.get("removed", ())))
        self._n_uncovered += int(record.get("n_uncovered_sites", 0))
        self._n_unscored += int(record.get("n_unscored_sites", 0))
        self._n_absent += int(record.get("n_absent_sites", 0))
        self._likeness = np.fmax(self._likeness, record.get("likeness", np.nan))
        self._isolated_share = np.fmin(self._isolated_share, record.get("isolated_share", np.nan))
        if self._settings.gaps and "basis_functions" not in record:
            return  # without a basis, every gap was treated just as the user asked
        self._n_predicted += int(record.get("n_predicted_sites", 0))
        if record["n_sparse_sites"]:
            self._masked_counts.append(int(record["n_sparse_sites"]))

    def _gaps_message(self) -> str:
        clauses = []
        if self._masked_counts:
            clauses.append(f"{sum(self._masked_counts)} site(s) were masked")
        if self._n_predicted:
            clauses.append(f"{self._n_predicted} site(s) were predicted")
        message = " and ".join(clauses)
        if len(self._masked_counts) > 1:
            message += f", counted over {len(self._masked_counts)} fields"
        message += (
            ": their valid samples are too few, or their gaps too long, to determine the basis's "
            "coefficients"
        )
        if self._masked_counts and not self._settings.gaps:
            message += ". gaps='predict' (--gaps predict) keeps them"
        return message
