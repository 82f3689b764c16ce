"""The kernels that read a file themselves give the values of the reference, or say that they cannot."""

import os
import random

import numpy as np
import pytest

from gpudecode.backends.cpu import CpuBackend, instruction_sets
from gpudecode.backends.parts import Parts
from gpudecode.system import handle_of
from tests.backends.cases import KELVIN, assert_same_bits, mask, ragged, weather
from tests.support import messages as m
from tests.support import packer

POINTS = 100_000  # so that a field takes several reads


@pytest.fixture(scope="module", params=instruction_sets())
def backend(request):
    return CpuBackend(request.param)


def cases_of(points):
    rng = random.Random(points)
    integers = weather(rng, points, 1 << 20, 1 << 11)
    present = (mask(rng, points) + [True] * points)[:points]
    other = present[::-1]
    return [
        packer.grouped(integers, 32, 2, scaling=KELVIN),
        packer.simple([rng.getrandbits(23) for _ in range(points)], 23, KELVIN),
        packer.masked(packer.grouped(integers[: sum(present)], 32, 1), present),
        packer.grouped(integers, ragged(rng, points), 0),
        packer.masked(packer.simple(list(range(sum(other))), 32), other),
        packer.constant(points, KELVIN),
    ]


@pytest.fixture(scope="module", params=[12, 3000, POINTS])
def file(request, tmp_path_factory):
    cases = cases_of(request.param)
    data = m.message(*(m.field(case=case) for case in cases), grid=m.latlon(1, request.param))
    path = m.write(tmp_path_factory.mktemp("file"), b"before" + data)
    with open(path, "rb") as opened:
        yield (
            (handle_of(opened), len(b"before"), len(data)),
            m.table_of(data).records,
            np.array([case.expected for case in cases]),
        )


def test_any_points_of_any_rows(backend, file):
    stretch, records, values = file
    points = values.shape[1]
    rng = np.random.default_rng(0)
    for wanted in ([0], [points - 1], [points // 2], rng.choice(points, 5), rng.choice(points, 500), range(points)):
        wanted = np.array(wanted)
        for rows in (slice(None), slice(1, None, 2)):
            out = np.empty((len(records[rows]), len(wanted)), np.float32)
            assert backend.decode_records(stretch, records[rows].copy(), Parts.of_points(points, wanted), out)
            assert_same_bits(out, values[rows][:, wanted])


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("data_length", 1),
        ("data_length", 2**32 - 1),
        ("data_offset", 2**64 - 1),
        ("bitmap_offset", 2**64 - 1),
        ("size", 5),
        ("template", 40),
        ("template", 200),
        ("bits", 33),
    ],
)
def test_a_record_that_cannot_be_decoded_is_told(backend, file, column, value):
    stretch, records, values = file
    records = records.copy()
    records[column][0] = value
    parts = Parts.of_points(values.shape[1], np.array([3]))
    assert not backend.decode_records(stretch, records, parts, np.empty((len(records), 1), np.float32))


def test_a_file_that_has_shrunk_is_told(backend, file):
    (_, _, size), records, values = file
    parts = Parts.of_points(values.shape[1], np.array([3]))
    with open(os.devnull, "rb") as empty:
        assert not backend.decode_records((handle_of(empty), 0, size), records, parts, np.empty((6, 1), np.float32))
