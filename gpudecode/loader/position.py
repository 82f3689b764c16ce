"""The epoch and the batch that come next, also for the workers of a PyTorch DataLoader."""

import multiprocessing
import os
import sys
from multiprocessing.context import get_spawning_popen
from typing import Any, NamedTuple

_EPOCH, _BATCH, _USED = range(3)


class Worker(NamedTuple):
    number: int
    workers: int


def pytorch_worker() -> Worker | None:
    """Which worker of a DataLoader this process is, if it is one. This never imports PyTorch."""
    data = sys.modules.get("torch.utils.data")
    info = data.get_worker_info() if data else None
    return Worker(info.id, info.num_workers) if info else None


class Position:
    """It lies in shared memory, so that workers which outlive an epoch see the next.

    Only the process that has set it changes that memory. Another that sets it gets its own.
    """

    def __init__(self, epoch: int = 0, batch: int = 0) -> None:
        self._owner: int | None = None
        self.set(epoch, batch)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Shared memory can be pickled only for a process that is being started."""
        return super().__reduce_ex__(protocol) if get_spawning_popen() else (Position, self.get())

    def get(self) -> tuple[int, int]:
        return self._numbers[_EPOCH], self._numbers[_BATCH]

    def set(self, epoch: int, batch: int) -> None:
        if self._owner != os.getpid():
            self._owner = os.getpid()
            self._numbers: Any = multiprocessing.RawArray("q", 3)
        self._numbers[:] = [epoch, batch, 0]

    def note_use(self) -> bool:
        """Note that a DataLoader uses the epoch, and return whether one has done so before since it was set."""
        was_used = bool(self._numbers[_USED])
        self._numbers[_USED] = 1
        return was_used
