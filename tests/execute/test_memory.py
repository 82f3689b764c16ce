"""A process keeps within --max-memory: tasks reserve what they hold, wait for it, and put huge chunks on disk."""

import threading
from contextlib import closing, contextmanager

import numpy as np
import pytest

import gpudecode
from gpudecode.execute import task
from gpudecode.execute.memory import Footprint
from gpudecode.execute.runtime import Runtime
from gpudecode.request.conversion import Conversion
from gpudecode.request.resources import Resources
from tests.support import messages as m
from tests.support import packer
from tests.support.forecasts import assert_holds, deliver

FOOTPRINT = Footprint(fixed=1000, a_core=100, a_chunk=10, chunks=4, batches_a_chunk=2)


@pytest.mark.parametrize(
    ("batches", "threads", "total"),
    [
        (1, 8, 1000 + 100 + 2 * 10),  # one chunk is computed while another is written
        (2, 8, 1000 + 200 + 2 * 10),  # both batches are of one chunk
        (3, 8, 1000 + 300 + 3 * 10),
        (3, 2, 1000 + 200 + 3 * 10),  # a batch without a core holds no scratch
        (8, 8, 1000 + 800 + 4 * 10),  # there are no more chunks
    ],
)
def test_the_footprint_grows_with_the_batches_under_way(batches, threads, total):
    assert FOOTPRINT.total(batches, threads) == total


@pytest.mark.parametrize(
    ("wanted", "limit", "batches"), [(8, 10**6, 8), (8, 1330, 3), (8, 1329, 2), (8, 1, 1), (0, 10**6, 1)]
)
def test_a_task_has_as_many_batches_under_way_as_fit_and_at_least_one(wanted, limit, batches):
    assert FOOTPRINT.batches_that_fit(wanted, 8, limit) == batches


@pytest.fixture
def footprints(monkeypatch):
    found, footprint_of = [], task.footprint_of

    def record(*arguments, **options):
        found.append(footprint_of(*arguments, **options))
        return found[-1]

    monkeypatch.setattr(task, "footprint_of", record)
    return found


CHUNK = 4 * 12  # one field of `deliver`
PACKED = 18


@pytest.mark.parametrize(
    ("output", "fixed", "a_chunk"),
    [
        ("{local}/out.zarr", 0, 2 * CHUNK),  # the values, and their encoded form
        ("{remote}/out.zarr", CHUNK, 2 * CHUNK),  # the upload
    ],
)
def test_the_footprint_of_a_new_shard(footprints, flaky, inbox, tmp_path, output, fixed, a_chunk):
    deliver(inbox / "a", variables=["wind_u"])
    gpudecode.run(inbox, output.format(local=tmp_path, remote=flaky.url), chunks="lead_time=1", backend="cpu")
    a_core = PACKED + CHUNK + 2 * 12
    assert footprints == [Footprint(fixed, a_core, a_chunk, chunks=1, batches_a_chunk=1)]


def test_an_append_also_counts_the_stored_shard_and_what_is_fetched_ahead(footprints, flaky, inbox, tmp_path):
    deliver(inbox / "a", variables=["wind_u"])
    stored = gpudecode.run(inbox, tmp_path / "out.zarr", chunks="lead_time=1").bytes_written
    deliver(inbox / "b", variables=["wind_u"], steps=[2])
    flaky.put("b", (inbox / "b").read_bytes())
    gpudecode.run(f"{flaky.url}/b", tmp_path / "out.zarr", chunks="lead_time=1")
    assert (footprints[1].fixed, footprints[1].a_chunk, footprints[1].chunks) == (stored + PACKED, 3 * CHUNK, 2)


def test_a_table_counts_its_writer_and_no_encoded_copy(footprints, inbox, tmp_path):
    deliver(inbox / "a", variables=["wind_u"], shape=(128, 128))
    gpudecode.run(inbox, tmp_path / "out.parquet")
    assert (footprints[0].fixed, footprints[0].a_chunk) == (16 * 4 * 128 * 128, 4 * 128 * 128)


def test_members_that_the_back_end_cannot_reduce_are_counted(footprints, tmp_path):
    members, points = 50, m.ROWS * m.COLUMNS
    # Both take four bytes a value, and only the first can be reduced while it is decoded.
    for name, case in (("simple", packer.simple([1] * points, 32)), ("ieee", packer.ieee([1.0] * points, 32))):
        fields = [m.field(m.product(1, after=bytes([3, n + 1, members])), case) for n in range(members)]
        source = m.write(tmp_path, m.message(*fields), name)
        assert gpudecode.run(source, tmp_path / f"{name}.zarr", ensemble="mean", backend="cpu", threads=1).ok
    assert footprints[1].a_core - footprints[0].a_core == 4 * members * points


@pytest.mark.parametrize(("limit", "on_disk"), [("1GiB", False), ("100KiB", True)])
def test_a_chunk_beyond_the_memory_limit_waits_on_disk(inbox, output, monkeypatch, limit, on_disk):
    places, take_buffer = set(), Runtime.take_buffer

    def watch(runtime, shape):
        buffer = take_buffer(runtime, shape)
        places.add(isinstance(buffer, np.memmap))
        return buffer

    monkeypatch.setattr(Runtime, "take_buffer", watch)
    fields = {}
    for step in (1, 2):
        fields |= deliver(inbox / str(step), steps=[step], shape=(90, 90))
        assert gpudecode.run(inbox, output, max_memory=limit).ok
    assert places == {on_disk}
    assert_holds(output, fields)


def test_every_task_reserves_its_footprint_until_its_shard_is_stored(footprints, inbox, tmp_path, monkeypatch):
    reserved, reserve = [], Runtime.reserve

    @contextmanager
    def watch(runtime, size):
        with reserve(runtime, size):
            yield
            reserved.append((size, (tmp_path / "out.zarr/surface/wind_u/c").exists()))

    monkeypatch.setattr(Runtime, "reserve", watch)
    deliver(inbox / "a", variables=["wind_u"])
    gpudecode.run(inbox, tmp_path / "out.zarr", threads=1)
    assert reserved == [(footprints[0].total(1, 1), True)]


@pytest.mark.parametrize(
    ("first", "second", "waits"),
    [(0.5, 0.5, False), (0.5, 0.6, True), (3, 0.1, True), (0.1, 3, True)],  # a task above the limit runs alone
)
def test_a_task_waits_until_its_memory_is_free(first, second, waits):
    resources = Resources.parse({"max_memory": "100MiB"})
    events, has_tried = [], threading.Event()

    class Watched(threading.Condition):
        def wait(self, timeout=None):
            events.append("second waits")
            has_tried.set()
            return super().wait(timeout)

    def second_task():
        with runtime.reserve(int(second * resources.task_memory)):
            events.append("second runs")
            has_tried.set()

    with closing(Runtime(Conversion.parse({}), resources)) as runtime:
        runtime._memory = Watched()
        thread = threading.Thread(target=second_task, daemon=True)
        with runtime.reserve(int(first * resources.task_memory)):
            thread.start()
            assert has_tried.wait(120)
            events.append("first ends")
        thread.join(120)
    assert events == (["second waits", "first ends", "second runs"] if waits else ["second runs", "first ends"])
