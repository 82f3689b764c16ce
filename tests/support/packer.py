"""Packs chosen integers, slowly and plainly, and works out their values by the formula.

Nothing here calls a decoder or the product's writer, so it can judge both.
"""

import math
import struct
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from gpudecode.backends.protocol import Packed
from gpudecode.grib.packing import COMPLEX, DIFFERENCED, IEEE, RUN_LENGTH, SIMPLE, Groups, Packing

MISSING, SECOND_MISSING = "missing", "second missing"


class Case(NamedTuple):
    packed: Packed
    expected: np.ndarray  # float64, one value a point


class Scaling(NamedTuple):
    reference: float = 0.0
    binary: int = 0
    decimal: int = 0

    def values(self, integers):
        step, factor = math.ldexp(1.0, self.binary), 10.0**-self.decimal
        return np.array([math.nan if isinstance(x, str) else (self.reference + x * step) * factor for x in integers])


class Group(NamedTuple):
    reference: int
    width: int
    codes: list


UNSCALED = Scaling()


def bit_string(numbers, width):
    assert all(0 <= number < 1 << width for number in numbers)
    return "".join(f"{number:0{width}b}" for number in numbers) if width else ""


def octets(bits):
    bits += "0" * (-len(bits) % 8)
    return int(bits or "0", 2).to_bytes(len(bits) // 8)


def cut(items, lengths):
    """Splits into pieces of these lengths, or of this one length with a shorter piece at the end."""
    if isinstance(lengths, int):
        return [items[start : start + lengths] for start in range(0, len(items), lengths)] or [[]]
    assert sum(lengths) == len(items)
    return [items[start:end] for start, end in pairwise([0, *accumulate(lengths)])]


def constant(size, scaling, template=SIMPLE):
    groups = None if template == SIMPLE else Groups(0, 0, 0, 0, 0, 0, 0, 0)
    packing = Packing(template, size, *scaling, 0 if template == SIMPLE else 9, groups)
    return Case(Packed(packing, b""), np.full(size, scaling.reference))


def simple(integers, bits, scaling=UNSCALED):
    if bits == 0:
        return constant(len(integers), scaling)
    packing = Packing(SIMPLE, len(integers), *scaling, bits)
    return Case(Packed(packing, octets(bit_string(integers, bits))), scaling.values(integers))


def ieee(values, bits):
    layout = f">{len(values)}{'f' if bits == 32 else 'd'}"
    data = struct.pack(layout, *values)
    return Case(Packed(Packing(IEEE, len(values), bits=bits), data), np.array(struct.unpack(layout, data)))


def from_groups(groups, first=(), minimum=0, *, descriptor_octets=4, management=0, bits=None, scaling=UNSCALED):
    """Template 5.2, or 5.3 of order len(first), with exactly these groups."""
    references, widths = [group.reference for group in groups], [group.width for group in groups]
    lengths = [len(group.codes) for group in groups]
    bits = max(references).bit_length() if bits is None else bits
    narrowest, shortest = min(widths), min(lengths[:-1], default=0)
    increment = math.gcd(*(length - shortest for length in lengths[:-1]))
    increment = increment if 0 < increment < 256 else 1
    stored_widths = [width - narrowest for width in widths]
    stored_lengths = [(length - shortest) // increment for length in lengths[:-1]] + [0]
    width_bits, length_bits = max(stored_widths).bit_length(), max(*stored_lengths, 1).bit_length()

    size = descriptor_octets if first else 0
    data = b"".join(x.to_bytes(size) for x in first)
    if size:
        data += octets(("1" if minimum < 0 else "0") + bit_string([abs(minimum)], 8 * size - 1))
    data += octets(bit_string(references, bits))
    data += octets(bit_string(stored_widths, width_bits))
    data += octets(bit_string(stored_lengths, length_bits))
    data += octets("".join(bit_string(group.codes, group.width) for group in groups))

    table = (len(groups), narrowest, width_bits, shortest, increment, lengths[-1], length_bits)
    structure = Groups(management, *table, len(first), size)
    packing = Packing(DIFFERENCED if first else COMPLEX, sum(lengths), *scaling, bits, structure)
    return Case(Packed(packing, data), scaling.values(_integers(groups, first, minimum, management, bits)))


def _integers(groups, first, minimum, management, bits):
    integers, earlier = [], []
    for reference, width, codes in groups:
        for code in codes:
            mark, all_ones = (code, 2**width - 1) if width else (reference, 2**bits - 1)
            if mark > all_ones - management:
                integers.append(MISSING)
                continue
            if len(earlier) < len(first):
                x = first[len(earlier)]
            elif len(first) == 2:
                x = reference + code + minimum + 2 * earlier[-1] - earlier[-2]
            elif len(first) == 1:
                x = reference + code + minimum + earlier[-1]
            else:
                x = reference + code
            earlier.append(x)
            integers.append((x + 2**63) % 2**64 - 2**63)
    return integers


def grouped(integers, lengths=32, order=2, *, descriptor_octets=4, management=0, bits=None, scaling=UNSCALED):
    """Template 5.2 (order 0) or 5.3 holding these integers, among which may be MISSING and SECOND_MISSING."""
    differences = [x for x in integers if not isinstance(x, str)]
    first = [*differences, 0, 0][:order]
    for _ in range(order):
        differences = [after - before for before, after in pairwise(differences)]
    minimum = min(differences, default=0) if order else 0
    remaining = iter([0] * order + [difference - minimum for difference in differences])
    pieces = cut([x if isinstance(x, str) else next(remaining) for x in integers], lengths)

    lowest = [min((y for y in piece if not isinstance(y, str)), default=0) for piece in pieces]
    bits = (max(lowest) + management).bit_length() if bits is None else bits
    groups = [_group(piece, low, management, bits) for piece, low in zip(pieces, lowest, strict=True)]
    case = from_groups(
        groups, first, minimum, descriptor_octets=descriptor_octets, management=management, bits=bits,
        scaling=scaling,
    )  # fmt: skip
    return Case(case.packed, scaling.values(integers))


def _group(piece, reference, management, bits):
    marks = {MISSING: 1, SECOND_MISSING: 2}
    if len(set(piece)) <= 1:
        if piece and piece[0] in marks:
            reference = 2**bits - marks[piece[0]]
        return Group(reference, 0, [0] * len(piece))
    highest = max((y for y in piece if y not in marks), default=reference)
    width = (highest - reference + management).bit_length()
    return Group(reference, width, [2**width - marks[y] if y in marks else y - reference for y in piece])


def jma(integers, scaling=UNSCALED):
    """As JMA writes its models: order 2, groups of 32, 2-octet descriptors and 14-bit references."""
    return grouped(integers, 32, 2, descriptor_octets=2, bits=14, scaling=scaling)


def run_length(runs, levels, bits=8, decimal=0):
    """Template 5.200 from (level, length) pairs; level n has the integer levels[n - 1], and 0 is missing."""
    codes, base = [], 2**bits - 1 - len(levels)
    for level, length in runs:
        codes.append(level)
        rest = length - 1
        while rest:
            rest, digit = divmod(rest, base)
            codes.append(len(levels) + 1 + digit)
    lengths = [length for _, length in runs]
    packing = Packing(RUN_LENGTH, sum(lengths), decimal_scale=decimal, bits=bits, levels=tuple(levels))
    values = Scaling(decimal=decimal).values([[MISSING, *levels][level] for level, _ in runs])
    return Case(Packed(packing, octets(bit_string(codes, bits))), np.repeat(values, lengths))


def masked(case, present, bitmap=None):
    """Spreads the values over the points that `present` marks. Pass `bitmap` to share one between fields."""
    present = np.asarray(present, bool)
    expected = np.full(present.size, np.nan)
    expected[present] = case.expected
    bitmap = np.packbits(present).tobytes() if bitmap is None else bitmap
    return Case(case.packed._replace(bitmap=bitmap), expected)


def altered(packed, **changes):
    """The same bytes under a section 5 that says something else."""
    packing = packed.packing
    if of_groups := {name: changes.pop(name) for name in Groups._fields if name in changes}:
        changes["groups"] = packing.groups._replace(**of_groups)
    return packed._replace(packing=packing._replace(**changes))
