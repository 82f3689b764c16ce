"""What the CUDA back end does on any device: on the emulator with every check on, and on a real one."""

import random

import numpy as np
import pytest

from gpudecode.backends.cuda import backend as backend_module
from gpudecode.backends.cuda.device import THREADS
from gpudecode.backends.cuda.staging import CHUNK, TILE
from gpudecode.backends.numpy import NumpyBackend
from gpudecode.backends.protocol import Fault, FieldSum, Packed
from gpudecode.errors import UsageError
from gpudecode.grib.packing import DIFFERENCED, Groups, Packing
from gpudecode.statistics import Kind, Statistic
from tests.backends.cases import (
    KELVIN,
    STATISTICS,
    assert_same_bits,
    assorted,
    check,
    check_statistics,
    clipped,
    decode,
    eccodes_values,
    taken,
    weather,
)
from tests.backends.conformance import Conformance, ReducerConformance
from tests.backends.conformance_of_parts import PartsConformance
from tests.emulator import on_emulator_and_device, real_device
from tests.support import packer
from tests.support.corpus import MEPS, corpus_file
from tests.support.packed import packed_fields
from tests.support.packer import MISSING, Group, Scaling

backend = on_emulator_and_device()


class TestConformance(Conformance, PartsConformance, ReducerConformance):
    pass


def test_the_whole_meps_file_has_the_bits_of_eccodes(backend):
    path = corpus_file(MEPS)
    fields = list(packed_fields(path.read_bytes()))
    out, faults = decode(backend, [field for _, field in fields], fields[0][0])
    assert faults == {}
    assert_same_bits(out, list(eccodes_values(path, len(fields))))


@pytest.mark.parametrize("size", [TILE - 1, TILE, TILE + 1, 2 * TILE, THREADS * CHUNK + 1])
def test_fields_may_end_at_or_next_to_the_end_of_a_tile(backend, size):
    check(backend, *taken(backend, assorted(random.Random(size), size)))


