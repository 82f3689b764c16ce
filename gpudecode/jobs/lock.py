"""One planner at a time. A lock never outlives its holder for long, however that dies."""

import errno
import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from gpudecode.errors import OutputError, UsageError
from gpudecode.jobs.ledger import LOCK, ROOT
from gpudecode.sinks.store import LEDGER, Store
from gpudecode.storage import explain
from gpudecode.version import FORMAT_VERSION

RENEWAL, EXPIRY = 3.0, 20.0  # seconds

Check = Callable[[], None]  # raises if the lock has been lost


@contextmanager
def planner_lock(store: Store, notify: Callable[[str], None]) -> Iterator[Check]:
    """Refuses a folder that is not gpudecode's, and one in which another planner is at work."""
    children = store.children()
    if children is None or (LEDGER not in children and set(children) - {"lost+found"}):
        what = "is a file" if children is None else "has contents that gpudecode did not write"
        raise UsageError(f"{store.name} {what}; choose another output, or remove it yourself")
    with _lease(store, notify) if store.folder is None else _file_lock(store, store.folder) as check:
        yield check


@contextmanager
def _file_lock(store: Store, folder: str) -> Iterator[Check]:
    """The kernel drops it with the process."""
    path, existed = f"{folder}/{LOCK}", os.path.isdir(folder)
    try:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise OutputError(f"{store.name}: cannot write: {explain(error, {})}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(descriptor), os.stat(path)):  # its holder has just removed it
                raise BlockingIOError
        except (BlockingIOError, FileNotFoundError):
            raise _busy(store, {}) from None
        except OSError as error:  # some cluster file systems have no locks
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
        try:
            yield lambda: None
        finally:
            with suppress(OSError):
                if not os.path.exists(f"{folder}/{ROOT}"):  # nothing came of it, so leave nothing behind
                    os.unlink(path)
                    store.prune(LEDGER if existed else "")
    finally:
        os.close(descriptor)


@contextmanager
def _lease(store: Store, notify: Callable[[str], None]) -> Iterator[Check]:
    """An object that its holder keeps rewriting. Whether it is alive is judged by watching, not by clocks."""
    holder = {
        "format_version": FORMAT_VERSION,
        "id": uuid.uuid4().hex,
        "host": socket.gethostname(),
        "machine": _machine(),
        "process": os.getpid(),
    }

    def beat() -> bytes:
        return json.dumps(holder | {"beat": time.time()}).encode()

    def is_mine() -> bool:
        return bool(_parse(store.read(LOCK)).get("id") == holder["id"])

    if not store.create(LOCK, beat()) and not is_mine():
        _await_expiry(store, notify)
        store.write(LOCK, beat())
        time.sleep(RENEWAL / 6)  # of two who take over at once, the later write stands
        if not is_mine():
            raise _busy(store, _parse(store.read(LOCK)))

    done, lost = threading.Event(), threading.Event()

    def renew() -> None:
        while not done.wait(RENEWAL):
            with suppress(OutputError):
                if not is_mine():
                    lost.set()
                    return
                store.write(LOCK, beat())

    def check() -> None:
        if lost.is_set():
            raise OutputError(f"{store.name}: another planner took over while this one could not reach the store")

    thread = threading.Thread(target=renew, name="gpudecode-lease", daemon=True)
    thread.start()
    try:
        yield check
    finally:
        done.set()
        thread.join()
        with suppress(OutputError):
            store.delete([] if lost.is_set() else [LOCK])


def _await_expiry(store: Store, notify: Callable[[str], None]) -> None:
    seen = store.read(LOCK)
    holder = _parse(seen)
    if holder.get("machine") == _machine() and not _is_running(holder["process"]):
        return
    notify(f"{store.name} is locked; waiting up to {EXPIRY:.0f} s to see whether its holder is alive")
    deadline = time.monotonic() + EXPIRY
    while time.monotonic() < deadline and (now := store.read(LOCK)) is not None:
        if now != seen:
            raise _busy(store, holder)
        time.sleep(RENEWAL / 6)


def _machine() -> str:
    """Equal for two processes only if they see each other's numbers."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as boot:
            return f"{boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode()}"


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _parse(data: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(data or b"{}"))
    except (ValueError, TypeError):
        return {}


def _busy(store: Store, holder: dict[str, Any]) -> UsageError:
    who = f" (process {holder['process']} on {holder['host']})" if "process" in holder else ""
    return UsageError(f"{store.name} is locked: another gpudecode{who} is planning or running there; let it finish")
