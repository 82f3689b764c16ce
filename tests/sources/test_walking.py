"""The walk in C finds the fields that the scanner does, and leaves it all that is odd."""

import gc
import random
import sys
from unittest import mock

import pytest

import gpudecode
from gpudecode.grib.packing import parse_packing
from gpudecode.grib.product_templates import member_octets
from gpudecode.sources import walking
from tests.support import messages as m
from tests.support import packer
from tests.support.corpus import MEPS, MSM_GUIDANCE, corpus_file

pytestmark = pytest.mark.skipif(not walking.IS_BUILT, reason="the extension was not built")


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


def test_all_but_the_first_field_are_taken():
    for seed in range(20):
        (fields, failures, _), taken = m.scan_both_ways(ensemble(random.Random(seed)))
        assert (len(fields), failures, taken) == (9, [], 8)


@pytest.mark.parametrize("count", [255, 256, 257, 258, 600])
def test_a_long_message_is_taken_in_several_calls(count):
    _, taken = m.scan_both_ways(m.message(*(m.field(m.product(time=n)) for n in range(count))))
    assert taken == count - 1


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
    assert taken > 2 * len(numbers)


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


def test_other_packings_are_left_to_python():
    (fields, _, _), taken = m.scan_both_ways(m.every_packing()[0])
    assert 0 < taken < len(fields) - 1


@pytest.mark.parametrize("name", [MEPS, MSM_GUIDANCE])
def test_real_files(name):
    _, taken = m.scan_both_ways(corpus_file(name).read_bytes())
    assert taken


def test_scan_uses_it_and_gives_the_same_without_the_extension(tmp_path, monkeypatch):
    path = m.write(tmp_path, ensemble(random.Random(5)))
    with monkeypatch.context() as patch:
        patch.setattr("gpudecode.grib.scanner.parse_packing", counted := mock.Mock(wraps=parse_packing))
        fields = list(gpudecode.scan(path))
    assert counted.call_count == 1
    monkeypatch.setattr(walking, "IS_BUILT", False)
    monkeypatch.setattr(walking, "_walk", None)
    assert list(gpudecode.scan(path)) == fields


def test_no_reference_is_kept_or_lost(tmp_path):
    path = m.write(tmp_path, ensemble(random.Random(6)))
    first = gpudecode.scan(path)[0]
    shared = (first.grid, first.message, first.product.variable)
    gc.collect()
    before = [*map(sys.getrefcount, shared), sys.getallocatedblocks()]
    for _ in range(300):
        gpudecode.scan(path)
    gc.collect()
    *references, blocks = (*map(sys.getrefcount, shared), sys.getallocatedblocks())
    assert references == before[:-1]
    assert blocks - before[-1] < 300
