"""A sweep's Dataset as a netCDF file."""

from __future__ import annotations

import contextlib
import os
from typing import TYPE_CHECKING

from delaycc.errors import FileAccessError
from delaycc.files import PathName, path_name, replacing

if TYPE_CHECKING:
    from xarray import Dataset


def write_netcdf(dataset: Dataset, path: PathName) -> None:
    """Write atomically. It changes the working folder meanwhile, so it is for the command line.

    On Windows, netCDF4 cannot open a path that is not ASCII. The temporary file's own name is
    ASCII, so it is opened from inside its folder. `to_netcdf` would make that name absolute again.
    """
    import netCDF4
    from xarray.backends import NetCDF4DataStore

    with replacing(path) as partial:
        folder, name = os.path.split(os.path.abspath(partial))
        try:
            with contextlib.chdir(folder), netCDF4.Dataset(name, "w") as file:
                store = NetCDF4DataStore(file)  # type: ignore[no-untyped-call, unused-ignore]
                dataset.dump_to_store(store)
        except (RuntimeError, PermissionError):
            # netCDF reports a full disk as "HDF error", or as "Permission denied" for a new file.
            raise FileAccessError(
                f"Cannot write {path_name(path)}: the netCDF library failed, most likely because "
                "the disk is full. Make room, or choose another place."
            ) from None
