"""With `device=True` the batches are the host's, and only packed bytes go to the device."""

import multiprocessing
import threading
import time
from collections import Counter
from contextlib import nullcontext
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import gpudecode
from gpudecode import GpudecodeError, InputError, Loader, PairedLoader, UsageError
from gpudecode.backends.cuda import open_backend
from gpudecode.errors import DeviceError
from gpudecode.loader.on_device import DeviceMaker
from gpudecode.products.formulas import FORMULAS
from tests.backends.cases import clipped
from tests.emulator import emulated_cupy, real_device
from tests.support import air, edition1, packer
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support.batches import Reference

CHANNELS = ["precipitation_3h", "temperature_1p5m"]


@pytest.fixture(params=["emulator", pytest.param("device", marks=pytest.mark.gpu)])
def gpu(request):
    with emulated_cupy(sanitize=True) if request.param == "emulator" else nullcontext(real_device()):
        yield


@pytest.fixture
def leps(sample):
    return sample("leps", (3, 6, 9))


def assert_same(on_device, on_host, rtol=0):
    for batch, expected in zip(on_device, on_host, strict=True):
        assert not isinstance(batch.values, np.ndarray)
        np.testing.assert_allclose(batch.values.get(), expected.values, rtol=rtol, atol=rtol, strict=True)
        assert (batch.row.tolist(), batch.member.tolist()) == (expected.row.tolist(), expected.member.tolist())


def assert_same_batches(source, channels, rtol=0, **options):
    on_device = list(Loader(source, channels, device=True, **options))
    assert_same(on_device, Loader(source, channels, **options), rtol)


def work_of(cupy, loader):
    """What the host asks of the device for an epoch, once all is cached."""
    list(loader)
    cupy.log.clear()
    list(loader)
    return Counter(record.what for record in cupy.log)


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


@pytest.mark.parametrize("scan", [0x00, 0x30])
def test_whole_fields_of_every_packing_have_the_bits_of_the_host(gpu, tmp_path, scan):
    content, cases = m.every_packing()
    path = m.write(tmp_path, content.replace(m.latlon(), m.latlon(scan=scan)))
    assert_same_batches(path, "temperature", steps=2, batch_size=len(cases))


def test_a_whole_field_that_the_fast_path_gives_up_is_right_in_every_epoch(gpu, tmp_path):
    case = packer.grouped([(1 << 24) + 3 * number for number in range(12)], [5, 7], 2)
    loader = Loader(m.write(tmp_path, m.message(m.field(case=case))), "temperature", device=True)
    for _ in range(2):
        np.testing.assert_array_equal(loader[0].values.get().ravel(), case.expected.astype(np.float32))


@pytest.mark.parametrize("crop", [None, 2])
def test_every_formula_gives_the_values_of_the_host(gpu, inbox, crop):
    """The GPU's exponentials and logarithms may round otherwise."""
    channels = ["t2m", *(f"{name}@850" for name in FORMULAS if name != "relative_humidity"), "tp_3h", "d2m"]
    assert_same_batches(m.write(inbox, air.weather()), channels, 1e-6, crop=crop, batch_size=4, steps=2)


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_windows_and_units_have_the_bits_of_the_host(gpu, sample, dtype):
    paths = sample("leps", (3, 6, 9, 12))
    channels = ["t2m", "precipitation_6h", "msl", "shortwave_down_6h", "si10"]
    options = {"member": [0, 1], "units": "degC,mm/h", "dtype": dtype}
    statistics = Loader(paths, channels, **options).statistics()
    assert_same_batches(paths, channels, crop=9, avoid_nan=True, batch_size=5, normalize=statistics, **options)


@pytest.mark.parametrize("crop", [None, 2])
def test_winds_are_turned_at_each_crop(gpu, inbox, crop):
    pytest.importorskip("pyproj")
    source = m.write(inbox, air.weather(lab.lambert()))
    assert_same_batches(source, ["u10", "v10"], earth_winds=True, crop=crop, batch_size=4)


def test_static_channels_boxes_and_new_grids_are_those_of_the_host(gpu, sample):
    pytest.importorskip("pyproj")
    sources = sample("lfm-model-levels", (1, 2)) + sample("lfm-terrain")
    assert_same_batches(sources, "t@1", static=["lsm", "terrain_height"], steps=2, crop=5, crops=3, batch_size=2)
    for options in ({"bbox": "-30,0,30,40"}, {"bbox": "-30,0,30,40", "crop": 7}, {"regrid": 10}):
        assert_same_batches(sample("gsm"), ["t@850", "z@500"], batch_size=2, **options)


def pairs_of(sample, *, device, batch_size=3, **options):
    coarse = Loader(sample("meps-pressure", (3, 6, 9)), ["t@850", "z@500"], member="0..3", steps=2, device=device)
    fine = Loader(sample("meps-surface", (3, 6, 9)), ["tp_3h", "msl"], member="0..3", device=device, **options)
    return PairedLoader(coarse, fine, crop=6, batch_size=batch_size, shuffle=True)


def test_pairs_are_those_of_the_host_and_an_overflow_is_named(gpu, sample):
    with pytest.warns(RuntimeWarning, match="^msl has values beyond") as warned:
        on_device, on_host = (list(pairs_of(sample, device=device, dtype="float16")) for device in (True, False))
    assert len(warned) == 2
    for side in (0, 1):
        assert_same((pair[side] for pair in on_device), (pair[side] for pair in on_host))


