"""One connection to an FTP server. fsspec logs in, and the commands go through its ftplib client."""

import errno
import ftplib
import io
import math
import posixpath
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from gpudecode.storage.ftp_listings import parse_facts, parse_list_line
from gpudecode.storage.retries import NoRangesError
from gpudecode.storage.versions import Info

_BLOCK = 1 << 18  # bytes at a time
_UNAVAILABLE = "550"  # the one reply for a file that is missing, may not be read, or is a folder
_BEYOND_THE_END = "554"
_UNKNOWN_COMMAND = ("500", "501", "502", "504")


class FtpConnection:
    """A `Connection` over FTP. `log_in` gives fsspec's FTP file system."""

    def __init__(self, log_in: Callable[[], Any]) -> None:
        with _plain_errors():
            self._owner = log_in()  # it closes the client when it is collected
            self._ftp: ftplib.FTP = self._owner.ftp
            self._ftp.voidcmd("TYPE I")
            self._has_facts = "MLST" in (self._ask("FEAT") or "").upper()

    def info(self, path: str) -> Info:
        with _plain_errors():
            info = self._facts(path)
            if info and not info.get("is_sketch"):
                return info
            if self._enters(path):
                return {"name": path, "type": "directory", "size": 0}
            size = self._ask(f"SIZE {path}")
            if size is None:
                raise self._why_unavailable(path)
            return {"name": path, "type": "file", "size": int(size), "mtime": self._ask(f"MDTM {path}")}

    def entries(self, folder: str) -> list[Info]:
        with _plain_errors():
            if not self._enters(folder):
                if self._ask(f"SIZE {folder}") is not None:
                    raise NotADirectoryError(errno.ENOTDIR, "Not a directory")
                raise self._why_unavailable(folder)
            real_folder = self._ftp.pwd()
            entries = self._list_current_folder()
            for entry in entries:
                entry |= {"name": posixpath.join(folder, entry["name"]), "real_folder": real_folder}
                if entry["type"] == "link":
                    entry |= {"type": "directory" if self._enters(entry["name"]) else "file", "is_link": True}
        return entries

    def read(self, path: str, start: int, end: int | None, target: IO[bytes]) -> None:
        with _plain_errors(), self._naming_the_cause(path):
            try:
                stream = self._ftp.transfercmd(f"RETR {path}", rest=start or None)
            except ftplib.error_perm as error:
                if start and str(error).startswith(_UNKNOWN_COMMAND):
                    raise NoRangesError from None
                if start and str(error).startswith(_BEYOND_THE_END):
                    return
                raise
            self._receive(stream, target, math.inf if end is None else end - start)

    def write(self, path: str, source: IO[bytes], *, exclusive: bool) -> None:
        if exclusive:
            raise NotImplementedError("FTP cannot write a file only if there is none")
        with _plain_errors():
            self._ftp.storbinary(f"STOR {path}", source, _BLOCK)

    def rename(self, path: str, target: str) -> None:
        with _plain_errors():
            self._ftp.rename(path, target)

    def remove(self, path: str) -> None:
        with _plain_errors(), self._naming_the_cause(path):
            self._ftp.delete(path)

    def make_folder(self, path: str) -> None:
        with _plain_errors():
            self._ftp.mkd(path)

    def close(self) -> None:
        self._ftp.close()

    def _ask(self, command: str) -> str | None:
        """The reply to a command without its code, or None if the server refuses it."""
        try:
            return self._ftp.sendcmd(command)[4:]
        except ftplib.error_perm:
            return None

    def _enters(self, path: str) -> bool:
        """Make a folder the current one, if it is a folder and may be entered."""
        return self._ask(f"CWD {path}") is not None

    def _facts(self, path: str) -> Info | None:
        """What MLST says, which agrees with a listing by MLSD."""
        reply = self._ask(f"MLST {path}") if self._has_facts else None
        lines = (reply or "").split("\n")
        info = parse_facts(lines[1].lstrip()) if len(lines) > 2 else None
        return info and info | {"name": path}

    def _list_current_folder(self) -> list[Info]:
        """LIST is given no path, since servers take one for a pattern or for options."""
        listing = io.BytesIO()
        reply = self._receive(self._ftp.transfercmd("MLSD" if self._has_facts else "LIST"), listing, math.inf)
        if "failed to open directory" in reply:  # which vsftpd reports as a success
            raise PermissionError(errno.EACCES, "Permission denied")
        lines = [line.decode(self._ftp.encoding, "backslashreplace") for line in listing.getvalue().splitlines()]
        entries = map(parse_facts if self._has_facts else parse_list_line, filter(None, lines))
        return [entry for entry in entries if entry]

    def _receive(self, stream: socket.socket, target: IO[bytes], length: float) -> str:
        """Copy up to `length` bytes of a transfer, end it, and return the server's last reply."""
        with stream:
            while length > 0 and (block := stream.recv(int(min(length, _BLOCK)))):
                target.write(block)
                length -= len(block)
            if length > 0 and hasattr(stream, "unwrap"):  # TLS has an ending of its own
                with suppress(OSError):
                    stream.unwrap()
        try:
            return self._ftp.voidresp()
        except (ftplib.error_temp, ftplib.error_perm):
            if length > 0:
                raise
            return ""  # the server has noticed that the rest was not wanted

    @contextmanager
    def _naming_the_cause(self, path: str) -> Iterator[None]:
        try:
            yield
        except ftplib.error_perm as error:
            if not str(error).startswith(_UNAVAILABLE):
                raise
            raise self._why_unavailable(path, str(error)) from None

    def _why_unavailable(self, path: str, reply: str = "") -> OSError:
        """Tell a missing file from a forbidden one, by whether the folder above lists it."""
        folder, name = posixpath.split(path)
        missing = FileNotFoundError(errno.ENOENT, "No such file or directory")
        if not name or "no such file" in reply.lower():
            return missing
        if not self._enters(folder):
            lies_below_a_file = self._ask(f"SIZE {folder}") is not None
            return missing if lies_below_a_file else self._why_unavailable(folder)
        if any(entry["name"] == name for entry in self._list_current_folder()):
            return PermissionError(errno.EACCES, "the server lists this name, but does not give access to it")
        return missing


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Raise ftplib's errors as those of Python that say whether another try may succeed."""
    try:
        yield
    except ftplib.error_perm as error:
        raise PermissionError(str(error)) from None
    except (ftplib.Error, EOFError) as error:
        raise ConnectionError(str(error) or "the server has closed the connection") from None
