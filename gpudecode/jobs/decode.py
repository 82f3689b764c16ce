"""`gpudecode.decode`: fields in, one array out."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.choice import current_gpu, open_backend
from gpudecode.backends.cuda.backend import CudaBackend
from gpudecode.backends.dispatch import decode_batch, decode_on_device
from gpudecode.backends.protocol import Backend, Fault
from gpudecode.errors import Failure, InputError, UsageError
from gpudecode.grib.field import Field, failure
from gpudecode.grib.grid import Grid
from gpudecode.parallel import share_out
from gpudecode.request.resources import parse_threads
from gpudecode.sources.fetch import is_remote
from gpudecode.values.arrangement import has_order_of, put_in_row_order
from gpudecode.values.loading import load_all, warn_of_scales

_REMOTE_BATCH_POINTS = 1 << 25  # enough fields at a time for their requests to overlap


def decode(
    fields: Field | Iterable[Field],
    backend: str = "auto",
    threads: int | None = None,
    dtype: DTypeLike = "float32",
    out: NDArray[Any] | None = None,
    *,
    device: bool | int = False,
) -> Any:
    """Decode fields of one grid into an array (n, rows, columns), or (n, points), with NaN where missing.

    Raises InputError if a field cannot be read.

    fields    one field, or several from `scan`
    backend   "auto", "cuda", "cpu" or "numpy"; all give the same values
    threads   by default one a core
    dtype     float32 or float64
    out       an array of that shape and of `dtype` to decode into, which is faster in a loop
    device    True for this thread's current GPU, or the number of one, gives a CuPy array that never left it

    Example:
        fields = gpudecode.scan("leps").select(variable="temperature_1p5m", lead_time="3h").sorted()
        members = gpudecode.decode(fields)
    """
    chosen = [fields] if isinstance(fields, Field) else list(fields)
    grid = _common_grid(chosen)
    float_type = _float_type(dtype)
    shape = (len(chosen), *grid.shape)
    warn_of_scales(chosen)
    if device is not False and device is not None:  # 0 is the first GPU
        if out is not None:
            raise UsageError("out is an array on the host, and does not go with device")
        gpu, _ = open_backend(backend, current_gpu(backend) if device is True else device)
        return _on_device(cast(CudaBackend, gpu), chosen, float_type)

    if out is None:
        out = np.empty(shape, float_type)
    elif not _can_receive(out, shape, float_type):
        raise UsageError(f"out must be a writable, C-contiguous NumPy array of shape {shape} and type {float_type}")
    engine, warning = open_backend(backend)
    if warning:
        warnings.warn(warning, stacklevel=2)
    _on_host(engine, chosen, out.reshape(len(chosen), grid.points), parse_threads(threads))
    return out


def _can_receive(out: object, shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    return isinstance(out, np.ndarray) and out.shape == shape and out.dtype == dtype and out.flags.carray


def _on_host(backend: Backend, fields: list[Field], out: NDArray[Any], threads: int) -> None:
    """Decode field i into out[i], in batches that the threads share. Raises InputError for all faults at once."""
    grid = fields[0].grid
    batch_size = _fields_a_batch(backend, fields, threads)
    starts = range(0, len(fields), batch_size)
    threads_a_batch = max(threads // len(starts), 1)
    faults: dict[int, Fault] = {}

    def decode_from(start: int) -> None:
        batch = fields[start : start + batch_size]
        rows = out[start : start + batch_size]
        found = decode_batch(backend, load_all(batch), rows, threads_a_batch)
        for index, fault in found.items():
            faults[start + index] = fault
        put_in_row_order(rows, grid)

    share_out(decode_from, starts, threads)
    if faults:
        raise InputError(*_as_failures(fields, faults))


def _fields_a_batch(backend: Backend, fields: list[Field], threads: int) -> int:
    """Enough for the back end to run at full speed, unless that would leave a thread without a batch."""
    first = fields[0]
    batch_points = backend.batch_points
    if is_remote(first):
        batch_points = max(batch_points, _REMOTE_BATCH_POINTS)
    for_full_speed = batch_points // first.grid.points
    share_of_a_thread = ceil_div(len(fields), threads)
    return max(min(for_full_speed, share_of_a_thread), 1)


def _on_device(backend: CudaBackend, fields: list[Field], dtype: np.dtype[Any]) -> Any:
    grid = fields[0].grid
    values, faults = decode_on_device(backend, load_all(fields), grid.points, dtype)
    if faults:
        raise InputError(*_as_failures(fields, faults))
    with backend.on_callers_stream():
        grid.put_in_row_order(values)
        return values.reshape(len(fields), *grid.shape)


def _as_failures(fields: list[Field], faults: dict[int, Fault]) -> Iterator[Failure]:
    return (failure(fields[index], fault.cause) for index, fault in sorted(faults.items()))


def _common_grid(fields: list[Field]) -> Grid:
    if not fields or not all(isinstance(field, Field) for field in fields):
        raise UsageError("decode takes one or more fields from gpudecode.scan()")
    first = fields[0]
    for other in fields:
        if other.grid is not first.grid and not has_order_of(first.grid, other.grid):
            raise UsageError(
                f"decode takes fields of one grid, but {first!r} is on {first.grid} "
                f"and {other!r} on another, {other.grid}"
            )
    return first.grid


def _float_type(dtype: DTypeLike) -> np.dtype[Any]:
    with suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise UsageError(f"dtype must be float32 or float64, not {dtype}")
