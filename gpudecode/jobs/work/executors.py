"""Runs tasks: on this process's threads, or on a Dask cluster. Both call the same function."""

import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

from gpudecode.errors import Failure, GpudecodeError, OutputError, UsageError
from gpudecode.jobs.record.difference import Task
from gpudecode.jobs.record.ledger import Ledger
from gpudecode.jobs.report import Observer, Outcome
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.jobs.request.options import Resources
from gpudecode.jobs.work.task import TaskRun
from gpudecode.jobs.work.workshop import Workshop
from gpudecode.storage.options import options_for
from gpudecode.storage.retries import explain
from gpudecode.storage.store import Store
from gpudecode.storage.urls import redact

_REMOTE_TASKS = 16  # at least so many at once where they wait for a store, as far as memory allows


def run_task(task: Task, workshop: Workshop, ledger: Ledger, check_ownership: Callable[[], None]) -> Outcome:
    """A newer plan may have given the objects to another task. `check_ownership` raises if so."""
    run, sink = TaskRun(task, workshop), workshop.conversion.sink
    with (
        run.reserved(),
        sink.writer(ledger.store.verifying(task.stored.objects), task.target, run.extraction.geometry) as writer,
    ):
        with closing(run.encoded_stacks(writer)) as stacks:
            for index, encoded in stacks:
                with workshop.core(), run.meter.timing("encode" if sink.is_table else "write"):
                    writer.append(index, encoded)
        check_ownership()
        with run.meter.timing("write"):
            objects = writer.publish()
    outcome = run.outcome(objects)
    ledger.write_receipt(outcome.receipt)
    return outcome


def on_threads(
    tasks: Iterable[Task], workshop: Workshop, ledger: Ledger, check_ownership: Callable[[], None], *, remote: bool
) -> Generator[Outcome, None, None]:
    at_once = max(workshop.resources.threads + 1, _REMOTE_TASKS * remote)
    running: set[Future[Outcome]] = set()
    with ThreadPoolExecutor(at_once, "gpudecode-task") as pool:
        try:
            for task in tasks:
                if len(running) == at_once:
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    yield from (future.result() for future in done)
                running.add(pool.submit(run_task, task, workshop, ledger, check_ownership))
            while running:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        except BaseException:
            workshop.stop.set()
            raise


@dataclass(frozen=True, repr=False)
class _Job:
    """What a Dask worker needs beside a task. It holds secrets, which must not reach Dask's logs."""

    output: str
    generation: str | None
    conversion: Conversion
    resources: Resources


@dataclass(frozen=True, repr=False)
class _Sealed:
    """Keeps Dask from walking through the tuples of a task, and from printing them."""

    task: Task


def _on_worker(job: _Job, sealed: _Sealed) -> Outcome:
    ledger = Ledger(Store(job.output, options_for("output", job.resources.storage)))
    ledger.generation = job.generation
    with closing(Workshop(job.conversion, job.resources, uploads=ledger.store.remote)) as workshop:
        return run_task(sealed.task, workshop, ledger, ledger.check_current)


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--scheduler needs Dask: pip install 'gpudecode[dask]'") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise UsageError(f"--scheduler {redact(address)}: {explain(error, {})}") from None


def on_dask(
    tasks: Iterable[Task],
    client: Any,
    output: str,
    ledger: Ledger,
    resources: Resources,
    observer: Observer,
) -> Generator[Outcome | Failure, None, None]:
    """Dask itself runs again what a lost worker had. Only enough tasks to keep it busy are submitted at a time."""
    from distributed import KilledWorker, as_completed

    assert ledger.conversion
    job = _Job(ledger.store.folder or output, ledger.generation, ledger.conversion, resources)
    running, submitted, waiting = as_completed(loop=client.loop), dict[Any, tuple[str, int]](), iter(tasks)

    def top_up() -> None:
        room = max(4 * threads(), 8) - len(submitted)
        for _, task in zip(range(room), waiting, strict=False):
            with _cluster_errors(resources):
                future = client.submit(_on_worker, job, _Sealed(task), key=f"gpudecode-{uuid.uuid4().hex}")
            submitted[future] = task.key, task.weight
            running.add(future)

    def threads() -> int:
        with _cluster_errors(resources):
            return sum(client.nthreads().values())

    def result(future: Any, key: str) -> Outcome | Failure:
        with _cluster_errors(resources):
            try:
                outcome: Outcome = future.result()
            except KilledWorker:
                return Failure(
                    ledger.store.name, None, f"the task {key!r} stays pending: each worker that took it died"
                )
            return outcome

    if not threads():
        observer.inform("the Dask cluster has no worker yet; waiting for one")
    try:
        top_up()
        for future in running:
            key, weight = submitted.pop(future)
            yield result(future, key)
            observer.advance(weight)
            top_up()
    finally:
        for future in submitted:
            future.release()


@contextmanager
def _cluster_errors(resources: Resources) -> Iterator[None]:
    try:
        yield
    except GpudecodeError:
        raise
    except Exception as error:  # whatever Dask raises when it loses its scheduler
        raise OutputError(f"the Dask cluster failed: {explain(error, resources.storage)}") from None
