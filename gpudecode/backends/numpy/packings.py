"""Each packing written down as array operations. Whatever finds a fault raises DamagedDataError."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.protocol import Bytes, DamagedDataError, Fault, Packed
from gpudecode.grib.octets import from_sign_and_magnitude
from gpudecode.grib.packing import IEEE, MAX_BITS, RUN_LENGTH, Groups, Packing

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]
Unpacked = tuple[Integers, NDArray[np.bool_] | None]  # some values, and which are not missing, if any may be

SLAB = 1 << 16  # values at a time, so that the temporaries stay in cache
_MAX_DIGIT_PLACE = 40  # of a run length; 2^40 exceeds any field, and the cap keeps the powers finite

# A window of 64 bits begins at every 32nd bit of the data.
_WINDOW_BITS = 64
_WINDOW_OCTETS = 8
_STRIDE_OCTETS = 4
_STRIDE_SHIFT = 5  # bit offset >> 5 is the number of its window
_STRIDE_MASK = 31  # bit offset & 31 is its place in that window


def decode_field(field: Packed, out: NDArray[Any]) -> None:
    """Decode one field, and spread its values over the points that its bitmap marks."""
    packing, data, bitmap = field
    check_marks(field, out.size)
    if bitmap is None:
        _values(packing, data, out)
        return
    values = np.empty(packing.size, out.dtype)
    _values(packing, data, values)
    out[:] = np.nan
    out[np.unpackbits(np.frombuffer(bitmap, np.uint8), count=out.size).view(bool)] = values


def check_marks(field: Packed, points: int) -> None:
    """Check that a field has a value for each point that its bitmap marks, or for all if it has none."""
    marked = points
    if field.bitmap is not None:
        _check(8 * len(field.bitmap) >= points, Fault.BITMAP)
        octets = np.frombuffer(field.bitmap, np.uint8)
        whole_octets, further_bits = divmod(points, 8)
        in_last_octet = np.unpackbits(octets[whole_octets : whole_octets + 1])[:further_bits]
        marked = int(np.bitwise_count(octets[:whole_octets]).sum(dtype=np.int64)) + int(in_last_octet.sum())
    _check(marked == field.packing.size, Fault.BITMAP)


def _values(packing: Packing, data: Bytes, out: NDArray[Any]) -> None:
    """Unpack the `packing.size` values that the data section holds."""
    if packing.constant:
        out[:] = packing.reference
    elif packing.groups:
        _grouped(packing, packing.groups, data, out)
    elif packing.template == RUN_LENGTH:
        out[:] = np.repeat(*runs_of(packing, data))
    else:
        out[:] = fixed_width_values(packing, data)(np.arange(packing.size))


def fixed_width_values(packing: Packing, data: Bytes) -> Callable[[Integers], NDArray[Any]]:
    """Templates 5.0 and 5.4, as a function from the numbers of some values to those values."""
    _check(packing.size * packing.bits <= 8 * len(data), Fault.SHORT)
    if packing.template == IEEE:
        return np.frombuffer(data, f">f{packing.bits // 8}", packing.size).take
    windows = _windows(data)
    return lambda numbers: scale(packing, _bits(windows, numbers * packing.bits, np.int64(packing.bits)))


def _grouped(packing: Packing, groups: Groups, data: Bytes, out: NDArray[Any]) -> None:
    table = GroupTable(packing, groups, data)
    for start in range(0, packing.size, SLAB):
        end = min(start + SLAB, packing.size)
        integers, is_present = table.unpack_range(start, end)
        if is_present is None:
            out[start:end] = scale(packing, table.differences.undo(integers))
        else:
            out[start:end] = np.nan
            out[start:end][is_present] = scale(packing, table.differences.undo(integers[is_present]))


class GroupTable:
    """Unpacks templates 5.2 and 5.3, in which each group of values has a reference and a width of its own."""

    def __init__(self, packing: Packing, groups: Groups, data: Bytes) -> None:
        self.differences = Differences(groups, data)
        references, self._widths, lengths, position = _group_table(packing, groups, data)
        # The marks of missing values are the highest codes; a group with no codes is marked by its reference.
        headroom = np.where(self._widths > 0, 1 << self._widths, (1 << packing.bits) - references)
        self._lowest_marks = headroom - groups.missing_management if groups.missing_management else None
        self._references = references + self.differences.minimum
        self._ends = np.cumsum(lengths)
        self._starts = self._ends - lengths
        # Value n, counted from the start of the field, begins at bit origin + n * width of its group.
        self._origins = np.cumsum(self._widths * lengths) - self._widths * self._ends
        self._windows = _windows(data[position:])

    def unpack(self, numbers: Integers) -> Unpacked:
        """The values that have these numbers, with their differences not yet undone."""
        groups = self._ends.searchsorted(numbers, "right")
        return self._unpack(numbers, lambda column: column[groups])

    def unpack_range(self, start: int, end: int) -> Unpacked:
        """The same for consecutive values, which need no search."""
        touched = slice(self._ends.searchsorted(start, "right"), self._starts.searchsorted(end))
        counts = np.minimum(self._ends[touched], end) - np.maximum(self._starts[touched], start)
        return self._unpack(np.arange(start, end, dtype=np.int64), lambda column: column[touched].repeat(counts))

    def _unpack(self, numbers: Integers, for_each_value: Callable[[Integers], Integers]) -> Unpacked:
        widths = for_each_value(self._widths)
        offsets = numbers * widths
        offsets += for_each_value(self._origins)
        integers = _bits(self._windows, offsets, widths)
        is_present = None if self._lowest_marks is None else integers < for_each_value(self._lowest_marks)
        integers += for_each_value(self._references)
        return integers, is_present


def _group_table(packing: Packing, groups: Groups, data: Bytes) -> tuple[Integers, Integers, Integers, int]:
    """Each group's reference, width and length, and the octet at which the packed values begin."""
    position = (groups.order + 1) * groups.descriptor_octets  # the first values and the minimum come before the table
    columns = []
    for bits in (packing.bits, groups.width_bits, groups.length_bits):
        end = position + (groups.number * bits + 7) // 8  # each column is padded to whole octets
        _check(end <= len(data), Fault.TABLE)
        columns.append(_fixed_width(data[position:end], groups.number, bits))
        position = end
    references, stored_widths, stored_lengths = columns
    widths = groups.width_reference + stored_widths
    lengths = groups.length_reference + groups.length_increment * stored_lengths
    lengths[-1] = groups.last_length
    _check(widths.max() <= MAX_BITS, Fault.WIDTH)
    _check(lengths.max() <= packing.size and lengths.sum() == packing.size, Fault.LENGTHS)
    _check((widths * lengths).sum() <= 8 * (len(data) - position), Fault.SHORT)
    return references, widths, lengths, position


