"""The fields of the self-check: small ones that between them take every way through the kernels."""

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.cuda.staging import TILE
from gpudecode.backends.protocol import Packed
from gpudecode.grib.packing import COMPLEX, DIFFERENCED, SIMPLE, Groups, Packing

POINTS = 2 * TILE + 333

_REFERENCE_BITS = 9
_TABLE_BITS = 6
_MINIMUM = -272
_DESCRIPTOR_OCTETS = 2

Integers = NDArray[np.int64]


def check_fields() -> dict[str, Packed]:
    """Each field, under the name by which a mismatch is reported."""
    random = np.random.default_rng(0)
    present = random.random(POINTS) < 0.9
    marked = int(present.sum())
    bitmap = np.packbits(present).tobytes()

    def cut(size: int, shortest: int, longest: int) -> Integers:
        lengths = random.integers(shortest, longest + 1, size)
        lengths = lengths[np.cumsum(lengths) < size]
        return np.append(lengths, size - lengths.sum())

    def weather(size: int) -> Integers:
        wave: Integers = (2000 + 1500 * np.sin(np.arange(size) / 50)).astype(np.int64)
        return wave + random.integers(0, 30, size)

    def simple(bits: int, reference: float, binary_scale: int, decimal_scale: int) -> Packed:
        packing = Packing(SIMPLE, marked, reference, binary_scale, decimal_scale, bits)
        return Packed(packing, random.bytes(4 * marked), bitmap)

    jma = _differenced(weather(marked), cut(marked, 32, 32), order=2, decimal_scale=0)._replace(bitmap=bitmap)
    return {
        "groups of 32 under a bitmap": jma,
        "groups of any length": _differenced(weather(POINTS), cut(POINTS, 1, 60), order=1, decimal_scale=1),
        "sums that outgrow 32 bits": _noise(random, cut(POINTS, 32, 32), order=2, missing=0, widest=20),
        "short groups with missing values": _noise(random, cut(POINTS, 0, 8), order=2, missing=2, widest=32),
        "first-order differences": _noise(random, cut(POINTS, 1, 60), order=1, missing=1, widest=12),
        "groups without differences": _noise(random, cut(POINTS, 1, 60), order=0, missing=0, widest=32),
        "simple packing of 19 bits": simple(19, 0.1, -4, 2),
        "simple packing of 31 bits": simple(31, 0.1, -40, -2),
        "subnormal values": simple(8, 0.0, -151, 0),
        "subnormal steps": simple(8, 0.0, -149, 0),
        "a constant field": Packed(Packing(SIMPLE, POINTS, -0.0), b""),
        "a truncated field": jma._replace(data=jma.data[:-1]),
    }


def _differenced(integers: Integers, lengths: Integers, order: int, decimal_scale: int) -> Packed:
    """A field that has these integers, which change slowly. Every group's reference is 0."""
    differences = np.append(np.zeros(order, np.int64), np.diff(integers, order) - _MINIMUM)
    groups = np.split(differences, np.cumsum(lengths)[:-1])
    widths = np.array([int(group.max()).bit_length() for group in groups])
    values = np.packbits(np.concatenate(list(map(_bits_of, groups, widths)))).tobytes()
    field = _with_table(integers[:order], np.zeros_like(lengths), widths, lengths, values, missing=0)
    return field._replace(packing=field.packing._replace(decimal_scale=decimal_scale))


def _noise(random: "np.random.Generator", lengths: Integers, order: int, missing: int, widest: int) -> Packed:
    """Any bytes are valid packed values, so only the group table needs care."""
    widths = random.integers(0, widest + 1, lengths.size)
    references = random.integers(0, 1 << _REFERENCE_BITS, lengths.size)
    values = random.bytes((int(widths @ lengths) + 7) // 8)
    return _with_table(np.full(order, 0x1234), references, widths, lengths, values, missing)


def _with_table(
    first_values: Integers, references: Integers, widths: Integers, lengths: Integers, values: bytes, missing: int
) -> Packed:
    order = len(first_values)
    shortest = int(lengths[:-1].min())
    stored_lengths = np.append(lengths[:-1] - shortest, 0)  # the last one stands in the header
    descriptors = np.append(first_values, 0x8000 | -_MINIMUM).astype(">u2").tobytes() if order else b""
    lists = ((references, _REFERENCE_BITS), (widths, _TABLE_BITS), (stored_lengths, _TABLE_BITS))
    table = b"".join(np.packbits(_bits_of(numbers, bits)).tobytes() for numbers, bits in lists)

    octets = _DESCRIPTOR_OCTETS if order else 0
    groups = Groups(missing, lengths.size, 0, _TABLE_BITS, shortest, 1, int(lengths[-1]), _TABLE_BITS, order, octets)
    packing = Packing(DIFFERENCED if order else COMPLEX, int(lengths.sum()), -271.25, -6, 0, _REFERENCE_BITS, groups)
    return Packed(packing, descriptors + table + values)


def _bits_of(numbers: Integers, width: int) -> Integers:
    bits: Integers = numbers[:, None] >> np.arange(width)[::-1] & 1
    return bits.ravel()
