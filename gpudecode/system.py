"""All that differs between Windows and the POSIX systems. No other module asks which system it runs on.

Within gpudecode a local path has forward slashes on every system, as in C:/data/msm. Windows accepts those.
"""

import ctypes
import errno
import mmap
import os
import re
import signal
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, Any, TypeVar

from gpudecode.errors import UsageError

if TYPE_CHECKING:
    from multiprocessing.connection import Connection
    from subprocess import Popen

T = TypeVar("T")

IN_USE = "access is denied; if another program such as Excel has the file open, close it there and try again"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of glibc's mallopt

if sys.platform == "win32":
    import msvcrt
    import shutil
    import tempfile
    from ctypes import wintypes

    CUDA_DRIVER = "nvcuda.dll"
    STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGBREAK)
    WAKE_SIGNAL = None

    _BUSY_SECONDS = 3.0  # for which a virus scanner, an indexer or another reader may hold a file
    _LOCKED_BYTE = 1 << 30  # nobody can read a locked byte, so it lies beyond the end of the file
    _END_OF_FILE, _INVALID_PARAMETER = 38, 87  # errors of Windows
    _SYNCHRONIZE, _WAIT_TIMEOUT = 0x100000, 258

    class _Overlapped(ctypes.Structure):
        _fields_ = (("unused", ctypes.c_size_t * 2), ("offset", ctypes.c_uint64), ("event", wintypes.HANDLE))

    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _kernel.ReadFile.argtypes = (wintypes.HANDLE, ctypes.c_char_p, wintypes.DWORD, ctypes.c_void_p, ctypes.c_void_p)
    _kernel.OpenProcess.restype = wintypes.HANDLE
    _new_bytes = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t)(
        ("PyBytes_FromStringAndSize", ctypes.pythonapi)  # from no text, it makes bytes that are yet to be filled
    )

    # Paths

    def with_slashes(path: str) -> str:
        return path.replace("\\", "/")

    def absolute(path: str) -> str:
        """The one spelling of a path: C:/data for c:\\data, /C:/data and \\\\?\\C:\\data."""
        path = re.sub(r"^//\?/UNC/", "//", with_slashes(path))
        path = re.sub(r"^(//\?)?/(?=[A-Za-z]:)", "", path)
        is_drive = re.fullmatch("[A-Za-z]:", path)  # which is left of C:/data without its last name
        path = with_slashes(os.path.abspath(f"{path}/" if is_drive else path))
        return path[0].upper() + path[1:]

    def refuse_foreign_path(path: str) -> None:
        """Every path is at home on Windows."""

    # Files

    def handle_of(file: IO[bytes]) -> int:
        """An open file as the C kernels take it."""
        return msvcrt.get_osfhandle(file.fileno())

    def read_at(file: IO[bytes], offset: int, length: int) -> bytes:
        """Up to `length` bytes. Threads may share the file, but nothing may depend on its position."""
        buffer = _new_bytes(None, length)
        received = wintypes.DWORD()
        place = _Overlapped(offset=offset)
        is_read = _kernel.ReadFile(handle_of(file), buffer, length, ctypes.byref(received), ctypes.byref(place))
        if not is_read and ctypes.get_last_error() != _END_OF_FILE:
            raise ctypes.WinError(ctypes.get_last_error())
        return bytes(buffer[: received.value])

    def reader_of(temporary: IO[bytes]) -> IO[bytes]:
        """A temporary file for `read_at`, which leaves the position of the file's writer alone."""
        return open(os.open(temporary.name, os.O_RDONLY | os.O_BINARY | os.O_TEMPORARY), "rb", buffering=0)

    def when_free(action: Callable[..., T], *arguments: Any) -> T:
        """Open, replace or delete a file. Windows refuses that while the file is open elsewhere, so wait a little."""
        deadline = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                return action(*arguments)
            except PermissionError as error:
                path = error.filename2 or error.filename or ""
                if os.path.isdir(path):
                    raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path) from None
                if time.monotonic() > deadline:
                    raise PermissionError(errno.EACCES, IN_USE, path) from None
            time.sleep(_BUSY_SECONDS / 100)

    def check_free(path: str) -> None:
        """Raise PermissionError if a file could not be replaced, as another program has it open."""
        with suppress(FileNotFoundError):
            when_free(open, path, "r+b").close()

    def sync_folder(path: str) -> None:
        """NTFS journals a folder's names, and Windows has no call that writes them out."""

    @contextmanager
    def path_for_netcdf(path: str) -> Iterator[str]:
        """Where the netCDF library can make a file, which ends up at `path`. On Windows it garbles all but ASCII."""
        if path.isascii():
            yield path
            return
        parent = tempfile.gettempdir()  # which lies below the user's name
        with tempfile.TemporaryDirectory(dir=parent if parent.isascii() else os.environ["PROGRAMDATA"]) as folder:
            yield f"{folder}/draft.nc"
            shutil.copyfile(f"{folder}/draft.nc", path)

    def memory_for_netcdf(path: str) -> memoryview | None:
        """A file's bytes, mapped into memory, if the netCDF library cannot open it by its path."""
        if path.isascii():
            return None
        with open(path, "rb") as file:
            return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))

    def inodes_in_etag(inode: int) -> tuple[int, ...]:
        """What Icechunk may take for the inode of a file. On Windows its present versions take 0."""
        return 0, inode

    def _copy_owner(status: os.stat_result, draft: str) -> None:
        """On Windows a new file takes the access rights of its folder."""

    # Locks

    def open_lock_file(path: str, *, is_private: bool = False) -> int:
        return os.open(path, os.O_RDWR | os.O_CREAT)

    def lock(descriptor: int) -> None:
        """Lock a file until it is closed or the process ends. Raises BlockingIOError if another process has it."""
        os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            raise BlockingIOError from None

    def remove_lock_file(descriptor: int, path: str) -> None:
        """Close and delete a locked file. Windows refuses the deletion if another process has opened the file since."""
        os.close(descriptor)
        os.unlink(path)

    # Memory

    def physical_memory() -> int:
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which begins with its own size
        _kernel.GlobalMemoryStatusEx(status)
        return int(status[1])

    def own_pages(size: int) -> mmap.mmap:
        """Memory that goes back to the system when it is dropped."""
        return mmap.mmap(-1, size)

    def hand_back(pages: mmap.mmap) -> None:
        """Give the touched pages of a mapped file back to it. Windows does that by itself when memory is short."""

    # Processes

    def user_name() -> str:
        """A name for files in the temporary folder. On Windows each user has a folder of their own."""
        return "user"

    def is_running(process: int) -> bool:
        handle = wintypes.HANDLE(_kernel.OpenProcess(_SYNCHRONIZE, False, process))
        if not handle:
            return ctypes.get_last_error() != _INVALID_PARAMETER
        is_alive = _kernel.WaitForSingleObject(handle, 0) == _WAIT_TIMEOUT
        _kernel.CloseHandle(handle)
        return bool(is_alive)

    def after_fork(action: Callable[[], None]) -> None:
        """Windows has no fork."""

    def start_process(command: list[str], handle: int, environment: dict[str, str]) -> "Popen[bytes]":
        """Start a process that inherits one handle, and never gets the terminal's Ctrl+C."""
        import subprocess

        os.set_handle_inheritable(handle, True)
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            env=environment,
            startupinfo=subprocess.STARTUPINFO(lpAttributeList={"handle_list": [handle]}),
            creationflags=subprocess.CREATE_NEW_PROCESS_GROUP,
        )

    def inherited_connection(handle: int) -> "Connection":
        from multiprocessing.connection import PipeConnection

        return PipeConnection(handle)  # type: ignore[return-value]

    def wake_main_thread() -> None:
        """No signal of Windows interrupts a wait, so the main thread stops when its wait ends."""

    def is_broken_pipe(error: OSError) -> bool:
        """The C runtime reports a write to a closed pipe as an invalid argument."""
        is_of_write = error.filename is None and error.winerror is None
        return isinstance(error, BrokenPipeError) or (error.errno == errno.EINVAL and is_of_write)

