"""Makes batches on the CPU. Each thread takes a part of a batch, and decodes one crop at a time."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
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
from gpudecode.loader.steps import PackedStep


class HostMaker(BatchMaker):
    @cached_property
    def _buffers(self) -> list[Buffers]:
        return [Buffers(self._most_draws * side.sample_bytes) for side in self._sides]

    def _start(self, draws: Draws, pool: ThreadPoolExecutor, threads: int) -> Finish:
        count = len(draws.samples)
        sides = zip(self._sides, self._buffers, strict=True)
        values = [buffers.take((count, *side.sample_shape), side.settings.dtype) for side, buffers in sides]
        each = ceil_div(count, threads)
        parts = (slice(start, start + each) for start in range(0, count, each))
        filling = [pool.submit(self._fill, draws.part(part), [out[part] for out in values]) for part in parts]
        return lambda: (values, [corners for future in filling for corners in future.result()])

    def _fill(self, draws: Draws, values: Sequence[NDArray[Any]]) -> list[list[Corner]]:
        """Decode some draws into the values of each side, and return their corners."""
        chosen: list[list[Corner]] = []
        for sample, neighbours in groupby(draws.samples.tolist()):
            with ExitStack() as stack:
                steps = [_steps_of(side, sample, stack) for side in self._sides]
                for _ in neighbours:
                    index = len(chosen)
                    chosen.append(self._choose_corners(sample, draws.chances[index], steps))
                    for side, own, corner, out in zip(self._sides, steps, chosen[-1], values, strict=True):
                        _decode(side, own, corner, out[index])
        return chosen


def _steps_of(side: OpenSide, sample: int, stack: ExitStack) -> list[PackedStep]:
    """They stay in the cache until the stack is closed."""
    training_set = side.training_set
    (rows,) = training_set.rows(side.samples[sample : sample + 1])
    return [stack.enter_context(side.cache.using(row, training_set.expected_size(row), side.fetch)) for row in rows]


def _decode(side: OpenSide, steps: list[PackedStep], corner: Corner, out: NDArray[Any]) -> None:
    parts = {grid: side.crops.parts(corner, grid) for grid in {step.grid for step in steps}}
    north = partial(side.crops.north, corner)
    rows = out.reshape(*side.sample_shape[:2], -1)
    for step, (index, channels) in zip(steps, side.slots, strict=True):
        normalisations = side.settings.normalisations[channels]
        for channel in step.decode(parts[step.grid], north, rows[index, channels], normalisations):
            side.overflowing.add(channels.start + channel)
