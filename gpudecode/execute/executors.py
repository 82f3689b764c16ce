"""Where tasks run: on this process's threads, or on a Dask cluster."""

from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from typing import Protocol

from gpudecode.execute.cluster import DaskExecutor, connect
from gpudecode.execute.gpu_choice import GpuChoice, PickDevice, first_device
from gpudecode.execute.replace import run_task
from gpudecode.execute.runtime import Runtime
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.task import Task
from gpudecode.report import Observer, Outcome
from gpudecode.request.conversion import Conversion
from gpudecode.request.request import OutputRequest, Request
from gpudecode.storage.urls import local_path

_REMOTE_TASKS = 16  # at least so many at once where they wait for a store, as far as memory allows


class Executor(Protocol):
    """Runs tasks, several at once."""

    def run(self, tasks: Iterable[Task], weight: int, ledger: Ledger) -> Generator[Outcome, None, None]:
        """The outcome of each task, as it finishes. `weight` is that of all. To close the generator stops the rest."""
        ...


@contextmanager
def open_executor(request: Request, observer: Observer) -> Iterator[Executor]:
    """The executor that a request asks for. A back end or a cluster that does not work is refused here."""
    if request.cluster:
        with connect(request.cluster.address) as client:
            yield DaskExecutor(client, request.cluster, request, observer)
    else:
        with open_threads(request, request.conversion, observer) as executor:
            yield executor


@contextmanager
def open_threads(
    request: OutputRequest, conversion: Conversion, observer: Observer, pick_device: PickDevice = first_device
) -> Iterator["ThreadExecutor"]:
    is_remote = local_path(request.output) is None
    gpus = GpuChoice(request.resources, conversion.sink, pick_device)
    with closing(Runtime(conversion, request.resources, uploads=is_remote, gpus=gpus)) as runtime:
        runtime.report_to(observer)
        yield ThreadExecutor(runtime)


class ThreadExecutor:
    """Runs tasks in this process, each on a thread of its own. They share the cores of one runtime."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    def run(self, tasks: Iterable[Task], weight: int, ledger: Ledger) -> Generator[Outcome, None, None]:
        self._runtime.gpus.expect(weight)
        at_once = self._tasks_at_once(ledger)
        running: set[Future[Outcome]] = set()
        with ThreadPoolExecutor(at_once, "gpudecode-task") as pool:
            try:
                for task in tasks:
                    if len(running) == at_once:
                        yield from _take_finished(running)
                    running.add(pool.submit(run_task, task, self._runtime, ledger))
                while running:
                    yield from _take_finished(running)
            except BaseException:
                self._runtime.stop.set()
                raise
        self._runtime.gpus.release_memory()

    def _tasks_at_once(self, ledger: Ledger) -> int:
        """Enough tasks to keep the cores busy while some of them wait for a disk or a store."""
        at_once = self._runtime.resources.threads + 1
        if ledger.store.remote or ledger.index.has_remote_files:
            return max(at_once, _REMOTE_TASKS)
        return at_once


def _take_finished(running: set[Future[Outcome]]) -> Iterator[Outcome]:
    """Wait until some tasks have finished, take them out of `running`, and give their outcomes."""
    finished, _ = wait(running, return_when=FIRST_COMPLETED)
    running -= finished
    return (future.result() for future in finished)
