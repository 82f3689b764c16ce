"""When `auto` takes a GPU, which one, and what it says."""

import multiprocessing
import tempfile

import pytest
from distributed import Client

import gpudecode
from gpudecode.backends.cuda import claims, open_backend
from gpudecode.execute import cluster, gpu_choice
from gpudecode.request import resources
from tests.emulator import emulated_cupy
from tests.emulator.standin import CUDARuntimeError
from tests.jobs.test_dask import local_cluster
from tests.support import messages as m
from tests.support import packer
from tests.support.command import cli
from tests.support.forecasts import assert_holds, deliver

LARGE = (182, 181)  # just enough points


@pytest.fixture
def cupy(monkeypatch):
    monkeypatch.setattr(cluster, "claim_device", lambda devices: devices - 1)
    monkeypatch.setattr(resources, "usable_cores", lambda: 2)
    with emulated_cupy(devices=3) as standin:
        yield standin


@pytest.fixture
def long_job(monkeypatch):
    """Any job repays the start."""
    monkeypatch.setattr(gpu_choice, "START_SECONDS", 1e-9)
    monkeypatch.setattr(resources, "usable_cores", lambda: 2)


@pytest.fixture
def fields(inbox):
    return deliver(inbox / "a", variables=["wind_u"], members=(-1, 0, 1), shape=LARGE)


@pytest.mark.parametrize(
    ("output", "options", "backend", "reason"),
    [
        ("out.zarr", {}, "cuda", "only compressed chunks"),
        ("out.parquet", {"points": ["39.5,135.5"]}, "cuda", "only a small part"),
        ("out.parquet", {"bbox": "135,39.5,135.5,40"}, "cuda", "only a small part"),
        ("out.parquet", {}, "cpu", "all values would have to come back"),
        ("out.zarr", {"compression": "small"}, "cpu", "all values would have to come back"),
        ("out.zarr", {"compression": "grib"}, "cpu", "nothing to decode"),
    ],
)
def test_it_is_taken_only_where_results_shrink_on_it(
    cupy, long_job, fields, inbox, tmp_path, output, options, backend, reason
):
    report = gpudecode.run(inbox, tmp_path / output, **options)
    assert (report.ok, report.backend) == (True, backend)
    assert reason in report.backend_reason
    assert cupy.contexts == ({0} if backend == "cuda" else set())


def test_statistics_of_enough_members_shrink(cupy, long_job, sample, monkeypatch, tmp_path):
    monkeypatch.setattr(gpu_choice, "FEWEST_POINTS", 1)
    report = gpudecode.run(
        sample("leps"), tmp_path / "out.parquet", variable="temperature_1p5m", ensemble="mean,spread"
    )
    assert report.backend == "cuda"


def test_a_short_job_stays_on_the_cpu_and_the_summary_says_why(cupy, fields, inbox, tmp_path):
    summary = cli("run", inbox, "-o", tmp_path / "out.zarr").stdout
    assert "--backend auto took cpu: the job is too short to repay the start of a GPU" in summary
    assert not cupy.contexts


@pytest.mark.parametrize(("threads", "backend"), [(1, "cuda"), (4, "cpu")])
def test_with_more_threads_a_job_has_to_be_longer(cupy, fields, inbox, tmp_path, monkeypatch, threads, backend):
    weight = 3 * 2.5 * LARGE[0] * LARGE[1]  # a point and 12 bits a value
    monkeypatch.setattr(gpu_choice, "START_SECONDS", weight * 2e-9 / 2)
    assert gpudecode.run(inbox, tmp_path / "out.zarr", threads=threads).backend == backend


def test_very_many_threads_keep_the_work(cupy, long_job, fields, inbox, tmp_path):
    assert gpudecode.run(inbox, tmp_path / "out.zarr", threads=17).backend_reason.startswith("17 threads may")


def test_an_append_to_a_stored_chunk_stays_on_the_cpu(cupy, long_job, inbox, tmp_path):
    for step, backend in ((1, "cuda"), (2, "cpu")):
        deliver(inbox / f"{step}", steps=[step], shape=LARGE)
        assert gpudecode.run(inbox, tmp_path / "out.zarr", chunks="lead_time=24").backend == backend


def test_the_neighbours_of_bilinear_sites_count_as_coming_back(cupy, long_job, fields, inbox, tmp_path):
    sites = [(f"{n}", 39 + n / 9000, 135.5) for n in range(4000)]
    for interpolate, backend in (("nearest", "cuda"), ("bilinear", "cpu")):
        output = tmp_path / f"{interpolate}.zarr"
        assert gpudecode.run(inbox, output, points=sites, interpolate=interpolate).backend == backend


def test_the_forecast_counts_only_what_is_left_at_the_rate_of_all_tasks_so_far():
    forecast = gpu_choice._Forecast()
    forecast.begin(100)
    assert forecast.with_task(10, 2.0) == 200
    assert forecast.with_task(70, 0) == 90 * 20 / 80
    assert forecast.with_task(20, 2.0) == 20 * 60 / 100
    forecast.begin(20)
    assert forecast.with_task(20, 0) == 60 + 20 * 60 / 120


def test_small_fields_and_foreign_packings_stay_on_the_cpu(cupy, long_job, inbox, tmp_path, monkeypatch):
    deliver(inbox / "a")
    assert "too small" in gpudecode.run(inbox, tmp_path / "small.zarr").backend_reason
    monkeypatch.setattr(gpu_choice, "FEWEST_POINTS", 1)
    path = m.write(tmp_path, m.message(m.field(case=packer.ieee([1.0] * 12, 32))))
    assert "for their packing" in gpudecode.run(path, tmp_path / "foreign.zarr").backend_reason
    assert not cupy.contexts


