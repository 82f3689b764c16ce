"""Packings 5.0 and 5.3, with the parameters that JMA uses."""

import math

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.grib.octets import to_signed
from gpudecode.grib.packing import DIFFERENCED, SIMPLE, Groups, Packing

VALUE_BITS = 12
# Second differences of 12-bit integers span less than 2^14, which is why JMA's references have 14 bits.
REFERENCE_BITS = 14
WIDTH_BITS = 4
GROUP_LENGTH = 32
_DESCRIPTOR_OCTETS = 2

_LEADING_OCTETS = np.arange(16) < np.arange(17)[:, None]  # row n: the first n of 16


def pack_simple(values: NDArray[np.float32], bits: int) -> tuple[Packing, bytes]:
    """Sections 5 and 7 of template 5.0, for up to 16 bits."""
    reference, binary_scale, integers = _quantise(values, bits)
    packing = Packing(SIMPLE, values.size, reference, binary_scale, decimal_scale=0, bits=bits)
    return packing, _pack_evenly(integers, bits)


def pack_differenced(values: NDArray[np.float32]) -> tuple[Packing, bytes]:
    """Sections 5 and 7 of template 5.3: second differences in groups of 32, for three values or more."""
    reference, binary_scale, integers = _quantise(values, VALUE_BITS)
    differences = np.diff(integers.view(np.int16), 2)
    minimum = int(differences.min())
    group_count = ceil_div(values.size, GROUP_LENGTH)
    last_length = values.size - (group_count - 1) * GROUP_LENGTH

    padded = np.zeros(group_count * GROUP_LENGTH, np.uint16)  # the first two stay, as placeholders
    padded[2 : values.size] = differences - minimum
    padded[values.size :] = padded[values.size - 1]  # filler that cannot widen the last group
    columns = padded.reshape(group_count, GROUP_LENGTH).T.copy()  # NumPy is slow along a short last axis
    references = columns.min(axis=0)
    columns -= references
    columns[last_length:, -1] = 0
    _, bit_lengths = np.frexp(columns.max(axis=0))
    widths = bit_lengths.astype(np.uint16)

    packed = _pack_columns(columns, widths)
    filler_octets = (GROUP_LENGTH - last_length) * int(widths[-1]) // 8
    descriptors = (*integers[:2], minimum)
    parts = (
        *(to_signed(int(descriptor), _DESCRIPTOR_OCTETS) for descriptor in descriptors),
        _pack_evenly(references, REFERENCE_BITS),
        _pack_evenly(widths, WIDTH_BITS),
        bytes(ceil_div(group_count, 8)),  # one-bit lengths, all zero
        packed[: len(packed) - filler_octets],
    )
    groups = Groups(
        missing_management=0,
        number=group_count,
        width_reference=0,
        width_bits=WIDTH_BITS,
        length_reference=GROUP_LENGTH,
        length_increment=1,
        last_length=last_length,
        length_bits=1,
        order=2,
        descriptor_octets=_DESCRIPTOR_OCTETS,
    )
    packing = Packing(DIFFERENCED, values.size, reference, binary_scale, 0, REFERENCE_BITS, groups)
    return packing, b"".join(parts)


def _quantise(values: NDArray[np.float32], bits: int) -> tuple[float, int, NDArray[np.uint16]]:
    """The reference, binary scale and integers for values, at the finest scale at which the integers fit `bits`."""
    reference = float(values.min())
    span = float(values.max()) - reference
    binary_scale = math.ceil(math.log2(span / (2**bits - 1))) if span else 0
    scaled = values - reference
    scaled *= 2.0**-binary_scale
    return reference, binary_scale, np.rint(scaled, out=scaled).astype(np.uint16)


def _pack_evenly(integers: NDArray[np.uint16], width: int) -> bytes:
    """Pack integers at `width` bits each, padded with zeros to a whole octet."""
    rows = np.zeros((ceil_div(integers.size, 8), 8), np.uint16)
    rows.reshape(-1)[: integers.size] = integers
    packed = _pack_columns(rows.T, np.full(len(rows), width, np.uint16))
    return packed[: ceil_div(integers.size * width, 8)]


def _pack_columns(columns: NDArray[np.uint16], widths: NDArray[np.uint16]) -> bytes:
    """Pack one column after another, each at its own width of up to 16 bits. Their length is a multiple of 8.

    Eight values of w bits fill exactly w octets. So each eight are joined at the top of a 128-bit word,
    and the first w octets of every word are kept.
    """
    twos = (columns[0::2].astype(np.uint32) << widths) | columns[1::2]
    fours = (twos[0::2].astype(np.uint64) << (2 * widths)) | twos[1::2]
    used = 4 * widths.astype(np.uint64)
    spare = 64 - used
    fours <<= spare
    words = np.empty((len(widths), len(columns) // 8, 2), ">u8")
    words[:, :, 0] = (fours[0::2] | (fours[1::2] >> used)).T
    words[:, :, 1] = (fours[1::2] << spare).T
    keep = _LEADING_OCTETS.take(widths.repeat(len(columns) // 8), axis=0)
    return words.view(np.uint8).reshape(-1)[keep.reshape(-1)].tobytes()
