"""Conversions on the emulated GPU and on a real one: what they store, and what comes down from the device."""

import gc
import shutil
import threading
from datetime import timedelta

import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr.registry

import gpudecode
from gpudecode.backends.cuda import backend as backend_module
from gpudecode.backends.cuda import open_backend
from gpudecode.backends.cuda.backend import CudaBackend
from gpudecode.backends.cuda.staging import TILE
from gpudecode.execute import device_run
from gpudecode.execute.runtime import Runtime
from gpudecode.ledger.ledger import Ledger
from gpudecode.packed.codec import GribCodec
from gpudecode.samples import write_sample
from tests.backends.cases import DAMAGED
from tests.emulator import emulated_cupy, logged_device, real_device
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support import packer
from tests.support.command import cli
from tests.support.forecasts import RAIN, assert_holds, data_objects, deliver, hourly
from tests.support.reference import assert_store_holds, open_store

pytestmark = pytest.mark.filterwarnings("error")

SITES = ["35.69,139.75", "34.7,135.5", "23,121", "0,0"]
PRODUCTS = {"accumulate": "3h", "ensemble": "mean,spread,max,p90", "probability": "precipitation_3h>=5"}
SOME = {"variable": "temperature_1p5m,precipitation_accum", "member": "-1,0,1,2"}


@pytest.fixture(scope="module", params=["emulator", pytest.param("device", marks=pytest.mark.gpu)])
def standin(request):
    with emulated_cupy() if request.param == "emulator" else logged_device() as cupy:
        open_backend()
        yield cupy


@pytest.fixture
def cupy(standin):
    standin.log.clear()
    standin.fails_after = None
    return standin


only_emulated = pytest.mark.parametrize("standin", ["emulator"], indirect=True)


@pytest.fixture(scope="module")
def leps(tmp_path_factory):
    return write_sample("leps", tmp_path_factory.mktemp("leps"), lead_times=[timedelta(hours=n) for n in (3, 6)])


def downloaded(cupy):
    return sum(record.size for record in cupy.log if record.what == "download")


def has_run(cupy, kernel):
    return any(record.what == kernel for record in cupy.log)


def assert_same_stores(one, other):
    ours, theirs = open_store(one), open_store(other)
    assert ours.keys() == theirs.keys()
    for name in ours:
        xr.testing.assert_identical(ours[name], theirs[name])


def test_only_the_stored_bytes_come_down_and_two_readers_take_them(cupy, leps, tmp_path):
    output = tmp_path / "out.zarr"
    report = gpudecode.run(leps[0], output, backend="cuda")
    assert (report.ok, report.backend, report.fields_decoded, report.fields_written) == (True, "cuda", 126, 126)
    assert_store_holds(output, leps[0])
    assert downloaded(cupy) == pytest.approx(report.bytes_written, rel=0.02)

    place = {"driver": "file", "path": str(output / "surface/temperature_1p5m")}
    array = pytest.importorskip("tensorstore").open({"driver": "zarr3", "kvstore": place}).result()
    np.testing.assert_array_equal(array.read().result(), open_store(output)["surface"].temperature_1p5m)


