"""netCDF-C and HDF5 are not thread-safe, and netCDF4 lets go of the GIL while it is in them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

# xarray locks its reads and writes of values, but not all that it does to open or describe a file.
opening_lock = threading.RLock()


@contextmanager
def netcdf_lock() -> Iterator[None]:
    """For direct calls of netCDF4. It is xarray's own lock, so nothing inside may call xarray."""
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    with opening_lock, NETCDF4_PYTHON_LOCK:
        yield
