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
from gpudecode.jobs.record.ledger import LOCK, ROOT
from gpudecode.storage.retries import explain
from gpudecode.storage.store import LEDGER, Store
from gpudecode.version import FORMAT_VERSION

RENEWAL, EXPIRY = 3.0, 20.0  # seconds
_ATTEMPTS = 3

Check = Callable[[], None]  # raises if the lock has been lost


@contextmanager
def planner_lock(store: Store, notify: Callable[[str], None]) -> Iterator[Check]:
    """Refuses an output in which another planner is at work."""
    with _lease(store, notify) if store.folder is None else _file_lock(store, store.folder, notify) as check:
        yield check


@contextmanager
def _file_lock(store: Store, folder: str, notify: Callable[[str], None]) -> Iterator[Check]:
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
                raise OutputError(f"{store.name}: cannot lock: {explain(error, {})}") from None
            notify(f"{store.name}: this file system has no locks, so see to it that only one planner runs")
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
    lease = _Lease(store)
    lease.take(notify)
    done = threading.Event()

    def keep() -> None:
        while not done.wait(RENEWAL):
            with suppress(OutputError):
                lease.renew()

    thread = threading.Thread(target=keep, name="gpudecode-lease", daemon=True)
    thread.start()
    try:
        yield lease.check
    finally:
        done.set()
        thread.join()
        with suppress(OutputError):
            lease.check()
            store.delete([LOCK])


class _Lease:
    """An object that its holder keeps rewriting. Whether it is alive is judged by watching, not by comparing clocks."""

    def __init__(self, store: Store) -> None:
        self._store, self._id = store, uuid.uuid4().hex
        self._renewed, self._lost = time.time(), False  # the wall clock also counts the time that a machine sleeps
        self._lock = threading.Lock()

    def take(self, notify: Callable[[str], None]) -> None:
        store = self._store
        for _ in range(_ATTEMPTS):
            # If the lease is this one's own, the answer to an earlier request was lost.
            if store.create(LOCK, self._beat()) or (holder := _holder(store) or {}).get("id") == self._id:
                break
            if _is_abandoned(store, holder, notify):
                store.write(LOCK, self._beat())
                time.sleep(RENEWAL / 3)  # of two who take over at once, the later write stands
                if (holder := _holder(store) or {}).get("id") != self._id:
                    raise _busy(store, holder)
                break
        else:
            raise _busy(store, {})
        self._renewed = time.time()

    def renew(self) -> None:
        with self._lock:
            began = time.time()
            self._lost = self._lost or (_holder(self._store) or {}).get("id") != self._id
            if not self._lost:
                self._store.write(LOCK, self._beat())
                self._renewed = began

    def check(self) -> None:
        """After a silence that others may have taken for death, ask the store."""
        if time.time() - self._renewed > EXPIRY / 2:
            self.renew()
        if self._lost:
            raise OutputError(f"{self._store.name}: this planner has lost its lock, and another may have taken over")

    def _beat(self) -> bytes:
        holder = {"id": self._id, "host": socket.gethostname(), "machine": _machine(), "process": os.getpid()}
        return json.dumps({"format_version": FORMAT_VERSION, **holder, "beat": time.time()}).encode()


def _is_abandoned(store: Store, holder: dict[str, Any], notify: Callable[[str], None]) -> bool:
    """False if the lock is released meanwhile. Raises if its holder shows a sign of life."""
    if holder.get("machine") == _machine() and not _is_running(holder["process"]):
        return True
    notify(f"{store.name} is locked; waiting up to {EXPIRY:.0f} s to see whether its holder is alive")
    deadline = time.monotonic() + EXPIRY
    while time.monotonic() < deadline:
        time.sleep(RENEWAL / 6)
        if (now := _holder(store)) is None:
            return False
        if now != holder:
            raise _busy(store, now)
    return True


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


def _holder(store: Store) -> dict[str, Any] | None:
    """None if there is no lease, and empty if it cannot be made out even when it is read again."""
    for _ in range(_ATTEMPTS):
        if (data := store.read(LOCK)) is None:
            return None
        with suppress(ValueError, TypeError):
            return dict(json.loads(data))
    return {}


def _busy(store: Store, holder: dict[str, Any]) -> UsageError:
    who = f" (process {holder['process']} on {holder['host']})" if "process" in holder else ""
    return UsageError(f"{store.name} is locked: another gpudecode{who} is planning or running there; let it finish")