@pytest.mark.parametrize(
    ("options", "compresses"),
    [
        (PRODUCTS, True),
        (PRODUCTS | {"keep_members": True, "bbox": "130,30,140,38"}, True),
        ({"accumulate": "3h", "compression": "grib"}, True),
        ({"chunks": "lead_time=2,member=3,latitude=50,longitude=64"}, True),
        ({"compression": "small", "bbox": "130,30,140,38"}, False),
        (PRODUCTS | {"compression": "none"}, False),
        ({"points": SITES}, False),
        (PRODUCTS | {"points": SITES, "interpolate": "bilinear"}, False),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_every_kind_of_output_is_that_of_the_cpu(cupy, leps, tmp_path, options, compresses):
    zarr.registry.register_codec(
        "gpudecode.grib", GribCodec
    )  # a GPU's machine may run a checkout that is not installed
    reports = [
        gpudecode.run(leps, tmp_path / f"{name}.zarr", backend=name, **SOME, **options) for name in ("cpu", "cuda")
    ]
    assert_same_stores(tmp_path / "cpu.zarr", tmp_path / "cuda.zarr")
    assert reports[0].notices == reports[1].notices
    assert reports[0].fields_written == reports[1].fields_written
    is_partial = "bbox" in options or "points" in options
    assert (has_run(cupy, "write_parts"), has_run(cupy, "write_strips")) == (is_partial, not is_partial)
    assert has_run(cupy, "write_frames") == compresses


@pytest.mark.parametrize(
    "options", [{"bbox": "135,33,138,36"}, {"points": SITES}, PRODUCTS | {"bbox": "130,30,140,38"}]
)
def test_regions_sites_and_statistics_are_taken_before_the_download(cupy, leps, tmp_path, options):
    tables = [gpudecode.to_arrow(leps, backend=name, **SOME, **options).read_all() for name in ("cpu", "cuda")]
    assert tables[0].equals(tables[1])
    whole = gpudecode.decode(gpudecode.scan(leps).select(**SOME))
    assert 0 < downloaded(cupy) < whole.nbytes / 4


def test_parquet_is_that_of_the_cpu(cupy, inbox, tmp_path):
    fields = deliver(inbox / "a", steps=(1, 2), members=(-1, 0, 1))
    assert gpudecode.run(inbox, tmp_path / "out.parquet", backend="cuda").fields_decoded == 12
    assert_holds(tmp_path / "out.parquet", fields)
    assert pq.read_metadata(data_objects(tmp_path / "out.parquet")[0]).num_rows == 6 * 12


def test_a_probability_that_is_always_0_gets_its_notice(cupy, leps, tmp_path):
    report = gpudecode.run(leps, tmp_path / "out.zarr", backend="cuda", probability="temperature_1p5m>=999", **SOME)
    assert has_run(cupy, "write_frames")
    assert any("is 0 wherever it was just computed" in notice for notice in report.notices)


@pytest.mark.parametrize("scan", [0x10, 0x20, 0x30])
@pytest.mark.parametrize("options", [{}, {"bbox": "131,38.5,133,40"}, {"points": ["39,131"]}])
def test_points_in_any_order_come_out_in_rows(cupy, tmp_path, scan, options):
    path = m.write(tmp_path, m.message(m.field(), grid=m.latlon(scan=scan)))
    for name in ("numpy", "cuda"):
        assert gpudecode.run(path, tmp_path / f"{name}.zarr", backend=name, **options).ok
    assert has_run(cupy, "write_parts" if "points" in options else "take_points")
    assert_same_stores(tmp_path / "numpy.zarr", tmp_path / "cuda.zarr")


def test_an_array_on_the_device_is_complete_on_return_whatever_it_took(cupy, tmp_path):
    fields = [m.field(), m.field(m.product(time=1), packer.ieee(list(range(12)), 32))]
    catalog = gpudecode.scan(m.write(tmp_path, m.message(*fields, grid=m.latlon(scan=0x10))))
    expected = [[[0, 1, 2, 3], [7, 6, 5, 4], [8, 9, 10, 11]]] * 2
    assert np.from_dlpack(gpudecode.decode(catalog, device=True)).tolist() == expected


@pytest.mark.parametrize("options", [{}, {"points": ["39,131"]}, {"compression": "none"}])
def test_a_damaged_field_is_named_as_on_the_cpu_and_its_neighbours_are_stored(cupy, tmp_path, options):
    sound = packer.simple(list(range(200)), 8)
    damaged = sound._replace(packed=DAMAGED["last group too long"][0])
    fields = [m.field(m.product(time=hour), case) for hour, case in enumerate([sound, damaged, sound])]
    path = m.write(tmp_path, m.message(*fields, grid=m.latlon(10, 20, last=(31, 149))))
    on_cpu, on_gpu = (
        gpudecode.run(path, tmp_path / f"{name}.zarr", backend=name, **options) for name in ("cpu", "cuda")
    )
    assert on_gpu.failures == on_cpu.failures != []
    assert on_gpu.fields_written == 2
    assert_same_stores(tmp_path / "cpu.zarr", tmp_path / "cuda.zarr")


@pytest.mark.parametrize("options", [{}, {"points": ["34.5,-117.5"], "interpolate": "bilinear"}])
def test_winds_are_turned(cupy, tmp_path, options):
    pytest.importorskip("pyproj")
    path = m.write(tmp_path, lab.wind("u", 4) + lab.wind("v", -3))
    for name in ("cpu", "cuda"):
        assert gpudecode.run(path, tmp_path / f"{name}.zarr", backend=name, earth_winds=True, **options).ok
    assert_same_stores(tmp_path / "cpu.zarr", tmp_path / "cuda.zarr")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("zarr", {"units": "degC", "ensemble": "max,spread", "probability": "temperature_1p5m>=25"}),
        ("zarr", {"units": "degF,mm"}),
        ("zarr", {"derive": "wind_speed,wind_direction", "variable": "wind_*,shortwave_down_6h", "accumulate": "6h"}),
        ("zarr", {"regrid": 0.4, "interpolate": "bilinear", "ensemble": "max"}),
        ("csv", {"points": SITES, "derive": "wind_speed", "units": "knots", "variable": "wind_*"}),
        ("nc", {"units": "degC"}),
    ],
)
def test_what_is_computed_is_the_same(cupy, leps, tmp_path, name, options):
    if name == "nc":
        pytest.importorskip("netCDF4")
    on_cpu, on_gpu = (tmp_path / f"{backend}.{name}" for backend in ("cpu", "cuda"))
    for output in (on_cpu, on_gpu):
        assert gpudecode.run(leps, output, backend=output.stem, **SOME | options).ok
    assert downloaded(cupy)
    if name == "zarr":
        assert_same_stores(on_cpu, on_gpu)
    else:
        assert on_cpu.read_bytes() == on_gpu.read_bytes()


