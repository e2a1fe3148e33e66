"""Strip the labels from an estimator's input, without importing xarray for a plain array."""

from typing import Any


def without_labels(X: Any) -> Any:
    """Return the values of a DataArray or a netCDF4 variable, and anything else as it is."""
    package = type(X).__module__.partition(".")[0]
    if package not in ("xarray", "netCDF4"):
        return X
    from .arrays import plain_values

    return plain_values(X)
