"""A file past the limit of fields or faults is refused whole, and before most of it is parsed."""

import gzip
from unittest import mock

import fsspec
import pytest

import gpudecode
from gpudecode.grib import scanner, tally
from gpudecode.grib.counting import count_fields
from gpudecode.grib.field import Access, Source
from gpudecode.sources import scan
from gpudecode.sources.readers import RemoteReader
from tests.support import messages as m

LIMIT = 500
FIELD = m.field()
MESSAGE = m.message()
DAMAGED = m.patched(FIELD, 4, b"\x09")
STUMP = b"GRIB\0\0\0\2" + bytes(8)
LAYOUTS = {
    "one message": lambda count: m.message(FIELD * count),
    "many messages": lambda count: MESSAGE * count,
    "gzip": lambda count: gzip.compress(MESSAGE * count),
    "bulletins": lambda count: (b"ZCZC\r\r\n" + MESSAGE) * count,
    "a grid each": lambda count: m.message(FIELD, (m.latlon() + FIELD) * (count - 1)),
    "damage first": lambda count: m.message(FIELD, DAMAGED, FIELD * (count - 1)),
    "cut message first": lambda count: MESSAGE[:-9] + MESSAGE * (count - 1),
    "GRIB1 first": lambda count: b"GRIB\0\0\x18\1" + bytes(12) + b"7777" + MESSAGE * count,
    "large fields first": lambda count: (MESSAGE + bytes(100_000)) * 20 + MESSAGE * (count - 20),
}
EACH_LAYOUT = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


@pytest.fixture(autouse=True)
def low_limit(monkeypatch):
    monkeypatch.setattr(tally, "MAX_FIELDS", LIMIT)


def spy(monkeypatch, owner, name):
    wrapper = mock.create_autospec(getattr(owner, name), side_effect=getattr(owner, name))
    monkeypatch.setattr(owner, name, wrapper)
    return wrapper


def refusal(path):
    fields, (failure,) = m.scan_quietly(path)
    assert not fields
    assert failure.source.endswith(path.name)
    return failure.cause


@EACH_LAYOUT
def test_one_field_too_many_is_refused_before_most_are_built(tmp_path, monkeypatch, layout):
    built = spy(monkeypatch, scanner, "make_field")
    assert "more fields than the limit of 500" in refusal(m.write(tmp_path, layout(LIMIT + 1)))
    assert built.call_count < LIMIT // 10


@EACH_LAYOUT
def test_a_file_at_the_limit_is_counted_once_and_gives_what_it_would_without(tmp_path, monkeypatch, layout):
    path = m.write(tmp_path, layout(LIMIT))
    counts = spy(monkeypatch, scan, "count_fields")
    found = m.scan_quietly(path)
    monkeypatch.setattr(tally, "MAX_FIELDS", 1000 * LIMIT)
    assert found == m.scan_quietly(path)
    assert len(found[0]) >= LIMIT - 1
    assert counts.call_count == 1


@pytest.mark.parametrize("unit", [STUMP, MESSAGE[:60], m.message(DAMAGED)], ids=["stumps", "cut", "damaged"])
def test_one_fault_too_many_is_refused_before_most_are_named(tmp_path, monkeypatch, unit):
    assert len(m.scan_quietly(m.write(tmp_path, unit * LIMIT + MESSAGE, "within"))[0]) == 1
    named = spy(monkeypatch, scanner, "Failure")
    assert "more faults than the limit of 500" in refusal(m.write(tmp_path, unit * (LIMIT + 1) + MESSAGE))
    assert named.call_count < LIMIT // 10


@pytest.mark.parametrize(("unit", "what"), [(MESSAGE, "fields"), (STUMP, "faults")], ids=["fields", "faults"])
def test_the_scan_refuses_what_the_count_misses(tmp_path, monkeypatch, unit, what):
    monkeypatch.setattr(scan, "count_fields", lambda *arguments: None)
    assert f"more {what} than the limit" in refusal(m.write(tmp_path, unit * (LIMIT + 1)))


def test_a_file_far_within_the_limit_is_not_counted(tmp_path, monkeypatch):
    counts = spy(monkeypatch, scan, "count_fields")
    assert len(gpudecode.scan(m.write(tmp_path, MESSAGE * (LIMIT // 5)))) == LIMIT // 5
    assert not counts.called


def test_a_run_takes_nothing_from_a_refused_file_and_all_from_the_others(tmp_path):
    refused = m.write(tmp_path, m.message(m.field(m.product(time=1)) * (LIMIT + 1)), "refused")
    report = gpudecode.run([refused, m.write(tmp_path, MESSAGE)], tmp_path / "out.zarr")
    assert report.fields_written == 1
    assert len(report.failures) == 1


@pytest.mark.parametrize("padding", [0, 100_000], ids=["small fields", "large fields"])
def test_counting_a_remote_file_takes_few_requests(tmp_path, monkeypatch, padding):
    url = f"memory://{tmp_path.name}/input"
    data = m.message(FIELD, (m.section(2, bytes(padding)) + m.latlon() + FIELD) * (LIMIT - 1))
    fsspec.filesystem("memory").pipe(url, data)
    read = RemoteReader.read
    requests = []  # a mock loses count when several threads call it

    def counted(reader, offset, length):
        requests.append(min(length, len(data)))
        return read(reader, offset, length)

    monkeypatch.setattr(RemoteReader, "read", counted)
    costs = []
    for limit in (1000 * LIMIT, LIMIT):
        monkeypatch.setattr(tally, "MAX_FIELDS", limit)
        requests.clear()
        assert len(gpudecode.scan(url)) == LIMIT
        costs.append((len(requests), sum(requests)))
    (requests_without, bytes_without), (requests_with, bytes_with) = costs
    assert requests_with <= 1.1 * requests_without + 1
    assert bytes_with <= 2 * bytes_without


@pytest.mark.parametrize("window_size", [1, 100, 10_000])
def test_the_count_never_exceeds_the_scan_wherever_the_damage_is(window_size):
    sound = m.message(FIELD, FIELD) + m.message(FIELD, m.section(2, MESSAGE), m.latlon(), FIELD) + MESSAGE
    source = Source("memory", 0, "", Access("memory", {}))
    for at in range(len(sound)):
        for data in (sound[:at], sound[:at] + sound[at + 3 :], m.patched(sound, at, b"7777")):

            def read(offset, length, data=data):
                return data[offset : offset + length]

            scanned = tally.Tally()
            counted = tally.Tally()
            scanner.scan_fields(source, len(data), read, scanned)
            count_fields(source, len(data), read, counted, window_size)
            assert counted.fields <= scanned.fields, at
            assert counted.faults <= scanned.faults, at
