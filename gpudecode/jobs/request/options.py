"""The options of a job, as the Python API and the command line both take them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from difflib import get_close_matches
from typing import Any, TypedDict

from gpudecode.errors import UsageError
from gpudecode.jobs.request.conversion import FORMATS
from gpudecode.parallel import usable_cores
from gpudecode.parsing import parse_duration, parse_size, parse_time, split_terms
from gpudecode.storage.options import Options
from gpudecode.storage.urls import redact

DEFAULT_MEMORY = 1 << 30
_INTERPRETER = 256 << 20  # Python, its libraries, and the fields that a plan holds
_MAX_RESERVED = 1_000_000


class StreamOptions(TypedDict, total=False):
    """The keyword arguments of `to_arrow`. Each takes what its flag takes, or the natural Python value."""

    variable: Any
    level: Any
    member: Any
    lead_time: Any
    init_time: Any
    bbox: Any
    points: Any
    interpolate: str | None
    accumulate: Any
    ensemble: Any
    probability: Any
    keep_members: bool
    backend: str
    device: int | None
    threads: int | None
    max_memory: int | str | None
    storage_options: Options | None


class RunOptions(StreamOptions, total=False):
    """The keyword arguments of `run`."""

    format: str | None
    chunks: Any
    compression: str | None
    reserve: Any
    overwrite: bool
    scheduler: str | None
    report: str | os.PathLike[str] | None


@dataclass(frozen=True)
class Resources:
    """What a process may use. None of it changes the output, so it may differ from run to run."""

    backend: str
    device: int | None
    threads: int
    max_memory: int
    storage: Options = field(repr=False)

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Resources":
        memory = options.get("max_memory")
        return cls(
            options.get("backend") or "auto",
            options.get("device"),
            parse_threads(options.get("threads")),
            DEFAULT_MEMORY if memory is None else parse_size(memory, "--max-memory"),
            options.get("storage_options") or {},
        )

    @property
    def task_memory(self) -> int:
        return max(self.max_memory - _INTERPRETER, self.max_memory // 2)


def memory_for(task_memory: int) -> int:
    """The --max-memory that leaves so much to tasks."""
    return task_memory + min(task_memory, _INTERPRETER)


def parse_threads(threads: int | None) -> int:
    if threads is not None and threads < 1:
        raise UsageError(f"--threads must be at least 1, not {threads}")
    return threads or usable_cores()


def check_names(options: Mapping[str, Any], known: Mapping[str, Any], function: str) -> None:
    for name in options.keys() - known.keys():
        close = "".join(f"; did you mean {match!r}?" for match in get_close_matches(name, known, 1))
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}{close}")


def format_of(output: str, stated: str | None) -> str:
    suffix = os.path.splitext(output.rstrip("/"))[1][1:].lower()
    if not stated and suffix not in FORMATS:
        raise UsageError(f"{redact(output)}: end the output in .zarr, .parquet or .arrow, or give --format")
    return stated or suffix


def parse_reservation(value: Any) -> list[datetime]:
    times = []
    for term in split_terms(value):
        span, _, step_text = str(term).rpartition("/")
        if ".." not in span:
            raise UsageError(f"--reserve: write {term!r} as FIRST..LAST/STEP, such as 2025-01-01..2025-12-31T18/6h")
        first, last = (parse_time(end, "--reserve") for end in span.split("..", 1))
        step = parse_duration(step_text, "--reserve")
        if step.total_seconds() <= 0 or not 0 <= (last - first) // step < _MAX_RESERVED:
            raise UsageError(f"--reserve: {term} must go forward, in at most {_MAX_RESERVED:,} steps")
        times += [first + n * step for n in range((last - first) // step + 1)]
    return times
