"""What a loader knows of PyTorch and of the libraries around it. None of them is ever imported for that.

These libraries do not tell a dataset how they use it. Where a use would silently lose samples, the loader finds out by
looking at its caller. A caller that is not recognised is treated as the user's own code.
"""

import sys
from types import FrameType
from typing import NamedTuple

from gpudecode.errors import UsageError

_ITERATE = "Iterate over the loader itself, which needs no DataLoader, and give it the process's rank and world_size"


class Worker(NamedTuple):
    number: int
    workers: int


def pytorch_worker() -> Worker | None:
    """Which worker of a DataLoader this process is, if it is one."""
    data = sys.modules.get("torch.utils.data")
    info = data.get_worker_info() if data else None
    return Worker(info.id, info.num_workers) if info else None


def pytorch_ranks() -> int:
    """The number of processes in PyTorch's distributed job, or 1 outside such a job."""
    distributed = sys.modules.get("torch.distributed")
    is_running = distributed and distributed.is_available() and distributed.is_initialized()
    return int(distributed.get_world_size()) if distributed and is_running else 1


def is_called_by(package: str) -> bool:
    """Whether the function that asks this was called from a package."""
    return _package_of(sys._getframe(2)) == package


def refuse_second_split(world_size: int) -> None:
    """For `__len__` and `set_epoch`: refuse a caller that would share one rank's batches among the ranks again."""
    frame = sys._getframe(2)
    package = _package_of(frame)
    caller = frame.f_locals.get("self") if package in ("torch", "accelerate") else None
    shards = getattr(caller, "batch_sampler", None) if package == "accelerate" else None
    processes = getattr(shards, "num_processes", 1)
    if processes > 1 and getattr(shards, "batch_sampler", ()) is None:
        raise UsageError(f"Accelerate cannot share out a DataLoader that has batch_size=None. {_ITERATE}")
    if world_size > 1 and max(processes, getattr(caller, "num_replicas", 1)) > 1:
        raise UsageError(
            f"the loader already gives only one rank's samples, as world_size={world_size}, and a "
            f"{type(shards or caller).__name__} would split those among the ranks again. {_ITERATE}. "
            "To keep a DataLoader under Lightning, pass Trainer(use_distributed_sampler=False)"
        )


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
