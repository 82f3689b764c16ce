"""Shares the GPUs of a node among processes that know nothing of each other, such as Dask's workers."""

import os
import tempfile
import threading
from itertools import count

from gpudecode import system

_places: dict[int, int] = {}  # by process, as a child must not take its parent's
_claiming = threading.Lock()


def claim_device(devices: int) -> int:
    """This process's GPU. Each process of a user locks the first free place n, and gets GPU n modulo `devices`."""
    with _claiming:
        if os.getpid() not in _places:
            _places[os.getpid()] = _take_first_free_place()
        return _places[os.getpid()] % devices


def _take_first_free_place() -> int:
    """A place is a lock on a file, which the system releases when the process ends."""
    for place in count():
        path = os.path.join(tempfile.gettempdir(), f"gpudecode-gpu-{system.user_name()}-{place}.lock")
        try:
            descriptor = system.open_lock_file(path, is_private=True)
        except OSError:
            break
        try:
            system.lock(descriptor)
        except OSError as error:
            os.close(descriptor)
            if not isinstance(error, BlockingIOError):
                break
        else:
            return place
    return os.getpid()  # without locks, this still spreads the processes