def test_a_field_that_starts_from_another_corner_is_flipped(cupy, tmp_path):
    from_south = m.latlon(first=(38, 130), last=(40, 133), scan=0x40)
    path = m.write(tmp_path, m.message(m.field()) + m.message(m.field(m.product(time=1)), grid=from_south))
    assert gpudecode.run(path, tmp_path / "out.zarr", backend="cuda").ok
    ((first, second),) = open_store(tmp_path / "out.zarr")["surface"].temperature.values
    np.testing.assert_array_equal(second, first[::-1])


def test_a_source_that_goes_after_the_plan_is_a_failure_and_the_rest_is_stored(cupy, inbox, tmp_path):
    fields = deliver(inbox / "a", steps=[1])
    deliver(inbox / "b", steps=[2])
    cli("plan", inbox, "-o", tmp_path / "out.zarr")
    (inbox / "b").unlink()
    assert str(inbox / "b") in cli("worker", tmp_path / "out.zarr", "--backend", "cuda", status=1).stderr
    assert_holds(tmp_path / "out.zarr", fields)


def test_a_chunk_of_more_fields_than_the_device_takes_at_once_is_put_together_here(cupy, inbox, tmp_path, monkeypatch):
    monkeypatch.setattr(device_run, "MOST_CHUNK_POINTS", 2 * TILE)
    monkeypatch.setattr(CudaBackend, "batch_points", 2 * TILE)
    fields = deliver(inbox / "a", steps=range(1, 6))
    assert gpudecode.run(inbox, tmp_path / "out.zarr", backend="cuda").ok
    assert_holds(tmp_path / "out.zarr", fields)
    assert not has_run(cupy, "write_frames")


def test_duplicates_are_compared(cupy, inbox, tmp_path):
    fields = deliver(inbox / "a")
    deliver(inbox / "b", variables=["wind_u"], seed=1)
    (failure,) = gpudecode.run(inbox, tmp_path / "out.zarr", backend="cuda").failures
    assert "its values differ" in failure.cause
    assert_holds(tmp_path / "out.zarr", fields)


