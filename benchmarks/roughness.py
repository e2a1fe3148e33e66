"""What one map buys: the error of the values and of their slopes, beside block means."""

import numpy as np
from scipy import ndimage

from sfgdpc_sparse import ScoreSolver
from sfgdpc_sparse.baselines import FPCA

from . import cases


def errors(values, rebuilt):
    """NMSE, and the same share for the differences between adjacent cells."""

    def slopes(field):
        return sum(np.nansum(np.diff(field, axis=axis) ** 2) for axis in (0, 1))

    variance = np.nansum((values - np.nanmean(values, axis=(0, 1))) ** 2)
    return np.nansum((values - rebuilt) ** 2) / variance, slopes(values - rebuilt) / slopes(values)


def from_block_means(values):
    """Bilinear between the means of the smallest square blocks that take no more than one map."""
    n_rows, n_cols, m = values.shape
    side = int(np.ceil(np.sqrt(m)))
    spare = (0, -n_rows % side), (0, -n_cols % side), (0, 0)
    padded = np.ma.masked_invalid(np.pad(values, spare, constant_values=np.nan))
    means = padded.reshape(len(padded) // side, side, -1, side, m).mean(axis=(1, 3))

    def spread(coarse):
        fine = ndimage.zoom(coarse, side, order=1, mode="nearest", grid_mode=True)
        return fine[:n_rows, :n_cols]

    known = spread(1.0 - np.ma.getmaskarray(means)[..., 0])
    sums = np.dstack([spread(means[..., sample].filled(0)) for sample in range(m)])
    return sums / np.where(known > 0, known, np.nan)[..., None]


def compare(values):
    rebuilt = {
        "one EOF": lambda: FPCA().fit(values).reconstruct(),
        "pooled": lambda: cases.fit(values, "auto", radius=2, **cases.POOLED).reconstruct(),
        "fine": lambda: cases.fit(values, "auto", radius=2, **cases.FINE).reconstruct(),
        "block means": lambda: from_block_means(values),
    }
    return {name: np.round(errors(values, make()), 3).tolist() for name, make in rebuilt.items()}


def latent_fields(count):
    """The NMSE of the noise and of `count` components, and how many EOFs match those."""
    shape, rng = (60, 60), np.random.default_rng(count)
    table = ScoreSolver(shape, 1).design_matrix(np.arange(3600))[:, :-1].astype(int)
    signal = sum(rng.normal(size=3600)[table] @ rng.normal(size=(9, 40)) for _ in range(count))
    values = (signal + 0.2 * signal.std() * rng.normal(size=signal.shape)).reshape(*shape, 40)
    noise = errors(values, signal.reshape(values.shape))[0]
    nmse = cases.fit(values, "auto", n_components=count, radius=1, refit=True).nmse_[-1]
    eofs = FPCA(40).fit(values).nmse_
    needed = 1 + np.argmax(eofs <= nmse)
    return f"noise {noise:.3f}, SFGDPC {nmse:.3f}, EOFs {eofs[count - 1]:.3f}; {needed} match"


def draw_coasts(path):
    """July's rain in the seas around Indonesia, as each preset rebuilds it, and their scores."""
    from matplotlib import pyplot

    values, box = cases.sea_rain(), np.s_[290:450, 1060:1300]
    figure, panels = pyplot.subplots(2, 3, figsize=(12, 5.6), layout="constrained")
    models = {
        name: cases.fit(values, "auto", radius=2, **options)
        for name, options in (("pooled", cases.POOLED), ("fine", cases.FINE))
    }
    maps = {"Observed": values[..., 6]} | {
        f"Rebuilt by {name}": model.reconstruct()[..., 6] for name, model in models.items()
    }
    maps |= {"Scores of one EOF": cases.fit(values, "auto", radius=0).scores_[0]} | {
        f"Scores of {name}": model.scores_[0] for name, model in models.items()
    }
    for axes, (title, shown) in zip(panels.flat, maps.items(), strict=True):
        scores = title.startswith("Scores")
        low, high = np.nanquantile((shown if scores else values[..., 6])[box], [0.01, 0.99])
        axes.imshow(
            shown[box], "RdBu_r" if scores else "viridis", vmin=low, vmax=high, origin="lower"
        )
        axes.set(title=title, xticks=[], yticks=[], facecolor="0.75")
    figure.savefig(path, dpi=90)