class Differences:
    """Undoes the spatial differencing of template 5.3, a slab at a time.

    Each order of differencing takes one running sum. The data section opens with the field's first values, from
    which the seeds that replace the first differences are made. At order 2 the seeds are X1 and X2 - 2*X1, because
    two running sums turn those into X1 and X2.
    """

    def __init__(self, groups: Groups, data: Bytes) -> None:
        octets = groups.descriptor_octets
        descriptors = [int.from_bytes(data[index * octets : (index + 1) * octets]) for index in range(groups.order + 1)]
        *first_values, minimum = descriptors
        self.minimum = from_sign_and_magnitude(minimum, octets) if first_values and octets else 0
        self.seeds = first_values  # those that are still to be used
        if groups.order == 2:
            first, second = first_values
            self.seeds = [first, second - 2 * first]
        self.sums = [0] * groups.order  # where each running sum stands after the slabs so far

    def undo(self, integers: Integers) -> Integers:
        """Turn the field's next differences into X, in place."""
        if integers.size == 0:
            return integers
        integers[: len(self.seeds)] = self.seeds[: integers.size]
        del self.seeds[: integers.size]
        for level, carried in enumerate(self.sums):
            integers[:1] += carried
            np.cumsum(integers, out=integers)
            self.sums[level] = int(integers[-1])
        return integers


def runs_of(packing: Packing, data: Bytes) -> tuple[Floats, Integers]:
    """Unpack template 5.200 into values, and how often each is repeated. It holds runs of levels; 0 is missing.

    A code up to the highest level starts a run. The higher codes that follow are the digits of its length less
    one, low digit first.
    """
    highest = len(packing.levels)
    codes = _fixed_width(data, 8 * len(data) // packing.bits, packing.bits)
    is_level = codes <= highest
    _check(codes.size == 0 or is_level[0], Fault.RUNS)
    run_starts = np.flatnonzero(is_level)
    run_of_code = np.cumsum(is_level) - 1
    digit_place = np.arange(codes.size) - run_starts[run_of_code] - 1
    base = max((1 << packing.bits) - 1 - highest, 1)
    # How many values each code stands for: a level for one, and a digit for its value in its place.
    counts = np.where(is_level, 1, (codes - highest - 1) * float(base) ** np.minimum(digit_place, _MAX_DIGIT_PLACE))
    # The data ends with the code that completes the count; less than an octet of padding may follow.
    used_codes = 0
    if packing.size:
        used_codes = int(np.searchsorted(np.cumsum(counts), packing.size)) + 1
    padding_bits = 8 * len(data) - used_codes * packing.bits
    _check(counts[:used_codes].sum() == packing.size and padding_bits < 8, Fault.RUNS)
    value_of_level = np.concatenate([[np.nan], scale(packing, np.array(packing.levels, np.int64))])
    value_of_code = value_of_level[codes[run_starts[run_of_code[:used_codes]]]]
    return value_of_code, counts[:used_codes].astype(np.int64)


def scale(packing: Packing, integers: Integers) -> Floats:
    values = integers.astype(np.float64)
    values *= packing.binary_factor
    values += packing.reference
    values *= packing.decimal_factor
    return values


def _fixed_width(data: Bytes, count: int, bits: int) -> Integers:
    """The first `count` unsigned numbers in the data, of `bits` bits each."""
    return _bits(_windows(data), np.arange(count, dtype=np.int64) * bits, np.int64(bits))


def _windows(data: Bytes) -> NDArray[np.uint64]:
    """The 64 bits from every fourth octet on. Any number of up to 32 bits lies within one of them."""
    padded = b"".join([data, bytes(_WINDOW_OCTETS)])
    count = len(data) // _STRIDE_OCTETS + 1
    return np.ndarray(count, ">u8", padded, strides=_STRIDE_OCTETS).astype(np.uint64)


def _bits(windows: NDArray[np.uint64], offsets: Integers, widths: Integers | np.int64) -> Integers:
    """The unsigned numbers of `widths` bits that begin at the bit `offsets`.

    `offsets` is overwritten, to save a temporary array.
    """
    words = windows.take(offsets >> _STRIDE_SHIFT)
    offsets &= _STRIDE_MASK
    words <<= offsets.view(np.uint64)
    words >>= np.subtract(_WINDOW_BITS, widths, out=offsets).view(np.uint64)  # NumPy defines a shift by 64 as 0
    return words.view(np.int64)


def _check(condition: object, fault: Fault) -> None:
    if not condition:
        raise DamagedDataError(fault)
