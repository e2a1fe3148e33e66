"""Write a job's result, and tell the user what it holds and what might serve better."""

import math
import sys
from collections.abc import Iterator, Sequence

from .._data.result.output import Output
from .._data.result.schema import Record
from .._data.result.writing import write_result
from .._engine.fitting.messages import HARMFUL_AMPLIFICATION
from .._engine.fitting.settings import Settings
from .._jobs.job import Job
from .._jobs.notices import Notices
from .._jobs.resuming import Outcome

# Sites, times the sum of the squared radii, times the updates allowed (of which real fields use
# about 200), beyond which a real field takes minutes on a few cores.
_MINUTES_OF_WORK = 2.5e8
_LARGE_AMPLIFICATION = 100


def slow_fit_advice(job: Job) -> str | None:
    settings, (n_rows, n_cols) = job.task.settings, job.description.sites.shape
    work = n_rows * n_cols * sum(k * k for k in settings.radii) * min(settings.max_iter, 200)
    if (settings.spacing, settings.pooling) != ((1, 1), (1, 1)) or work < _MINUTES_OF_WORK:
        return None
    return (
        f"the paper's method may take minutes on {n_rows * n_cols:,} sites; "
        "--preset pooled takes seconds, and usually fits as well"
    )


def amplification_advice(settings: Settings, largest: float) -> str | None:
    """Return advice on loadings that are large, but not so large as to have brought a warning."""
    if settings.ridge or not _LARGE_AMPLIFICATION < largest <= HARMFUL_AMPLIFICATION:
        return None
    return (
        f"the loadings magnify any error in the scores {largest:,.0f} times, so keep the scores at "
        "full precision; --preset pooled gives smaller loadings"
    )


def say(message: str) -> None:
    print(f"sfgdpc: {message}", file=sys.stderr)


def _state(record: Record, number: int) -> str:
    state = "converged" if record["converged"][number] else "not converged"
    return f", {state} after {record['n_iter'][number]} update(s)"


def _window(job: Job, record: Record, number: int) -> str:
    text = f"radius {record['radius'][number]}"
    if (points := job.task.points) is not None:
        step = record["window_step"]
        text += f", step {math.degrees(step):.4g}°" if points.spherical else f", step {step:.4g}"
    for name in ("spacing", "pooling"):
        if max(pair := list(record.get(name, (1, 1)))) > 1:
            text += f", {name} {' by '.join(map(str, dict.fromkeys(pair)))}"
    return text


def _describe(job: Job, where: str, record: Record) -> Iterator[str]:
    attrs = job.frame.attrs
    own_fit = not (attrs.get("shared") or attrs.get("transformed"))
    for number, nmse in enumerate(record["nmse"]):
        line = f"{where}component {number + 1}: "
        line += (
            f"{_window(job, record, number)}, NMSE {nmse:.6g}" if own_fit else f"NMSE {nmse:.6g}"
        )
        if "gram" in job.frame.coords:
            l2, plain = record["nmse_l2"][number], record["nmse_coefficient"][number]
            line += f" (L2 {l2:.6g}, coefficients {plain:.6g})"
        line += _state(record, number) if own_fit else ""
        if not math.isnan(rmse := record["rmse"][number] if "rmse" in record else math.nan):
            line += f"; RMSE {rmse:.4g} {attrs.get('variable_units', '')}".rstrip()
        yield line
    if "gains" in record and own_fit:
        gains = " ".join(f"{gain:.3g}" for gain in record["gains"])
        yield f"{where}{len(record['nmse'])} component(s) were chosen, by the gains {gains}"
    for fate, name in (("masked", "n_sparse_sites"), ("predicted", "n_predicted_sites")):
        if record.get(name, 0):
            yield f"{where}{record[name]} site(s) with gaps were {fate}"


def write_and_report(job: Job, outcome: Outcome, out: Output) -> None:
    notices, lines, overall = Notices(job.task.settings), list[str](), list[str]()
    amplifications = [0.0]

    def noted() -> Iterator[Record]:
        for field, record in zip(job.fields, outcome.records, strict=True):
            notices.collect(field, record, fitted=not job.frame.attrs.get("transformed"))
            lines.extend(
                _describe(job, "" if field.label is None else f"field {field.label}, ", record)
            )
            amplifications.extend(record.get("amplification", ()))
            overall[:] = [
                f"all fields, component {number + 1}: {_window(job, record, number)}, "
                f"NMSE {nmse:.6g}{_state(record, number)}"
                for number, nmse in enumerate(record.get("overall_nmse", ()))
            ]
            yield record

    write_result(out, outcome.frame, noted(), outcome.client)
    notices.warn()
    if advice := amplification_advice(job.task.settings, max(amplifications)):
        say(advice)
    print(*lines, *overall, f"wrote {out}", sep="\n")


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    for row in (cells[0], ["-" * width for width in widths], *cells[1:]):
        print("|", " | ".join(map(str.ljust, row, widths)), "|")
