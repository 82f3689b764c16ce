"""Makes batches on threads, ahead of the one who takes them."""

import os
import warnings
from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.choice import open_backend
from gpudecode.backends.cuda.backend import CudaBackend
from gpudecode.errors import UsageError
from gpudecode.loader.buffers import Buffers
from gpudecode.loader.cache import StepCache
from gpudecode.loader.crops import Corner, Crops
from gpudecode.loader.options import Settings
from gpudecode.loader.order import Draws
from gpudecode.loader.records import Records
from gpudecode.loader.samples import Samples
from gpudecode.loader.steps import PackedStep, fetch_step

_MOST_BYTES_AHEAD = 1 << 30  # in batches, unless two are more


@dataclass(frozen=True, eq=False)
class Batch:
    """Some samples, with the labels of each. Times are UTC."""

    values: Any  # (sample, step, channel, y, x); NumPy, or CuPy
    init_time: NDArray[np.datetime64]
    lead_time: NDArray[np.timedelta64]  # of the first step
    member: NDArray[np.int64]  # 0 where the model has no members
    row: NDArray[np.int64]  # of the crop's first point
    column: NDArray[np.int64]


class _UnderWay(NamedTuple):
    draws: Draws
    values: Future[Any]
    corners: list[Future[list[Corner]]]  # of each thread's share


class BatchMaker:
    """What one process needs to make batches: a back end, a cache, and memory for the values."""

    def __init__(self, settings: Settings, samples: Samples, records: Records, crops: Crops, cache_bytes: int) -> None:
        self._settings = settings
        self._samples = samples
        self._records = records
        self._crops = crops
        self._backend, _ = open_backend(settings.backend, settings.device)
        self._cache = StepCache(cache_bytes)
        self._sample_shape = (settings.steps, len(settings.channels), *crops.shape)
        most_draws = min(settings.batch_size, len(samples) * (settings.crops or 1))
        self._batch_bytes = most_draws * prod(self._sample_shape) * settings.dtype.itemsize
        self._buffers = Buffers(self._batch_bytes)
        self._overflowing: set[int] = set()  # channels
        self._warned_of: set[int] = set()

    def make(self, batches: Iterable[Draws], threads: int) -> Generator[Batch, None, None]:
        """The batches in order. Enough are under way to keep every thread busy."""
        for_all_threads = ceil_div(threads, self._settings.batch_size) + 1
        ahead = max(min(for_all_threads, _MOST_BYTES_AHEAD // self._batch_bytes), 2)
        under_way: deque[_UnderWay] = deque()
        pool = ThreadPoolExecutor(threads, "gpudecode-loader")
        process = os.getpid()
        try:
            for draws in batches:
                under_way.append(self._start(draws, pool, threads))
                if len(under_way) > ahead:
                    yield self._finish(under_way.popleft())
            while under_way:
                yield self._finish(under_way.popleft())
        finally:
            if os.getpid() == process:  # in a forked child, a thread of the parent may hold a lock of the pool for good
                pool.shutdown(cancel_futures=True)

    def _start(self, draws: Draws, pool: ThreadPoolExecutor, threads: int) -> _UnderWay:
        count = len(draws.samples)
        values = pool.submit(self._allocate, count)
        each = ceil_div(count, threads)
        shares = (slice(start, start + each) for start in range(0, count, each))
        return _UnderWay(draws, values, [pool.submit(self._fill, draws, values, share) for share in shares])

    def _allocate(self, count: int) -> Any:
        shape = (count, *self._sample_shape)
        if not isinstance(self._backend, CudaBackend):
            return self._buffers.take(shape, self._settings.dtype)
        # This waits for the default stream, on which a framework may still be reading an earlier batch in that memory.
        with self._backend.on_callers_stream():
            return self._backend.device.cupy.empty(shape, self._settings.dtype)

    def _fill(self, draws: Draws, values: Future[Any], share: slice) -> list[Corner]:
        """Decode some draws of a batch, and return their corners."""
        own = draws.part(share)
        out = values.result()[share]
        corners: list[Corner] = []
        for sample, neighbours in groupby(own.samples.tolist()):
            with ExitStack() as stack:
                rows = self._samples.steps[sample].tolist()
                sizes = self._samples.sizes
                steps = [stack.enter_context(self._cache.using(row, int(sizes[row]), self._fetch)) for row in rows]
                for _ in neighbours:
                    index = len(corners)
                    corners.append(self._crop(sample, steps, own.chances[index], out[index]))
        return corners

    def _fetch(self, row: int) -> PackedStep:
        recipes = [self._records[key] for key in self._samples.records[row].tolist()]
        return fetch_step(
            self._backend,
            recipes,
            self._samples.units,
            for_parts=not self._crops.is_whole_grid,
            is_cached=self._settings.cache > 0,
            with_domain=self._settings.avoid_nan,
        )

    def _crop(self, sample: int, steps: list[PackedStep], chance: float, out: Any) -> Corner:
        corner = self._crops.corner(chance, frozenset(step.domain for step in steps if step.domain))
        if corner is None:
            raise UsageError(
                f"every crop of {self._crops.shape} has NaN in {self._samples.describe(sample)}; "
                "choose a smaller one, or leave out avoid_nan"
            )
        parts = {grid: self._crops.parts(corner, grid) for grid in {step.grid for step in steps}}
        north = partial(self._crops.north, corner)
        for index, step in enumerate(steps):
            rows = out[index].reshape(len(self._settings.channels), -1)
            self._overflowing.update(step.decode(parts[step.grid], north, rows, self._settings.normalisations))
        return corner

    def _finish(self, batch: _UnderWay) -> Batch:
        rows, columns = np.array([corner for share in batch.corners for corner in share.result()], np.int64).T
        for channel in sorted(self._overflowing.copy() - self._warned_of):
            self._warned_of.add(channel)
            name = self._settings.channels[channel].text
            message = f"{name} has values beyond 65504, which are infinite in float16; pass normalize, or use float32"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        chosen = batch.draws.samples
        return Batch(
            values=batch.values.result(),
            init_time=self._samples.run[chosen].astype("datetime64[s]"),
            lead_time=self._samples.lead_time[chosen].astype("timedelta64[s]"),
            member=self._samples.member[chosen],
            row=rows.copy(),
            column=columns.copy(),
        )