@pytest.mark.parametrize("chunks", [None, "lead_time=1"])
def test_the_back_ends_take_turns_at_one_store(cupy, inbox, tmp_path, chunks):
    output, fields = tmp_path / "out.zarr", {}
    for step, name in enumerate(["cuda", "cpu", "cuda", "numpy", "cuda"], 1):
        fields |= deliver(inbox / f"{step}", steps=[step], variables=[RAIN], shape=(30, 40))
        assert gpudecode.run(inbox, output, backend=name, chunks=chunks, accumulate="1h").ok
    assert_holds(output, fields | hourly(fields))
    cli("status", output, "--verify")


@pytest.mark.parametrize(("first", "second"), [("cuda", "cpu"), ("cpu", "cuda")])
def test_a_task_that_died_after_its_upload_is_taken_up_by_the_other_back_end(
    cupy, inbox, tmp_path, monkeypatch, first, second
):
    output = tmp_path / "out.zarr"
    fields = deliver(inbox / "a", steps=[1], shape=(30, 40))
    gpudecode.run(inbox, output, chunks="lead_time=1")
    (inbox / "a").unlink()  # so only the stored object has its values
    fields |= deliver(inbox / "b", steps=[2], shape=(30, 40))
    cli("plan", inbox, "-o", output, "--chunks", "lead_time=1")
    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "write_receipt", lambda *arguments: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            cli("worker", output, "--backend", first)
    cli("worker", output, "--backend", second)
    assert_holds(output, fields)


def test_an_object_with_other_values_is_still_refused(cupy, inbox, tmp_path):
    for name, seed in (("out", 0), ("other", 1)):
        deliver(inbox / name / "a", steps=[1], seed=seed, shape=(30, 40))
        gpudecode.run(inbox / name, tmp_path / f"{name}.zarr", chunks="lead_time=1")
    deliver(inbox / "out/b", steps=[2], shape=(30, 40))
    cli("plan", inbox / "out", "-o", tmp_path / "out.zarr", "--chunks", "lead_time=1")
    shutil.copy(data_objects(tmp_path / "other.zarr")[0], data_objects(tmp_path / "out.zarr")[0])
    cli("worker", tmp_path / "out.zarr", "--backend", "cuda", status=1)


@only_emulated
def test_a_fault_of_the_device_is_a_named_failure_and_a_rerun_takes_up_the_rest(cupy, inbox, tmp_path, small_objects):
    output = tmp_path / "out.zarr"
    fields = {slot: values for run in range(6) for slot, values in deliver(inbox / str(run), run=run).items()}
    cupy.fails_after = 120
    result = cli("run", inbox, "-o", output, "--backend", "cuda", "--threads", 1, status=1)
    assert result.stderr.endswith(
        "error: CUDA device 0 has failed (cudaError 700); the same command takes up what is left\n"
    )
    cupy.fails_after = None
    assert 0 < gpudecode.run(inbox, output, backend="cuda").fields_written < len(fields)
    assert_holds(output, fields)


@only_emulated
def test_large_fields_overlap_on_several_streams_and_no_core_waits_for_them(cupy, inbox, tmp_path, monkeypatch):
    fields = deliver(inbox / "a", steps=range(1, 7), variables=["wind_u"], shape=(50, 50))
    monkeypatch.setattr(backend_module, "PIECE_POINTS", 2500)
    monkeypatch.setattr(CudaBackend, "batch_points", 6 * 2500)
    on_cores, on_device = set(), set()

    def noting(threads, method):
        return lambda *arguments: threads.add(threading.current_thread()) or method(*arguments)

    monkeypatch.setattr(Runtime, "core", noting(on_cores, Runtime.core))
    monkeypatch.setattr(CudaBackend, "compress", noting(on_device, CudaBackend.compress))
    gpudecode.run(inbox, tmp_path / "out.zarr", backend="cuda", chunks="lead_time=1")
    assert_holds(tmp_path / "out.zarr", fields)
    steps = [record for record in cupy.log if record.what in ("write_frames", "wait")]
    assert [step.what for step in steps[:4]] == ["write_frames"] * 3 + ["wait"]
    assert len({step.stream for step in steps[:3]}) == 3
    assert on_device
    assert on_device.isdisjoint(on_cores)


