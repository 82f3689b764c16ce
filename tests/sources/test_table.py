"""The walk in C finds the fields that the scanner does, and leaves it every file that is odd."""

import gc
import random
import sys
from datetime import datetime, timedelta

import pytest

import gpudecode
from gpudecode.grib.product_templates import member_octets
from gpudecode.sources import table
from tests.support import messages as m
from tests.support import packer
from tests.support.corpus import MEPS, MSM_GUIDANCE, corpus_file

pytestmark = pytest.mark.skipif(not table.IS_BUILT, reason="the extension was not built")


def ensemble(rng):
    """Members, steps and packings in any order, under a shared bitmap and without one."""
    present = [n % 3 > 0 for n in range(12)]
    integers = [n * n % 23 for n in range(12)]
    cases = [
        packer.simple(integers, 5, packer.Scaling(-1.5, -1, 2)),
        packer.jma(integers, packer.Scaling(3.0, 2, -1)),
        packer.grouped(integers, [5, 4, 3], 0, management=1),
        packer.masked(packer.grouped(integers[4:], [3, 5], 1), present),
    ]
    fields = [m.field(case=cases[-1])]
    for case in rng.sample(2 * cases, 8):
        member = bytes([rng.choice([1, 2, 3]), rng.randrange(2), rng.choice([3, 21])])
        hours = rng.randint(1, 2)
        product = rng.choice(
            [m.product(1, time=hours, after=member), m.accumulation(0, hours, template=11, after=member)]
        )
        fields.append(m.field(product, case, indicator=m.AS_BEFORE if case.packed.bitmap else None))
    return m.message(*fields)


def test_a_whole_file_is_taken():
    for seed in range(20):
        data = ensemble(random.Random(seed)) + m.message(discipline=10) + ensemble(random.Random(seed + 1))
        (fields, failures, _), is_taken = m.scan_both_ways(data)
        assert (len(fields), failures, is_taken) == (19, [], True)


def test_grids_and_local_sections_may_come_between_the_fields():
    other = m.latlon(2, 6, (40, 130), (39, 135))
    data = m.message(m.field(), m.section(2, b"local"), other, m.field(m.product(time=1)), m.latlon(), m.field())
    (fields, _, _), is_taken = m.scan_both_ways(data)
    assert is_taken
    assert [field.shape for field in fields] == [(3, 4), (2, 6), (3, 4)]


def test_a_file_with_more_fields_than_is_safe_to_build_is_left_to_the_scanner():
    assert m.table_of(m.message(*[m.field()] * 10_000)) is not None
    assert m.table_of(m.message(*[m.field()] * 10_001)) is None


def test_every_template_with_a_member_gives_the_labels_of_python():
    numbers = [number for number in range(1200) if member_octets(number, 34) != (0, 0)]
    assert {1, 11, 60} <= set(numbers)
    rng, taken = random.Random(0), 0
    for number in numbers:
        start, end = member_octets(number, 34)
        valid_date = m.date(m.INIT) + b"\1"
        base = m.product(number, before=bytes(start - 34), after=bytes(end - start) + valid_date * 12)
        members = [bytes([2, *bytes(end - start - 3), rng.randrange(3), rng.randrange(2)]) for _ in range(6)]
        taken += m.scan_both_ways(m.message(*(m.field(m.patched(base, start, own)) for own in members)))[1]
    assert taken > len(numbers) / 2


def test_any_one_changed_octet_gives_what_python_gives():
    data = ensemble(random.Random(3))
    rng = random.Random(0)
    fields, _, _ = m.scan_bytes(data)
    of_each_packing = {(field.packing.template, field.bitmap): field for field in fields[1:]}
    assert len(of_each_packing) == 4
    for offset in (n for field in of_each_packing.values() for n in range(field.offset, field.data.offset)):
        for value in {0, 0xFF, 0x7F, 33, data[offset] + 1 & 0xFF, rng.randrange(256)}:
            m.scan_both_ways(m.patched(data, offset, bytes([value])))


def test_a_file_may_end_anywhere():
    data = ensemble(random.Random(4))
    for size in range(len(data)):
        m.scan_both_ways(data[:size])


def test_other_packings_and_padding_are_left_to_python():
    for data in (m.every_packing()[0], m.message() + bytes(4), b"header" + m.message()):
        (fields, failures, _), is_taken = m.scan_both_ways(data)
        assert (bool(fields), failures, is_taken) == (True, [], False)


