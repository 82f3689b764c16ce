"""What a loader holds, and that it never takes back what its user still has."""

import gc
import mmap
import threading
import tracemalloc
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from gpudecode import Loader
from gpudecode.loader.cache import StepCache
from tests.support.batches import Reference
from tests.support.forecasts import deliver


def test_the_cache_makes_room_first_and_keeps_what_is_in_use_or_was_used_last():
    cache, fetched = StepCache(25), []

    def use(key):
        def fetch(key):
            fetched.append((key, cache._size))
            return SimpleNamespace(size=10)

        return cache.using(key, 9, fetch)

    for key in (1, 2, 1, 3, 1):
        with use(key):
            pass
    with use(3), use(4), use(5), use(3):
        pass
    with use(6):
        pass
    assert fetched == [(1, 9), (2, 19), (3, 19), (4, 19), (5, 29), (6, 19)]


def test_a_fetch_that_has_failed_is_tried_again():
    cache = StepCache(25)
    with pytest.raises(ZeroDivisionError), cache.using(0, 9, lambda key: 1 / key):
        pass
    with cache.using(0, 9, lambda key: SimpleNamespace(size=7)) as step:
        assert step.size == cache._size == 7


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    deliver(folder / "a.bin", steps=range(1, 41), variables=("temperature",), shape=(250, 270))
    return folder  # 40 fields of 100 kB


def test_memory_stays_within_the_cache_and_the_batches_in_flight(archive):
    loader = Loader(archive, "temperature", crop=16, batch_size=4, shuffle=True, cache="400kB", threads=2)
    tracemalloc.start()
    try:
        for _ in loader:
            pass
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 200_000 < peak < 600_000


def test_large_steps_are_cached_in_pages_of_their_own(sample, monkeypatch):
    monkeypatch.setattr("gpudecode.loader.buffers._LEAST_FOR_OWN_PAGES", 1)
    paths = sample("leps", (3, 6))
    with mock.patch("mmap.mmap", wraps=mmap.mmap) as pages:
        loader = Loader(paths, ["precipitation_3h", "pressure_msl"], member=0, crop=30)
        pages.reset_mock()
        Reference(paths).assert_gives(loader)
    assert pages.call_count == 2


@pytest.mark.parametrize("hold", [lambda values: values[0, 0, 0, 5:], np.from_dlpack, memoryview])
def test_memory_is_used_again_but_not_while_anything_refers_to_it(archive, hold, monkeypatch):
    monkeypatch.setattr("gpudecode.loader.buffers._MOST_SPARE", 8)  # or a slow thread lets some be freed
    batches = iter(Loader(archive, "temperature", threads=1))
    held = hold(next(batches).values)
    before = np.array(held)
    addresses = {batch.values.ctypes.data for batch in batches}
    np.testing.assert_array_equal(held, before)
    assert len(addresses) < 8
    assert all(address % 64 == 0 for address in addresses)


def test_a_pass_that_is_dropped_leaves_no_thread(archive):
    next(iter(Loader(archive, "temperature")))
    gc.collect()
    assert not [thread for thread in threading.enumerate() if "loader" in thread.name]
