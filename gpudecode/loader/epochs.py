"""What a Loader and a PairedLoader share: the order of their batches, their epochs, and their saved state."""

import hashlib
import logging
import operator
import os
from collections.abc import Container, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import astuple
from typing import Any, Generic, NamedTuple, TypeVar

from gpudecode.errors import UsageError, log_notice
from gpudecode.loader.batch import Batch
from gpudecode.loader.batches import BatchMaker
from gpudecode.loader.corners import Corners
from gpudecode.loader.frameworks import Worker, is_called_by, pytorch_ranks, pytorch_worker, refuse_second_split
from gpudecode.loader.on_host import HostMaker
from gpudecode.loader.options import Drawing, whole_number
from gpudecode.loader.order import Draws, order_for
from gpudecode.loader.position import Position
from gpudecode.loader.sides import Side
from gpudecode.loader.training_set import TrainingSet
from gpudecode.parallel import usable_cores

STATE_VERSION = 1

_MOST_LOCAL_THREADS = 8  # by default; each has a sample in hand, and a node runs a loader for each of its GPUs
_REMOTE_THREADS = 16  # most of them wait
_ALONE = Worker(0, 1)
_POOR_MIXING = "the cache holds so few samples that a batch has many crops of the same; raise cache, or pass crops=1"

_logger = logging.getLogger("gpudecode")

Given = TypeVar("Given")


class _InProcess(NamedTuple):
    """The batch maker of one process. A forked or unpickled loader makes a new one."""

    process: int
    maker: BatchMaker


