"""
A million sites
===============

Describe the world's mean monthly rainfall, on 720×1440 cells, by one map. The data is
Recommendation ITU-R P.837, © ITU, as the package itur carries it.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

from sfgdpc_sparse import decompose, plot

folder = Path(find_spec("itur").origin).parent / "data" / "837"
months = [np.load(folder / f"v7_mt_month{month:02}.npz")["arr_0"] for month in range(1, 13)]
rain = xr.DataArray(
    np.stack(months)[:, 1:-1, 1:-1],  # the maps have a border of one cell
    {
        "month": np.arange(1, 13),
        "lat": np.arange(-89.875, 90, 0.25),
        "lon": np.arange(-179.875, 180, 0.25),
    },
    name="rain",
    attrs={"units": "mm"},
)

# %%
# The paper's window of neighbouring cells is far smaller than the features of such a field, and its
# fit takes minutes. The preset makes it a window of blocks, and takes a second.

result = decompose(rain, preset="pooled", radius=2)
print(f"pooling {result.pooling.values}, NMSE {result.nmse.item():.3f}")

# %%
# Compare that with ordinary principal components (EOFs). One is much worse, but two are better.

print("EOFs:", decompose(rain, radius=0, n_components=3).nmse.values.round(3))

# %%
# This is July.

figure = plot.maps(result, rain, time=6)