def test_a_batch_takes_the_same_few_calls_whatever_its_size(sample):
    with emulated_cupy() as cupy:
        small, large = (work_of(cupy, pairs_of(sample, device=True, batch_size=size)) for size in (1, 8))
    assert small == {what: 8 * count for what, count in large.items()}
    assert large == {"upload": 1, "write_parts": 2, "write_channels": 3, "elementwise": 2, "wait": 1}


def test_whole_fields_take_the_fast_kernels(leps):
    with emulated_cupy() as cupy:
        loader = Loader(leps, CHANNELS, member=0, batch_size=3, device=True)
        assert work_of(cupy, loader) == Counter(
            ["upload", "write_kept_strips", "write_parts", "write_channels", "wait"]
        )


def test_no_work_and_no_wait_is_put_on_the_users_stream(leps):
    with emulated_cupy() as cupy:
        loader = Loader(leps, CHANNELS, member=0, crop=9, device=True)
        cupy.log.clear()
        list(loader)
        assert cupy.current_stream() not in {record.stream for record in cupy.log}


def test_a_batch_does_not_wait_for_the_training_steps_just_before_it(leps):
    with emulated_cupy() as cupy:
        loader = Loader(leps, CHANNELS, member="0..3", crop=9, device=True)
        list(loader)
        done = []
        for step, _ in enumerate(loader):
            assert len(done) <= max(step - 2, 0)
            cupy.current_stream().queue(lambda: done.append(1))


def test_the_stream_that_the_user_has_chosen_stays_current(gpu, leps):
    cuda = open_backend().device.cupy.cuda
    loader = Loader(leps, CHANNELS, member=0, crop=9, device=True)
    list(loader)
    earlier, chosen = cuda.get_current_stream(), cuda.Stream(non_blocking=True).use()
    try:
        list(loader)
        gpudecode.decode(gpudecode.scan(leps)[0], device=True)
        assert cuda.get_current_stream() is chosen
    finally:
        earlier.use()


@pytest.mark.filterwarnings("error")
def test_a_pass_may_be_dropped_on_one_of_its_own_threads(leps, monkeypatch):
    with emulated_cupy(sanitize=True):
        loader = Loader(leps, CHANNELS, member="0..3", crop=9, crops=1, cache=0, threads=1, device=True)
        passes, has_a_batch, queue = [iter(loader)], threading.Event(), DeviceMaker._queue
        calls = count()

        def queue_and_drop(*arguments):
            if next(calls) == 2:
                has_a_batch.wait(10)
                passes.clear()
            return queue(*arguments)

        monkeypatch.setattr(DeviceMaker, "_queue", queue_and_drop)
        next(passes[0])
        has_a_batch.set()
        while any("gpudecode-loader" in thread.name or "_end" in thread.name for thread in threading.enumerate()):
            time.sleep(0.01)
        assert len(list(loader)) == 12


def test_a_pass_that_is_broken_off_leaves_no_work_that_reads_freed_memory(leps):
    with emulated_cupy(sanitize=True):
        loader = Loader(leps, CHANNELS, member="0..3", crop=9, crops=1, cache=0, device=True)
        next(iter(loader))
        assert len(list(loader)) == 12


def test_true_is_the_threads_current_gpu(leps):
    with emulated_cupy(devices=3) as cupy:
        cupy.set_device(2)
        assert Loader(leps, CHANNELS, member=0, crop=9, device=True)[0].values.device.id == 2
        assert gpudecode.decode(gpudecode.scan(leps)[0], device=True).device.id == 2
    assert cupy.contexts == {2}


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_after_a_fork_the_error_names_the_cause(gpu, leps):
    loader = Loader(leps, CHANNELS, member=0, crop=9, device=True)
    ours, theirs = multiprocessing.Pipe()

    def in_child():
        try:
            loader[0]
        except GpudecodeError as error:
            theirs.send(str(error))

    child = multiprocessing.get_context("fork").Process(target=in_child)
    child.start()
    child.join()
    assert ours.poll()
    assert "forked" in ours.recv()


@pytest.mark.parametrize("packing", ["grid_ccsds", "grib1"])
def test_ccsds_and_grib1_go_to_the_device_as_packed_integers(tmp_path, packing):
    values = 250 + np.random.default_rng(0).integers(0, 4096, 200 * 150) / 64
    grid = edition1.LATLON | {"Ni": 200, "Nj": 150, "iDirectionIncrement": 20, "jDirectionIncrement": 20}
    content = edition1.message(grid=grid, values=values, bits=16)
    if packing != "grib1":
        content = edition1.message_with(edition1.as_edition_2(content), packingType=packing)
    (field,) = gpudecode.scan(path := m.write(tmp_path, content))
    with emulated_cupy() as cupy:
        loader = Loader(path, field.variable, level=field.level, device=True)
        for take in (lambda: loader[0].values, lambda: gpudecode.decode(field, device=True)):
            cupy.log.clear()
            np.testing.assert_array_equal(take().get().ravel(), values)
            assert sum(record.size for record in cupy.log if record.what == "upload") < 2.1 * values.size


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
        assert 0 < sum(copies) < 800 * len(batches)
        assert {record.what for record in cupy.log} == {"upload", "wait", "write_parts", "write_channels"}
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
