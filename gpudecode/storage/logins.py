"""A file system for servers that are logged in to, FTP and SFTP, whose connections serve one request at a time."""

import io
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Protocol

from gpudecode.storage.versions import Info

DEFAULT_CONNECTIONS = 4  # servers allow few for each client
SILENCE = 60.0  # seconds without a byte after which a request fails

# After these answers a connection is as good as before. After any other error, it may be in the middle of something.
_PLAIN_ANSWERS = (FileNotFoundError, FileExistsError, PermissionError, NotADirectoryError, IsADirectoryError)


class Connection(Protocol):
    """One login. Its methods raise OSError, and ConnectionError where another try may succeed."""

    def info(self, path: str) -> Info: ...
    def entries(self, folder: str) -> list[Info]: ...
    def read(self, path: str, start: int, end: int | None, target: IO[bytes]) -> None: ...
    def write(self, path: str, source: IO[bytes], *, exclusive: bool) -> None: ...
    def rename(self, path: str, target: str) -> None: ...
    def remove(self, path: str) -> None: ...
    def make_folder(self, path: str) -> None: ...
    def close(self) -> None: ...


class LoginFileSystem:
    """Answers those of fsspec's calls that gpudecode makes, each on a connection that no other thread is using.

    There are as many connections as there have been calls at once, or as many as the server lets in.
    """

    root_marker = "/"

    def __init__(self, protocol: str, connect: Callable[[], Connection]) -> None:
        self.protocol = protocol
        self._connect = connect
        self._changed = threading.Condition()
        self._idle: list[Connection] = []
        self._open = 0  # idle or in use
        self._is_connecting = False  # one at a time, since servers take many logins at once for an attack
        self._is_full = False  # the server has turned away one more

    def info(self, path: str) -> Info:
        with self._connection() as connection:
            return connection.info(path.rstrip("/") or "/")

    def size(self, path: str) -> int:
        return int(self.info(path)["size"])

    def ls(self, path: str, detail: bool = True) -> list[Info]:
        with self._connection() as connection:
            return connection.entries(path.rstrip("/") or "/")

    def cat_file(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        target = io.BytesIO()
        with self._connection() as connection:
            connection.read(path, start or 0, end, target)
        return target.getvalue()

    def download(self, path: str, target: IO[bytes]) -> None:
        """Replace the content of `target` with a whole file."""
        target.seek(0)
        target.truncate()
        with self._connection() as connection:
            connection.read(path, 0, None, target)

    def pipe_file(self, path: str, data: bytes, mode: str = "overwrite") -> None:
        with self._connection() as connection:
            connection.write(path, io.BytesIO(data), exclusive=mode == "create")

    def put_file(self, local: str, path: str) -> None:
        with open(local, "rb") as source, self._connection() as connection:
            connection.write(path, source, exclusive=False)

    def mv(self, path: str, target: str) -> None:
        with self._connection() as connection:
            connection.rename(path, target)

    def rm_file(self, path: str) -> None:
        with self._connection() as connection:
            connection.remove(path)

    def makedirs(self, path: str, exist_ok: bool = True) -> None:
        with self._connection() as connection:
            _make_folders(connection, path)

    def invalidate_cache(self, path: str | None = None) -> None:
        """Nothing is cached."""

    def close(self) -> None:
        """Close the connections that are not in use."""
        with self._changed:
            idle = self._idle
            self._idle = []
        for connection in idle:
            self._discard(connection)

    @contextmanager
    def _connection(self) -> Iterator[Connection]:
        connection = self._borrow()
        try:
            yield connection
        except _PLAIN_ANSWERS:
            self._give_back(connection)
            raise
        except BaseException:
            self._discard(connection)
            self.close()  # if the server has hung up on one that was idle for long, it has on the others too
            raise
        self._give_back(connection)

    def _borrow(self) -> Connection:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._idle or not (self._is_connecting or self._is_full))
                if self._idle:
                    return self._idle.pop()
                self._is_connecting = True
            connection = self._connect_another()
            if connection is not None:
                return connection

    def _connect_another(self) -> Connection | None:
        """A new connection, or None if the server turns it away and there are others to wait for."""
        try:
            connection = self._connect()
            with self._changed:
                self._open += 1
            return connection
        except OSError:
            with self._changed:
                if not self._open:
                    raise
                self._is_full = True
            return None
        finally:
            with self._changed:
                self._is_connecting = False
                self._changed.notify_all()

    def _give_back(self, connection: Connection) -> None:
        with self._changed:
            self._idle.append(connection)
            self._changed.notify_all()

    def _discard(self, connection: Connection) -> None:
        with suppress(OSError):
            connection.close()
        with self._changed:
            self._open -= 1
            self._is_full = False
            self._changed.notify_all()


def _make_folders(connection: Connection, path: str) -> None:
    """Make a folder and those above it, which other threads and processes may be making too."""
    if not path or _is_folder(connection, path):
        return
    _make_folders(connection, path.rpartition("/")[0])
    try:
        connection.make_folder(path)
    except ConnectionError:
        raise
    except OSError:
        if not _is_folder(connection, path):
            raise


def _is_folder(connection: Connection, path: str) -> bool:
    try:
        return bool(connection.info(path)["type"] == "directory")
    except (FileNotFoundError, PermissionError):
        return False