def test_values_that_are_wanted_on_the_host_are_decoded_there(cupy, long_job, fields, inbox):
    assert gpudecode.decode(gpudecode.scan(inbox)).shape == (3, *LARGE)
    assert not cupy.contexts


def test_a_back_end_that_is_named_needs_no_reason(cupy, long_job, fields, inbox, tmp_path):
    for name in ("cpu", "cuda"):
        report = gpudecode.run(inbox, tmp_path / f"{name}.zarr", backend=name)
        assert (report.backend, report.backend_reason) == (name, "")


def test_without_a_driver_that_is_the_reason(long_job, fields, inbox, tmp_path, monkeypatch):
    monkeypatch.setattr(gpu_choice.driver, "has_driver", lambda: False)
    report = gpudecode.run(inbox, tmp_path / "out.zarr")
    assert (report.backend, report.backend_reason, report.notices) == ("cpu", "there is no NVIDIA driver", [])


@pytest.mark.parametrize(
    ("status", "words"), [(35, "too old"), (802, "fabricmanager"), (803, "different versions"), (100, None)]
)
def test_a_gpu_that_was_wanted_and_does_not_start_gets_a_notice(cupy, long_job, fields, inbox, tmp_path, status, words):
    def refuse():
        raise CUDARuntimeError(status)

    cupy.cuda.runtime.getDeviceCount = refuse
    report = gpudecode.run(inbox, tmp_path / "out.zarr")
    assert (report.ok, report.backend) == (True, "cpu")
    assert [words in notice for notice in report.notices] == ([True] if words else [])
    assert not gpudecode.run(inbox, tmp_path / "unwanted.zarr", compression="none").notices


def test_a_gpu_that_fails_its_self_check_is_refused_by_name_and_passed_over_by_auto(long_job, fields, inbox, tmp_path):
    with emulated_cupy(faulty=True):
        with pytest.raises(gpudecode.BackendError, match="self-check"):
            gpudecode.run(inbox, tmp_path / "out.zarr", backend="cuda")
        report = gpudecode.run(inbox, tmp_path / "out.zarr")
    assert report.backend == "cpu"
    assert "self-check" in report.notices[0]


@pytest.mark.parametrize("trouble", ["fault", "memory"])
def test_the_host_takes_over_from_a_gpu_that_fails_in_mid_run(cupy, long_job, fields, inbox, tmp_path, trouble):
    open_backend()
    if trouble == "fault":
        cupy.fails_after = len(cupy.log)
    else:
        cupy.memory = 1000
    report = gpudecode.run(inbox, tmp_path / "out.zarr")
    assert report.ok
    assert report.backend == "cpu"
    assert report.notices[0].startswith("the GPU is given up, and the host does the rest: CUDA device 0 has")
    assert_holds(tmp_path / "out.zarr", fields)


@pytest.mark.parametrize("backend", ["auto", "cuda"])
def test_a_worker_takes_the_gpu_of_its_rank(cupy, long_job, fields, inbox, tmp_path, backend):
    cli("plan", inbox, "-o", tmp_path / "out.zarr")
    cli("worker", tmp_path / "out.zarr", "--backend", backend, env={"LOCAL_RANK": "5"})
    assert cupy.contexts == {2}


def test_a_worker_on_auto_goes_on_without_its_gpu(long_job, fields, inbox, tmp_path):
    cli("plan", inbox, "-o", tmp_path / "out.zarr")
    with emulated_cupy(devices=3, faulty=True):
        result = cli("worker", tmp_path / "out.zarr", env={"LOCAL_RANK": "1"})
    assert "the GPU is not used" in result.stderr
    assert_holds(tmp_path / "out.zarr", fields)


def test_a_dask_worker_takes_the_gpu_that_it_has_claimed(cupy, long_job, fields, inbox, tmp_path):
    with local_cluster(n_workers=1, processes=False) as here, Client(here, set_as_default=False) as client:
        report = gpudecode.run(inbox, tmp_path / "out.zarr", scheduler=client.scheduler.address)
    assert (report.backend, cupy.contexts) == ("cuda", {2})
    assert_holds(tmp_path / "out.zarr", fields)


def test_a_dask_worker_tries_a_broken_gpu_once(cupy, long_job, inbox, tmp_path):
    deliver(inbox / "a", shape=LARGE)
    cupy.edit = lambda source: 1 / 0
    with local_cluster(n_workers=1, processes=False) as here, Client(here, set_as_default=False) as client:
        report = gpudecode.run(inbox, tmp_path / "out.zarr", scheduler=client.scheduler.address)
    assert (report.tasks_done, report.backend) == (2, "cpu")
    assert "the kernels do not compile" in report.notices[0]
    assert [record.what for record in cupy.log] == ["compile"]


def claim_and_wait(folder, devices, together):
    tempfile.tempdir = folder
    devices.put((claims.claim_device(3), claims.claim_device(3)))
    together.wait()


def test_processes_on_one_node_claim_the_gpus_in_turn_and_give_them_back(tmp_path):
    context = multiprocessing.get_context("spawn")
    for count, expected in ((4, [0, 0, 1, 2]), (1, [0])):
        devices, together = context.Queue(), context.Barrier(count)
        processes = [
            context.Process(target=claim_and_wait, args=(str(tmp_path), devices, together)) for _ in range(count)
        ]
        for process in processes:
            process.start()
        assert sorted(devices.get(timeout=120) for _ in processes) == [(device, device) for device in expected]
        for process in processes:
            process.join()
