"""How many requests a server gets, how many at once, and what a 429 does."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import gpudecode
from gpudecode.sources import copies
from gpudecode.storage import pacing
from gpudecode.storage.pacing import Limits, Pace, ThrottledError, urgently
from gpudecode.storage.retries import StatusError, asked_wait
from tests.support.command import cli
from tests.support.faults import wait_until
from tests.support.forecasts import assert_holds, deliver, forecast
from tests.support.s3 import Reply, s3_error, serving, web_pages


@pytest.fixture
def clock(monkeypatch):
    """Waiting takes no time: it moves this clock on."""
    clock = SimpleNamespace(now=0.0)

    class Condition(threading.Condition):
        def wait(self, seconds):
            if seconds < pacing.LONGEST_PAUSE:
                clock.now += seconds + 1e-9
            else:  # it waits for another thread
                super().wait(60)

    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(pacing, "threading", SimpleNamespace(Condition=Condition))
    monkeypatch.setattr(pacing, "_paces", {})
    return clock


def too_many(retry_after=None, status=429):
    return StatusError(status, "", {"retry-after": retry_after} if retry_after else {})


def starts_of(clock, pace, answers, limits=None):
    """Sends requests until the answers are used up, and gives the time of each. None stands for a success."""
    answers, starts = list(answers), []

    def request():
        starts.append(round(clock.now, 3))
        if error := answers.pop(0):
            raise error

    while answers:
        pace.send(request, limits or Limits())
    return starts


def test_a_small_file_takes_one_request_for_its_bytes_and_side_files_take_none(sample, tmp_path):
    (path,) = sample("leps")
    with serving(web_pages({"/d/a.bin": path.read_bytes(), "/d/a.bin.idx": b"1"})) as site:
        assert gpudecode.run(f"{site.url}/d/", tmp_path / "out.zarr", variable="pressure_msl,temperature_1p5m").ok
    assert [request[:2] for request in site.requests] == [
        ("GET", "/d/"),
        ("HEAD", "/d/a.bin"),
        ("GET", "/d/a.bin"),
        ("HEAD", "/d/a.bin"),
    ]


@pytest.mark.parametrize("kind", ["ftp", "sftp"])
def test_a_small_file_is_opened_once_on_a_server_with_logins(places, kind):
    place = places(kind)
    place.put("a", forecast(steps=range(40), shape=(60, 60)))
    place.server.reads = 0
    catalog = gpudecode.scan(place.url, storage_options=place.options)
    for field in catalog[::9]:
        gpudecode.decode(field)
    assert place.server.reads == 1


def test_one_field_of_a_large_file_costs_only_its_bytes():
    with serving(web_pages({"/a": forecast(steps=range(4), shape=(640, 640))})) as site:
        last = gpudecode.scan(f"{site.url}/a")[-1]
        assert site.sent < last.file.size / 100
        site.sent = 0
        gpudecode.decode(last)
    assert site.sent == last.data.length


@pytest.mark.posix
def test_copies_are_bounded_and_one_that_was_dropped_is_downloaded_again(places, monkeypatch, tmp_path):
    monkeypatch.setattr(copies, "SPOOL_COPIES", 1)
    site, fields = places("http"), {}
    for day in range(2 * copies.SPOOLS):
        fields |= deliver(tmp_path / "a", run=day)
        site.put(str(day), (tmp_path / "a").read_bytes())
    assert gpudecode.run(site.url, tmp_path / "out.parquet").ok
    assert_holds(tmp_path / "out.parquet", fields)

    kept = copies.Copies()
    descriptors = len(os.listdir("/dev/fd"))
    for number in range(200):
        kept.add(number, b"x")
    assert [number for number in range(200) if kept.get(number)] == list(range(200 - copies.SPOOLS, 200))
    assert len(os.listdir("/dev/fd")) <= descriptors + copies.SPOOLS


def test_a_server_that_allows_120_requests_a_minute_gives_every_file(clock, tmp_path):
    accepted, refused = [], []

    def throttle(request, answer):
        is_full = sum(1 for then in accepted if then > clock.now - 60) >= 120
        (refused if is_full else accepted).append(clock.now)
        return Reply(429) if is_full else answer(request)

    with serving(web_pages({f"/{day}": forecast(day) for day in range(90)})) as site:
        site.meddle = throttle
        assert len(gpudecode.scan(f"{site.url}/", storage_options={"max_connections": 1})) == 180
        assert 0 < len(refused) < 10
        clock.now += 60
        refused.clear()
        limits = {"max_connections": 1, "requests_per_minute": 100}
        assert len(gpudecode.scan(f"{site.url}/", storage_options=limits)) == 180
        assert not refused


@pytest.mark.parametrize("kind", ["http", "s3"])
def test_retry_after_is_heeded(places, clock, kind, monkeypatch):
    place = places(kind)
    place.put("a", forecast())
    refusal = s3_error(429, "SlowDown")._replace(headers={"Retry-After": "90"})
    starts = []

    def refuse_once(request, answer):
        starts.append(clock.now)
        return refusal if len(starts) == 1 else answer(request)

    monkeypatch.setattr(place.front, "meddle", refuse_once)
    assert gpudecode.scan(f"{place.url}/a", storage_options=place.options)
    assert starts[1] - starts[0] >= 90


def test_a_429_holds_back_other_threads_too():
    pace, refusals, sent = Pace("host"), [too_many("300")], []

    def refuse_once():
        if refusals:
            raise refusals.pop()

    with ThreadPoolExecutor(2) as pool:
        pool.submit(pace.send, refuse_once, Limits())
        wait_until(lambda: len(pace._changed._waiters) == 1)
        other = pool.submit(pace.send, lambda: sent.append(True), Limits())
        wait_until(lambda: len(pace._changed._waiters) == 2 or other.done())
        was_held_back = not sent
        with pace._changed:
            pace._pause_end = 0
            pace._changed.notify_all()
    assert was_held_back
    assert sent


def test_pauses_double_and_requests_stay_apart_for_a_while_afterwards(clock):
    pace = Pace("host")
    assert starts_of(clock, pace, [None] * 3) == [0, 0, 0]
    assert starts_of(clock, pace, [too_many()] * 3 + [None] * 2) == [0, 1, 3, 7, 7.196]
    *_, before_last, last = starts_of(clock, pace, [None] * 400)
    assert last - before_last < 0.002


def test_a_host_that_never_relents_is_given_up_and_left_alone_for_a_while(clock):
    pace = Pace("host")
    with pytest.raises(ThrottledError, match="even after 7 pauses"):
        starts_of(clock, pace, [too_many()] * 100)
    assert 120 < clock.now < 130
    with pytest.raises(ThrottledError, match="requests_per_minute"):
        pace.send(pytest.fail, Limits())
    clock.now += 60
    assert pace.send(lambda: "done", Limits()) == "done"


def test_a_pause_of_hours_is_not_waited_for(clock):
    with pytest.raises(ThrottledError, match="a pause of 7,200 s"):
        starts_of(clock, Pace("host"), [too_many("7200", status=503)])
    assert clock.now == 0


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("30", 30),
        ("Tue, 14 Jul 2026 00:01:00 GMT", 60),
        ("Mon, 13 Jul 2026 00:00:00 GMT", 0),
        *[(text, None) for text in ("", "soon", "-1", "nan", "²")],
    ],
)
def test_retry_after_is_seconds_or_a_date_by_the_servers_clock(text, seconds):
    assert asked_wait(StatusError(429, "", {"retry-after": text, "date": "Tue, 14 Jul 2026 00:00:00 GMT"})) == seconds


def test_requests_per_minute_spaces_requests_evenly(clock):
    assert starts_of(clock, Pace("host"), [None] * 3, Limits(requests_per_minute=40)) == [0, 1.5, 3]


def test_the_renewal_of_a_lock_goes_before_those_who_waited_longer():
    pace, limits, order, release = Pace("host"), Limits(max_connections=1), [], threading.Event()

    def renew():
        with urgently():
            pace.send(lambda: order.append("lock"), limits)

    with ThreadPoolExecutor(6) as pool:
        pool.submit(pace.send, lambda: release.wait(60), limits)
        wait_until(lambda: pace._under_way)
        for _ in range(4):
            pool.submit(pace.send, lambda: order.append("data"), limits)
        wait_until(lambda: len(pace._changed._waiters) == 4)
        pool.submit(renew)
        wait_until(lambda: len(pace._changed._waiters) == 5)
        release.set()
    assert order == ["lock", *["data"] * 4]


@pytest.mark.parametrize("kind", ["http", "s3", "azure"])
def test_max_connections_holds_for_listing_scanning_and_decoding(places, kind, monkeypatch, tmp_path):
    place, under_way, counts = places(kind), [], []
    for day in range(8):
        place.put(f"d/{day}", forecast(day))

    def count(request, answer):
        under_way.append(request)
        counts.append(len(under_way))
        threading.Event().wait(0.003)  # so that requests overlap if they may
        reply = answer(request)
        under_way.pop()
        return reply

    monkeypatch.setattr(place.front, "meddle", count)
    flags = [f"--storage-option={key}={value}" for key, value in (place.options | {"max_connections": 2}).items()]
    cli("run", f"{place.url}/d/", "-o", tmp_path / "out.arrow", *flags)
    assert max(counts) <= 2


@pytest.mark.parametrize(
    "option", ["max_connections=0", "max_connections=1.5", "max_connections=true", "requests_per_minute=fast"]
)
def test_a_limit_that_makes_no_sense_is_refused(places, option):
    result = cli("inspect", places("http").url, "--storage-option", option, status=2)
    assert f"{option.partition('=')[0]} must be" in result.stderr
