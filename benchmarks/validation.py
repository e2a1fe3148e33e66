"""Measure the tables of docs/validation.md that need no simulation.

Usage: python -m benchmarks.validation [gaps] [shared]
"""

import sys
import warnings

import numpy as np
from scipy import ndimage

from sfgdpc_sparse import decompose, reconstruct, transform

from . import cases


def _rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def _sri_lanka():
    (sst,) = (v for v in cases.optional_dataset("oisst_sri_lanka.nc").values() if v.ndim == 3)
    return sst


def _interpolated(values):
    """Straight lines in time, level beyond the ends."""
    steps, lines = np.arange(len(values)), values.reshape(len(values), -1).T.copy()
    for line in lines:
        if (seen := ~np.isnan(line)).any():
            line[:] = np.interp(steps, steps[seen], line[seen])
    return lines.T.reshape(values.shape)


def report_gaps():
    """Clouds are the high ground of smoothed noise: (time, rows, columns) are its widths."""
    ndvi = cases.optional_dataset("ndvi_cbers.nc").ndvi
    fields = {"NDVI": (ndvi, (0, 30, 30)), "OISST": (_sri_lanka().sel(time="2016"), (2, 3, 3))}
    print("| field | hidden | linear | predicted | 3 components | 3 components, nothing hidden |")
    for name, (data, widths) in fields.items():
        data = data.transpose("time", ...)
        options = {"preset": "fine", "radius": 2, "n_components": 3, "gaps": "predict"}
        ideal = reconstruct(decompose(data, **options))
        noise = np.random.default_rng(0).normal(size=data.shape)
        relief = ndimage.gaussian_filter(noise, widths, mode="wrap")
        for share in (0.2, 0.5):
            hidden = relief > np.quantile(relief, 1 - share)
            gappy = data.where(~hidden)
            every = {"gaps": "predict", "radius": 0, "n_components": min(len(data), 64)}
            filled = [
                _interpolated(gappy.values),
                *(reconstruct(decompose(gappy, **own)).values for own in (every, options)),
                ideal.values,
            ]
            errors = (f"{_rms((own - data.values)[hidden]):.4g}" for own in filled)
            print(f"| {name} | {share:.0%} |", " | ".join(errors), "|", flush=True)


def report_shared():
    """Loadings from 1982 to 2006, applied to 2007 to 2016, against FPCA treated the same way."""
    sst = _sri_lanka()
    old, new = sst.sel(time=slice(None, "2006")), sst.sel(time=slice("2007", None))
    options = {"split": "year", "basis": "fourier", "anomalies": True, "shared": True}
    print("| method | components | radii | NMSE of the 25 years | mean NMSE of the 10 | RMSE |")
    for count in (1, 3):
        errors = {}
        for method, own in (("FPCA", {"radius": 0}), ("SFGDPC", {"max_radius": 3})):
            model = decompose(old, n_components=count, **options, **own)
            applied = transform(model, new)
            errors[method] = applied.nmse[:, -1].values
            cells = model.overall_nmse[0, -1], errors[method].mean(), _rms(applied.rmse[:, -1])
            radii = model.radius[0].values.tolist()
            print(
                f"| {method} | {count} | {radii} |",
                " | ".join(f"{float(c):.4f}" for c in cells),
                "|",
            )
        print("years won by SFGDPC:", (errors["SFGDPC"] < errors["FPCA"]).sum(), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("gaps", "shared"):
        {"gaps": report_gaps, "shared": report_shared}[part]()
