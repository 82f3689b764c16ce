"""Makes batches on a GPU, a whole batch at a time: one upload, a few launches, and one event.

Threads fetch the steps that the cache lacks. One thread then queues the batch, and the host waits only when the batch
is due. The batch begins behind the work that the user's stream had when it was queued, two or more batches earlier.
"""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property, partial
from itertools import accumulate, chain
from typing import Any, NamedTuple, cast

from gpudecode.backends.cuda.backend import CudaBackend
from gpudecode.backends.cuda.device import DeviceArray, Stream
from gpudecode.backends.cuda.jobs import Table
from gpudecode.errors import DeviceError
from gpudecode.loader.batches import BatchMaker, Finish
from gpudecode.loader.crops import Corner
from gpudecode.loader.device_side import DeviceSide, SideWork
from gpudecode.loader.order import Draws
from gpudecode.loader.sides import OpenSide
from gpudecode.loader.steps import PackedStep


class _Wanted(NamedTuple):
    """The steps of one side of a batch."""

    rows: list[list[int]]  # for each draw
    cached: dict[int, PackedStep]
    coming: dict[int, Future[PackedStep]]

    def steps(self) -> list[list[PackedStep]]:
        found = self.cached | {row: future.result() for row, future in self.coming.items()}
        return [[found[row] for row in own] for own in self.rows]


class _Queued(NamedTuple):
    """A batch that the GPU works on. It holds all the memory that the GPU reads."""

    values: list[DeviceArray]
    corners: list[list[Corner]]
    steps: list[list[list[PackedStep]]]
    table: Table
    done: Any  # an event


class DeviceMaker(BatchMaker):
    @cached_property
    def _gpu(self) -> CudaBackend:
        return cast(CudaBackend, self._sides[0].backend)

    @cached_property
    def _device_sides(self) -> list[DeviceSide]:
        first_flags = accumulate((len(side.settings.names) for side in self._sides), initial=0)
        return list(map(partial(DeviceSide, self._gpu), self._sides, first_flags))

    def _start(self, draws: Draws, pool: ThreadPoolExecutor, threads: int) -> Finish:
        device = self._gpu.device
        users_stream = device.cupy.cuda.get_current_stream(device.index)
        wanted = [_ask_for_steps(side, draws, pool) for side in self._sides]
        queue = partial(self._queue, draws, wanted, users_stream)
        if any(own.coming for own in wanted):
            # The pool takes tasks in order, so the fetches that this one waits for have begun.
            return partial(self._finish, pool.submit(queue))
        # To hand a cached batch to another thread would cost about as much as to queue it.
        queuing: Future[_Queued] = Future()
        try:
            queuing.set_result(queue())
        except Exception as error:  # which is raised when the batch is due
            queuing.set_exception(error)
        return partial(self._finish, queuing)

    def _queue(self, draws: Draws, wanted: list[_Wanted], users_stream: Stream) -> _Queued:
        steps = [own.steps() for own in wanted]
        chosen = zip(draws.samples.tolist(), draws.chances.tolist(), zip(*steps, strict=True), strict=True)
        corners = [self._choose_corners(*draw) for draw in chosen]

        device, sides = self._gpu.device, self._device_sides
        with self._gpu.streams.for_batches() as stream:
            # The values are the user's, so their memory may have held a batch that the user's stream still reads.
            with users_stream:
                values = [side.allocate(len(corners)) for side in sides]
            stream.wait_event(users_stream.record(device.event()))
            with stream:
                table = Table(device, flags=sides[-1].flags.stop)
                by_side = zip(sides, values, steps, zip(*corners, strict=True), strict=True)
                works = [SideWork(table, *own) for own in by_side]
                table.allocate(reads_flags=any(side.may_overflow for side in sides))
                table.queue_upload()
                for work in works:
                    work.queue()
                table.queue_download()
            return _Queued(values, corners, steps, table, stream.record(device.event()))

    def _finish(self, queuing: Future[_Queued]) -> tuple[Sequence[Any], list[list[Corner]]]:
        batch = queuing.result()
        self._gpu.device.wait_for(batch.done)
        for flag in batch.table.flags():
            for side, on_device in zip(self._sides, self._device_sides, strict=True):
                if flag in on_device.flags:
                    side.overflowing.add(flag - on_device.flags.start)
        return batch.values, batch.corners

    def _give_up(self) -> None:
        with suppress(DeviceError), self._gpu.streams.for_batches() as stream:
            self._gpu.device.wait_for(stream.record(self._gpu.device.event()))


def _ask_for_steps(side: OpenSide, draws: Draws, pool: ThreadPoolExecutor) -> _Wanted:
    training_set = side.training_set
    rows = training_set.rows(side.samples[draws.samples])
    needed = dict.fromkeys(chain.from_iterable(rows))
    cached = side.cache.cached(needed)
    absent = (row for row in needed if row not in cached)
    return _Wanted(
        rows,
        cached,
        {row: pool.submit(side.cache.get, row, training_set.expected_size(row), side.fetch) for row in absent},
    )
