"""Runs every kernel on a small batch, and compares the results with NumPy's."""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.cuda.backend import Chunk, CudaBackend
from gpudecode.backends.cuda.check_fields import POINTS, check_fields
from gpudecode.backends.cuda.frames import Cut
from gpudecode.backends.cuda.quantities import Points, Quantity
from gpudecode.backends.numpy import NumpyBackend
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import FieldSum, Normalisation, Packed
from gpudecode.model import codec
from gpudecode.statistics import KINDS_IN_KERNELS, Statistic, Values, agree, summarise

_REGION = np.arange(POINTS - 1, 2000, -1, dtype=np.uint32)
_PARTS = np.r_[2580:2540:-1, 0:3]  # the first stretch crosses a waypoint


def find_mismatch(backend: CudaBackend) -> str | None:
    """Say what the device gets wrong, if anything."""
    fields = check_fields()
    batch = list(fields.values())
    for dtype in (np.float64, np.float32):
        expected = np.zeros((len(batch), POINTS), dtype)
        actual = np.zeros_like(expected)
        expected_faults = NumpyBackend().decode(batch, expected)
        faults = backend.decode(batch, actual)
        for index, name in enumerate(fields):
            has_other_values = index not in faults and actual[index].tobytes() != expected[index].tobytes()
            if has_other_values or faults.get(index) != expected_faults.get(index):
                return f"{name} in {actual.dtype}"

    sound = [index for index in range(len(batch)) if index not in faults]
    members = [FieldSum([batch[index]]) for index in sound]
    values = expected[sound].astype(np.float32)
    return (
        _parts_mismatch(backend, members, values)
        or _statistics_mismatch(backend, members, values)
        or _frame_mismatch(backend, batch[0], values[0])
    )


def _parts_mismatch(backend: CudaBackend, members: list[FieldSum], values: Values) -> str | None:
    """Decode two short stretches of each field, and all of it: as they are, normalised, and then in float16."""
    kept = backend.keep(members, POINTS, for_parts=False)
    normalisations = [Normalisation(-250, 3)] * len(members)
    with np.errstate(over="ignore"):
        normalised = (values - np.float32(-250)) / np.float32(3)
        halves = normalised.astype(np.float16)
    forms: list[tuple[NDArray[Any], list[Normalisation]]]
    forms = [(values, []), (normalised, normalisations), (halves, normalisations)]
    for points, (whole, own) in product((_PARTS, np.arange(POINTS)), forms):
        with backend.on_callers_stream():
            out = backend.device.cupy.empty((len(members), points.size), whole.dtype)
        kept.decode(Parts.of_points(POINTS, points), out, own)
        with backend.on_callers_stream():
            if not np.array_equal(out.get(), whole[:, points], equal_nan=True):
                return f"{points.size} points of kept fields in {whole.dtype}"
    return None


def _statistics_mismatch(backend: CudaBackend, members: list[FieldSum], values: Values) -> str | None:
    statistics = [Statistic(kind, 40.0) for kind in KINDS_IN_KERNELS]
    expected = summarise(values, statistics)
    actual = np.zeros_like(expected)
    if not backend.reduce(members, statistics, actual):
        return "the faults of an ensemble"
    for statistic, row, wanted in zip(statistics, actual, expected, strict=True):
        if not agree(row, wanted):
            return f"the ensemble statistic {statistic.kind.name}"
    return None


def _frame_mismatch(backend: CudaBackend, field: Packed, values: Values) -> str | None:
    """Compress a region of a field into a chunk of two blocks, in which some slots are empty."""
    rows = [0, None, None, 0]
    cut = Cut(len(rows), _REGION.shape, _REGION.shape)
    points = Points(POINTS, backend.upload(_REGION))
    (frames,) = backend.compress([Chunk([Quantity([FieldSum([field])])], rows)], points, cut)

    expected = np.full((len(rows), _REGION.size), np.nan, np.float32)
    expected[[0, 3]] = values[_REGION]
    try:
        if frames and codec.decode(frames[0], "fast", expected.size).tobytes() == expected.tobytes():
            return None
    except (ValueError, RuntimeError):
        pass
    return "a compressed chunk"
