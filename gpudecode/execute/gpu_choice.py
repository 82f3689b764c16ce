"""Decides for each task whether it runs on a GPU, and says why.

`auto` takes the GPU only where less comes back from it than the decoded values, and the job repays its start.
The figures that this rests on are estimates, as no GPU has been timed.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from gpudecode.backends import cuda
from gpudecode.backends.choice import asks_for_gpu
from gpudecode.backends.cuda import driver
from gpudecode.errors import BackendError, DeviceError
from gpudecode.model.cell import Cell
from gpudecode.model.task import ShardKey, Task
from gpudecode.products.extraction import Extraction
from gpudecode.request.resources import Resources
from gpudecode.sinks.protocol import Sink

if TYPE_CHECKING:
    from gpudecode.backends.cuda.backend import CudaBackend

START_SECONDS = 5.0  # to import CuPy, open a context, load the kernels and check them
FEWEST_POINTS = 1 << 15  # on a smaller grid, a field costs more in Python than in decoding
MOST_THREADS = 16  # more could outrun a small GPU, or its bus
_SHRINKING = 4  # at least so many values are decoded for each that is downloaded

# What the host is spared, in seconds of one core for each unit of a task's weight.
SAVED_BY_COMPRESSING = 2e-9
SAVED_BY_SHRINKING = 0.3e-9
SAVED_ON_PARTS = 0.1e-9  # the host only skims what lies outside a region or between sites

PickDevice = Callable[[int], int]  # from the number of GPUs, the one to take


def first_device(devices: int) -> int:
    return 0


_POOLED_ON_HOST = "means and maxima over the ground, nearest-valid and heights are computed on the host"


class Choice(NamedTuple):
    """Where one task runs."""

    gpu: "CudaBackend | None" = None
    reason: str = ""  # empty if the user has chosen


FAILED = Choice(None, "the GPU has failed")


class _Forecast:
    """The seconds of one core that a GPU would save from now on, if the tasks to come are like those so far.

    A service gets its tasks in rounds. It is expected to gain as much again as it could have in the earlier ones.
    """

    def __init__(self) -> None:
        self._weight_seen = 0
        self._weight_left = 0
        self._seconds_seen = 0.0
        self._seconds_of_earlier_rounds = 0.0

    def begin(self, weight: int) -> None:
        self._weight_left = weight
        self._seconds_of_earlier_rounds = self._seconds_seen

    def with_task(self, weight: int, saving: float) -> float:
        self._weight_seen += weight
        self._seconds_seen += weight * saving
        seconds = max(self._weight_left, weight) * self._seconds_seen / self._weight_seen
        self._weight_left -= weight
        return seconds + self._seconds_of_earlier_rounds


class GpuChoice:
    """Opens the GPU of one process when a task first needs it. One that is asked for by name is opened at once."""

    def __init__(self, resources: Resources, sink: Sink, pick_device: PickDevice = first_device) -> None:
        self.is_demanded = asks_for_gpu(resources.backend, resources.device)
        self.notice = ""  # for the user, once a GPU that was wanted has turned out not to work
        self._may_choose = resources.backend == "auto" and not self.is_demanded
        self._resources = resources
        self._sink = sink
        self._pick_device = pick_device
        self._forecast = _Forecast()
        self._chosen_ahead: dict[ShardKey, Choice] = {}
        self._lock = threading.Lock()
        self._gpu = self._open() if self.is_demanded else None
        self._obstacle = "there is no NVIDIA driver" if self._may_choose and not driver.has_driver() else ""

    @property
    def has_failed(self) -> bool:
        """Whether the GPU was given up in the middle of its work."""
        return self._obstacle == FAILED.reason

    def expect(self, weight: int) -> None:
        """Take note of the tasks that this process is given next."""
        with self._lock:
            self._forecast.begin(weight)

    def ahead_of(self, task: Task, extraction: Extraction) -> Choice:
        """Choose before a task is started, as its process depends on that. `for_task` then gives the same choice."""
        choice = self._chosen_ahead[task.key] = self._choose(task, extraction)
        return choice

    def for_task(self, task: Task, extraction: Extraction) -> Choice:
        choice = self._chosen_ahead.pop(task.key, None)
        return self._choose(task, extraction) if choice is None or self.has_failed else choice

    def _choose(self, task: Task, extraction: Extraction) -> Choice:
        if task.shard.group.is_pooled:
            if self.is_demanded:
                self.notice = f"--backend cuda: {_POOLED_ON_HOST}"
            return Choice(None, _POOLED_ON_HOST if self._may_choose else "")
        if not self._may_choose:
            return Choice(self._gpu)
        if self._obstacle:
            return Choice(None, self._obstacle)
        threads = self._resources.threads
        saving, reason = _saving_of(task, extraction, self._sink)
        with self._lock:
            seconds = self._forecast.with_task(task.weight, saving) / threads
            if not saving:
                return Choice(None, reason)
            if threads > MOST_THREADS:
                return Choice(None, f"{threads} threads may well be faster than a GPU")
            if self._gpu is None and not self._obstacle:
                if seconds < START_SECONDS:
                    return Choice(None, "the job is too short to repay the start of a GPU")
                self._try_to_open()
            return Choice(None, self._obstacle) if self._obstacle else Choice(self._gpu, reason)

    def for_stacks(self) -> Choice:
        """Stacks of runs are read on the host, unless the user has asked for a GPU."""
        reason = self._obstacle or "the host reads so few values of each field straight from the files"
        return Choice(None, reason if self._may_choose else "")

    def release_memory(self) -> None:
        """Give back the device memory and the pinned memory of the tasks, once all are done for now."""
        if self._gpu:
            with suppress(DeviceError):
                self._gpu.device.release_memory()

    def give_up(self, error: DeviceError) -> None:
        """Go on without a GPU that has failed, or end the job if the user has asked for it."""
        if self.is_demanded:
            raise error
        with self._lock:
            self._obstacle = FAILED.reason
            self.notice = self.notice or f"the GPU is given up, and the host does the rest: {error}"

    def _try_to_open(self) -> None:
        try:
            if driver.count_devices():
                self._gpu = self._open()
            else:
                self._obstacle = "the NVIDIA driver shows no GPU"
        except BackendError as error:
            self._obstacle = "the GPU does not work"
            self.notice = f"the GPU is not used: {error}"

    def _open(self) -> "CudaBackend":
        if self._resources.device is not None:
            return cuda.open_backend(self._resources.device)
        devices = driver.count_devices()
        return cuda.open_backend(self._pick_device(devices) if devices > 1 else 0)


def _saving_of(task: Task, extraction: Extraction, sink: Sink) -> tuple[float, str]:
    """The host's seconds that a GPU saves for each unit of the task's weight, or 0, and the reason."""
    from gpudecode.execute.device_fit import cell_fits, cut_for, downloaded_values, field_fits
    from gpudecode.values.reader import can_fall

    shard = task.shard
    grid = shard.group.parsed_grid
    cells = [update.cell for update in task.updates]
    if sink.is_packed(shard.group, shard.arrays[0]) or not cells:
        return 0, "there is nothing to decode"
    if grid.points < FEWEST_POINTS:
        return 0, "the fields are too small for a GPU"

    if extraction.is_resampled:
        fitting = [cell for cell in cells if all(field_fits(field, grid) for field in cell.fields)]
    else:
        fitting = [cell for cell in cells if cell_fits(cell, shard)]
    if 2 * len(fitting) <= len(cells):
        return 0, "most fields need the host, for their packing, their duplicates or what is derived"

    fields = sum(len(cell.inputs) for cell in fitting)
    decoded = fields * grid.points
    if decoded >= _SHRINKING * downloaded_values(shard, extraction, fitting):
        saving = SAVED_BY_SHRINKING if extraction.is_whole_grid else SAVED_ON_PARTS
        return saving, "only a small part of what is decoded leaves the GPU"
    unchecked = [cell for cell in fitting if not can_fall(shard.group, cell)]
    compressed = _in_new_chunks(task, unchecked) if cut_for(shard, extraction, sink) else []
    if 2 * len(compressed) > len(cells):
        share = downloaded_values(shard, extraction, compressed) / decoded
        return SAVED_BY_COMPRESSING * share, "only compressed chunks leave the GPU"
    return 0, "all values would have to come back from a GPU, which costs more than to decode them here"


def _in_new_chunks(task: Task, cells: list[Cell]) -> list[Cell]:
    """Those of some cells whose chunks keep no stored values, and so can be compressed on the device."""
    shape = task.shard.chunk_shape
    keeping = {key.slot.divided_by(shape) for key in task.unchanged_cells}
    return [cell for cell in cells if cell.key.slot.divided_by(shape) not in keeping]
