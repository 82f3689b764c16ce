"""Picks the way in which a task runs."""

from gpudecode.execute.copying import CopyRun
from gpudecode.execute.device_run import DeviceRun
from gpudecode.execute.runtime import Runtime
from gpudecode.execute.task import TaskRun
from gpudecode.model.task import Task
from gpudecode.storage.store import Store


def start_run(task: Task, runtime: Runtime, store: Store | None = None) -> TaskRun:
    shard = task.shard
    conversion = runtime.conversion
    choice = runtime.gpus.for_task(task, conversion.extraction_of(shard.group))
    if conversion.sink.is_packed(shard.group, shard.arrays[0]):
        return CopyRun(task, runtime, choice, store)
    if choice.gpu:
        return DeviceRun(task, runtime, choice, store)
    return TaskRun(task, runtime, choice, store)
