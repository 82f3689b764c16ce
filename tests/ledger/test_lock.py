"""One planner at a time, locally and on an object store."""

import errno
import json
import time
from types import SimpleNamespace

import pytest

import gpudecode
from gpudecode.ledger import lock
from gpudecode.ledger.format_v1 import LOCK
from gpudecode.storage.store import Store
from tests.support.forecasts import deliver, is_data
from tests.support.s3 import s3_error

ELSEWHERE = {"id": "other", "host": "node7", "machine": "another", "process": 42}


@pytest.fixture
def clock(monkeypatch):
    """Sleeping takes no time, and calls `meanwhile`. No lease is renewed behind the test's back."""
    clock = SimpleNamespace(now=time.time(), meanwhile=lambda: None)

    def sleep(seconds):
        clock.now += seconds
        clock.meanwhile()

    monkeypatch.setattr(lock, "time", SimpleNamespace(time=lambda: clock.now, monotonic=lambda: clock.now, sleep=sleep))
    monkeypatch.setattr(lock, "RENEWAL", 3000)
    monkeypatch.setattr(lock, "EXPIRY", 20000)
    return clock


@pytest.fixture
def store(bucket):
    return Store(f"{bucket.url}/out.zarr", bucket.options)


def hold(store, **changes):
    store.write(LOCK, json.dumps(ELSEWHERE | changes).encode())


def take(store, notify=print):
    with lock.planner_lock(store, notify) as check:
        check()


def test_a_local_lock_excludes_others_and_leaves_no_folder_where_nothing_was_written(tmp_path):
    store = Store(str(tmp_path / "out.zarr"), {})
    with lock.planner_lock(store, print), pytest.raises(gpudecode.UsageError, match="is locked"):
        take(store)
    take(store)
    assert not list(tmp_path.iterdir())


def test_a_file_system_without_locks_is_used_with_a_word_of_warning(tmp_path, monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("gpudecode.system.lock", flock)
    said = []
    take(Store(str(tmp_path / "out.zarr"), {}), said.append)
    assert "has no locks" in said[0]


def test_a_holder_that_renews_its_lease_is_named_and_left_alone(store, clock):
    hold(store)
    clock.meanwhile = lambda: hold(store, beat=clock.now)
    with pytest.raises(gpudecode.UsageError, match="process 42 on node7"):
        take(store)
    assert json.loads(store.read(LOCK))["id"] == "other"


def test_a_lease_is_renewed_while_it_is_held(store, monkeypatch):
    monkeypatch.setattr(lock, "RENEWAL", 0.05)
    monkeypatch.setattr(lock, "EXPIRY", 120)
    with lock.planner_lock(store, print), pytest.raises(gpudecode.UsageError, match="is locked"):
        take(store)
    assert store.read(LOCK) is None


def test_a_silent_lease_is_taken_over_only_after_it_has_expired(store, clock):
    hold(store)
    began = clock.now
    take(store)
    assert clock.now - began >= lock.EXPIRY
    assert store.read(LOCK) is None


def test_a_lease_that_is_released_meanwhile_is_taken_at_once(store, clock):
    hold(store)
    began, clock.meanwhile = clock.now, lambda: store.delete([LOCK])
    take(store)
    assert clock.now - began < lock.RENEWAL


def test_of_two_who_take_over_at_once_only_the_later_goes_on(store, clock):
    hold(store)
    clock.meanwhile = lambda: json.loads(store.read(LOCK))["id"] == "other" or hold(store, id="rival")
    with pytest.raises(gpudecode.UsageError, match="is locked"):
        take(store)


@pytest.mark.parametrize("error", [(412, "PreconditionFailed"), (501, "NotImplemented")])
def test_stores_that_refuse_a_conditional_write_in_other_words_or_have_none(bucket, store, error):
    hold(store)
    bucket.front.meddle = lambda r, answer: s3_error(*error) if "If-None-Match" in r.headers else answer(r)
    assert not store.create(LOCK, b"mine")
    assert store.create("fresh", b"mine") == (error[0] == 501)


def test_a_short_body_is_not_taken_for_a_lost_lease(flaky, clock):
    cuts = [10]
    with lock.planner_lock(Store(f"{flaky.url}/out.zarr", {}), print) as check:
        flaky.meddle = lambda verb, key, honest: honest()[: cuts.pop()] if cuts and verb == "cat_file" else honest()
        clock.now += lock.EXPIRY
        check()
    assert not cuts
    assert not flaky.files


def test_a_planner_that_wakes_to_find_its_lease_taken_publishes_nothing(flaky, clock, inbox, name):
    deliver(inbox / "a")
    lock_key = f"{name}/{LOCK}"

    def sleep_through_a_takeover(verb, key, honest):
        result = honest()
        if verb == "pipe_file" and key.endswith("ledger.json"):
            clock.now += lock.EXPIRY
            flaky.put(lock_key, json.dumps(ELSEWHERE).encode())
        return result

    flaky.meddle = sleep_through_a_takeover
    with pytest.raises(gpudecode.OutputError, match="lost its lock"):
        gpudecode.run(inbox, f"{flaky.url}/{name}")
    assert not any(map(is_data, flaky.files))
    assert json.loads(flaky.files[lock_key]) == ELSEWHERE