@pytest.mark.parametrize("name", [MEPS, MSM_GUIDANCE, "gfs.e751e8d.grb", "icon-d2_t_2m_ccsds.grib2"])
def test_real_files(name):
    _, is_taken = m.scan_both_ways(corpus_file(name).read_bytes())
    assert is_taken


def test_scan_uses_it_and_gives_the_same_without_the_extension(tmp_path, monkeypatch):
    path = m.write(tmp_path, ensemble(random.Random(5)))
    with monkeypatch.context() as patch:
        patch.setattr("gpudecode.grib.scanner.parse_packing", lambda section: pytest.fail("Python has scanned it"))
        fields = list(gpudecode.scan(path))
    monkeypatch.setattr(table, "IS_BUILT", False)
    monkeypatch.setattr(table, "_walk", None)
    assert list(gpudecode.scan(path)) == fields


def run_of(init_time, order=(0, 1, 2), *, hours=30, unit=m.HOURS, late=timedelta(), start=0):
    """An instant and two intervals."""

    def rain(length):
        times = m.interval(init_time + timedelta(hours=length) + late, m.time_range(1, length, unit))
        return m.product(8, (1, 8), after=times)

    products = [m.product(time=hours, unit=unit), rain(hours), rain(2 * hours)]
    return m.message(*(m.field(products[n], m.counting(start + n)) for n in order), init=init_time)


def labels_by_rank(data):
    found = m.table_of(data)
    fields = [found.fields[row] for row in found.by_rank]
    return found.signature, [(item.variable, item.lead_time, item.window, item.product.doubt) for item in fields]


@pytest.mark.parametrize(
    "day", ["2024-02-27", "2023-02-27", "2100-02-27", "2000-02-27", "2026-12-30", "1969-12-31", "2026-04-29"]
)
def test_runs_have_one_signature_whatever_their_dates_values_and_order(day):
    signature, labels = labels_by_rank(run_of(m.INIT))
    assert signature
    assert labels_by_rank(run_of(datetime.fromisoformat(f"{day}T18:30"), (2, 0, 1), start=7)) == (signature, labels)


def test_any_changed_octet_that_changes_a_label_changes_the_signature():
    data = run_of(m.INIT)
    signature, _ = labels_by_rank(data)
    first = m.table_of(data)

    def labels(found):
        return [(item.grid, item.message[1:3], item.product[1:4], item.product[5:]) for item in found]

    changed = 0
    for offset in range(len(data)):
        other = m.table_of(m.patched(data, offset, bytes([data[offset] ^ 1])))
        if other is not None and labels(other) != labels(first):
            changed += 1
            assert other.signature != signature, offset
    assert changed > 100


@pytest.mark.parametrize(
    "data",
    [
        run_of(m.INIT, hours=1, unit=3),  # a month is as long as the calendar says
        run_of(m.INIT) + run_of(m.INIT + timedelta(hours=6)),
        run_of(datetime(2200, 1, 1)),
        run_of(m.INIT, hours=120 * 8766 // 2),  # which in a later run would be out of range
        m.message(m.field(m.product(8, after=m.interval(bytes(7), m.time_range())))),
        m.message(m.field(m.product(60, after=bytes(3) + m.date(m.INIT)))),
        m.message(m.field(m.product(999))),
    ],
)
def test_times_that_do_not_simply_follow_the_run_have_no_signature(data):
    assert m.table_of(data).signature is None


def test_only_the_first_run_of_a_signature_has_its_fields_built():
    first, second = (m.table_of(run_of(m.INIT + timedelta(days=day), hours=77)) for day in (0, 1))
    assert second.built is None
    assert {field.init_time for field in second} == {first.init_time + timedelta(days=1)}


def test_no_reference_is_kept_or_lost(tmp_path):
    path = m.write(tmp_path, ensemble(random.Random(6)))
    first = gpudecode.scan(path)[0]
    shared = (first.grid, first.message, first.product.variable)
    gc.collect()
    sys._clear_type_cache()
    before = [*map(sys.getrefcount, shared), sys.getallocatedblocks()]
    for _ in range(300):
        gpudecode.scan(path)
    gc.collect()
    sys._clear_type_cache()  # which keeps some hundred names that C code has looked up
    *references, blocks = (*map(sys.getrefcount, shared), sys.getallocatedblocks())
    assert references == before[:-1]
    assert blocks - before[-1] < 300
