"""One connection to an SFTP server, through paramiko."""

import errno
import inspect
import posixpath
import socket
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import IO, Any

import paramiko

from gpudecode.errors import UsageError
from gpudecode.storage.logins import SILENCE
from gpudecode.storage.options import Options
from gpudecode.storage.versions import Info

_PACKET = 1 << 15  # bytes; the most that every server sends for one request
_WINDOW = 1 << 22  # bytes that are asked for without waiting for an answer
_POLICIES = {"auto_add": paramiko.AutoAddPolicy, "warning": paramiko.WarningPolicy, "reject": paramiko.RejectPolicy}
_LOGIN_OPTIONS = set(inspect.signature(paramiko.SSHClient.connect).parameters)


class SftpConnection:
    """A `Connection` over SFTP. A host whose key differs from the one in ~/.ssh/known_hosts is refused."""

    def __init__(self, options: Options) -> None:
        self._client = paramiko.SSHClient()
        self._client.load_system_host_keys()
        self._client.set_missing_host_key_policy(_policy(options.get("host_key_policy") or "auto_add"))
        login = {key: value for key, value in options.items() if key in _LOGIN_OPTIONS}
        login.setdefault("timeout", SILENCE)
        try:
            with _logging_in():
                self._client.connect(options["host"], **login)
                self._sftp = self._client.open_sftp()
        except BaseException:
            self._client.close()
            raise
        channel: Any = self._sftp.get_channel()
        channel.settimeout(login["timeout"])
        with suppress(AttributeError, OSError):  # or a request that follows one without an answer waits 40 ms
            channel.get_transport().sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def info(self, path: str) -> Info:
        with _plain_errors():
            return _describe(path, self._sftp.stat(path))

    def entries(self, folder: str) -> list[Info]:
        if self.info(folder)["type"] != "directory":
            raise NotADirectoryError(errno.ENOTDIR, "Not a directory")
        with _plain_errors():
            real_folder = self._sftp.normalize(folder)
            try:
                listed = self._sftp.listdir_attr(folder)
            except UnicodeDecodeError:
                raise ValueError(f"{folder} holds a name that is not UTF-8, so SFTP cannot list it") from None
        entries = [self._entry(posixpath.join(folder, status.filename), status) for status in listed]
        return [entry | {"real_folder": real_folder} for entry in entries]

    def _entry(self, path: str, status: paramiko.SFTPAttributes) -> Info:
        """What a listed name stands for. A link counts as what it leads to."""
        if not stat.S_ISLNK(status.st_mode or 0):
            return _describe(path, status)
        try:
            return self.info(path) | {"is_link": True}
        except (FileNotFoundError, PermissionError):  # whoever wants the file asks again, and reports it
            return {"name": path, "type": "file", "size": 0, "is_sketch": True}

    def read(self, path: str, start: int, end: int | None, target: IO[bytes]) -> None:
        with _plain_errors(), self._sftp.open(path, "rb") as file:
            if end is not None and end - start <= _PACKET:
                file.seek(start)
                target.write(file.read(end - start))
                return
            size = file.stat().st_size or 0
            end = size if end is None else min(end, size)
            _quieten_prefetching(file)
            for window in range(start, end, _WINDOW):
                _copy_window(file, window, min(window + _WINDOW, end), target)

    def write(self, path: str, source: IO[bytes], *, exclusive: bool) -> None:
        if not exclusive:
            with _plain_errors():
                self._sftp.putfo(source, path, confirm=True)
            return
        try:
            with _plain_errors(), self._sftp.open(path, "wx") as file:
                file.write(source.read())
        except (ConnectionError, FileNotFoundError):
            raise
        except OSError as error:  # the protocol has no word for "exists"
            try:
                self.info(path)
            except FileNotFoundError:
                raise error from None
            raise FileExistsError from None

    def rename(self, path: str, target: str) -> None:
        with _plain_errors():
            try:
                self._sftp.posix_rename(path, target)
            except OSError as error:
                if "unsupported" not in str(error).lower():
                    raise
                self._sftp.rename(path, target)  # without OpenSSH's extension, a server may refuse to replace a file

    def remove(self, path: str) -> None:
        with _plain_errors():
            self._sftp.remove(path)

    def make_folder(self, path: str) -> None:
        with _plain_errors():
            self._sftp.mkdir(path)

    def close(self) -> None:
        self._client.close()


def _copy_window(file: paramiko.SFTPFile, start: int, end: int, target: IO[bytes]) -> None:
    """Ask for all packets of a stretch at once, and write them in order."""
    packets = [(offset, min(_PACKET, end - offset)) for offset in range(start, end, _PACKET)]
    for (_, length), data in zip(packets, file.readv(packets), strict=True):
        if len(data) < length:  # paramiko would go on to wait for answers that never come
            raise ConnectionError("the file has shrunk while it was read")
        target.write(data)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Raise paramiko's errors as one of Python's that is tried again."""
    try:
        yield
    except (paramiko.SSHException, paramiko.SFTPError, EOFError, TimeoutError) as error:
        raise ConnectionError(str(error) or "the server does not answer") from None


@contextmanager
def _logging_in() -> Iterator[None]:
    """Tell a login that is refused from one that may succeed later."""
    try:
        yield
    except FileNotFoundError:  # which would pass for the server's answer about a file
        raise PermissionError("cannot log in: the file that key_filename names is not there") from None
    except paramiko.BadHostKeyException:
        raise PermissionError("the server's key is not the one in ~/.ssh/known_hosts") from None
    except (paramiko.SSHException, EOFError) as error:
        is_refusal = any(words in str(error) for words in ("known_hosts", "No authentication", "private key"))
        if is_refusal or isinstance(error, paramiko.AuthenticationException):
            raise PermissionError(f"cannot log in: {error}") from None
        raise ConnectionError(str(error) or "the server has closed the connection") from None


def _quieten_prefetching(file: Any) -> None:
    """Keep the thread that `readv` starts from printing a traceback when the connection drops. `readv` fails too."""
    send_requests: Any = getattr(type(file), "_prefetch_thread", None)

    def quietly(*arguments: Any) -> None:
        with suppress(OSError, EOFError, paramiko.SSHException):
            send_requests(file, *arguments)

    if send_requests:
        file._prefetch_thread = quietly


def _policy(policy: Any) -> Any:
    """What to do about an unknown host, from one of fsspec's names for that, or paramiko's own object."""
    if not isinstance(policy, str):
        return policy
    if policy not in _POLICIES:
        raise UsageError(f"the storage option host_key_policy must be one of {', '.join(_POLICIES)}")
    return _POLICIES[policy]


def _describe(path: str, status: paramiko.SFTPAttributes) -> Info:
    is_folder = stat.S_ISDIR(status.st_mode or 0)
    modified = None if status.st_mtime is None else datetime.fromtimestamp(status.st_mtime, UTC)
    return {"name": path, "type": "directory" if is_folder else "file", "size": status.st_size, "mtime": modified}