else:
    import fcntl

    CUDA_DRIVER = "libcuda.so.1"
    STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
    WAKE_SIGNAL: int | None = signal.SIGURG  # harmless if it comes late, as it is ignored by default

    # Paths

    def with_slashes(path: str) -> str:
        return path

    def absolute(path: str) -> str:
        return os.path.abspath(path)

    def refuse_foreign_path(path: str) -> None:
        """Refuse a path with a drive letter. Under WSL, all of it would be the name of a file in the current folder."""
        drive = re.match(r"([A-Za-z]):\\(.*)", path)
        if drive:
            rest = drive[2].replace("\\", "/")
            raise UsageError(f"{path} is a path of Windows; in WSL, write it as /mnt/{drive[1].lower()}/{rest}")

    # Files

    def handle_of(file: IO[bytes]) -> int:
        return file.fileno()

    def read_at(file: IO[bytes], offset: int, length: int) -> bytes:
        return os.pread(file.fileno(), length, offset)

    def reader_of(temporary: IO[bytes]) -> IO[bytes]:
        return temporary

    def when_free(action: Callable[..., T], *arguments: Any) -> T:
        return action(*arguments)

    def check_free(path: str) -> None:
        """An open file can be replaced."""

    def sync_folder(path: str) -> None:
        """Write the names in a folder to the disk, where the file system can do that."""
        try:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOENT):
                raise

    @contextmanager
    def path_for_netcdf(path: str) -> Iterator[str]:
        yield path

    def memory_for_netcdf(path: str) -> memoryview | None:
        return None

    def inodes_in_etag(inode: int) -> tuple[int, ...]:
        return (inode,)

    def _copy_owner(status: os.stat_result, draft: str) -> None:
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)

    # Locks

    def open_lock_file(path: str, *, is_private: bool = False) -> int:
        """A private file lies in a folder that all users share, where another may have put a link in its place."""
        if is_private:
            return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)

    def lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def remove_lock_file(descriptor: int, path: str) -> None:
        try:
            os.unlink(path)
        finally:
            os.close(descriptor)

    # Memory

    def physical_memory() -> int:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")

    def own_pages(size: int) -> mmap.mmap:
        return mmap.mmap(-1, size, mmap.MAP_PRIVATE | getattr(mmap, "MAP_POPULATE", 0))

    def hand_back(pages: mmap.mmap) -> None:
        pages.madvise(mmap.MADV_DONTNEED)

    # Processes

    def user_name() -> str:
        return str(os.getuid())

    def is_running(process: int) -> bool:
        try:
            os.kill(process, 0)
        except OSError as error:
            return isinstance(error, PermissionError)
        return True

    def after_fork(action: Callable[[], None]) -> None:
        os.register_at_fork(after_in_child=action)

    def start_process(command: list[str], handle: int, environment: dict[str, str]) -> "Popen[bytes]":
        import subprocess

        earlier = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)  # the new process inherits the mask
        try:
            return subprocess.Popen(command, pass_fds=[handle], stdin=subprocess.DEVNULL, env=environment)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, earlier)

    def inherited_connection(handle: int) -> "Connection":
        from multiprocessing.connection import Connection

        return Connection(handle)

    def wake_main_thread() -> None:
        import threading

        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)

    def is_broken_pipe(error: OSError) -> bool:
        return isinstance(error, BrokenPipeError)


def real_path(path: str) -> str:
    """An absolute path without links."""
    return absolute(os.path.realpath(path))


def copy_permissions(earlier: str, draft: str) -> None:
    """Give a draft the owner, group and mode of the local file that it replaces, as far as this user may."""
    with suppress(OSError):  # there may be no earlier file, and some file systems have no modes
        status = os.stat(earlier)
        _copy_owner(status, draft)
        os.chmod(draft, stat.S_IMODE(status.st_mode))


def drop_from_cache(file: IO[bytes]) -> None:
    """Let Linux drop a file that is on the disk from its cache. Used pages cost less than fresh ones."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def reuse_freed_memory() -> None:
    """Buffers of a few MiB come and go with every field. If glibc returned them, each would be paged in again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
