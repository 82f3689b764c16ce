"""Decodes a batch of any packings: what a back end does not take itself is prepared or decoded on the host."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends import codecs
from gpudecode.backends.choice import open_backend
from gpudecode.backends.cpu import CpuBackend, instruction_sets
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import Backend, DamagedDataError, Fault, Packed
from gpudecode.backends.tiles import decode_tiles
from gpudecode.grib.packing import IEEE, SIMPLE, TILES, Packing
from gpudecode.model.layout import VALUE_BYTES
from gpudecode.statistics import KINDS_IN_KERNELS, Statistic, Values, summarise

if TYPE_CHECKING:
    from gpudecode.backends.cuda.backend import CudaBackend


def is_native(backend: Backend, packing: Packing) -> bool:
    """Whether the back end decodes this packing itself, once the field is `canonical`."""
    return packing.template in backend.templates or packing.constant


def canonical(field: Packed) -> Packed:
    """Restate a constant field as simple packing of no bits, which every back end takes. Others stay as they are."""
    packing = field.packing
    if not packing.constant:
        return field
    return Packed(Packing(SIMPLE, packing.size, packing.reference), b"", field.bitmap)


def decode_batch(backend: Backend, batch: Sequence[Packed], out: NDArray[Any], threads: int = 1) -> dict[int, Fault]:
    """Decode as `Backend.decode` does, but fields of any packing."""
    if all(field.packing.template in backend.templates and not field.packing.constant for field in batch):
        return backend.decode(batch, out, threads)
    faults: dict[int, Fault] = {}
    start = 0
    for native, neighbours in groupby(batch, lambda field: is_native(backend, field.packing)):
        fields = list(neighbours)
        end = start + len(fields)
        if native:
            found = backend.decode([canonical(field) for field in fields], out[start:end], threads)
            faults |= {start + index: fault for index, fault in found.items()}
        else:
            for index in range(start, end):
                fault = _decode_on_host(backend, batch[index], out[index : index + 1])
                if fault is not None:
                    faults[index] = fault
        start = end
    return faults


def decode_parts(backend: Backend, batch: Sequence[Packed], parts: Parts, out: NDArray[np.float32]) -> dict[int, Fault]:
    """Decode as `Backend.decode_parts` does, but fields of any packing. JPEG 2000 and PNG are decompressed whole."""
    if all(is_native(backend, field.packing) for field in batch):
        return backend.decode_parts([canonical(field) for field in batch], parts, out)
    faults: dict[int, Fault] = {}
    for index, field in enumerate(batch):
        if field.packing.template == TILES:
            with parts.decoding_for(out[index : index + 1]) as (row,):
                fault = _decode_tiles(backend, field, parts, row)
            faults |= {index: fault} if fault else {}
            continue
        decoder = backend if is_native(backend, field.packing) else host_for(backend)
        try:
            taken = canonical(field) if is_native(decoder, field.packing) else restated(decoder, field, parts.points)
            found = decoder.decode_parts([taken], parts, out[index : index + 1])
        except DamagedDataError as error:
            found = {0: error.fault}
        if found:
            faults[index] = found[0]
    return faults


def restated(backend: Backend, field: Packed, points: int) -> Packed:
    """The same values in a packing of which `backend.keep` gives any part quickly. Raises DamagedDataError."""
    if _is_compressed(field.packing):
        return codecs.to_simple_packing(field, host_for(backend))
    if is_native(backend, field.packing):
        return canonical(field)
    values = np.empty((1, points), np.float32)
    fault = _decode_on_host(backend, field, values)
    if fault is not None:
        raise DamagedDataError(fault)
    return as_floats(values)


def as_floats(values: NDArray[np.float32]) -> Packed:
    """Decoded values as a field, which any back end keeps."""
    return Packed(Packing(IEEE, values.size, bits=32), values.astype(">f4").tobytes())


def restated_bytes(backend: Backend, packing: Packing, data_bytes: int, points: int) -> int:
    """About how many bytes of data a field has once it is `restated`."""
    if _is_compressed(packing):
        return packing.size * codecs.octets_for(packing.bits)
    if is_native(backend, packing):
        return data_bytes
    return VALUE_BYTES * points


def host_backend() -> Backend:
    """The fastest back end that needs no GPU."""
    backend, _ = open_backend("cpu" if instruction_sets() else "numpy")
    return backend


def summarise_on_host(backend: Backend, members: Values, statistics: Sequence[Statistic]) -> Values:
    """Take the statistics of decoded members: with any C kernels, unless `backend` is the reference."""
    host = host_for(backend)
    if isinstance(host, CpuBackend) and all(statistic.kind in KINDS_IN_KERNELS for statistic in statistics):
        return host.summarise(members, statistics)
    return summarise(members, statistics)


def find_faults(host: Backend, batch: Sequence[Packed], points: int) -> dict[int, Fault]:
    """The faults that `decode_batch` would return. A field is decoded only if the C kernels cannot check it."""
    faults: dict[int, Fault] = {}
    checked: list[int] = []
    if isinstance(host, CpuBackend):
        checked = [index for index, field in enumerate(batch) if is_native(host, field.packing)]
        for place, fault in host.check([canonical(batch[index]) for index in checked], points).items():
            faults[checked[place]] = fault
    for index in set(range(len(batch))).difference(checked):
        if batch[index].packing.template == TILES:
            found = _decode_tiles(host, batch[index], Parts.whole(points), None)
        else:
            found = decode_batch(host, [batch[index]], np.empty((1, points), np.float32)).get(0)
        faults |= {index: found} if found else {}
    return faults


def decode_on_device(
    backend: "CudaBackend", batch: Sequence[Packed], points: int, dtype: np.dtype[Any]
) -> tuple[Any, dict[int, Fault]]:
    """Decode as `CudaBackend.decode_on_device` does, but fields of any packing.

    JPEG 2000, PNG and CCSDS go to the device as their integers, and only the other foreign packings as values.
    """
    native = [canonical(field) for field in batch]
    for index, field in enumerate(batch):
        if _is_compressed(field.packing):
            with suppress(DamagedDataError):  # the host then finds the fault again
                native[index] = restated(backend, field, points)
    foreign = [index for index, field in enumerate(native) if not is_native(backend, field.packing)]
    for index in foreign:
        native[index] = Packed(Packing(SIMPLE, points), b"")  # a constant keeps the row free until it is uploaded
    values, faults = backend.decode_on_device(native, points, dtype)
    for index in foreign:
        row = np.empty((1, points), dtype)
        fault = _decode_on_host(backend, batch[index], row)
        if fault is not None:
            faults[index] = fault
        uploaded = backend.upload(row[0])
        with backend.on_callers_stream():
            values[index] = uploaded
    return values, faults


def _decode_on_host(backend: Backend, field: Packed, out: NDArray[Any]) -> Fault | None:
    """Decode a field whose packing `backend` lacks into the one row of `out`, and return its fault if it has one."""
    if field.packing.template == TILES:
        return _decode_tiles(backend, field, Parts.whole(out.size), out[0])
    host = host_for(backend)
    if not is_native(host, field.packing):
        try:
            field = codecs.to_simple_packing(field, host)
        except DamagedDataError as error:
            return error.fault
    return host.decode([field], out).get(0)


def _decode_tiles(backend: Backend, field: Packed, parts: Parts, out: NDArray[Any] | None) -> Fault | None:
    return decode_tiles(field, parts, out, partial(decode_batch, host_for(backend)))


def _is_compressed(packing: Packing) -> bool:
    return packing.template in codecs.TEMPLATES and not packing.constant


def host_for(backend: Backend) -> Backend:
    """The back end that does on the host what `backend` cannot. The reference back end never uses another."""
    return backend if backend.is_reference else host_backend()
