"""Runs tasks on a Dask cluster."""

import threading
import uuid
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

from gpudecode.backends.cuda.claims import claim_device
from gpudecode.errors import Failure, GpudecodeError, OutputError, UsageError
from gpudecode.execute.gpu_choice import GpuChoice
from gpudecode.execute.replace import run_task
from gpudecode.execute.runtime import Runtime
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.task import ShardKey, Task
from gpudecode.report import Observer, Outcome
from gpudecode.request.conversion import Conversion
from gpudecode.request.request import Cluster, Request
from gpudecode.request.resources import Resources
from gpudecode.storage.retries import explain
from gpudecode.storage.store import Store
from gpudecode.storage.urls import redact

_TASKS_A_THREAD = 4  # submitted ahead, to keep the cluster busy
_FEWEST_SUBMITTED = 8


@dataclass(frozen=True, repr=False)
class _Parcel:
    """A task, with all that a Dask worker needs to run it.

    It holds secrets. As an object without a repr it keeps Dask from printing them, and from walking through the task.
    """

    task: Task
    output: str
    generation: str | None
    format_version: int
    conversion: Conversion
    resources: Resources
    job: "_Job"


class _Job(NamedTuple):
    """The tasks that are handed to the cluster together."""

    name: str
    weight_a_thread: int  # by which a worker judges whether to start a GPU


_latest_choice: dict[str, GpuChoice] = {}  # of this worker, by the name of the job
_choosing = threading.Lock()


def _run_on_worker(parcel: _Parcel) -> Outcome:
    store = Store(parcel.output, parcel.resources.output_storage)
    ledger = Ledger(store, parcel.conversion, parcel.generation, parcel.format_version)
    runtime = Runtime(parcel.conversion, parcel.resources, uploads=store.remote, gpus=_gpus_for(parcel))
    with closing(runtime):
        return run_task(parcel.task, runtime, ledger)


def _gpus_for(parcel: _Parcel) -> GpuChoice:
    """A worker keeps its choice for the whole job, so that a GPU which does not work is tried only once."""
    name, weight = parcel.job
    with _choosing:
        if name not in _latest_choice:
            _latest_choice.clear()
            _latest_choice[name] = GpuChoice(parcel.resources, parcel.conversion.sink, claim_device)
            _latest_choice[name].expect(weight)
        return _latest_choice[name]


def connect(address: str) -> Any:
    """A client of the scheduler at that address."""
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--scheduler needs Dask: install the dask extra, or pip install 'dask[distributed]'") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise UsageError(f"--scheduler {redact(address)}: {explain(error, {})}") from None


class DaskExecutor:
    """Hands tasks to a cluster, only enough at a time to keep it busy. Dask runs again what a lost worker had."""

    def __init__(self, client: Any, cluster: Cluster, request: Request, observer: Observer) -> None:
        self._client = client
        self._output = request.output
        self._resources = replace(request.resources, threads=cluster.threads_a_task)
        self._observer = observer
        self._weight = 0  # of all tasks so far

    def run(self, tasks: Iterable[Task], weight: int, ledger: Ledger) -> Generator[Outcome, None, None]:
        from distributed import as_completed

        self._weight += weight
        name = uuid.uuid4().hex
        waiting = iter(tasks)
        running = as_completed(loop=self._client.loop)
        submitted: dict[Any, tuple[ShardKey, int]] = {}  # each future, with the key and the weight of its task

        def top_up() -> None:
            threads = self._count_threads()
            wanted = max(_TASKS_A_THREAD * threads, _FEWEST_SUBMITTED)
            for task in islice(waiting, max(wanted - len(submitted), 0)):
                future = self._submit(task, ledger, _Job(name, self._weight // max(threads, 1)))
                submitted[future] = task.key, task.weight
                running.add(future)

        if not self._count_threads():
            self._observer.inform("the Dask cluster has no worker yet; waiting for one")
        try:
            top_up()
            for future in running:
                key, own_weight = submitted.pop(future)
                outcome = self._outcome_of(future)
                if outcome:
                    yield outcome
                else:
                    cause = f"the task '{key}' stays pending: each worker that took it died"
                    self._observer.fail(Failure(ledger.store.name, None, cause))
                self._observer.advance(own_weight)
                top_up()
        finally:
            for future in submitted:
                future.release()

    def _submit(self, task: Task, ledger: Ledger, job: _Job) -> Any:
        output = ledger.store.folder or self._output  # a worker has another working directory
        parcel = _Parcel(
            task, output, ledger.generation, ledger.format_version, ledger.conversion, self._resources, job
        )
        with self._cluster_errors():
            return self._client.submit(_run_on_worker, parcel, key=f"gpudecode-{uuid.uuid4().hex}")

    def _outcome_of(self, future: Any) -> Outcome | None:
        """What a task did, or None if it killed every worker that took it."""
        from distributed import KilledWorker

        with self._cluster_errors():
            try:
                outcome: Outcome = future.result()
            except KilledWorker:
                return None
            return outcome

    def _count_threads(self) -> int:
        with self._cluster_errors():
            return sum(self._client.nthreads().values())

    @contextmanager
    def _cluster_errors(self) -> Iterator[None]:
        try:
            yield
        except GpudecodeError:
            raise
        except Exception as error:  # whatever Dask raises when it loses its scheduler
            raise OutputError(f"the Dask cluster failed: {explain(error, self._resources.storage)}") from None
