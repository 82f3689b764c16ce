"""What the machine lets a process use, and threads that work ahead of their consumer, but not far."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from gpudecode.arithmetic import ceil_div
from gpudecode.errors import UsageError
from gpudecode.system import physical_memory

T = TypeVar("T")
R = TypeVar("R")

REQUESTS_AT_ONCE = 32
USE_SPAWN = 'start processes with "spawn", as in multiprocessing.get_context("spawn")'

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def usable_cores() -> int:
    """The cores that this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, (_CGROUPS / "cpu.max").read_text().split())
        cores = min(cores, ceil_div(quota, period))
    return cores


def usable_memory() -> int:
    """The bytes that this process may have: the machine's, within the limits of its container or its batch job."""
    limits = [physical_memory()]
    for path in _memory_limit_files():
        with suppress(OSError, ValueError):  # it is absent, or says "max"
            limits.append(int(path.read_text()))
    return min(limits)


def _memory_limit_files() -> Iterator[Path]:
    """Those of this process's control group and of the groups above it, in both versions of the interface."""
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            own = Path(group.lstrip("/"))
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            yield from (_CGROUPS / controllers / folder / name for folder in (own, *own.parents))


def map_ahead(pool: Executor, function: Callable[[T], R], items: Iterable[T], ahead: int) -> Iterator[R]:
    """Results in order, with at most `ahead` of them under way or waiting."""
    pending: deque[Future[R]] = deque()
    process = os.getpid()

    def oldest_result() -> R:
        if os.getpid() != process:  # the threads have stayed in the parent
            raise UsageError(f"a forked process cannot go on with what its parent has begun to read; {USE_SPAWN}")
        return pending.popleft().result()

    try:
        for item in items:
            if len(pending) >= ahead:
                yield oldest_result()
            pending.append(pool.submit(function, item))
        while pending:
            yield oldest_result()
    finally:
        for future in pending:
            future.cancel()


def map_threads(function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """`map_ahead` on threads of its own; one thread is the caller's."""
    if threads <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from map_ahead(pool, function, items, 2 * threads)


def share_out(function: Callable[[T], None], items: Iterable[T], threads: int) -> None:
    """Each thread, the caller's among them, takes the next item when it is free. Short items need no hand-over."""
    waiting = deque(items)

    def work() -> None:
        try:
            while True:
                try:
                    item = waiting.popleft()
                except IndexError:
                    return
                function(item)
        finally:
            waiting.clear()  # after an error, the others stop too

    helper_count = min(threads, len(waiting)) - 1
    if helper_count <= 0:
        work()
        return
    with ThreadPoolExecutor(helper_count) as pool:
        helpers = [pool.submit(work) for _ in range(helper_count)]
        work()
        for helper in helpers:
            helper.result()


def batches_by_size(items: Iterable[T], size_of: Callable[[T], int], enough: int) -> Iterator[list[T]]:
    """The items in lists that each end once their sizes add up to `enough`. The last list may be empty."""
    batch = []
    size = 0
    for item in items:
        batch.append(item)
        size += size_of(item)
        if size >= enough:
            yield batch
            batch = []
            size = 0
    yield batch
