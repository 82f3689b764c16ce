"""A small batch that reaches every kernel, decoded on the device and compared with NumPy bit for bit.

Any bytes are valid packed values, so only the group tables need to be written with care.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.cuda.backend import CudaBackend
from gpudecode.backends.cuda.staging import TILE
from gpudecode.backends.numpy import NumpyBackend
from gpudecode.backends.protocol import Member, Packed
from gpudecode.grib.packing import COMPLEX, DIFFERENCED, SIMPLE, Groups, Packing
from gpudecode.statistics import Kind, Statistic, summarise

_POINTS = 2 * TILE + 333
_REFERENCE_BITS, _TABLE_BITS = 9, 6


def find_mismatch(backend: CudaBackend) -> str | None:
    """Says what the device gets wrong, if anything."""
    fields = _fields()
    batch = list(fields.values())
    for dtype in (np.float64, np.float32):
        expected, actual = (np.zeros((len(batch), _POINTS), dtype) for _ in range(2))
        expected_faults, faults = NumpyBackend().decode(batch, expected), backend.decode(batch, actual)
        for index, name in enumerate(fields):
            if faults.get(index) != expected_faults.get(index) or (
                index not in faults and actual[index].tobytes() != expected[index].tobytes()
            ):
                return f"{name} in {actual.dtype}"
    sound = [index for index in range(len(batch)) if index not in faults]
    return _statistics_mismatch(backend, [batch[index] for index in sound], expected[sound])


def _statistics_mismatch(backend: CudaBackend, fields: list[Packed], values: NDArray[Any]) -> str | None:
    statistics = [Statistic(kind, 40.0) for kind in Kind]
    expected = summarise(values, statistics)
    actual = np.zeros_like(expected)
    if not backend.reduce([Member([field]) for field in fields], statistics, actual):
        return "the faults of an ensemble"
    for statistic, row, wanted in zip(statistics, actual, expected, strict=True):
        # NumPy does not promise the order of its sums, so the last place may differ.
        if not np.array_equal(np.nextafter(row, wanted), wanted, equal_nan=True):
            return f"the ensemble statistic {statistic.kind.name}"
    return None


def _fields() -> dict[str, Packed]:
    random = np.random.default_rng(0)
    present = random.random(_POINTS) < 0.9
    marked, bitmap = int(present.sum()), np.packbits(present).tobytes()

    def grouped(size: int, lengths: NDArray[np.int64], order: int, missing: int, widest: int) -> Packed:
        lengths = lengths[np.cumsum(lengths) < size]
        lengths, shortest = np.append(lengths, size - lengths.sum()), int(lengths.min())
        widths = random.integers(0, widest + 1, lengths.size)
        descriptors = b"\x12\x34" * order + b"\x81\x10" if order else b""
        references = _pack(random.integers(0, 1 << _REFERENCE_BITS, lengths.size), _REFERENCE_BITS)
        table = references + _pack(widths, _TABLE_BITS) + _pack(lengths - shortest, _TABLE_BITS)
        values = random.bytes((int(widths @ lengths) + 7) // 8)
        last, octets = int(lengths[-1]), 2 if order else 0
        groups = Groups(missing, lengths.size, 0, _TABLE_BITS, shortest, 1, last, _TABLE_BITS, order, octets)
        packing = Packing(DIFFERENCED if order else COMPLEX, size, -271.3, -6, 1, _REFERENCE_BITS, groups)
        return Packed(packing, descriptors + table + values)

    regular = grouped(marked, np.full(_POINTS, 32), 2, 0, 7)._replace(bitmap=bitmap)
    return {
        "groups of 32 under a bitmap": regular,
        "short groups with missing values": grouped(_POINTS, random.integers(0, 9, _POINTS), 2, 2, 32),
        "first-order differences": grouped(_POINTS, random.integers(1, 60, _POINTS), 1, 1, 12),
        "groups without differences": grouped(_POINTS, random.integers(1, 60, _POINTS), 0, 0, 32),
        "simple packing": Packed(Packing(SIMPLE, marked, 0.1, -40, -2, 31), random.bytes(4 * marked), bitmap),
        "subnormal values": Packed(Packing(SIMPLE, _POINTS, 0.0, -151, 0, 8), random.bytes(_POINTS)),
        "a constant field": Packed(Packing(SIMPLE, _POINTS, -0.0), b""),
        "a truncated field": regular._replace(data=regular.data[:-1]),
    }


def _pack(numbers: NDArray[np.int64], bits: int) -> bytes:
    return np.packbits(numbers[:, None] >> np.arange(bits)[::-1] & 1).tobytes()
