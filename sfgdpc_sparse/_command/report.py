"""Write a job's result, and tell the user what it holds and what might serve better."""

import math
import sys
from collections.abc import Iterator, Sequence

from .._data.result.output import Output
from .._data.result.schema import Record
from .._data.result.writing import write_result
from .._engine.fitting.messages import HARMFUL_AMPLIFICATION
from .._engine.fitting.settings import Settings
from .._jobs.eager import Outcome
from .._jobs.job import Job
from .._jobs.notices import Notices

# The work of a fit is its sites, times the sum of the squared radii, times its updates.
# Beyond this much, a real field takes minutes on a few cores.
_MINUTES_OF_WORK = 2.5e8
# Real fields use about this many updates, however many more are allowed.
_USUAL_UPDATES = 200
# Beyond this, scores that are rounded for storage lose two digits or more in the curves.
_LARGE_AMPLIFICATION = 100
# A rule under a table's heading needs three hyphens in Markdown.
_NARROWEST_COLUMN = 3


def say(message: str) -> None:
    """Print a remark on standard error."""
    print(f"sfgdpc: {message}", file=sys.stderr)


def slow_fit_advice(job: Job) -> str | None:
    """Return advice to pool, if a fit with neither spacing nor pooling is likely to be slow."""
    settings = job.task.settings
    if settings.spacing != (1, 1) or settings.pooling != (1, 1):
        return None
    n_sites = math.prod(job.description.sites.shape)
    n_updates = min(settings.max_iter, _USUAL_UPDATES)
    work = n_sites * sum(radius * radius for radius in settings.radii) * n_updates
    if work < _MINUTES_OF_WORK:
        return None
    return (
        f"the paper's method may take minutes on {n_sites:,} sites; "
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


def write_and_report(job: Job, outcome: Outcome, out: Output) -> None:
    """Write the result, and then print the warnings, any advice, and a line for each component."""
    notices = Notices(job.task.settings)
    field_lines: list[str] = []
    overall_lines: list[str] = []
    amplifications = [0.0]

    def inspected_records() -> Iterator[Record]:
        """Yield each record to the writer, noting what to report: they may come only once."""
        nonlocal overall_lines
        for field, record in zip(job.fields, outcome.records, strict=True):
            notices.collect(field, record, fitted=not job.applies_a_model)
            prefix = "" if field.label is None else f"field {field.label}, "
            field_lines.extend(prefix + line for line in _describe_field(job, record))
            overall_lines = _describe_shared_fit(job, record)  # alike in every record
            amplifications.extend(record.get("amplification", ()))
            yield record

    write_result(out, outcome.frame, inspected_records(), outcome.client)
    notices.warn()
    advice = amplification_advice(job.task.settings, max(amplifications))
    if advice:
        say(advice)
    print(*field_lines, *overall_lines, f"wrote {out}", sep="\n")


def _describe_field(job: Job, record: Record) -> Iterator[str]:
    """Yield a line for each component of one field, and any on their number and on gaps."""
    fitted_alone = not (job.shared or job.applies_a_model)
    n_components = len(record["nmse"])
    for component in range(n_components):
        yield _describe_component(job, record, component, fitted_alone=fitted_alone)
    if "gains" in record and fitted_alone:
        gains = " ".join(f"{gain:.3g}" for gain in record["gains"])
        yield f"{n_components} component(s) were chosen, by the gains {gains}"
    for treatment, key in (("masked", "n_sparse_sites"), ("predicted", "n_predicted_sites")):
        if record.get(key, 0):
            yield f"{record[key]} site(s) with gaps were {treatment}"


def _describe_component(job: Job, record: Record, component: int, *, fitted_alone: bool) -> str:
    """Return a component's errors, and its window and convergence if those are the field's own."""
    line = f"component {component + 1}: "
    if fitted_alone:
        line += f"{_describe_window(job, record, component)}, "
    line += f"NMSE {record['nmse'][component]:.6g}"
    if "gram" in job.frame.coords:
        of_curves = record["nmse_l2"][component]
        of_coefficients = record["nmse_coefficient"][component]
        line += f" (L2 {of_curves:.6g}, coefficients {of_coefficients:.6g})"
    if fitted_alone:
        line += f", {_describe_convergence(record, component)}"
    rmse = record["rmse"][component] if "rmse" in record else math.nan
    if not math.isnan(rmse):
        units = job.frame.attrs.get("variable_units", "")
        line += f"; RMSE {rmse:.4g} {units}".rstrip()
    return line


def _describe_shared_fit(job: Job, record: Record) -> list[str]:
    """Return a line for each component that all fields share; none if each has its own."""
    lines = []
    for component, nmse in enumerate(record.get("overall_nmse", ())):
        window = _describe_window(job, record, component)
        convergence = _describe_convergence(record, component)
        lines.append(
            f"all fields, component {component + 1}: {window}, NMSE {nmse:.6g}, {convergence}"
        )
    return lines


def _describe_window(job: Job, record: Record, component: int) -> str:
    """Return the radius, with the step between points and any spacing or pooling."""
    text = f"radius {record['radius'][component]}"
    points = job.task.points
    if points is not None:
        step = record["window_step"]
        text += f", step {math.degrees(step):.4g}°" if points.spherical else f", step {step:.4g}"
    for name in ("spacing", "pooling"):
        rows, cols = record.get(name, (1, 1))
        if max(rows, cols) > 1:
            text += f", {name} {rows}" if rows == cols else f", {name} {rows} by {cols}"
    return text


def _describe_convergence(record: Record, component: int) -> str:
    state = "converged" if record["converged"][component] else "not converged"
    return f"{state} after {record['n_iter'][component]} update(s)"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table whose columns line up."""
    body = [[str(cell) for cell in row] for row in rows]
    widths = [max(_NARROWEST_COLUMN, len(heading)) for heading in header]
    for row in body:
        widths = [max(width, len(cell)) for width, cell in zip(widths, row, strict=True)]
    rule = ["-" * width for width in widths]
    for line in (header, rule, *body):
        padded = [cell.ljust(width) for cell, width in zip(line, widths, strict=True)]
        print(f"| {' | '.join(padded)} |")
