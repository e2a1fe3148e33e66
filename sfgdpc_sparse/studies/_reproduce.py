"""Run a study's replications, and set the results beside the paper's."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .._base import checks
from .._base.exceptions import ConvergenceWarning
from .._base.public import public
from .._jobs.workers import Workers
from . import _published, _replications
from ._replications import Measures, Replication


class Study(NamedTuple):
    """`bandwidth` is our choice for SFPCA, since the paper's rule is not published."""

    replicate: Callable[[Replication], Measures]
    published: _published.Table
    published_replications: int
    bandwidth: float | None


# The paper has no such study, so the truth stands in for its figures.
_TRUE_COUNTS: _published.Table = {
    (condition, method): [(case[0], 0)]
    for condition, case in _replications.COUNT_CASES.items()
    for method in ("SFGDPC", "Bai and Ng")
}
DESIGNS = {
    "sfarma": Study(_replications.sfarma_study, _published.SFARMA, 1000, 5),
    "transfer": Study(_replications.transfer_study, _published.TRANSFER, 100, 18),
    "radius": Study(_replications.radius_study, _published.RADIUS, 100, None),
    "filter-radius": Study(_replications.filter_radius_study, _published.FILTER_RADIUS, 100, 18),
    "count": Study(_replications.count_study, _TRUE_COUNTS, 1, None),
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
        """Their standard deviation."""
        return float(np.std(self.values, ddof=1)) if len(self.values) > 1 else math.nan

    @property
    def z(self) -> float:
        """Our mean less the paper's, in standard errors of that difference."""
        difference = self.mean - self.paper_mean
        # A few replications that all chose one radius do not show that it never varies.
        spread = self.sd if self.sd > 0 else self.paper_sd
        error = math.sqrt(spread**2 / len(self.values) + self.paper_sd**2 / self.paper_replications)
        return difference / error if error else difference and math.copysign(math.inf, difference)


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
    count = checks.whole_number("replications", replications, 1, 100_000)
    seed = checks.whole_number("seed", seed, 0)
    width = checks.non_negative(
        "bandwidth", design.bandwidth or 0 if bandwidth is None else bandwidth
    )
    runs = list(
        product(dict.fromkeys(condition for condition, _ in design.published), range(count))
    )
    with Workers(workers, scheduler) as pool:
        jobs = (
            partial(design.replicate, Replication(condition, seed, number, width, pool.cores))
            for condition, number in runs
        )
        finished = tqdm(
            pool.run(enumerate(jobs)), study, len(runs), unit=" fields", disable=not progress
        )
        results = {runs[place]: measures for place, measures in finished}
    if stopped := sum(measures["unconverged"] for measures in results.values()):
        message = (
            f"{stopped} chosen fit(s) stopped at the limit of updates, and count as they stood"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return [
        Row(
            condition,
            quantity,
            component + 1,
            tuple(
                float(results[condition, number][quantity][component]) for number in range(count)
            ),
            *published,
            design.published_replications,
        )
        for (condition, quantity), cells in design.published.items()
        for component, published in enumerate(cells)
    ]
