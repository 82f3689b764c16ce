"""Our CCSDS decoder against libaec, which writes the streams and is the reference for damaged ones."""

import imagecodecs
import numpy as np
import pytest

from gpudecode.backends import dispatch
from gpudecode.backends.cpu import CpuBackend, instruction_sets
from gpudecode.backends.numpy import NumpyBackend
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import Fault, FieldSum, Packed
from gpudecode.grib.packing import CCSDS, SIMPLE, Packing
from gpudecode.statistics import Kind, Statistic
from tests.backends.cases import assert_same_bits, decode

SIGNED, MSB, PREPROCESS, RESTRICTED, PADDED = 1, 4, 8, 16, 32
BLOCKS = (8, 16, 32, 64)


@pytest.fixture(scope="module", params=instruction_sets())
def backend(request):
    return CpuBackend(request.param)


def every_option(rng, bits, stretch=150):
    """Stretches that call for each option, each number of low bits, and both ends of the range."""
    largest = (1 << bits) - 1
    parts = [np.zeros(stretch), np.full(stretch, largest), rng.integers(0, largest + 1, stretch)]
    for start in (0, largest // 2, largest):
        parts.append(start + (rng.random(stretch) < 0.1) * (1 if start < largest else -1))
        parts += [start + rng.normal(0, 2.0**k, stretch).cumsum() for k in rng.integers(-1, bits, 4)]
    parts.append(np.where(rng.random(stretch) < 0.02, min(300, largest), 0))  # long unary codes
    parts += [np.full(blocks * 64, 1) for blocks in (2, 5, 6, 70)]
    rng.shuffle(parts)
    return np.concatenate(parts).clip(0, largest).astype(np.int64)


def stream(values, bits, flags, block, interval):
    raw = values.astype(">u1" if bits <= 8 else ">u2" if bits <= 16 else ">u4").tobytes()
    options = {"bitspersample": bits, "flags": flags | MSB, "blocksize": block, "rsi": interval}
    return bytes(imagecodecs.aec_encode(raw, out=8 * len(values) + 1024, **options))


def field(values, bits, flags=PREPROCESS, block=32, interval=128, *, data=None, bitmap=None, **scaling):
    """The data has nothing after it, so that ASan sees a stray read."""
    data = stream(values, bits, flags, block, interval) if data is None else data
    packing = Packing(CCSDS, len(values), bits=bits, ccsds=(flags, block, interval), **scaling)
    return Packed(packing, memoryview(np.frombuffer(data, np.uint8).copy()), bitmap)


def by_libaec(packed, points, dtype=np.float64):
    out = np.empty((1, points), dtype)
    return None if dispatch.decode_batch(NumpyBackend(), [packed], out) else out[0]


@pytest.mark.parametrize("bits", range(1, 33))
def test_every_width_block_size_and_option(backend, bits):
    rng = np.random.default_rng(bits)
    values = every_option(rng, bits)
    restricted = [RESTRICTED, RESTRICTED | PREPROCESS] if not 4 < bits <= 8 else []
    for flags in (0, PREPROCESS, SIGNED, SIGNED | PREPROCESS, *restricted):
        batch = [field(values, bits, flags, block, int(rng.choice([1, 3, 64, 100, 4096]))) for block in BLOCKS]
        out, faults = decode(backend, batch, len(values), np.float64)
        assert not faults
        np.testing.assert_array_equal(out, [values] * len(batch))

        wanted, some = np.sort(rng.choice(len(values), 5)), np.empty((len(batch), 5), np.float32)
        assert not backend.decode_parts(batch, Parts.of_points(len(values), wanted), some)
        np.testing.assert_array_equal(some, out[:, wanted].astype(np.float32))


@pytest.mark.parametrize("size", [1, 7, 8, 9, 33, 1023, 1024, 1025, 4097])
def test_a_field_may_end_anywhere_in_a_block(backend, size):
    values = every_option(np.random.default_rng(size), 12)[:size]
    out, _ = decode(backend, [field(values, 12, block=block) for block in BLOCKS], size)
    np.testing.assert_array_equal(out, [values] * len(BLOCKS))


def test_intervals_may_be_padded_to_whole_octets(backend):
    values = np.random.default_rng(0).integers(1000, 1100, 5 * 48)
    data = b"".join(stream(part, 12, PREPROCESS, 16, 3) for part in values.reshape(5, -1))
    packed = field(values, 12, PREPROCESS | PADDED, 16, 3, data=data)
    np.testing.assert_array_equal(by_libaec(packed, len(values)), values)
    np.testing.assert_array_equal(decode(backend, [packed], len(values))[0], [values])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bits", [12, 28])
def test_bitmaps_and_scales_give_the_bits_of_the_reference(backend, dtype, bits):
    rng = np.random.default_rng(1)
    values = every_option(rng, bits)
    present = rng.permutation(np.arange(len(values) + 3000) < len(values))
    for decimal in (0, 2):
        scaling = {"reference": -40.25, "binary_scale": -3, "decimal_scale": decimal}
        packed = field(values, bits, bitmap=np.packbits(present).tobytes(), **scaling)
        out, _ = decode(backend, [packed], len(present), dtype)
        assert_same_bits(out[0], by_libaec(packed, len(present), dtype))


def test_parts_statistics_and_kept_fields(backend):
    rng = np.random.default_rng(2)
    members = [every_option(rng, 16) for _ in range(3)]
    batch = [field(values, 16, PREPROCESS, block, 7) for values, block in zip(members, BLOCKS, strict=False)]
    points = len(members[0])
    wanted = np.sort(rng.choice(points, 40, replace=False))
    parts, expected = Parts.of_points(points, wanted), np.array(members)[:, wanted]
    out = np.empty(expected.shape, np.float32)
    assert not backend.decode_parts(batch, parts, out)
    np.testing.assert_array_equal(out, expected)

    restated = [dispatch.restated(backend, packed, points) for packed in batch]
    assert {packed.packing.template for packed in restated} == {SIMPLE}
    for fields in (batch, restated):
        out[:] = 0
        backend.keep([FieldSum([packed]) for packed in fields], points).decode(parts, out)
        np.testing.assert_array_equal(out, expected)

    assert backend.reduce([FieldSum([packed]) for packed in batch], [Statistic(Kind.MAX)], out[:1], parts)
    np.testing.assert_array_equal(out[0], expected.max(axis=0))


def test_a_cut_stream_is_a_fault_wherever_the_wanted_points_lie(backend):
    values = np.random.default_rng(3).integers(0, 4096, 3000)
    whole = field(values, 12)
    cut = field(values, 12, data=bytes(whole.data[:-30]))
    out = np.empty((1, 1), np.float32)
    assert decode(backend, [whole, cut], 3000)[1] == {1: Fault.CODEC}
    assert backend.check([whole, cut], 3000) == {1: Fault.CODEC}
    assert backend.keep([FieldSum([cut])], 3000).faults == {0: Fault.CODEC}
    for point in (0, 2999):
        parts = Parts.of_points(3000, np.array([point]))
        assert backend.decode_parts([cut], parts, out) == {0: Fault.CODEC}
        assert not backend.reduce([FieldSum([cut])], [Statistic(Kind.MAX)], out, parts)


@pytest.mark.parametrize(
    ("bits", "options"),
    [
        (12, (8, 0, 128)),
        (12, (8, 12, 128)),
        (12, (8, 128, 128)),
        (12, (8, 32, 0)),
        (12, (8, 32, 4097)),
        (6, (24, 32, 9)),
    ],
)
def test_options_that_the_standard_lacks_are_a_fault(backend, bits, options):
    packed = field(np.arange(64), bits, *options, data=bytes([0xFF] * 999))
    assert decode(backend, [packed], 64)[1] == {0: Fault.CODEC}
    assert by_libaec(packed, 64) is None


def test_a_sample_that_is_wider_than_the_values_is_a_fault(backend):
    """libaec gives a wrong value for it without a word."""
    bits = "001" + "0" * 4 + "1" * 8  # no low bits; the samples 4, 0, 0 and so on
    data = int(bits.ljust(16, "0"), 2).to_bytes(2)
    batch = [field(np.zeros(8), width, 0, 8, 1, data=data) for width in (3, 2)]
    out, faults = decode(backend, batch, 8)
    assert (out[0, 0], faults) == (4, {1: Fault.CODEC})


def test_whatever_is_taken_of_a_damaged_stream_is_what_libaec_gives(backend):
    rng = np.random.default_rng(4)
    taken = refused = 0
    for _ in range(400):
        bits, block = int(rng.integers(1, 33)), int(rng.choice(BLOCKS))
        values = every_option(rng, bits, 20)[:700]
        flags = int(rng.choice([0, PREPROCESS, PREPROCESS | SIGNED]))
        data = bytearray(stream(values, bits, flags, block, 5))
        data[rng.integers(len(data))] ^= 1 << rng.integers(8)
        packed = field(values, bits, flags, block, 5, data=bytes(data))
        out, faults = decode(backend, [packed], len(values), np.float64)
        expected = by_libaec(packed, len(values))
        refused += bool(faults)
        if not faults and expected is not None:  # libaec also reads on past the last value, and may fail there
            taken += 1
            np.testing.assert_array_equal(out[0], expected)
    assert min(taken, refused) > 20
