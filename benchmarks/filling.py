"""Filling gaps: `fill` beside lines in time, DINEOF and `gaps="predict"`, and what it costs."""

import time
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage

import sfgdpc_sparse

from . import cases

_HIDDEN_SHARE = 0.25
# DINEOF chooses its number of EOFs on this share of the values, and iterates to this tolerance.
_CHECKED_SHARE = 0.03
_DINEOF_TOLERANCE = 1e-3
_DINEOF_ROUNDS = 300
_MOST_EOFS = 30

FIELDS = {
    "NDVI, first tile": lambda: cases.ndvi()[100:260, 100:260],
    "NDVI, second tile": lambda: cases.ndvi()[600:760, 700:860],
    "OSTIA": cases.ostia,
    "ERA5": lambda: np.dstack([cases.era5(day)[..., ::6] for day in range(31)]),
}


def clouds(shape, width, seed=0):
    """Flag a quarter of the values: where noise is highest, once smoothed over `width` cells."""
    noise = np.random.default_rng(seed).standard_normal(shape, np.float32)
    relief = ndimage.gaussian_filter(noise, (width, width, 0))
    return relief > np.quantile(relief, 1 - _HIDDEN_SHARE)


def _by_site(method):
    """Make a method for the (sites, times) curves that have data into one for a field."""

    def fill_field(cloudy):
        filled = cloudy.astype(float)
        present = ~np.isnan(cloudy).all(axis=2)
        filled[present] = method(filled[present])
        return filled

    return fill_field


@_by_site
def lines_in_time(curves):
    times = np.arange(curves.shape[1])
    return [np.interp(times, times[~np.isnan(c)], c[~np.isnan(c)]) for c in curves]


def _iterate_eofs(filled, gaps, n_eofs):
    """Replace the gaps by what the leading EOFs give, until they settle."""
    for _ in range(_DINEOF_ROUNDS):
        series = np.linalg.eigh(filled.T @ filled).eigenvectors[:, -n_eofs:]
        rebuilt = (filled @ series @ series.T)[gaps]
        change = np.std(rebuilt - filled[gaps])
        filled[gaps] = rebuilt
        if change < _DINEOF_TOLERANCE * filled.std():
            return


@_by_site
def dineof(curves):
    """The method of Beckers and Rixen (2003): add EOFs while values set aside are filled better."""
    mean = np.nanmean(curves)
    gaps = np.isnan(curves)
    checked = ~gaps & (np.random.default_rng(0).random(curves.shape) < _CHECKED_SHARE)
    truth = curves[checked] - mean
    filled = np.where(gaps | checked, 0, curves - mean)
    best = np.inf, 0, filled
    for n_eofs in range(1, min(_MOST_EOFS, curves.shape[1] - 1)):
        _iterate_eofs(filled, gaps | checked, n_eofs)
        best = min(best, (np.mean((filled[checked] - truth) ** 2), n_eofs, filled.copy()))
        if n_eofs >= best[1] + 3:
            break
    _, n_eofs, filled = best
    filled[checked] = truth
    _iterate_eofs(filled, gaps, n_eofs)
    return filled + mean


def predicted(cloudy):
    """Return what ``gaps="predict"`` fits."""
    from sfgdpc_sparse._engine.gaps.handling import Gaps, handle_gaps

    return handle_gaps(cloudy, Gaps("predict"), np.linspace(0, 1, cloudy.shape[2])).curves


def filled(cloudy):
    with warnings.catch_warnings(action="ignore"):
        return sfgdpc_sparse.fill(cloudy)


METHODS = {
    "lines in time": lines_in_time,
    "DINEOF": dineof,
    'gaps="predict"': predicted,
    "fill": filled,
}


def error_of(method, truth, hidden):
    """Return the root mean squared error on the hidden values."""
    return float(
        np.sqrt(np.nanmean((method(np.where(hidden, np.nan, truth)) - truth)[hidden] ** 2))
    )


class Accuracy:
    param_names = ["field", "width of the clouds"]
    params = [list(FIELDS), [2, 8]]
    timeout = 300

    def setup(self, name, width):
        cases.skip_unless(hasattr(sfgdpc_sparse, "fill"))
        self.truth = FIELDS[name]()
        self.hidden = clouds(self.truth.shape, width)

    def track_error_over_predict(self, *_):
        given = self.truth, self.hidden
        return error_of(filled, *given) / error_of(predicted, *given)

    track_error_over_predict.unit = "ratio"


class Cost:
    """A square of the NDVI."""

    param_names = ["side", "width of the clouds"]
    params = [[250, 500, 1000] if cases.SLOW else [250], [2, 8]]
    number, rounds, repeat, warmup_time, timeout = 1, 1, 1, 0, 600

    def setup(self, side, width):
        cases.skip_unless(hasattr(sfgdpc_sparse, "fill"))
        truth = cases.ndvi()[:side, :side]
        self.cloudy = np.where(clouds(truth.shape, width), np.nan, truth)
        filled(self.cloudy[:30, :30])

    def time_fill(self, *_):
        filled(self.cloudy)

    track_fill_bytes = cases.memory_of(time_fill)


def report_errors():
    for name, make in FIELDS.items():
        truth = make()
        for width in (2, 8):
            hidden = clouds(truth.shape, width)
            errors = {label: f"{error_of(m, truth, hidden):.3g}" for label, m in METHODS.items()}
            print(name, width, errors, flush=True)


def cost(side, width):
    """Return the seconds, and the memory as a multiple of the input, which counts too."""
    benchmark = Cost()
    benchmark.setup(side, width)
    memory = 1 + benchmark.track_fill_bytes() / benchmark.cloudy.nbytes
    start = time.perf_counter()
    benchmark.time_fill()
    return round(time.perf_counter() - start, 1), round(memory, 2)


def draw(path=Path(__file__).parent.parent / "docs" / "filling.png"):
    """Draw one date of the NDVI, as each method fills it."""
    from matplotlib.figure import Figure

    truth = FIELDS["NDVI, second tile"]()
    hidden = clouds(truth.shape, 4)
    cloudy = np.where(hidden, np.nan, truth)
    # The date on which lines in time make their median error, so that none is favoured.
    errors = np.mean((lines_in_time(cloudy) - truth) ** 2, axis=(0, 1))
    date = np.argsort(errors)[len(errors) // 2]
    maps = {"truth": truth, "with clouds": cloudy}
    maps |= {label: method(cloudy) for label, method in METHODS.items()}

    figure = Figure(figsize=(10, 6.6), layout="constrained")
    low, high = np.quantile(truth[..., date], [0.01, 0.99])
    for axes, (label, values) in zip(figure.subplots(2, 3).flat, maps.items(), strict=True):
        image = axes.imshow(values[..., date], cmap="YlGn", vmin=low, vmax=high)
        if label in METHODS:
            rmse = np.sqrt(np.mean((values - truth)[hidden[..., date], date] ** 2))
            label += f": error {rmse:.3f}"
        axes.set(title=label, xticks=[], yticks=[], facecolor="0.7")
    figure.colorbar(image, ax=figure.axes, label="NDVI", extend="both", shrink=0.6)
    figure.savefig(path, dpi=100)
