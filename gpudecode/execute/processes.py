"""Runs tasks in processes that this one starts, each with a few threads.

A tenth or so of a task's time holds the GIL, so the threads of one process cannot keep many cores busy. The
processes are plain interpreters on a pipe. Those of `multiprocessing` would run the user's script again.
"""

import os
import sys
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from multiprocessing.connection import Pipe, wait
from typing import cast

from gpudecode.errors import OutputError
from gpudecode.execute.child import Assignment
from gpudecode.model.task import Task
from gpudecode.report import Outcome
from gpudecode.system import start_process

# It finds its modules where this process does, and not in the working directory.
_PROGRAM = "import sys; sys.path[:] = sys.argv[2:]; from gpudecode.execute.child import main; main(int(sys.argv[1]))"


class _Child:
    """One process, and the number of tasks that it has been given and not yet answered."""

    def __init__(self, assignment: Assignment) -> None:
        self.tasks = 0
        self.most_tasks = assignment.tasks_at_once
        self.connection, theirs = Pipe()
        with theirs:  # a terminal sends Ctrl+C to all its processes, but only this one may get it and decide
            command = [sys.executable, "-c", _PROGRAM, str(theirs.fileno()), *map(str, sys.path)]
            self._process = start_process(command, theirs.fileno(), {"OPENBLAS_NUM_THREADS": "1", **os.environ})
        self._assignment: Assignment | None = assignment

    def give(self, task: Task) -> None:
        self.tasks += 1
        with suppress(OSError):  # it has died, which `take` tells
            if self._assignment:
                self.connection.send(self._assignment)
                self._assignment = None
            self.connection.send(task)

    def take(self) -> Outcome:
        """The outcome of one of its tasks. An error that ended that task is raised here."""
        try:
            answer = self.connection.recv()
        except (EOFError, OSError):
            status = self._process.wait()
            how = (
                f"was killed by signal {-status}, perhaps for lack of memory" if status < 0 else f"ended with {status}"
            )
            raise OutputError(f"a process of this job {how}; the same command takes up what is left") from None
        if isinstance(answer, BaseException):
            raise answer
        self.tasks -= 1
        return cast(Outcome, answer)

    def close(self) -> None:
        """Wait for its end, so that it writes nothing once the job has let go of the output."""
        self.connection.close()
        self._process.wait()


def run_in_processes(tasks: Iterable[Task], assignments: Sequence[Assignment]) -> Generator[Outcome, None, None]:
    """The outcome of each task, as it finishes. Each goes to the process that has the fewest."""
    with ExitStack() as stack:
        children = [stack.enter_context(closing(_Child(assignment))) for assignment in assignments]
        for child in children:  # so that all begin to stop before any is waited for
            stack.callback(child.connection.close)
        for task in tasks:
            while all(child.tasks == child.most_tasks for child in children):
                yield from _take_finished(children)
            min(children, key=lambda child: child.tasks / child.most_tasks).give(task)
        while any(child.tasks for child in children):
            yield from _take_finished(children)


def _take_finished(children: list[_Child]) -> Iterator[Outcome]:
    ready = wait([child.connection for child in children if child.tasks])
    return (child.take() for child in children if child.connection in ready)
