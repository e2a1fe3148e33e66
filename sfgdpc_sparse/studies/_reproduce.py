"""Run a study's replications, and set the results beside the paper's."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .._base import checks
from .._base.exceptions import ConvergenceWarning
from .._base.public import public
from .._jobs.workers import Workers
from . import _published, _replications
from ._replications import Measures, Replication

# A count beyond this must be a mistake.
_MOST_REPLICATIONS = 100_000


class Study(NamedTuple):
    """The design of a simulation study.

    Attributes
    ----------
    replicate : callable
        Simulates one field, fits it, and returns what was measured.
    published : Table
        The paper's figures. Its keys also say which conditions and quantities the study has.
    published_replications : int
        How many replications those figures come from.
    bandwidth : float or None
        Our choice for SFPCA, since the paper's rule is not published. None if SFPCA takes no part.
    """

    replicate: Callable[[Replication], Measures]
    published: _published.Table
    published_replications: int
    bandwidth: float | None


# The paper has no study of the number of components, so the truth stands in for its figures.
_TRUE_COUNTS: _published.Table = {
    (condition, method): [(case.n_components, 0)]
    for condition, case in _replications.COUNT_CASES.items()
    for method in ("SFGDPC", "Bai and Ng")
}
DESIGNS = {
    "sfarma": Study(
        _replications.sfarma_study, _published.SFARMA, published_replications=1000, bandwidth=5
    ),
    "transfer": Study(
        _replications.transfer_study, _published.TRANSFER, published_replications=100, bandwidth=18
    ),
    "radius": Study(
        _replications.radius_study, _published.RADIUS, published_replications=100, bandwidth=None
    ),
    "filter-radius": Study(
        _replications.filter_radius_study,
        _published.FILTER_RADIUS,
        published_replications=100,
        bandwidth=18,
    ),
    "count": Study(
        _replications.count_study, _TRUE_COUNTS, published_replications=1, bandwidth=None
    ),
}
STUDIES = tuple(DESIGNS)


@public("sfgdpc_sparse.studies")
@dataclass(frozen=True)
class Row:
    """One cell of a table in the paper, beside our value for it.

    Attributes
    ----------
    condition : str
        The variant of the study, such as "gaussian".
    quantity : str
        "radius" for the radius that was chosen, or the name of the method whose NMSE this is.
        In the study "count", the values are that method's number of components.
    component : int
        How many components the NMSE is of, or whose radius it is.
    values : tuple of float
        Our value in each replication.
    paper_mean : float
        The mean that the paper gives; or the true count.
    paper_sd : float
        Its standard deviation.
    paper_replications : int
        How many replications the paper ran.
    """

    condition: str
    quantity: str
    component: int
    values: tuple[float, ...]
    paper_mean: float
    paper_sd: float
    paper_replications: int

    @property
    def mean(self) -> float:
        """The mean of our values."""
        return float(np.mean(self.values))

    @property
    def sd(self) -> float:
        """The standard deviation of our values."""
        return float(np.std(self.values, ddof=1)) if len(self.values) > 1 else math.nan

    @property
    def z(self) -> float:
        """Our mean less the paper's, in standard errors of that difference."""
        difference = self.mean - self.paper_mean
        # A few replications that all chose one radius do not show that it never varies.
        spread = self.sd if self.sd > 0 else self.paper_sd
        error = math.sqrt(spread**2 / len(self.values) + self.paper_sd**2 / self.paper_replications)
        if error:
            return difference / error
        return math.copysign(math.inf, difference) if difference else 0.0


def reproduce(
    study: str,
    replications: int = 100,
    *,
    seed: int = 0,
    bandwidth: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> list[Row]:
    """Repeat one of the paper's simulation studies.

    Parameters
    ----------
    study : {"sfarma", "transfer", "radius", "filter-radius", "count"}
        Simulation 1, Simulation 2, the choice of radius, or the effect of SFPCA's filter radius;
        or our own study of ``n_components="auto"``.
    replications : int, default 100
        How many fields to simulate for each condition.
    seed : int, default 0
        The seed. The result does not depend on the workers.
    bandwidth : float, optional
        SFPCA's bandwidth; by default 5 in "sfarma" and 18 in the others.
    workers : int, optional
        Start a local Dask cluster of this many processes.
    scheduler : str, optional
        The address of a running Dask cluster to use instead.
    progress : bool, default False
        Show progress on standard error.

    Returns
    -------
    list of Row
        One for each cell of the paper's table.
    """
    design = DESIGNS[checks.one_of("study", study, STUDIES)]
    replications = checks.whole_number("replications", replications, 1, _MOST_REPLICATIONS)
    seed = checks.whole_number("seed", seed, 0)
    if bandwidth is None:
        bandwidth = design.bandwidth or 0  # a study without SFPCA never uses it
    bandwidth = checks.non_negative("bandwidth", bandwidth)

    conditions = dict.fromkeys(condition for condition, _ in design.published)
    runs = [(condition, number) for condition in conditions for number in range(replications)]
    with Workers(workers, scheduler) as pool:
        calls = (
            partial(design.replicate, Replication(condition, seed, number, bandwidth, pool.cores))
            for condition, number in runs
        )
        finished = tqdm(
            pool.run(enumerate(calls)),
            desc=study,
            total=len(runs),
            unit=" fields",
            disable=not progress,
        )
        results = {runs[index]: measures for index, measures in finished}

    n_unconverged = sum(measures["unconverged"] for measures in results.values())
    if n_unconverged:
        warnings.warn(
            f"{n_unconverged} chosen fit(s) stopped at the limit of updates, and count as they "
            "stood",
            ConvergenceWarning,
            stacklevel=2,
        )
    return _rows(design, results, replications)


def _rows(design: Study, results: dict[tuple[str, int], Measures], replications: int) -> list[Row]:
    """Return a row for each published cell, from the `results` by condition and replication."""
    rows = []
    for (condition, quantity), cells in design.published.items():
        measured = [results[condition, number][quantity] for number in range(replications)]
        for index, (paper_mean, paper_sd) in enumerate(cells):
            row = Row(
                condition=condition,
                quantity=quantity,
                component=index + 1,
                values=tuple(float(by_component[index]) for by_component in measured),
                paper_mean=paper_mean,
                paper_sd=paper_sd,
                paper_replications=design.published_replications,
            )
            rows.append(row)
    return rows
