"""Shares the GPUs of a node among processes that know nothing of each other, such as Dask's workers."""

import fcntl
import os
import tempfile
import threading
from itertools import count
from pathlib import Path

_places: dict[int, int] = {}  # by process, as a child must not take its parent's
_claiming = threading.Lock()


def claim_device(devices: int) -> int:
    """This process's GPU. The processes of a user take places in a row, and place n has GPU n, going round."""
    with _claiming:
        if os.getpid() not in _places:
            _places[os.getpid()] = _take_first_free_place()
        return _places[os.getpid()] % devices


def _take_first_free_place() -> int:
    """A place is a lock on a file, which the system releases when the process ends."""
    for place in count():
        path = Path(tempfile.gettempdir(), f"gpudecode-gpu-{os.getuid()}-{place}.lock")
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        except OSError:
            break
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            if not isinstance(error, BlockingIOError):
                break
        else:
            return place
    return os.getpid()  # without locks, this still spreads the processes
