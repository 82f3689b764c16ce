"""Where tasks run: on this process's threads, in processes that it starts, or on a Dask cluster."""

from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import chain, groupby, islice
from typing import Protocol

from gpudecode.execute.cluster import DaskExecutor, connect
from gpudecode.execute.gpu_choice import GpuChoice, PickDevice, first_device
from gpudecode.execute.replace import run_task
from gpudecode.execute.runtime import Runtime
from gpudecode.execute.spreading import can_go, can_start_processes, is_portable, shares_of
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.task import ShardKey, Task
from gpudecode.report import Observer, Outcome
from gpudecode.request.conversion import Conversion
from gpudecode.request.request import OutputRequest, Request
from gpudecode.request.resources import Resources
from gpudecode.storage.filesystems import default_options
from gpudecode.storage.urls import local_path

_WAITING_TASKS = 3  # extra tasks at once, since some tasks wait for the disk to sync their objects
_REMOTE_TASKS = 16  # the minimum of tasks at once with a remote output or source, as far as memory allows


class Executor(Protocol):
    """Runs tasks, several at once."""

    def run(self, tasks: Iterable[Task], weight: int, ledger: Ledger) -> Generator[Outcome, None, None]:
        """Yield each task's outcome as it finishes. `weight` is the total. Closing the generator stops the rest."""
        ...


@contextmanager
def open_executor(request: Request, observer: Observer) -> Iterator[Executor]:
    """The executor that a request asks for. A back end or a cluster that does not work is refused here."""
    if request.cluster:
        with connect(request.cluster.address) as client:
            yield DaskExecutor(client, request.cluster, request, observer)
    else:
        with open_local(request, request.conversion, observer) as executor:
            yield executor


@contextmanager
def open_local(
    request: OutputRequest, conversion: Conversion, observer: Observer, pick_device: PickDevice = first_device
) -> Iterator[Executor]:
    """The executor for this machine."""
    is_remote = local_path(request.output) is None
    gpus = GpuChoice(request.resources, conversion.sink, pick_device)
    with closing(Runtime(conversion, request.resources, uploads=is_remote, gpus=gpus)) as runtime:
        runtime.report_to(observer)
        yield LocalExecutor(runtime, request.output)


class LocalExecutor:
    """Uses subprocesses for a long job on many cores. Other jobs and tasks run on this process's threads."""

    def __init__(self, runtime: Runtime, output: str) -> None:
        self._runtime = runtime
        self._output = output

    def run(self, tasks: Iterable[Task], weight: int, ledger: Ledger) -> Generator[Outcome, None, None]:
        runtime = self._runtime
        runtime.gpus.expect(weight)
        waiting = iter(tasks)
        first = list(islice(waiting, runtime.resources.threads)) if self._may_spread(weight) else []
        shares = shares_of(runtime.resources, weight, len(first))
        is_spread = bool(shares)

        def takes_gpu(task: Task) -> bool:
            return runtime.gpus.ahead_of(task, runtime.conversion.extraction_of(task.shard.group)).gpu is not None

        def goes(task: Task) -> bool:
            """Whether to send this task to a subprocess.

            Once one task cannot go, all later tasks stay, so that the pool starts only once. A task for the GPU
            cannot go, as processes would not share the GPU.
            """
            nonlocal is_spread
            is_spread = is_spread and can_go(task, runtime.conversion, shares[0]) and not takes_gpu(task)
            return is_spread

        try:
            for are_going, neighbours in groupby(chain(first, waiting), goes):
                if are_going:
                    yield from self._run_in_processes(neighbours, shares, ledger)
                else:
                    yield from _run_on_threads(neighbours, runtime, ledger)
        finally:
            runtime.gpus.release_memory()

    def _may_spread(self, weight: int) -> bool:
        """Whether the job may use subprocesses."""
        resources = self._runtime.resources
        if not shares_of(resources, weight, resources.threads) or self._runtime.gpus.is_demanded:
            return False
        return can_start_processes(resources) and is_portable(self._output, resources.output_storage)

    def _run_in_processes(self, tasks: Iterable[Task], shares: list[Resources], ledger: Ledger) -> Iterator[Outcome]:
        from gpudecode.execute.child import Assignment
        from gpudecode.execute.processes import run_in_processes

        runtime = self._runtime
        output = ledger.store.folder or self._output
        job = (output, ledger.generation, ledger.format_version, ledger.conversion, default_options())
        assignments = [
            Assignment(*job, replace(share, backend=runtime.backend.name), _tasks_at_once(share, ledger))
            for share in shares
        ]
        notes: dict[ShardKey, tuple[int, str]] = {}  # the weight of each task under way, and why it has no GPU

        def noted(task: Task) -> Task:
            choice = runtime.gpus.for_task(task, runtime.conversion.extraction_of(task.shard.group))
            notes[task.key] = task.weight, choice.reason
            return task

        with closing(run_in_processes(map(noted, tasks), assignments)) as outcomes:
            for outcome in outcomes:
                weight, reason = notes.pop(outcome.receipt.key)
                runtime.progress(weight)
                yield outcome._replace(backend_reason=reason, backend_notice=runtime.gpus.notice)


def _run_on_threads(tasks: Iterable[Task], runtime: Runtime, ledger: Ledger) -> Iterator[Outcome]:
    """Run each task on a thread of its own. The tasks share the cores of one runtime."""
    at_once = _tasks_at_once(runtime.resources, ledger)
    running: set[Future[Outcome]] = set()
    with ThreadPoolExecutor(at_once, "gpudecode-task") as pool:
        try:
            for task in tasks:
                if len(running) == at_once:
                    yield from _take_finished(running)
                running.add(pool.submit(run_task, task, runtime, ledger))
            while running:
                yield from _take_finished(running)
        except BaseException:
            runtime.stop.set()
            raise


def _tasks_at_once(resources: Resources, ledger: Ledger) -> int:
    """Enough tasks to keep the cores busy while some of them wait for a disk or a store."""
    # A table's tasks mostly compress, so more tasks would only use more memory.
    at_once = resources.threads + (1 if ledger.conversion.sink.encodes_while_appending else _WAITING_TASKS)
    if ledger.store.remote or ledger.manifest.has_remote_files:
        return max(at_once, _REMOTE_TASKS)
    return at_once


def _take_finished(running: set[Future[Outcome]]) -> Iterator[Outcome]:
    """Wait until some tasks have finished, take them out of `running`, and give their outcomes."""
    finished, _ = wait(running, return_when=FIRST_COMPLETED)
    running -= finished
    return (future.result() for future in finished)
