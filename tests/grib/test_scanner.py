"""What the scanner makes of damage: it names it, trusts nothing that it touches, and keeps the rest."""

import pytest

from tests.support import messages as m
from tests.support import packer

SIZE = 60
GRID, OTHER_GRID = m.latlon(6, 10), m.latlon(6, 10, (10, 0), (5, 9))
MASK, OTHER_MASK = ([n % 2 == odd for n in range(SIZE)] for odd in (0, 1))


def plain(step):
    return m.field(m.product(time=step), m.counting(1000 * step + 310, SIZE))


def masked(step, mask, indicator=None):
    return m.field(m.product(time=step), packer.masked(m.counting(1000 * step + 310, 30), mask), indicator=indicator)


ONE_MESSAGE = m.message(*map(plain, range(4)), grid=GRID)
MESSAGES = b"".join(m.message(plain(step), grid=GRID, discipline=step) for step in range(4))
CHANGING = m.message(
    masked(0, MASK), masked(1, MASK, 254), masked(2, OTHER_MASK), masked(3, OTHER_MASK, 254),
    OTHER_GRID, plain(4), plain(5), GRID, plain(6), grid=GRID,
)  # fmt: skip
FILES = pytest.mark.parametrize("data", [ONE_MESSAGE, MESSAGES, CHANGING], ids=["fields", "messages", "changing"])


def contents(data):
    """All that each field's meaning and values depend on, by step; and the failures."""
    fields, failures, _ = m.scan_bytes(data)
    found = {}
    for field in fields:
        spans = [span and data[span.offset : sum(span)] for span in (field.data, field.bitmap)]
        found[field.lead_time.seconds // 3600] = (field.message, field.grid, field.product, field.packing, *spans)
    assert len(found) == len(fields)
    return found, failures


def surviving(damaged, original):
    """The steps that are still listed. The damage must be named, and must not have changed any of them."""
    found, failures = contents(damaged)
    assert failures
    assert found.items() <= contents(original)[0].items()
    return set(found)


def headers(data):
    """The offset and number of each section."""
    position = 0
    while position < len(data):
        if data[position : position + 4] in (b"GRIB", b"7777"):
            position += 16 if data[position] == ord("G") else 4
        else:
            yield position, data[position + 4]
            position += int.from_bytes(data[position : position + 4])


@FILES
def test_a_file_cut_anywhere_keeps_the_fields_before_the_cut(data):
    ends = [sum(field.data) for field in m.scan_bytes(data).fields]
    for size in range(len(data)):
        if not data[:size].endswith(b"7777"):
            assert surviving(data[:size], data) == set(range(sum(end <= size for end in ends))), size
            assert m.scan_bytes(data[:size]).unfinished, size


def test_a_message_cut_anywhere_does_not_take_the_next_with_it():
    first, rest = MESSAGES[: len(MESSAGES) // 4], MESSAGES[len(MESSAGES) // 4 :]
    for size in range(8, len(first)):
        assert surviving(first[:size] + rest, MESSAGES) >= {1, 2, 3}, size


@FILES
@pytest.mark.parametrize("count", [1, 3, 4, 50])
def test_a_field_that_lost_or_gained_bytes_is_withdrawn(data, count):
    for step, field in enumerate(m.scan_bytes(data).fields):
        at = field.data.offset + 5
        for damaged in (data[:at] + data[at + count :], data[:at] + b"\x99" * count + data[at:]):
            assert surviving(damaged, data) >= set(range(4) if data is MESSAGES else range(step)) - {step}


@FILES
@pytest.mark.parametrize("filler", [b"\0", b"\xff", b"\xa5"])
def test_a_field_whose_end_was_wiped_is_withdrawn(data, filler):
    for step, field in enumerate(m.scan_bytes(data).fields):
        damaged = m.patched(data, sum(field.data) - 20, filler * 30)[: len(data)]
        assert surviving(damaged, data) >= set(range(step)), step


@FILES
@pytest.mark.parametrize(
    ("octet", "value"),
    [(0, bytes(4)), (0, b"\x7f"), (3, b"\x0b"), (2, b"\1"), (2, b"\3"), (4, b"\0"), (4, b"\x09"), (0, b"7777")],
)
def test_a_damaged_header_costs_only_the_fields_that_depend_on_it(data, octet, value):
    fields = m.scan_bytes(data).fields
    for offset, number in headers(data):
        step = sum(field.data.offset < offset for field in fields)
        kept = surviving(m.patched(data, offset + octet, value), data)
        assert kept >= set(range(step)), (offset, number)
        if data is MESSAGES or (data is ONE_MESSAGE and number > 3):
            assert kept >= set(range(4)) - {step}, (offset, number)
        elif data is CHANGING and number > 1 and step < 6 and octet != 2:  # that may land on a later header
            assert 6 in kept, (offset, number)


@pytest.mark.parametrize("indicator", [1, 254, 255])
def test_a_bitmap_with_a_damaged_indicator_is_not_mistaken_for_the_one_before(indicator):
    at = m.scan_bytes(CHANGING).fields[2].bitmap.offset - 1
    assert surviving(m.patched(CHANGING, at, bytes([indicator])), CHANGING) == {0, 1, 4, 5, 6}


def test_fields_never_take_the_date_of_another_message():
    first = m.message(plain(0), plain(1), plain(2), grid=GRID)
    second = m.message(plain(3), plain(4), plain(5), grid=GRID, init=m.INIT.replace(day=15))
    assert surviving(first[:400] + second[200:], first + second) == {0}


@pytest.mark.parametrize("length", [0, 100, len(MESSAGES) // 2, 2**63])
def test_a_wrong_message_length_costs_no_field(length):
    assert surviving(m.patched(MESSAGES, 8, length.to_bytes(8)), MESSAGES) == {0, 1, 2, 3}


@pytest.mark.parametrize("octet", [0, 7])
def test_a_message_that_cannot_be_recognised_is_missed_aloud(octet):
    assert surviving(m.patched(MESSAGES, len(MESSAGES) // 4 + octet, b"\x09"), MESSAGES) == {0, 2, 3}


def test_an_error_page_among_the_messages_is_no_padding():
    assert surviving(MESSAGES + b"<html><body>503 Slow Down</body></html>", MESSAGES) == {0, 1, 2, 3}


def test_padding_of_any_length_hides_no_message():
    message = m.message()
    for length in range(600):
        fields, failures, _ = m.scan_bytes(bytes(length) + message + b" " * length + message + b"END OF LOG")
        assert (len(fields), failures) == (2, []), length


def test_fields_after_thousands_of_refused_ones_are_still_found():
    fields, failures, _ = m.scan_bytes(m.message(*[m.field()] * 1500, grid=m.grid(50, 3, 4)) + m.message())
    assert len(fields) == 1
    assert len(failures) == 1001
    assert "500 further faults" in failures[-1].cause


@pytest.mark.parametrize(
    "unit", [b"GRIB\0\0\0\2", m.message()[:-9], m.field()[:4] + b"\x09" + m.field()[5:] + m.field()]
)
def test_the_work_on_a_file_full_of_damage_is_linear(unit):
    class Counted(bytes):
        def __getitem__(self, key):
            read.append(len(part := super().__getitem__(key)))
            return part

    totals = []
    for count in (200, 800):
        read = []
        m.scan_bytes(Counted(m.message(unit * count)))
        totals.append(sum(read))
    assert totals[1] < 5 * totals[0]
