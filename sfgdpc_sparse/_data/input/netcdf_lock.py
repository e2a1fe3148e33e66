"""Locks that keep two threads from using the netCDF library at once.

netCDF-C and HDF5 are not thread-safe, and netCDF4 lets go of the GIL while it is in them. Hold
`opening_lock` while xarray opens or describes a file, and `netcdf_lock()` to call netCDF4 itself.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

# xarray locks its reads and writes of values, but not all that it does to open or describe a file.
opening_lock = threading.RLock()


@contextmanager
def netcdf_lock() -> Iterator[None]:
    """Hold the locks for direct calls of netCDF4.

    One is xarray's own, so nothing inside may call xarray.
    """
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    with opening_lock, NETCDF4_PYTHON_LOCK:
        yield