def test_a_task_reserves_what_its_fields_need_however_many_threads_there_are(cupy, leps, tmp_path, monkeypatch):
    reserved, reserve = [], Runtime.reserve
    monkeypatch.setattr(Runtime, "reserve", lambda self, size: reserved.append(size) or reserve(self, size))
    gpudecode.run(leps[0], tmp_path / "out.zarr", backend="cuda", threads=96, variable="temperature_1p5m")
    values = gpudecode.decode(gpudecode.scan(leps[0]).select(variable="temperature_1p5m"))
    assert values.nbytes < max(reserved) < 8 * values.nbytes


@only_emulated
def test_calls_shrink_to_fit_the_memory_and_it_is_given_back_at_the_end(cupy, inbox, tmp_path, monkeypatch):
    reserved, reserve = [], Runtime.reserve
    monkeypatch.setattr(Runtime, "reserve", lambda self, size: reserved.append(size) or reserve(self, size))
    fields = deliver(inbox / "a", steps=range(1, 41), variables=["wind_u"], shape=(100, 100))
    gpudecode.run(inbox, tmp_path / "out.zarr", backend="cuda", threads=1, chunks="lead_time=1", max_memory="4MiB")
    assert_holds(tmp_path / "out.zarr", fields)
    assert max(reserved) < 1.5 * 2**20  # of the 2 MiB for tasks; all 40 fields at once would take 2.8 MB
    assert [record.what for record in cupy.log[-2:]] == ["free", "unpin"]


@only_emulated
@pytest.mark.parametrize("name", ["out.zarr", "out.csv", "out.nc"])
def test_every_job_gives_the_devices_memory_back(cupy, inbox, tmp_path, name):
    deliver(inbox / "a")
    before = cupy.used_bytes()  # the errors of earlier tests may hold some
    gpudecode.run(inbox, tmp_path / name, backend="cuda")
    assert cupy.log[-2].what == "free"
    assert cupy.used_bytes() <= before


@pytest.mark.gpu
def test_a_real_device_has_its_memory_back(leps, tmp_path):
    pool = real_device().device.cupy.get_default_memory_pool()
    gc.collect()
    gpudecode.run(leps, tmp_path / "out.zarr", backend="cuda")
    assert pool.total_bytes() < 8 << 20


@pytest.mark.parametrize("places", [{}, {"points": (39.7, 130.5), "interpolate": "bilinear"}], ids=["grid", "site"])
def test_every_kind_of_value_comes_out_as_on_the_host(cupy, tmp_path, places):
    def field(code, number, integers, reference=0):
        case = packer.simple(np.resize(integers, 12).tolist(), 16, packer.Scaling(reference))
        return m.field(m.product(1, code, after=lab.member(number, 255)), case)

    def total(end, number, value):
        definition = m.accumulation(0, end, template=11, after=lab.member(number, 255))
        return m.field(definition, packer.simple([value] * 12, 16))

    fields = [field((1, 19), 0, [1, 5]), field((1, 19), 1, [5, 8]), field((2, 0), 0, [350, 20]), field((2, 0), 1, [10])]
    fields += [field((1, 208), number, [0, 3, 4], -2) for number in (0, 1)]
    fields += [total(3, 0, 9), total(6, 0, 5), total(3, 1, 1), total(6, 1, 50)]
    source = m.write(tmp_path, m.message(*fields))
    for keep_members in (False, True):
        options = {"ensemble": "mean,max,mode", "accumulate": "3h", "keep_members": keep_members, "overwrite": True}
        for backend in ("cuda", "numpy"):
            report = gpudecode.run(source, tmp_path / f"{backend}.zarr", backend=backend, **options, **places)
            assert any("precipitation_3h is negative at 6h, down to -4 kg m-2" in each for each in report.notices)
        assert_same_stores(tmp_path / "cuda.zarr", tmp_path / "numpy.zarr")
    assert downloaded(cupy)