def threads_for(training_set: TrainingSet, workers: int = 1) -> int:
    usual = _REMOTE_THREADS if training_set.is_remote else min(usable_cores(), _MOST_LOCAL_THREADS)
    return training_set.settings.threads or max(usual // workers, 1)


class Epochs(Generic[Given]):
    """Draws batches from the samples of some sides. `identity` differs wherever those samples do."""

    def __init__(self, sides: Sequence[Side], corners: Corners, drawing: Drawing, identity: str) -> None:
        self.samples = len(sides[0].samples)
        room = [side.training_set.room for side in sides]
        self._order = order_for(drawing, self.samples, room, sides[0].crops.to_cover_area)
        self.crops = self._order.crops
        self._digest = hashlib.sha256(repr((identity, astuple(self._order))).encode()).hexdigest()[:16]
        self._sides = sides
        self._corners = corners
        self._drawing = drawing

        self._made_in = os.getpid()
        self._next = Position()
        self._reached: tuple[int, int] | None = None  # the epoch and the batch, in a pass that is not finished
        self._own: _InProcess | None = None
        self._draws: tuple[tuple[int, int], Draws] | None = None
        self._has_checked_ranks = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_own": None, "_draws": None}

    def __len__(self) -> int:
        """The batches of one epoch, which are as many on every rank."""
        refuse_second_split(self._drawing.world_size)
        return self._order.batches

    def __iter__(self) -> Iterator[Given]:
        """The next epoch, or the rest of the one that `load_state_dict` has brought back."""
        worker = self._worker()
        if worker is None:
            return self._next_pass()
        epoch, first = self._next.get()
        numbers = range(first + worker.number, len(self), worker.workers)
        self._warn_of_repeat(epoch, numbers)
        return self._batches(epoch, numbers, worker)

    def __getitem__(self, number: int) -> Given:
        """One batch of the epoch that comes next. This is how a PyTorch DataLoader takes them."""
        number = range(len(self))[operator.index(number)]
        epoch, first = self._next.get()
        if number < first:
            advice = f"give the DataLoader sampler=range({first}, {len(self)})"
            raise UsageError(f"batch {number} was already taken before the loaded state was saved; {advice}")
        self._warn_of_repeat(epoch, [number])
        (batch,) = self._batches(epoch, range(number, number + 1), self._worker())
        return batch

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch that comes next. Under a PyTorch DataLoader, call this before each.

        The epoch of a state that was just loaded goes on where it had stopped.
        """
        refuse_second_split(self._drawing.world_size)
        epoch = whole_number(epoch, "epoch")
        next_epoch, batch = self._next.get()
        self._next.set(epoch, batch if epoch == next_epoch else 0)
        self._reached = None

    def state_dict(self) -> dict[str, Any]:
        """The epoch, and how many of its batches have been taken, for a checkpoint. It is the same on every rank."""
        epoch, batch = self._reached or self._next.get()
        return {"version": STATE_VERSION, "epoch": epoch, "batch": batch, "order": self._digest}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on where `state_dict` was taken. Raises UsageError if the samples or their order would differ."""
        if not isinstance(state, Mapping) or state.get("version") != STATE_VERSION:
            raise UsageError("the state is not from Loader.state_dict(), or is from a later release of gpudecode")
        if state.get("order") != self._digest:
            raise UsageError(
                "the state is of a loader with other samples, or with another batch_size, seed, shuffle, world_size, "
                "crops, cache or device. To go on from the start of its epoch, use set_epoch(state['epoch'])"
            )
        batch = whole_number(state.get("batch"), "the state's batch")
        if batch >= len(self):
            raise UsageError(f"the state is at batch {batch}, and an epoch has {len(self)}")
        epoch = whole_number(state.get("epoch"), "the state's epoch")
        if is_called_by("torchdata"):  # it loads the state late: after the user's set_epoch, and in each worker
            self._next.resume(epoch, batch)
        else:
            self._next.set(epoch, batch)
        self._reached = None

    def _given(self, batches: list[Batch]) -> Given:
        """What the user gets, given a Batch for each side."""
        raise NotImplementedError

    def _worker(self) -> Worker | None:
        """Which worker of a DataLoader this is. A loader that was made in one is that worker's alone."""
        return pytorch_worker() if os.getpid() != self._made_in else None

    def _warn_of_repeat(self, epoch: int, numbers: Container[int]) -> None:
        """Warn if an epoch repeats because `set_epoch` was not called. Check batch 1: users often peek at batch 0."""
        is_random = self._drawing.shuffle or not self._sides[0].crops.is_whole_area
        if is_random and min(1, len(self) - 1) in numbers and self._next.note_use():
            log_notice(f"epoch {epoch} comes again, in the same order; call set_epoch before each epoch")

    def _warn_of_equal_ranks(self) -> None:
        if not self._has_checked_ranks and self._drawing.world_size == 1 and (ranks := pytorch_ranks()) > 1:
            self._has_checked_ranks = True
            advice = "To share the samples out, give the loader the process's rank and world_size"
            log_notice(f"the job has {ranks} ranks, and this loader gives all samples to its own. {advice}")

    def _next_pass(self) -> Iterator[Given]:
        """A pass begins with its first batch, as Lightning calls `iter` only to check it.

        A process that is forked in mid-pass goes on with threads of its own.
        """
        self._warn_of_equal_ranks()
        epoch, number = self._next.get()
        self._next.set(epoch + 1, 0)
        count = len(self)
        while number < count:
            process = os.getpid()
            with closing(self._batches(epoch, range(number, count), None)) as batches:
                while number < count and os.getpid() == process:
                    self._reached = (epoch, number)
                    batch = next(batches)
                    number += 1
                    self._reached = (epoch, number) if number < count else None
                    yield batch

    def _batches(self, epoch: int, numbers: range, worker: Worker | None) -> Generator[Given, None, None]:
        if worker and self._sides[0].training_set.settings.device is not None:
            raise UsageError("a loader with device=True has threads of its own; give the DataLoader num_workers=0")

        workers = (worker or _ALONE).workers
        if self._own is None or self._own.process != os.getpid():
            self._own = _InProcess(os.getpid(), self._new_maker(workers))
            if self._order.mixes_poorly(workers) and (worker or _ALONE).number == 0:
                _logger.warning(_POOR_MIXING)
        known = self._draws
        if known is None or known[0] != (epoch, workers):
            known = self._draws = (epoch, workers), self._order.draws(self._drawing.rank, epoch, workers)
        _, draws = known
        threads = max(threads_for(side.training_set, workers) for side in self._sides)
        batches = (self._order.batch(draws, number, workers) for number in numbers)
        with closing(self._own.maker.make(batches, threads)) as made:
            yield from map(self._given, made)

    def _new_maker(self, workers: int) -> BatchMaker:
        most_draws = min(self._drawing.batch_size, self.samples * self.crops)
        if self._sides[0].training_set.settings.device is not None:
            from gpudecode.loader.on_device import DeviceMaker

            return DeviceMaker(self._sides, self._corners, most_draws, workers)
        return HostMaker(self._sides, self._corners, most_draws, workers)
