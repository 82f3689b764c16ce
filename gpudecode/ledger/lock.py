"""One planner at a time. A lock never outlives its holder for long, however that dies."""

import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from gpudecode import system
from gpudecode.errors import OutputError, UsageError
from gpudecode.ledger.format_v1 import LOCK, ROOT, encode_lease
from gpudecode.storage.pacing import urgently
from gpudecode.storage.retries import explain
from gpudecode.storage.store import LEDGER, Store

RENEWAL = 3.0  # seconds between two writes of a lease
EXPIRY = 20.0  # seconds of silence after which a lease may be taken over
_ATTEMPTS = 3
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # as some cluster file systems answer


@contextmanager
def planner_lock(store: Store, notify: Callable[[str], None]) -> Iterator[Callable[[], None]]:
    """Hold the lock of an output, or refuse if another planner has it. Yields a check that raises if it is lost."""
    if store.folder is None:
        with _lease(store, notify) as check:
            yield check
    else:
        with _file_lock(store, store.folder, notify):
            yield lambda: None  # it cannot be lost


@contextmanager
def _file_lock(store: Store, folder: str, notify: Callable[[str], None]) -> Iterator[None]:
    """Lock a local output with a lock that the system drops with the process."""
    path = f"{folder}/{LOCK}"
    existed = os.path.isdir(folder)
    try:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        descriptor = system.open_lock_file(path)
    except OSError as error:
        raise OutputError(f"{store.name}: cannot write: {explain(error, {})}") from None
    try:
        _lock(store, descriptor, path, notify)
    except BaseException:
        os.close(descriptor)
        raise
    try:
        yield
    finally:
        if os.path.exists(f"{folder}/{ROOT}"):
            os.close(descriptor)
        else:  # nothing came of the job, so leave nothing behind
            with suppress(OSError):
                system.remove_lock_file(descriptor, path)
                store.prune(LEDGER if existed else "")


def _lock(store: Store, descriptor: int, path: str, notify: Callable[[str], None]) -> None:
    try:
        system.lock(descriptor)
        if not os.path.samestat(os.fstat(descriptor), os.stat(path)):  # its holder has just removed it
            raise BlockingIOError
    except (BlockingIOError, FileNotFoundError):
        raise _busy(store, {}) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise OutputError(f"{store.name}: cannot lock: {explain(error, {})}") from None
        notify(f"{store.name}: this file system has no locks, so see to it that only one planner runs")


@contextmanager
def _lease(store: Store, notify: Callable[[str], None]) -> Iterator[Callable[[], None]]:
    """Lock a remote output with a lease, which a thread renews."""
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
    """A lock on a remote store: an object that its holder keeps rewriting.

    Whether the holder is alive is judged by watching the object, not by comparing clocks.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._id = uuid.uuid4().hex
        self._renewed = time.time()  # the wall clock also counts the time that a machine sleeps
        self._lost = False
        self._lock = threading.Lock()

    def take(self, notify: Callable[[str], None]) -> None:
        if not any(self._try_to_take(notify) for _ in range(_ATTEMPTS)):
            raise _busy(self._store, {})
        self._renewed = time.time()

    def _try_to_take(self, notify: Callable[[str], None]) -> bool:
        """Take the lease if it is free or abandoned. Returns False if it was released while this one waited."""
        if self._store.create(LOCK, self._beat()):
            if not self._store.creates_exclusively:
                self._refuse_if_overwritten()
            return True
        holder = _holder(self._store) or {}
        if holder.get("id") == self._id:  # the answer to an earlier request was lost
            return True
        if not _is_abandoned(self._store, holder, notify):
            return False
        self._store.write(LOCK, self._beat())
        self._refuse_if_overwritten()
        return True

    def _refuse_if_overwritten(self) -> None:
        """Of several who write the lease at once, the last one has it."""
        _settle()
        holder = _holder(self._store) or {}
        if holder.get("id") != self._id:
            raise _busy(self._store, holder)

    def renew(self) -> None:
        with self._lock, urgently():
            began = time.time()
            self._lost = self._lost or (_holder(self._store) or {}).get("id") != self._id
            if not self._lost:
                self._store.write(LOCK, self._beat())
                self._renewed = began

    def check(self) -> None:
        """Raise if the lease is lost. After a silence that others may have taken for death, ask the store."""
        if time.time() - self._renewed > EXPIRY / 2:
            self.renew()
        if self._lost:
            raise OutputError(f"{self._store.name}: this planner has lost its lock, and another may have taken over")

    def _beat(self) -> bytes:
        return encode_lease(self._id, socket.gethostname(), _machine(), os.getpid(), time.time())


def _settle() -> None:
    """Wait for the writes of others who found the lease free at the same time."""
    time.sleep(RENEWAL / 3)


def _is_abandoned(store: Store, holder: dict[str, Any], notify: Callable[[str], None]) -> bool:
    """Whether the holder is dead. False if it releases the lease meanwhile; raises if it renews it."""
    if holder.get("machine") == _machine() and not system.is_running(holder["process"]):
        return True
    notify(f"{store.name} is locked; waiting up to {EXPIRY:.0f} s to see whether its holder is alive")
    deadline = time.monotonic() + EXPIRY
    while time.monotonic() < deadline:
        time.sleep(RENEWAL / 6)
        now = _holder(store)
        if now is None:
            return False
        if now != holder:
            raise _busy(store, now)
    return True


def _machine() -> str:
    """A name that two processes share only if they see each other's process numbers."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as boot:
            return f"{boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode()}"


def _holder(store: Store) -> dict[str, Any] | None:
    """What the lease says: None if there is none, and empty if it cannot be made out even when read again."""
    for _ in range(_ATTEMPTS):
        data = store.read(LOCK)
        if data is None:
            return None
        with suppress(ValueError, TypeError):
            return dict(json.loads(data))
    return {}


def _busy(store: Store, holder: dict[str, Any]) -> UsageError:
    who = f" (process {holder['process']} on {holder['host']})" if "process" in holder else ""
    activity = f"another gpudecode{who} is planning or running there"
    return UsageError(f"{store.name} is locked: {activity}; let it finish, or stop it")
