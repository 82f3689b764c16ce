"""Runs tasks: on this process's threads, or on a Dask cluster. Both call the same function."""

import uuid
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from gpudecode.errors import Failure, GpudecodeError, OutputError, UsageError
from gpudecode.jobs.block import Task
from gpudecode.jobs.conversion import Conversion
from gpudecode.jobs.ledger import Ledger, replaced
from gpudecode.jobs.options import Resources
from gpudecode.jobs.report import Outcome
from gpudecode.jobs.task import TaskRun
from gpudecode.jobs.workshop import Workshop
from gpudecode.sinks.store import Store
from gpudecode.storage import explain, options_for, redact

_REMOTE_TASKS = 16  # at least so many at once where they wait for a store, as far as memory allows


def run_task(task: Task, workshop: Workshop, ledger: Ledger, *, locked: bool) -> Outcome:
    """Without the lock, a newer plan may have given the objects to another task, so that is checked first."""
    run, sink = TaskRun(task, workshop), workshop.conversion.sink
    with sink.writer(ledger.store, task.target, run.extraction.geometry) as writer:
        with closing(run.encoded_stacks(writer)) as stacks:
            for index, encoded in stacks:
                with workshop.core(), run.meter.timing("encode" if sink.is_table else "write"):
                    writer.append(index, encoded)
        if not locked and not ledger.is_current():
            raise replaced(ledger.store)
        with run.meter.timing("write"):
            objects = writer.publish()
    outcome = run.outcome(objects)
    ledger.write_receipt(outcome.receipt)
    return outcome


def on_threads(
    tasks: Iterable[Task], workshop: Workshop, ledger: Ledger, *, locked: bool, remote: bool
) -> Generator[Outcome, None, None]:
    at_once = max(workshop.resources.threads + 1, _REMOTE_TASKS * remote)
    running: set[Future[Outcome]] = set()
    with ThreadPoolExecutor(at_once, "gpudecode-task") as pool:
        try:
            for task in tasks:
                if len(running) == at_once:
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    yield from (future.result() for future in done)
                running.add(pool.submit(run_task, task, workshop, ledger, locked=locked))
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
        return run_task(sealed.task, workshop, ledger, locked=False)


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
    progress: Callable[[int], None],
) -> Generator[Outcome | Failure, None, None]:
    """Dask itself runs again what a lost worker had. Only enough tasks to keep it busy are submitted at a time."""
    from distributed import KilledWorker, as_completed

    assert ledger.conversion
    job = _Job(ledger.store.folder or output, ledger.generation, ledger.conversion, resources)
    running, submitted, waiting = as_completed(loop=client.loop), dict[Any, tuple[str, int]](), iter(tasks)

    def top_up() -> None:
        room = max(4 * sum(client.nthreads().values()), 8) - len(submitted)
        for _, task in zip(range(room), waiting, strict=False):
            future = client.submit(_on_worker, job, _Sealed(task), key=f"gpudecode-{uuid.uuid4().hex}")
            submitted[future] = task.key, task.weight
            running.add(future)

    try:
        top_up()
        for future in running:
            key, weight = submitted.pop(future)
            try:
                yield future.result()
            except KilledWorker:
                yield Failure(ledger.store.name, None, f"the task {key!r} stays pending: each worker that took it died")
            except GpudecodeError:
                raise
            except Exception as error:  # whatever Dask raises when it loses its scheduler
                raise OutputError(f"the Dask cluster failed: {explain(error, resources.storage)}") from None
            progress(weight)
            top_up()
    finally:
        for future in submitted:
            future.release()
