"""Decodes a batch of any packings: what a back end does not take itself is prepared or decoded on the host."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends import codecs
from gpudecode.backends.choice import open_backend
from gpudecode.backends.cpu import instruction_sets
from gpudecode.backends.cuda import CudaBackend
from gpudecode.backends.protocol import Backend, DamagedDataError, Fault, Packed
from gpudecode.grib.packing import IEEE, SIMPLE, Packing


def is_native(backend: Backend, packing: Packing) -> bool:
    return packing.template in backend.templates or packing.constant


def normalised(field: Packed) -> Packed:
    """A constant field of any packing as simple packing of no bits, which every back end takes."""
    packing = field.packing
    if not packing.constant:
        return field
    return Packed(Packing(SIMPLE, packing.size, packing.reference), b"", field.bitmap)


def decode_batch(backend: Backend, batch: Sequence[Packed], out: NDArray[Any], threads: int = 1) -> dict[int, Fault]:
    """As `Backend.decode`, for every packing."""
    if all(field.packing.template in backend.templates and not field.packing.constant for field in batch):
        return backend.decode(batch, out, threads)
    faults: dict[int, Fault] = {}
    for native, group in groupby(range(len(batch)), lambda n: is_native(backend, batch[n].packing)):
        run = list(group)
        if native:
            found = backend.decode([normalised(batch[n]) for n in run], out[run[0] : run[-1] + 1], threads)
            faults |= {run[n]: fault for n, fault in found.items()}
        else:
            faults |= {n: fault for n in run if (fault := _decode_on_host(backend, batch[n], out[n : n + 1]))}
    return faults


def decode_on_device(
    backend: CudaBackend, batch: Sequence[Packed], points: int, dtype: np.dtype[Any]
) -> tuple[Any, dict[int, Fault]]:
    """As `CudaBackend.decode_on_device`, for every packing."""
    foreign = [n for n, field in enumerate(batch) if not is_native(backend, field.packing)]
    native = [normalised(field) for field in batch]
    for index in foreign:
        native[index] = Packed(Packing(SIMPLE, points), b"")
    values, faults = backend.decode_on_device(native, points, dtype)
    for index in foreign:
        row = np.empty((1, points), dtype)
        if fault := _decode_on_host(backend, batch[index], row):
            faults[index] = fault
        with backend.current():
            values[index] = backend.upload(row[0])
    return values, faults


def _decode_on_host(backend: Backend, field: Packed, out: NDArray[Any]) -> Fault | None:
    if field.packing.template in codecs.TEMPLATES:
        try:
            field = codecs.to_simple_packing(field)
        except DamagedDataError as error:
            return error.fault
    in_c = not backend.is_reference and field.packing.template != IEEE and instruction_sets()
    host, _ = open_backend("cpu" if in_c else "numpy")
    return host.decode([field], out).get(0)
