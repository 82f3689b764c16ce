"""The same tasks on a real cluster of worker processes."""

import os
import signal
import threading

import dask
import pytest
from distributed import Client, LocalCluster

import gpudecode
from gpudecode.jobs.run import convert
from gpudecode.report import Observer
from gpudecode.request.request import Request
from tests.support.command import cli
from tests.support.forecasts import assert_holds, deliver
from tests.support.s3 import serving, web_pages


def local_cluster(**options):
    """Dask always serves its health checks, so those are put on loopback too."""
    return LocalCluster(
        host="127.0.0.1",
        protocol="tcp",
        threads_per_worker=1,
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        **options,
    )


@pytest.fixture(scope="module")
def client():
    with local_cluster(n_workers=2, processes=True) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_a_failure_on_a_worker_comes_back_as_it_would_here(client, inbox, tmp_path):
    output = tmp_path / "out.zarr"
    fields = deliver(inbox / "a")
    deliver(inbox / "b", variables=["wind_u"], seed=1)
    result = cli("run", inbox, "-o", output, "--scheduler", client.scheduler.address, status=1)
    assert "its values differ" in result.stderr
    assert_holds(output, fields)


def test_a_run_survives_a_worker_that_is_killed_in_mid_task(client, inbox, output, small_objects):
    fields = {slot: values for run in range(6) for slot, values in deliver(inbox / str(run), run=run).items()}
    client.wait_for_workers(2)
    processes, killed, lock = client.run(os.getpid), [], threading.Lock()

    def kill_a_busy_worker(request, answer):
        with lock:
            if not killed and (output / "_gpudecode/ledger.json").exists():  # so the request is a task's
                killed.append(next(address for address, tasks in client.processing().items() if tasks))
                os.kill(processes[killed[0]], signal.SIGKILL)
        return answer(request)

    with serving(web_pages({f"/{path.name}": path.read_bytes() for path in inbox.iterdir()})) as site:
        site.meddle = kill_a_busy_worker
        secret = {"headers": {"Authorization": "Bearer s3cr3t"}}
        report = gpudecode.run(f"{site.url}/", output, scheduler=client.scheduler.address, storage_options=secret)
    assert killed
    assert (report.ok, report.fields_written) == (True, len(fields))
    assert_holds(output, fields)
    cli("status", output)
    assert all(request.headers["Authorization"] == "Bearer s3cr3t" for request in site.requests)
    assert "s3cr3t" not in str([client.get_scheduler_logs(), client.get_events()])


def test_a_lost_scheduler_is_one_error_and_the_tasks_stay_pending(inbox, tmp_path):
    output, fields = tmp_path / "out.parquet", deliver(inbox / "a")

    class Saboteur(Observer):
        def inform(self, text):
            assert "no worker yet" in text
            cluster.close()

    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        local_cluster(n_workers=0, processes=False) as cluster,
        pytest.raises(gpudecode.OutputError, match="the Dask cluster failed"),
    ):
        convert(Request.parse(inbox, str(output), {"scheduler": cluster.scheduler_address}), Saboteur())
    cli("status", output, status=1)
    cli("worker", output)
    assert_holds(output, fields)


def test_a_wrong_address_is_refused_before_anything_is_written(inbox, tmp_path):
    deliver(inbox / "a")
    assert "--scheduler" in cli("run", inbox, "-o", tmp_path / "o.zarr", "--scheduler", "a://b://c", status=2).stderr
    assert not (tmp_path / "o.zarr").exists()
