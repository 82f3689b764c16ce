"""Makes batches on threads, ahead of the one who takes them. Subclasses do that on the host or on a GPU."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gpudecode.arithmetic import ceil_div
from gpudecode.errors import UsageError
from gpudecode.loader.batch import Batch
from gpudecode.loader.corners import Corners, Domains
from gpudecode.loader.crops import Corner
from gpudecode.loader.order import Draws
from gpudecode.loader.sides import OpenSide, Side
from gpudecode.loader.steps import PackedStep

_THREADS = "gpudecode-loader"  # how their names begin
_MOST_BYTES_AHEAD = 1 << 30  # in batches, unless two are more

# Waits for a batch that is under way. It gives the values of each side, and for each draw the corner on each side.
Finish = Callable[[], tuple[Sequence[Any], list[list[Corner]]]]


class BatchMaker:
    """What one process needs to make batches of up to `most_draws`."""

    def __init__(self, sides: Sequence[Side], corners: Corners, most_draws: int, workers: int) -> None:
        self._sides = [OpenSide(side, workers) for side in sides]
        self._corners = corners
        self._most_draws = most_draws
        self._avoids_nan = any(side.avoids_nan for side in sides)

    def make(self, batches: Iterable[Draws], threads: int) -> Generator[list[Batch], None, None]:
        """The batches in order, each with a Batch for each side. Enough are under way to keep every thread busy."""
        for_all_threads = ceil_div(threads, self._most_draws) + 1
        batch_bytes = self._most_draws * sum(side.sample_bytes for side in self._sides)
        ahead = max(min(for_all_threads, _MOST_BYTES_AHEAD // batch_bytes), 2)
        under_way: deque[tuple[Draws, Finish]] = deque()
        pool = ThreadPoolExecutor(threads, _THREADS)
        process = os.getpid()
        try:
            for draws in batches:
                under_way.append((draws, self._start(draws, pool, threads)))
                if len(under_way) > ahead:
                    yield self._take_oldest(under_way)
            while under_way:
                yield self._take_oldest(under_way)
        finally:
            if os.getpid() == process:  # in a forked child, a thread of the parent may hold a lock of the pool for good
                self._end(pool, under_way)

    def _end(self, pool: ThreadPoolExecutor, under_way: deque[tuple[Draws, Finish]]) -> None:
        if threading.current_thread().name.startswith(_THREADS):
            # The garbage collector has found a dropped pass here, and a thread cannot wait for itself.
            threading.Thread(target=self._end, args=(pool, under_way)).start()
            return
        pool.shutdown(cancel_futures=True)
        if under_way:
            self._give_up()

    def _start(self, draws: Draws, pool: ThreadPoolExecutor, threads: int) -> Finish:
        raise NotImplementedError

    def _give_up(self) -> None:
        """Called before batches that are under way are dropped. No thread works on them any more."""

    def _choose_corners(self, sample: int, chance: float, steps: Sequence[Sequence[PackedStep]]) -> list[Corner]:
        """The corner on each side, given each side's steps."""
        domains: Domains = ()
        if self._avoids_nan:
            domains = tuple(frozenset(step.domain for step in own if step.domain) for own in steps)
        corners = self._corners.choose(chance, domains)
        if corners is None:
            first = self._sides[0]
            where = first.training_set.samples.describe(first.samples[sample])
            if len(steps) > 1:
                where += " or its targets"
            raise UsageError(
                f"every crop of {first.crops.shape} has NaN in {where}; choose a smaller one, or leave out avoid_nan"
            )
        return corners

    def _take_oldest(self, under_way: deque[tuple[Draws, Finish]]) -> list[Batch]:
        draws, finish = under_way[0]
        values, corners = finish()
        under_way.popleft()
        by_side = zip(self._sides, values, zip(*corners, strict=True), strict=True)
        return [side.batch(own, draws.samples, its_corners) for side, own, its_corners in by_side]
