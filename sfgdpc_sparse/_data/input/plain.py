"""The values of whatever an estimator is given, without importing xarray for a plain array."""

from typing import Any


def without_labels(X: Any) -> Any:
    if type(X).__module__.partition(".")[0] not in ("xarray", "netCDF4"):
        return X
    from .arrays import plain_values

    return plain_values(X)