def test_scans_carry_on_past_one_block_of_tiles_and_of_chunks(backend):
    rng = np.random.default_rng(0)
    present = rng.random((THREADS + 2) * TILE) < 0.55
    size = int(present.sum())
    number, width = -(-size // 32), 3
    assert number > THREADS * CHUNK
    groups = Groups(1, number, width, 0, 32, 1, size - 32 * (number - 1), 0, 2, 2)
    packing = Packing(DIFFERENCED, size, *KELVIN, 8, groups)
    batch = [Packed(packing, rng.bytes(7 + number + size * width // 8), np.packbits(present).tobytes())]
    out, faults = decode(backend, batch, present.size, np.float64)
    assert faults == {}
    assert_same_bits(out, decode(NumpyBackend(), batch, present.size, np.float64)[0])


def test_a_tile_may_hold_more_groups_than_a_block_has_threads(backend):
    integers = weather(random.Random(0), 2 * TILE)
    single = packer.grouped(integers, 1)
    after_empty_ones = packer.grouped(integers, [0] * 700 + [TILE] + [0] * 1500 + [5, TILE - 5] + [0] * 300)
    check(backend, single, after_empty_ones)


@pytest.mark.parametrize("last", [0, 1, 32, 33, 2 * TILE + 7])
def test_the_last_of_the_groups_of_32_may_have_any_length(backend, last):
    check(backend, packer.grouped(weather(random.Random(last), 32 * 70 + last), [32] * 70 + [last]))


def test_lengths_of_32_on_average_are_not_taken_for_groups_of_32(backend):
    check(backend, packer.grouped(weather(random.Random(0), 104), [31, 33, 32, 8]))


def test_a_group_of_more_than_32_among_groups_of_32_is_a_fault(backend):
    field = packer.from_groups([Group(0, 0, [0] * length) for length in (32, 33, 8)]).packed
    assert decode(backend, [packer.altered(field, size=72)], 72)[1] == {0: Fault.LENGTHS}


def test_the_two_placeholders_may_lie_in_different_tiles(backend):
    gap = [MISSING] * (TILE + 5)
    groups = [
        Group(7, 3, [7] * len(gap)),
        Group(9, 4, [5]),
        Group(7, 3, [7] * len(gap)),
        Group(2, 4, [3, 1, 9]),
    ]
    check(backend, *(packer.from_groups(groups, first, -4, management=1) for first in ([50], [50, 60])))


def test_missing_points_have_the_bits_of_numpys_nan(backend):
    case = packer.masked(packer.grouped([MISSING, 4], management=1), [0, 1, 1])
    for dtype in (np.float32, np.float64):
        assert decode(backend, [case.packed], 3, dtype)[0].tobytes() == np.array([np.nan] * 2 + [4], dtype).tobytes()


def test_a_batch_of_many_pieces_keeps_its_order_and_its_faults(backend, monkeypatch):
    monkeypatch.setattr(backend_module, "PIECE_POINTS", 2 * TILE)
    cases = [packer.jma(weather(random.Random(seed), 500)) for seed in range(15)]
    batch = [clipped(case.packed, 99) if index in (0, 7, 14) else case.packed for index, case in enumerate(cases)]
    sound = [index for index in range(15) if index % 7]
    on_device, device_faults = backend.decode_on_device(batch, 500, "float32")
    for out, faults in (decode(backend, batch, 500), (on_device.get(), device_faults)):
        assert faults == dict.fromkeys((0, 7, 14), Fault.SHORT)
        assert_same_bits(out[sound], [cases[index].expected for index in sound])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_may_stay_on_the_device(backend, dtype):
    cases = taken(backend, assorted(random.Random(1), 3000))
    values, faults = backend.decode_on_device([case.packed for case in cases], 3000, dtype)
    assert faults == {}
    assert isinstance(values, backend.device.cupy.ndarray)
    assert (values.shape, values.dtype) == ((len(cases), 3000), dtype)
    assert_same_bits(values.get(), [case.expected for case in cases])


def test_arrays_on_the_device_can_be_assigned_to_reshaped_and_indexed(backend):
    case = packer.jma(list(range(6)))
    values, _ = backend.decode_on_device([case.packed] * 2, 6, np.float32)
    with backend.on_callers_stream():
        values[1] = backend.upload(np.arange(10, 22, dtype=np.float32)[::2])
        result = values[:, np.array([5, 4, 3, 2, 1, 0])].reshape(2, 2, 3)[:, ::-1].reshape(2, 6).get()
    assert result.tolist() == [[2, 1, 0, 5, 4, 3], [14, 12, 10, 20, 18, 16]]


def test_rows_on_the_device_can_be_transposed_in_place(backend):
    values, _ = backend.decode_on_device([packer.jma(list(range(6))).packed], 6, np.float32)
    with backend.on_callers_stream():
        values[0] = values[0].reshape(2, 3).T.copy().reshape(6)
    assert values.get().tolist() == [[0, 3, 1, 4, 2, 5]]


def test_an_empty_batch_gives_an_empty_array_on_the_device(backend):
    assert backend.decode_on_device([], 9, np.float32)[0].shape == (0, 9)


def test_other_output_types_are_refused(backend):
    with pytest.raises(UsageError, match="not float16"):
        backend.decode_on_device([], 9, np.float16)


def test_percentiles_hold_for_members_of_any_sign_and_size(backend):
    rng = random.Random(3)
    scalings = [Scaling(0.0, -149), Scaling(-(2.0**-147), -149), Scaling(-4.0), Scaling(-(2.0**127), 124)]
    scalings += [Scaling(-0.0), Scaling(2.0**127, 125), Scaling(-3.0, -1)]
    fields = [packer.simple([rng.randrange(8) for _ in range(400)], 3, scaling) for scaling in scalings * 2]
    statistics = [*STATISTICS[:5], *(Statistic(Kind.PERCENTILE, percent) for percent in range(0, 101, 5))]
    check_statistics(backend, [FieldSum([field.packed]) for field in fields], 400, statistics)


@pytest.mark.gpu
@pytest.mark.parametrize("library", ["cupy", "torch", "jax.dlpack"])
def test_other_libraries_take_the_array_by_dlpack(library):
    backend = real_device()
    case = packer.jma(weather(random.Random(4), 5000), KELVIN)
    values, _ = backend.decode_on_device([case.packed], 5000, np.float32)
    assert pytest.importorskip(library).from_dlpack(values).tolist() == [case.expected.astype("f4").tolist()]


@pytest.mark.parametrize("count", [31, 32, 33])
def test_percentiles_hold_on_both_sides_of_what_a_thread_can_sort(backend, count):
    rng = random.Random(count)
    fields = [packer.simple([rng.randrange(64) for _ in range(90)], 6, Scaling(-20.0)) for _ in range(count)]
    check_statistics(backend, [FieldSum([field.packed]) for field in fields], 90)


def test_members_may_be_infinite(backend):
    rng = random.Random(5)
    scalings = [Scaling(0.0, 127), Scaling(-(2.0**129), 127), Scaling()]
    fields = [packer.simple([rng.randrange(4) for _ in range(300)], 2, scaling) for scaling in scalings]
    for count in (1, 2, 3):
        check_statistics(backend, [FieldSum([field.packed]) for field in fields[:count]], 300)
