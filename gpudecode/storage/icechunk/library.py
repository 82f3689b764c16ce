"""Imports Icechunk, and evens out what differs between its versions 1.1 and 2."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpudecode.errors import OutputError, UsageError
from gpudecode.parallel import USE_SPAWN
from gpudecode.storage.options import Options
from gpudecode.storage.retries import explain

try:
    import icechunk as icechunk
except ImportError:
    raise UsageError("an index needs Icechunk: install the icechunk extra, or pip install icechunk") from None

# Both versions read and write version 1 of Icechunk's format. Version 2 of the library makes its own unless told.
PORTABLE_FORMAT: dict[str, Any] = {"spec_version": 1} if hasattr(icechunk, "SpecVersion") else {}
LOCAL_ACCESS: Any = getattr(icechunk.credentials, "LocalFileSystemAccess", None)

_DECORATION = re.compile(r"\x1b\[[\d;]*m|^\s*[x|\u00d7\u2502] ?", re.MULTILINE)  # of the messages of version 1.1
_ARROW = re.compile(r"[`|]?->|[\u2570\u251c]\u2500\u25b6")

if "ICECHUNK_LOG" not in os.environ:  # it warns of concurrent commits on a local disk, which our lock rules out
    icechunk.set_logs_filter("error")


_first_user: int | None = None  # the process in which Icechunk has started its threads


def refuse_after_fork() -> None:
    """Call this before any use of Icechunk. A forked child has none of its threads, and would wait for ever."""
    global _first_user
    _first_user = _first_user or os.getpid()
    if _first_user != os.getpid():
        raise UsageError(f"a forked process cannot use an index once its parent has used one; {USE_SPAWN}")


def cause_of(error: Exception, options: Options) -> str:
    """An error of Icechunk on one line, without secrets and without its call stack.

    Version 1.1 gives the cause of the cause only behind that stack.
    """
    text = _DECORATION.sub("", str(error)).strip()
    summary, *_ = re.split(r"\n\s*\n", text)
    _, *causes = _ARROW.split(text)
    parts = [" ".join(part.split()) for part in [summary, *causes]]
    whole = [part for part in dict.fromkeys(parts) if not any(part in other for other in parts if other != part)]
    return explain(RuntimeError(": ".join(whole)), options)


@contextmanager
def failing(name: str, verb: str, options: Options) -> Iterator[None]:
    """Turn what Icechunk raises within the block into an OutputError."""
    refuse_after_fork()
    try:
        yield
    except (icechunk.IcechunkError, icechunk.ConflictError) as error:
        raise OutputError(f"{name}: cannot {verb}: {cause_of(error, options)}") from None
