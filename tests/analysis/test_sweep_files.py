"""A sweep's netCDF file, in a folder of any name and on a full disk."""

import os

import netCDF4
import pytest
import xarray as xr
from full_disk import disk_with_room

import delaycc as dc
from delaycc.analysis.sweeps.netcdf import write_netcdf


@pytest.fixture(scope="module")
def result():
    return dc.sweep("hutchinson", {"r": [1.0, 1.8]}, workers=1)


def test_a_path_that_is_not_ascii(result, tmp_path, monkeypatch):
    def as_on_windows(name, *arguments, **options):
        if not name.isascii():
            raise FileNotFoundError(2, "No such file or directory", name)
        # xarray needs the class itself once the file is open.
        monkeypatch.undo()
        return netCDF4.Dataset(name, *arguments, **options)

    path, folder = tmp_path / "Jürgen" / "周期.nc", os.getcwd()
    path.parent.mkdir()
    monkeypatch.setattr(netCDF4, "Dataset", as_on_windows)
    write_netcdf(result, path)
    assert os.getcwd() == folder
    xr.testing.assert_identical(xr.load_dataset(path.rename(tmp_path / "plain.nc")), result)


def test_a_full_disk_leaves_the_old_file(result, tmp_path):
    path = tmp_path / "sweep.nc"
    write_netcdf(result, path)
    before = path.read_bytes()
    for room in 0, 3000, len(before) - 1:
        with pytest.raises(dc.FileAccessError, match=r"sweep\.nc.*full"), disk_with_room(room):
            write_netcdf(result, path)
        assert os.listdir(tmp_path) == ["sweep.nc"]
        assert path.read_bytes() == before
