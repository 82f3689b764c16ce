"""How the kernels use global memory, as the emulator counts it."""

import random
from itertools import islice

import numpy as np

from gpudecode.backends.cuda import open_backend
from gpudecode.backends.cuda.backend import Chunk
from gpudecode.backends.cuda.frames import Cut
from gpudecode.backends.cuda.quantities import Points, Quantity
from gpudecode.backends.cuda.staging import TILE
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import FieldSum
from tests.backends.cases import KELVIN, STATISTICS, check, check_statistics, ragged, weather
from tests.backends.conformance_of_parts import from_kept
from tests.emulator import emulated_cupy
from tests.emulator.report import traffic
from tests.support import packer
from tests.support.corpus import MEPS, corpus_file
from tests.support.packed import packed_fields


def test_fields_like_leps_move_at_most_1_3_times_their_input_and_output():
    rng, present = random.Random(0), np.arange(30 * TILE) % 1201 > 90
    bitmap = np.packbits(present).tobytes()
    cases = [packer.masked(packer.jma(weather(rng, present.sum())), present, bitmap) for _ in range(3)]
    moved = traffic([case.packed for case in cases], present.size)
    assert moved.least < moved.per_launch <= 1.3 * moved.least


def test_real_fields_move_at_most_1_3_times_their_input_and_output():
    fields = list(islice(packed_fields(corpus_file(MEPS).read_bytes()), 4))
    moved = traffic([field for _, field in fields], fields[0][0])
    assert moved.least < moved.per_launch <= 1.3 * moved.least


def test_loads_and_stores_are_coalesced():
    rng, size = random.Random(1), 2 * TILE + 77
    integers = [rng.getrandbits(28) for _ in range(size)]
    cases = [
        packer.simple(integers, 32, KELVIN),
        packer.jma(weather(rng, size), KELVIN),
        *(packer.grouped(integers, n) for n in (32, ragged(rng, size))),
    ]
    with emulated_cupy(sanitize=True) as cupy:
        backend = open_backend()
        cupy.requests = {}
        check(backend, *cases)
        backend.compress(
            [Chunk([Quantity([FieldSum([cases[1].packed])])], [0])], Points(size), Cut(1, (size,), (size,))
        )
        check_statistics(backend, [FieldSum([case.packed]) for case in cases], size, STATISTICS[:3])
    # 32 words in a row span 5 sectors where they are not aligned; scattered, they would take 32.
    for kernel in (
        "sum_groups",
        "sum_tiles",
        "write_float32",
        "sum_strips",
        "write_strips",
        "reduce_members",
        "shuffle_blocks",
        "write_frames",
    ):
        assert cupy.requests[kernel] <= 5, kernel
    assert cupy.requests["write_float64"] <= 9


def test_a_crop_of_kept_fields_moves_little_more_than_its_own_values():
    rows, columns, side = 100, 2401, 64
    field = packer.jma(weather(random.Random(2), rows * columns)).packed
    with emulated_cupy(sanitize=True) as cupy:
        backend = open_backend()
        kept = backend.keep([FieldSum([field])], rows * columns)
        before = cupy.traffic.per_launch
        from_kept(backend, kept, Parts.of_rows(rows * columns, 30 * columns + 999, columns, (side, side)), 1)
    assert 0 < cupy.traffic.per_launch - before < 6 * 4 * side * side < len(field.data)
