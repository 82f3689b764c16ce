"""A forked process, such as a worker of a DataLoader, leaves its parent's sessions alone."""

import gc
import multiprocessing
import weakref

import pytest
from fsspec.implementations.http import HTTPFileSystem

import gpudecode
from gpudecode.storage.filesystems import file_system
from tests.support.forecasts import forecast

pytestmark = pytest.mark.posix


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_child_reads_with_a_session_of_its_own_and_keeps_that_of_its_parent(bucket):
    bucket.put("a.grib2", forecast())
    fields = gpudecode.scan(f"{bucket.url}/a.grib2", storage_options=bucket.options)
    parents = weakref.ref(file_system(*fields[0].file.access)[0]._system)

    def read():
        gpudecode.decode(fields)
        gc.collect()
        assert parents() not in (None, file_system(*fields[0].file.access)[0]._system)

    child = multiprocessing.get_context("fork").Process(target=read)
    child.start()
    child.join(50)
    assert child.exitcode == 0
    assert gpudecode.decode(fields).shape == (2, 3, 4)


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_child_keeps_the_web_sessions_of_its_parent(places):
    """To close them would take their sockets out of the poll that both share, and the parent's next request hangs."""
    site = places("http")
    site.put("a.grib2", forecast())
    (field, _) = gpudecode.scan(f"{site.url}/a.grib2")
    sessions = [weakref.ref(system) for system in HTTPFileSystem._cache.values()]

    def read():
        gpudecode.decode(field)
        gc.collect()
        assert sessions
        assert any(session() for session in sessions)

    child = multiprocessing.get_context("fork").Process(target=read)
    child.start()
    child.join(50)
    assert child.exitcode == 0
