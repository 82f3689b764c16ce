"""The options that say what a process may use. None of them changes the output."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

from gpudecode.errors import UsageError
from gpudecode.parallel import usable_cores, usable_memory
from gpudecode.parsing import parse_number, parse_size
from gpudecode.storage.options import Options, options_for

_LEAST_DEFAULT_MEMORY = 1 << 30
_DEFAULT_MEMORY_A_THREAD = 256 << 20
_INTERPRETER_BYTES = 256 << 20  # Python, its libraries, and the fields that a plan holds


class ResourceOptions(TypedDict, total=False):
    """The keyword arguments that `Resources` is parsed from."""

    backend: str
    device: int | None
    threads: int | None
    max_memory: int | str | None
    storage_options: Options | None


@dataclass(frozen=True)
class Resources:
    """What a process may use. It may differ from run to run."""

    backend: str
    device: int | None
    threads: int
    max_memory: int  # bytes
    storage: Options = field(repr=False)  # it may hold secrets

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Resources":
        memory = options.get("max_memory")
        threads = parse_threads(options.get("threads"))
        device = options.get("device")
        if isinstance(device, bool):  # as `decode` and the Loader take it
            device = 0 if device else None
        return cls(
            backend=options.get("backend") or "auto",
            device=device,
            threads=threads,
            max_memory=default_memory(threads) if memory is None else parse_size(memory, "--max-memory"),
            storage=options.get("storage_options") or {},
        )

    @property
    def task_memory(self) -> int:
        """The bytes that all running tasks may hold together."""
        return max(self.max_memory - _INTERPRETER_BYTES, self.max_memory // 2)

    @property
    def buffer_memory(self) -> int:
        """The most bytes for one buffer of values, such as a chunk or the members of a cell."""
        return self.task_memory // 2

    @property
    def source_storage(self) -> Options:
        return options_for("source", self.storage)

    @property
    def output_storage(self) -> Options:
        return options_for("output", self.storage)


def default_memory(threads: int) -> int:
    """Enough to keep every thread at work, if that is at most half of what the process may have."""
    return max(min(threads * _DEFAULT_MEMORY_A_THREAD, usable_memory() // 2), _LEAST_DEFAULT_MEMORY)


def memory_for(task_memory: int) -> int:
    """The --max-memory that leaves so much to tasks."""
    return task_memory + min(task_memory, _INTERPRETER_BYTES)


def parse_threads(threads: Any) -> int:
    if threads is None:
        return usable_cores()
    count = parse_number(str(threads), "--threads") if not isinstance(threads, int) else threads
    if count < 1:
        raise UsageError(f"--threads must be at least 1, not {threads}")
    return int(count)
