"""Which samples a rank takes in an epoch, in which order, and where it crops them. It is plain arithmetic."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.errors import UsageError
from gpudecode.loader.options import Drawing
from gpudecode.phrases import counted

_MOST_CROPS = 8  # of one sample in an epoch, unless the user asks for more

# Between two crops of a sample, up to twice the span of other samples pass through the cache. The third part
# is for samples of more than the mean size, and for threads that are ahead of others.
_SPANS_IN_CACHE = 3


class Draws(NamedTuple):
    """Some crops of samples."""

    samples: NDArray[np.int64]
    chances: NDArray[np.float64]  # from 0 up to 1: which of its possible corners each crop takes

    def part(self, within: slice) -> "Draws":
        return Draws(self.samples[within], self.chances[within])


@dataclass(frozen=True)
class EpochOrder:
    """All that the order depends on, beside the rank and the epoch."""

    samples: int
    batch_size: int
    crops: int  # of each sample
    span: int  # the samples among whose crops those of one are spread; 0 leaves them together
    shuffle: bool
    seed: int
    world_size: int

    @property
    def samples_a_rank(self) -> int:
        return self.samples // self.world_size

    @property
    def batches(self) -> int:
        return ceil_div(self.samples_a_rank * self.crops, self.batch_size)

    def mixes_poorly(self, workers: int) -> bool:
        """Whether a small cache keeps shuffled batches from having mostly different samples."""
        wanted = min(self.batch_size, self.samples_a_rank) // 2
        return self.shuffle and self.crops > 1 and self.span < self.samples and self.span // workers < wanted

    def draws(self, rank: int, epoch: int, workers: int) -> Draws:
        """All draws of a rank. Its cache is shared out among so many `workers`.

        The crops of a sample are spread over a span of other samples that fits in the cache. They then come from
        one fetch, and yet mostly in different batches.
        """
        samples = np.arange(self.samples)
        if self.shuffle:
            samples = np.argsort(np.random.default_rng([self.seed, epoch]).random(self.samples), kind="stable")
        own = samples[rank * self.samples_a_rank : (rank + 1) * self.samples_a_rank].repeat(self.crops)

        random = np.random.default_rng([self.seed, epoch, 1 + rank])
        chances = random.random(own.size)
        if self.shuffle and self.crops > 1:
            span = self.span // workers
            turns = np.arange(own.size) // self.crops + span * random.random(own.size)
            own = own[np.argsort(turns, kind="stable")]
        return Draws(own, chances)

    def batch(self, draws: Draws, number: int, workers: int) -> Draws:
        """The draws of one batch. Workers take the numbers in turn.

        Where a sample has several crops, each worker gets neighbouring batches, so that only it fetches their samples.
        """
        if self.crops > 1:
            turn, worker = divmod(number, workers)
            each, spare = divmod(self.batches, workers)
            number = worker * each + min(worker, spare) + turn
        return draws.part(slice(number * self.batch_size, (number + 1) * self.batch_size))


def order_for(drawing: Drawing, samples: int, room: Sequence[int | None], crops_to_cover: int) -> EpochOrder:
    """Where the fields outgrow the cache, every epoch fetches them again. It then takes several crops of each.

    `room` has the number of samples that fit in each side's cache, or None where all do.
    """
    if samples < drawing.world_size:
        raise UsageError(f"{counted(samples, 'sample')} cannot be shared among {drawing.world_size} ranks")
    least_room = min((count for count in room if count is not None), default=None)
    crops = drawing.crops or (1 if least_room is None else min(crops_to_cover, _MOST_CROPS))
    span = 0
    if drawing.shuffle and crops > 1:
        span = samples if least_room is None else least_room // _SPANS_IN_CACHE
    return EpochOrder(samples, drawing.batch_size, crops, span, drawing.shuffle, drawing.seed, drawing.world_size)
