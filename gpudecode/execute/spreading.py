"""Decides whether a job is spread over processes, with which shares of the machine, and which tasks may go to them."""

import pickle
import sys
from dataclasses import replace

from gpudecode.arithmetic import ceil_div
from gpudecode.model.task import Task
from gpudecode.request.conversion import Conversion
from gpudecode.request.resources import Resources
from gpudecode.storage.filesystems import default_options
from gpudecode.storage.options import LIMITS, Options
from gpudecode.storage.urls import AZURE, GCS, S3, local_path, split_url

THREADS_A_PROCESS = 4  # so many hardly wait for the GIL
WEIGHT_A_PROCESS = 1 << 29  # about two files of LEPS; less work does not repay the start of Python
_LEAST_MEMORY = 512 << 20  # of a process
_CHUNKS_IN_MEMORY = 4  # that a task needs room for: values and their encoding, of one chunk and of the next


def shares_of(resources: Resources, weight: int, tasks: int) -> list[Resources]:
    """The resources of each subprocess. Empty if the tasks run better on this process's threads."""
    count = min(
        ceil_div(resources.threads, THREADS_A_PROCESS),
        resources.task_memory // _LEAST_MEMORY,
        weight // WEIGHT_A_PROCESS,
        tasks // 2,  # with one each, those that finish first would leave their cores idle
    )
    if count < 2:
        return []
    threads, spare = divmod(resources.threads, count)
    share = replace(resources, max_memory=resources.task_memory // count)
    return [replace(share, threads=threads + 1 if number < spare else threads) for number in range(count)]


def can_start_processes(resources: Resources) -> bool:
    """Whether there is an interpreter to start, and it can be sent the storage options. Those may hold any object."""
    try:
        pickle.dumps((resources.storage, default_options()))
    except Exception:
        return False
    return bool(sys.executable) and not getattr(sys, "frozen", False)


def is_portable(url: str, options: Options) -> bool:
    """Whether several processes can use a place as well as one.

    Limits on requests hold for one process, and so does the sparing of a web, FTP or SFTP server. Another kind of
    file system may exist only in this one.
    """
    if local_path(url) is not None:
        return True
    protocol = split_url(url).protocol
    own_options = options.get(protocol)
    is_limited = any(name in given for given in (options, own_options or {}) for name in LIMITS)
    return protocol in (*S3, *GCS, *AZURE) and "::" not in url and not is_limited


def can_go(task: Task, conversion: Conversion, share: Resources) -> bool:
    """Whether a task fits a process's share of memory, and needs no file that this process has unpacked."""
    chunk_bytes = task.shard.buffer_bytes(conversion.extraction_of(task.shard.group).size)
    if _CHUNKS_IN_MEMORY * chunk_bytes + task.stored.stored_bytes > share.task_memory:
        return False
    files = {id(field.file): field.file for update in task.updates for field in update.cell.fields}
    return all(file.member is None and is_portable(*file.access) for file in files.values())
