"""A process that runs tasks for the one that has started it, until that closes the pipe or dies."""

import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from typing import NamedTuple

from gpudecode.errors import GpudecodeError
from gpudecode.execute.replace import run_task
from gpudecode.execute.runtime import Runtime
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.task import Task
from gpudecode.report import Outcome
from gpudecode.request.conversion import Conversion
from gpudecode.request.resources import Resources
from gpudecode.storage.filesystems import set_default_options
from gpudecode.storage.options import Options
from gpudecode.storage.store import Store
from gpudecode.system import inherited_connection
from gpudecode.tuning import tune_process


class Assignment(NamedTuple):
    """What a process needs beside its tasks. It holds secrets, and so goes through the pipe."""

    output: str
    generation: str | None
    format_version: int
    conversion: Conversion
    default_options: Options
    resources: Resources  # its own share
    tasks_at_once: int


def main(handle: int) -> None:
    tune_process()
    with inherited_connection(handle) as connection, suppress(EOFError, OSError):
        _serve(connection, connection.recv())


def _serve(connection: Connection, assignment: Assignment) -> None:
    set_default_options(assignment.default_options)
    store = Store(assignment.output, assignment.resources.output_storage)
    ledger = Ledger(store, assignment.conversion, assignment.generation, assignment.format_version)
    runtime = Runtime(assignment.conversion, assignment.resources, uploads=store.remote)
    answering = threading.Lock()

    def run_and_answer(task: Task) -> None:
        answer: Outcome | Exception
        try:
            answer = run_task(task, runtime, ledger)
        except (GpudecodeError, MemoryError, OSError) as error:
            answer = error
        except Exception:  # a fault of ours, which may not survive pickling
            answer = RuntimeError(traceback.format_exc())
        with answering, suppress(OSError):
            connection.send(answer)

    with closing(runtime), ThreadPoolExecutor(assignment.tasks_at_once, "gpudecode-task") as pool:
        try:
            while True:
                pool.submit(run_and_answer, connection.recv())
        finally:
            runtime.stop.set()
