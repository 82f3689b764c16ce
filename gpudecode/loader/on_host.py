"""Makes batches on the CPU. Each thread takes a part of a batch, and decodes one crop at a time."""

from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import groupby
from typing import Any

from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.loader.batches import BatchMaker, Finish
from gpudecode.loader.buffers import Buffers
from gpudecode.loader.crops import Corner
from gpudecode.loader.order import Draws
from gpudecode.loader.sides import OpenSide
from gpudecode.loader.steps import PackedStep, by_grid


class HostMaker(BatchMaker):
    @cached_property
    def _buffers(self) -> list[Buffers]:
        return [Buffers(self._most_draws * side.sample_bytes) for side in self._sides]

    def _start(self, draws: Draws, pool: ThreadPoolExecutor, threads: int) -> Finish:
        count = len(draws.samples)
        # A thread takes the memory once it comes to this batch, as the user may have let go of an earlier one by then.
        values = pool.submit(self._allocate, count)
        each = ceil_div(count, threads)
        filling = [
            pool.submit(self._fill, draws, values, slice(start, start + each)) for start in range(0, count, each)
        ]
        return lambda: (values.result(), [corners for future in filling for corners in future.result()])

    def _allocate(self, count: int) -> list[NDArray[Any]]:
        sides = zip(self._sides, self._buffers, strict=True)
        return [buffers.take((count, *side.sample_shape), side.settings.dtype) for side, buffers in sides]

    def _fill(self, batch: Draws, allocated: Future[list[NDArray[Any]]], part: slice) -> list[list[Corner]]:
        """Decode a part of a batch into the values of each side, and return the corners of its draws."""
        draws = batch.part(part)
        values = [out[part] for out in allocated.result()]
        chosen: list[list[Corner]] = []
        rows = [side.training_set.rows(side.samples[draws.samples]) for side in self._sides]
        chances = draws.chances.tolist()
        for sample, neighbours in groupby(draws.samples.tolist()):
            with ExitStack() as stack:
                steps = [_steps_of(side, own[len(chosen)], stack) for side, own in zip(self._sides, rows, strict=True)]
                for _ in neighbours:
                    index = len(chosen)
                    chosen.append(self._choose_corners(sample, chances[index], steps))
                    for side, own, corner, out in zip(self._sides, steps, chosen[-1], values, strict=True):
                        _decode(side, own, corner, out[index])
        return chosen


def _steps_of(side: OpenSide, rows: list[int], stack: ExitStack) -> list[PackedStep]:
    """If any has to be fetched, all stay cached until the stack is closed, so that none makes room for another."""
    cached = side.cache.cached(rows)
    if all(row in cached for row in rows):
        return [cached[row] for row in rows]
    size_of = side.training_set.expected_size
    return [stack.enter_context(side.cache.using(row, size_of(row), side.fetch)) for row in rows]


def _decode(side: OpenSide, steps: list[PackedStep], corner: Corner, out: NDArray[Any]) -> None:
    north = partial(side.crops.north, corner)
    each_parts = by_grid(steps, side.crops.parts, corner)
    for step, parts, (index, channels) in zip(steps, each_parts, side.slots, strict=True):
        rows = out[index, channels].reshape(-1, parts.size)
        for channel in step.decode(parts, north, rows, side.settings.normalisations[channels]):
            side.overflowing.add(channels.start + channel)
