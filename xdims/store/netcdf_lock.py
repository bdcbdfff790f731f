"""The netCDF library kills the process if two threads are in it, even for a name."""

from __future__ import annotations

import threading

from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK


class _Reentrant(threading.local):
    """xarray's lock, which its holder may take again, as xarray does for each read."""

    depth = 0

    def acquire(self, blocking: bool = True) -> bool:
        if not self.depth:
            if not blocking:  # in older releases, a try that fails keeps a part of xarray's lock
                return False
            NETCDF4_PYTHON_LOCK.acquire()
        self.depth += 1
        return True

    def release(self) -> None:
        self.depth -= 1
        if not self.depth:
            NETCDF4_PYTHON_LOCK.release()

    __enter__ = acquire

    def __exit__(self, *_: object) -> None:
        self.release()

    def __reduce__(self) -> str:
        return "LOCK"


LOCK = _Reentrant()
