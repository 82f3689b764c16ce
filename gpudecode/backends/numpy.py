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

_SLAB = 1 << 16  # values at a time, so that the temporaries stay in cache


class NumpyBackend:
    name = "numpy"
    description = f"NumPy {np.__version__}"
    templates = frozenset({SIMPLE, COMPLEX, DIFFERENCED, IEEE, RUN_LENGTH})
    batch_points = 1 << 20
    working_bytes_a_point = 56
    runs_on_host = True
    is_reference = True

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
        _values(packing, data, out)
        return
    _check(8 * len(bitmap) >= out.size, Fault.BITMAP)
    present = np.unpackbits(np.frombuffer(bitmap, np.uint8), count=out.size).view(bool)
    _check(np.count_nonzero(present) == packing.size, Fault.BITMAP)
    values = np.empty(packing.size, out.dtype)
    _values(packing, data, values)
    out[:] = np.nan
    out[present] = values


def _values(packing: Packing, data: Bytes, out: NDArray[Any]) -> None:
    if packing.constant:
        out[:] = packing.reference
    elif packing.groups:
        _grouped(packing, packing.groups, data, out)
    elif packing.template == RUN_LENGTH:
        out[:] = _run_length(packing, data)
    else:
        _check(packing.size * packing.bits <= 8 * len(data), Fault.SHORT)
        if packing.template == IEEE:
            out[:] = np.frombuffer(data, f">f{packing.bits // 8}", packing.size)
        else:
            out[:] = _scale(packing, _fixed_width(data, packing.size, packing.bits))


def _grouped(packing: Packing, groups: Groups, data: Bytes, out: NDArray[Any]) -> None:
    differences = _Differences(groups, data)
    references, widths, lengths, position = _group_table(packing, groups, data)
    # The marks of missing values are the highest codes; a group with no codes is marked by its reference.
    headroom = np.where(widths > 0, 1 << widths, (1 << packing.bits) - references)
    marks = headroom - groups.missing_management
    references += differences.minimum
    ends = np.cumsum(lengths)
    starts = ends - lengths
    # Value n, counted from the start of the field, begins at bit origin + n * width of its group.
    origins = np.cumsum(widths * lengths) - widths * ends
    windows = _windows(data[position:])
    for start in range(0, packing.size, _SLAB):
        end = min(start + _SLAB, packing.size)
        slab = slice(ends.searchsorted(start, "right"), starts.searchsorted(end))
        counts = np.minimum(ends[slab], end) - np.maximum(starts[slab], start)
        width = widths[slab].repeat(counts)
        offsets = np.arange(start, end, dtype=np.int64)
        offsets *= width
        offsets += origins[slab].repeat(counts)
        integers = _bits(windows, offsets, width)
        present: slice | NDArray[np.bool_] = slice(None)
        if groups.missing_management:
            present = integers < marks[slab].repeat(counts)
            out[start:end] = np.nan
        integers += references[slab].repeat(counts)
        out[start:end][present] = _scale(packing, differences.undo(integers[present]))


def _group_table(packing: Packing, groups: Groups, data: Bytes) -> tuple[Integers, Integers, Integers, int]:
    """Each group's reference, width and length, and the octet at which the packed values begin."""
    position = (groups.order + 1) * groups.descriptor_octets
    table = []
    for bits in (packing.bits, groups.width_bits, groups.length_bits):
        end = position + (groups.number * bits + 7) // 8
        _check(end <= len(data), Fault.TABLE)
        table.append(_fixed_width(data[position:end], groups.number, bits))
        position = end
    widths = groups.width_reference + table[1]
    lengths = groups.length_reference + groups.length_increment * table[2]
    lengths[-1] = groups.last_length
    _check(widths.max() <= MAX_BITS, Fault.WIDTH)
    _check(lengths.max() <= packing.size and lengths.sum() == packing.size, Fault.LENGTHS)
    _check((widths * lengths).sum() <= 8 * (len(data) - position), Fault.SHORT)
    return table[0], widths, lengths, position


class _Differences:
    """One running sum for each order. With X1 and X2 - 2*X1 in front, two of them begin X1, X2."""

    def __init__(self, groups: Groups, data: Bytes) -> None:
        size = groups.descriptor_octets
        *first, minimum = (int.from_bytes(data[n * size : (n + 1) * size]) for n in range(groups.order + 1))
        self.minimum = from_sign_and_magnitude(minimum, size) if first and size else 0
        self.seeds = [first[0], first[1] - 2 * first[0]] if groups.order == 2 else first
        self.sums = [0] * groups.order

    def undo(self, integers: Integers) -> Integers:
        """Turns the field's next differences into X, in place."""
        integers[: len(self.seeds)] = self.seeds[: integers.size]
        del self.seeds[: integers.size]
        for level, carried in enumerate(self.sums if integers.size else ()):
            integers[:1] += carried
            self.sums[level] = int(np.cumsum(integers, out=integers)[-1])
        return integers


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
    values = integers.astype(np.float64)
    values *= packing.binary_factor
    values += packing.reference
    values *= packing.decimal_factor
    return values


def _fixed_width(data: Bytes, count: int, bits: int) -> Integers:
    return _bits(_windows(data), np.arange(count, dtype=np.int64) * bits, np.int64(bits))


def _windows(data: Bytes) -> NDArray[np.uint64]:
    """The 64 bits from every fourth octet on. Any number of up to 32 bits lies within one of them."""
    return np.ndarray(len(data) // 4 + 1, ">u8", b"".join([data, bytes(8)]), strides=4).astype(np.uint64)


def _bits(windows: NDArray[np.uint64], offsets: Integers, widths: Integers | np.int64) -> Integers:
    """The unsigned numbers of `widths` bits that begin at the bit `offsets`, which are overwritten."""
    words = windows.take(offsets >> 5)
    offsets &= 31
    words <<= offsets.view(np.uint64)
    words >>= np.subtract(64, widths, out=offsets).view(np.uint64)  # NumPy defines a shift by 64 as 0
    return words.view(np.int64)


def _check(condition: object, fault: Fault) -> None:
    if not condition:
        raise DamagedDataError(fault)
