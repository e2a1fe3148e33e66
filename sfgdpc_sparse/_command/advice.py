"""When to point the user to the preset."""

from .._batch.job import Job
from .._fitting.settings import Settings

# Sites, times the sum of the squared radii, times the updates allowed (of which real fields use
# about 200), beyond which a real field takes minutes on a few cores.
_MINUTES_OF_WORK = 2.5e8
_LARGE_AMPLIFICATION = 100


def slow_fit_advice(job: Job) -> str | None:
    settings, (n_rows, n_cols) = job.task.settings, job.description.sites.shape
    work = n_rows * n_cols * sum(k * k for k in settings.radii) * min(settings.max_iter, 200)
    if settings.spacing != (1, 1) or work < _MINUTES_OF_WORK:
        return None
    return (
        f"the paper's method may take minutes on a {n_rows} x {n_cols} grid; "
        "--preset fine takes seconds, and usually fits as well"
    )


def amplification_advice(settings: Settings, largest: float) -> str | None:
    if settings.ridge or not largest > _LARGE_AMPLIFICATION:
        return None
    return (
        f"the loadings magnify any error in the scores {largest:,.0f} times, so keep the scores at "
        "full precision; --preset fine gives smaller loadings"
    )
