"""Warn of the zeros that some ocean models write below the sea floor, with no fill value.

They cannot be told from data by their value alone, and so are not masked.
"""

import numpy as np
import xarray as xr

from ...._base.exceptions import note
from ...._base.types import Array
from ..coordinates import VERTICAL, not_horizontal
from .conventions import MODELS


def warn_of_sea_floor(
    data: xr.DataArray, dim: str, source: xr.Dataset, source_dim: str, indices: Array
) -> None:
    """Warn if the data's deepest level holds zeros at sites that `source` says are shallow.

    The data's sites lie along `dim`, and have these `indices` along `source_dim`. One map is read.
    """
    levels = [other for other in data.dims if not_horizontal(data[other]) == VERTICAL]
    if len(levels) != 1:
        return
    for model in MODELS:
        for name in model.wet_levels:
            if name not in source.variables or source[name].dims != (source_dim,):
                continue
            n_wet = source[name].values
            deepest = data.isel({other: -1 for other in data.dims if other != dim})
            n_zeros = np.count_nonzero((deepest.values == 0) & (n_wet[indices] < n_wet.max()))
            if n_zeros:
                note(
                    f"{n_zeros} site(s) are shallower than the last of {levels[0]}. {model.name} "
                    "writes zeros below the sea floor, which are fitted as data unless you mask "
                    "them"
                )
