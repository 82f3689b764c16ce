"""Replaces the objects of one shard, and never with less than they held.

| The stored objects are                   | The task keeps some of their values | It writes every cell anew          |
|------------------------------------------|-------------------------------------|------------------------------------|
| as recorded                              | replaces them                       | replaces them                      |
| of the values that this task gives them  | replaces them: it has run before    | replaces them                      |
| missing, damaged, or otherwise different | leaves them, and fails              | replaces them, if it could read    |
|                                          |                                     | all of its sources                 |
"""

from contextlib import ExitStack, closing, nullcontext
from typing import IO

from gpudecode.errors import DeviceError
from gpudecode.execute.runs import start_run
from gpudecode.execute.runtime import Runtime
from gpudecode.execute.task import TaskRun
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.layout import Slot
from gpudecode.model.state import ObjectRecord
from gpudecode.model.task import Task
from gpudecode.report import Outcome
from gpudecode.sinks.protocol import StoredObject
from gpudecode.sinks.stored import DamagedObjectError, StoredShard
from gpudecode.statistics import Values


def run_task(task: Task, runtime: Runtime, ledger: Ledger) -> Outcome:
    """Write the shard of a task, and then its receipt. Threads, array jobs and Dask all call this."""
    run = start_run(task, runtime, ledger.store)
    try:
        with run.reserve_memory():
            outcome = run.outcome(_Replacement(task, run, runtime, ledger).carry_out())
    except DamagedObjectError as error:
        outcome = run.outcome_of_damage(error.key, ledger.damage_to(error.key))
    except DeviceError as error:
        raise DeviceError(f"{error}; the same command takes up what is left") from None
    ledger.write_receipt(outcome.receipt)
    return outcome


class _Replacement:
    """The change of one shard from its stored objects to its new ones."""

    def __init__(self, task: Task, run: TaskRun, runtime: Runtime, ledger: Ledger) -> None:
        self._task = task
        self._run = run
        self._runtime = runtime
        self._ledger = ledger
        self._sink = runtime.conversion.sink
        self._geometry = run.extraction.geometry
        self._stored = StoredShard(ledger.store, self._sink, task.shard, self._geometry, task.stored.objects)
        self._keeps_values = _keeps_values(task)
        self._damage: DamagedObjectError | None = None  # to objects that may still be replaced

    def carry_out(self) -> dict[str, ObjectRecord]:
        """Put the new objects in place, and return their records. Raises DamagedObjectError if it must not."""
        keys = self._stored.keys
        store = self._ledger.store.verifying(self._task.stored.sizes)
        if not self._run.has_chunks:
            self._ledger.check_ownership()
            store.delete_with_folders(keys)
            return {}

        stored_objects = self._open_stored()
        with ExitStack() as stack:
            drafts = [stack.enter_context(store.draft(key)) for key in keys]
            files = [draft.file for draft in drafts]
            writer = self._sink.writer(
                self._task.shard, self._geometry, files, stored_objects, compact=self._task.compacts
            )
            stack.enter_context(closing(writer))
            appending = "encode" if self._sink.encodes_while_appending else "write"
            core = self._runtime.core if self._run.appends_on_a_core else nullcontext
            with closing(self._run.encoded_chunks(writer, self._read_stored)) as chunks:
                for position, encoded in chunks:
                    with core(), self._run.meter.timing(appending):
                        writer.append(position, encoded)

            with self._run.meter.timing("write"):
                checksums = writer.finish()
                self._check_nothing_is_lost(files)
                self._ledger.check_ownership()  # a newer plan may have given the shard to another task
                sizes = [draft.publish() for draft in drafts]
        return dict(zip(keys, map(ObjectRecord, sizes, checksums), strict=True))

    def _open_stored(self) -> list[StoredObject]:
        if not self._task.stored.objects:
            return []
        try:
            return self._stored.objects()
        except DamagedObjectError as error:
            if self._keeps_values:
                raise
            self._damage = error
            return []

    def _read_stored(self, position: Slot, out: Values) -> bool:
        """Read a stored chunk, and return whether there is one. An earlier attempt may have left one off the record."""
        try:
            self._stored.read(position, out)
        except DamagedObjectError:
            if self._keeps_values:
                raise
            return False
        return True

    def _check_nothing_is_lost(self, files: list[IO[bytes]]) -> None:
        if self._keeps_values:
            self._stored.check_against_record(successors=files)
        elif self._damage and self._run.has_unread_sources:
            raise self._damage


def _keeps_values(task: Task) -> bool:
    """Whether the task must copy some values from the stored objects into the new objects."""
    return any(task.stored.cells[key].is_confirmed for key in task.unchanged_cells)
