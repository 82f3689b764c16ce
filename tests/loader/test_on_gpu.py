"""With `device=True` the batches are the host's, and only packed bytes go to the device."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from gpudecode import InputError, Loader, UsageError
from gpudecode.errors import DeviceError
from tests.backends.cases import clipped
from tests.emulator import emulated_cupy, real_device
from tests.support import messages as m
from tests.support import packer
from tests.support.batches import Reference

CHANNELS = ["precipitation_3h", "temperature_1p5m"]


@pytest.fixture(params=["emulator", pytest.param("device", marks=pytest.mark.gpu)])
def gpu(request):
    with emulated_cupy(sanitize=True) if request.param == "emulator" else nullcontext(real_device()):
        yield


@pytest.fixture
def leps(sample):
    return sample("leps", (3, 6, 9))


def assert_same_batches(source, channels, **options):
    on_device = list(Loader(source, channels, device=True, **options))
    for batch, expected in zip(on_device, Loader(source, channels, **options), strict=True):
        assert not isinstance(batch.values, np.ndarray)
        np.testing.assert_array_equal(batch.values.get(), expected.values, strict=True)
        assert (batch.row.tolist(), batch.member.tolist()) == (expected.row.tolist(), expected.member.tolist())


@pytest.mark.parametrize("crop", [None, (20, 45)], ids=str)
def test_batches_equal_those_of_eccodes(gpu, leps, crop):
    loader = Loader(leps, CHANNELS, member=[-1, 4], steps=2, batch_size=3, crop=crop, shuffle=True, device=True)
    for batch in loader:
        np.testing.assert_array_equal(batch.values.get(), Reference(leps).values_of(loader, batch), strict=True)


def test_normalised_float16_crops_without_nan_have_the_bits_of_the_host(gpu, leps):
    statistics = Loader(leps, CHANNELS, member=0, device=True).statistics()
    assert_same_batches(leps, CHANNELS, member=0, crop=(33, 7), avoid_nan=True, normalize=statistics, dtype="float16")


@pytest.mark.parametrize("scan", [0x00, 0x30])
def test_every_packing_and_order_of_points_is_kept_on_the_device(gpu, tmp_path, scan):
    content, cases = m.every_packing()
    path = m.write(tmp_path, content.replace(m.latlon(), m.latlon(scan=scan)))
    assert_same_batches(path, "temperature", steps=len(cases), crop=(2, 3), crops=3)


def test_a_damaged_field_is_named(gpu, tmp_path):
    case = packer.grouped(list(range(12)), [5, 7])
    path = m.write(
        tmp_path, m.message(m.field(case=case._replace(packed=clipped(packer.altered(case.packed, width_reference=9)))))
    )
    with pytest.raises(InputError, match=r"input\.grib2.*runs past the end"):
        list(Loader(path, "temperature", device=True))


def test_once_cached_no_field_and_no_value_crosses_the_bus(leps):
    with emulated_cupy() as cupy:
        loader = Loader(leps, CHANNELS, member=0, crop=40, device=True)
        list(loader)
        cupy.log.clear()
        batches = list(loader)
        copies = [record.size for record in cupy.log if record.what in ("upload", "download")]
        assert 0 < sum(copies) < 700 * len(batches)
        assert {record.what for record in cupy.log} == {"upload", "download", "wait", "write_parts", "write_channels"}
        np.testing.assert_array_equal(np.from_dlpack(batches[0].values), batches[0].values.get())


def test_device_memory_stays_within_the_cache_and_the_batches_in_flight(leps):
    with emulated_cupy() as cupy:
        loader = Loader(leps, "temperature_1p5m", crop=4, crops=1, cache="100kB", threads=2, device=True)
        used = [cupy.used_bytes() for _ in loader]
    assert 60_000 < max(used) < 125_000 < 0.2 * loader._sides[0].training_set.samples.sizes.sum()


def test_too_little_memory_on_the_device_is_said(leps):
    with emulated_cupy() as cupy:
        loader = Loader(leps, "temperature_1p5m", crop=4, device=True)
        cupy.memory = 100_000
        with pytest.raises(DeviceError, match="too little free memory"):
            list(loader)


def test_workers_cannot_share_a_device(leps, monkeypatch):
    with emulated_cupy():
        loader = Loader(leps, "temperature_1p5m", device=True)
        monkeypatch.setattr(loader, "_worker", lambda: SimpleNamespace(number=0, workers=2))
        with pytest.raises(UsageError, match="num_workers=0"):
            loader[0]
