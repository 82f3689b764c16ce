"""Threads that work ahead of their consumer, but not far."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from gpudecode.arithmetic import ceil_div

T = TypeVar("T")
R = TypeVar("R")

REQUESTS_AT_ONCE = 32


def usable_cores() -> int:
    """The cores that this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, ceil_div(quota, period))
    return cores


def map_ahead(pool: Executor, function: Callable[[T], R], items: Iterable[T], ahead: int) -> Iterator[R]:
    """Results in order, with at most `ahead` of them under way or waiting."""
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            if len(pending) >= ahead:
                yield pending.popleft().result()
            pending.append(pool.submit(function, item))
        while pending:
            yield pending.popleft().result()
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
