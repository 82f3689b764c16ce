"""The epoch and the batch that come next, also for the workers of a PyTorch DataLoader."""

import multiprocessing
import os
from multiprocessing.context import get_spawning_popen
from typing import Any

_EPOCH, _BATCH, _USED, _CHANGES = range(4)


class Position:
    """It lies in shared memory, so that workers which outlive an epoch see the next.

    Only the process that has set it changes that memory. Another that sets it gets its own.
    """

    def __init__(self, epoch: int = 0, batch: int = 0) -> None:
        self._owner: int | None = None
        self._resumed: tuple[int, tuple[int, int]] | None = None  # how often it had been set by then, and the position
        self.set(epoch, batch)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Shared memory can be pickled only for a process that is being started."""
        return super().__reduce_ex__(protocol) if get_spawning_popen() else (Position, self.get())

    def get(self) -> tuple[int, int]:
        if self._resumed and self._resumed[0] == self._numbers[_CHANGES]:
            return self._resumed[1]
        return self._numbers[_EPOCH], self._numbers[_BATCH]

    def set(self, epoch: int, batch: int) -> None:
        if self._owner != os.getpid():
            self._owner = os.getpid()
            self._numbers: Any = multiprocessing.RawArray("q", 4)
        self._resumed = None
        self._numbers[:] = [epoch, batch, 0, self._numbers[_CHANGES] + 1]

    def resume(self, epoch: int, batch: int) -> None:
        """Go forward to a saved position, in this process alone and only until the owner sets the next one."""
        self._resumed = self._numbers[_CHANGES], max((epoch, batch), self.get())

    def note_use(self) -> bool:
        """Note that a DataLoader uses the epoch, and return whether one has done so before since it was set."""
        was_used = bool(self._numbers[_USED])
        self._numbers[_USED] = 1
        return was_used
