"""Regions, sites and windows equal that part of ecCodes' field, and no whole field is expanded for them."""

import random
from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr

import gpudecode
from gpudecode.backends.cpu import CpuBackend
from gpudecode.backends.cuda import unpacking
from gpudecode.backends.numpy import NumpyBackend
from tests.backends.cases import clipped, weather
from tests.emulator import emulated_cupy
from tests.support import messages as m
from tests.support import packer
from tests.support.reference import open_store, read_expected

ROWS, COLUMNS = 40, 150
WINDOW = np.s_[:, 20:25, 100:108]
BOX = "99.9,15.9,107.1,20.1"


@pytest.fixture(params=["cpu", "numpy", "cuda"])
def backend(request, monkeypatch):
    with emulated_cupy() if request.param == "cuda" else nullcontext():
        gpudecode.backends.choice.open_backend(request.param)  # its self-check decodes whole fields
        for owner, name in ((CpuBackend, "decode"), (NumpyBackend, "decode"), (unpacking.Unpacking, "queue")):
            monkeypatch.setattr(owner, name, None)
        yield request.param


@pytest.fixture(params=[0x00, 0x10, 0x20, 0x40])
def source(request, tmp_path):
    """Two steps, of which the second lists its points in this order; and their values from north to south."""
    rng, paths = random.Random(1), []
    for hour, scan in enumerate((0, request.param)):
        present = [rng.random() < 0.9 for _ in range(ROWS * COLUMNS)]
        case = packer.masked(packer.jma(weather(rng, sum(present))), present)
        corners = ((1, 0), (40, 149)) if scan & 0x40 else ((40, 0), (1, 149))
        message = m.message(m.field(m.product(time=hour), case), grid=m.latlon(ROWS, COLUMNS, *corners, scan=scan))
        paths.append(m.write(tmp_path, message, f"{hour}.grib2"))
    first, second = (field.values for field in read_expected(paths))
    return paths, np.float32([first, second[::-1] if request.param & 0x40 else second])


def test_a_box(backend, source, tmp_path):
    paths, whole = source
    assert gpudecode.run(paths, tmp_path / "out.zarr", bbox=BOX, backend=backend).ok
    np.testing.assert_array_equal(open_store(tmp_path / "out.zarr")["surface"].temperature[0], whole[WINDOW])


def test_sites(backend, source, tmp_path):
    paths, whole = source
    rows, columns = [39, 0, 20, 20, 20], [149, 0, 101, 100, 101]
    sites = [(f"s{n}", 40 - row, column) for n, (row, column) in enumerate(zip(rows, columns, strict=True))]
    assert gpudecode.run(paths, tmp_path / "out.zarr", points=sites, backend=backend).ok
    np.testing.assert_array_equal(open_store(tmp_path / "out.zarr")["surface"].temperature[0], whole[:, rows, columns])


def test_a_window_through_xarray(backend, source):
    paths, whole = source
    values = xr.open_dataset(str(paths[0].parent / "*.grib2"), engine="gpudecode", backend=backend).temperature[0]
    np.testing.assert_array_equal(values[WINDOW], whole[WINDOW])
    np.testing.assert_array_equal(values[:, [30, 2], 7], whole[:, [30, 2], 7])


def test_a_field_that_is_damaged_beyond_the_window_still_fails(tmp_path):
    case = packer.grouped(weather(random.Random(2), 12), [5, 7])
    path = m.write(tmp_path, m.message(m.field(case=case._replace(packed=clipped(case.packed)))))
    with pytest.raises(gpudecode.InputError, match="past the end"):
        xr.open_dataset(path, engine="gpudecode").temperature[0, 0, 0, 0].load()
    (failure,) = gpudecode.run(path, tmp_path / "out.zarr", points=["40,130"]).failures
    assert "past the end" in failure.cause
