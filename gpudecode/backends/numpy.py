"""The reference back end: each packing written down as array operations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.protocol import Bytes, DamagedDataError, Fault, Packed
from gpudecode.grib.octets import from_sign_and_magnitude
from gpudecode.grib.packing import COMPLEX, DIFFERENCED, IEEE, MAX_BITS, RUN_LENGTH, SIMPLE, Groups, Packing

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]


class NumpyBackend:
    name = "numpy"
    description = f"NumPy {np.__version__}"
    templates = frozenset({SIMPLE, COMPLEX, DIFFERENCED, IEEE, RUN_LENGTH})
    batch_points = 1 << 20

    def decode(self, batch: Sequence[Packed], out: NDArray[Any], threads: int = 1) -> dict[int, Fault]:
        faults = {}
        for index, field in enumerate(batch):
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    _decode(field, out[index])
            except DamagedDataError as error:
                faults[index] = error.fault
        return faults


def _decode(field: Packed, out: NDArray[Any]) -> None:
    packing, data, bitmap = field
    if bitmap is None:
        _check(packing.size == out.size, Fault.BITMAP)
        out[:] = _values(packing, data)
        return
    _check(8 * len(bitmap) >= out.size, Fault.BITMAP)
    present = np.unpackbits(np.frombuffer(bitmap, np.uint8), count=out.size).view(bool)
    _check(np.count_nonzero(present) == packing.size, Fault.BITMAP)
    out[:] = np.nan
    out[present] = _values(packing, data)


def _values(packing: Packing, data: Bytes) -> Floats:
    if packing.constant:
        return np.full(packing.size, packing.reference)
    if packing.groups:
        return _grouped(packing, packing.groups, data)
    if packing.template == RUN_LENGTH:
        return _run_length(packing, data)
    _check(packing.size * packing.bits <= 8 * len(data), Fault.SHORT)
    if packing.template == IEEE:
        return np.frombuffer(data, f">f{packing.bits // 8}", packing.size).astype(np.float64)
    return _scale(packing, _fixed_width(data, packing.size, packing.bits))


def _grouped(packing: Packing, groups: Groups, data: Bytes) -> Floats:
    octets = groups.descriptor_octets
    position = (groups.order + 1) * octets
    *first, minimum = (int.from_bytes(data[n * octets : (n + 1) * octets]) for n in range(groups.order + 1))
    table = []
    for bits in (packing.bits, groups.width_bits, groups.length_bits):
        end = position + (groups.number * bits + 7) // 8
        _check(end <= len(data), Fault.TABLE)
        table.append(_fixed_width(data[position:end], groups.number, bits))
        position = end
    references = table[0]
    widths = groups.width_reference + table[1]
    lengths = groups.length_reference + groups.length_increment * table[2]
    lengths[-1] = groups.last_length
    _check(widths.max() <= MAX_BITS, Fault.WIDTH)
    _check(lengths.max() <= packing.size and lengths.sum() == packing.size, Fault.LENGTHS)
    _check((widths * lengths).sum() <= 8 * (len(data) - position), Fault.SHORT)

    width = np.repeat(widths, lengths)
    packed = _bits(data[position:], np.cumsum(width) - width, width)
    integers = packed + np.repeat(references, lengths)
    present: slice | NDArray[np.bool_] = slice(None)
    if groups.missing_management:
        # The marks are the highest codes: of the value, or of the reference where a group has no width.
        headroom = np.where(width > 0, (1 << width) - packed, (1 << packing.bits) - integers)
        present = headroom > groups.missing_management
        integers = integers[present]
    if groups.order:
        _undo_differences(integers, first, from_sign_and_magnitude(minimum, octets) if octets else 0)
    values = np.full(packing.size, np.nan)
    values[present] = _scale(packing, integers)
    return values


def _undo_differences(integers: Integers, first: list[int], minimum: int) -> None:
    """One running sum for each order. With X1 and X2 - 2*X1 in front, two of them begin X1, X2."""
    integers += minimum
    seeds = first if len(first) == 1 else [first[0], first[1] - 2 * first[0]]
    integers[: len(seeds)] = seeds[: integers.size]
    for _ in first:
        np.cumsum(integers, out=integers)


def _run_length(packing: Packing, data: Bytes) -> Floats:
    """A code up to the highest level starts a run; higher codes are its length less one, low digit first."""
    highest = len(packing.levels)
    codes = _fixed_width(data, 8 * len(data) // packing.bits, packing.bits)
    is_level = codes <= highest
    _check(codes.size == 0 or is_level[0], Fault.RUNS)
    starts, run = np.flatnonzero(is_level), np.cumsum(is_level) - 1
    place = np.arange(codes.size) - starts[run] - 1
    base = max((1 << packing.bits) - 1 - highest, 1)
    counts = np.where(is_level, 1, (codes - highest - 1) * float(base) ** np.minimum(place, 40))
    # The data ends with the code that completes the count; less than an octet of padding may follow.
    used = int(np.searchsorted(np.cumsum(counts), packing.size)) + 1 if packing.size else 0
    _check(counts[:used].sum() == packing.size and 8 * len(data) - used * packing.bits < 8, Fault.RUNS)
    levels = np.concatenate([[np.nan], _scale(packing, np.array(packing.levels, np.int64))])
    return np.repeat(levels[codes[starts[run[:used]]]], counts[:used].astype(np.int64))


def _scale(packing: Packing, integers: Integers) -> Floats:
    values = integers * packing.binary_factor
    values += packing.reference
    values *= packing.decimal_factor
    return values


def _fixed_width(data: Bytes, count: int, bits: int) -> Integers:
    return _bits(data, np.arange(count, dtype=np.int64) * bits, np.int64(bits))


def _bits(data: Bytes, offsets: Integers, widths: Integers | np.int64) -> Integers:
    """The unsigned numbers of `widths` bits, up to 32, that begin at the bit `offsets`."""
    padded = b"".join([data, bytes(12)])
    windows = np.ndarray(len(data) // 4 + 1, ">u8", padded, strides=4).astype(np.uint64)
    words = windows.take(offsets >> 5)
    words <<= (offsets & 31).view(np.uint64)
    words >>= (64 - widths).view(np.uint64)  # NumPy defines a shift by 64 as 0
    return words.view(np.int64)


def _check(condition: object, fault: Fault) -> None:
    if not condition:
        raise DamagedDataError(fault)
