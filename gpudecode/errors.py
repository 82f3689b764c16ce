"""The errors that gpudecode raises, the record of a failure that did not stop a job, and how both show names."""

import logging
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

_WIDE_SPACE = "\u3000"  # of Japanese text; Python calls it unprintable
_STRAY_BYTES = range(0xDC80, 0xDD00)  # how Python holds the bytes of a file name that are not UTF-8


class GpudecodeError(Exception):
    """The base of every error that gpudecode raises on purpose. Each argument is one line of its message."""

    def __str__(self) -> str:
        return printable_lines(map(str, self.args))


class UsageError(GpudecodeError, ValueError):
    """The request cannot be carried out as it was put. The command line exits with 2."""


class NothingYetError(UsageError):
    """The sources do not have what is asked for. Those of a feed may have it later, so a service goes on."""


class BackendError(UsageError):
    """A back end that was asked for by name cannot run here."""


class DeviceError(BackendError):
    """A GPU has failed, or run out of memory, in the middle of its work. The command line exits with 1."""


class OutputError(GpudecodeError):
    """The output cannot be read or written."""


class DiskFullError(OutputError):
    """The disk of the output has no room left, or the user's quota is spent."""


class FileInUseError(OutputError):
    """Windows does not let a file be replaced, as another program has it open. A service tries again."""


@dataclass(frozen=True, slots=True)
class Failure:
    """One thing that could not be converted: the file, the place in it, and the cause."""

    source: str
    offset: int | None
    cause: str

    def __str__(self) -> str:
        place = "" if self.offset is None else f", offset {self.offset}"
        return printable(f"{self.source}{place}: {self.cause}")


class InputError(GpudecodeError):
    """A source is unreadable, damaged or unsupported. `failures` names each place."""

    def __init__(self, *failures: Failure) -> None:
        super().__init__(*failures)
        self.failures = failures

    def __str__(self) -> str:
        lines = [str(failure) for failure in self.failures[:10]]
        if len(self.failures) > len(lines):
            lines.append(f"... and {len(self.failures) - len(lines)} more")
        return "\n".join(lines)


def log_notice(notice: str) -> None:
    """For functions that have no report to put a notice in."""
    logging.getLogger("gpudecode").warning("%s", printable(notice))


def warn_of(failures: Sequence[Failure]) -> None:
    """For functions that return what could be read and have no report for the rest."""
    if failures:
        warnings.warn(f"some input was left out:\n{InputError(*failures)}", stacklevel=3)


def printable(text: str) -> str:
    """The text as one line, with what a terminal would obey or choke on spelled out. File names can hold anything."""
    if text.isprintable():
        return text
    return "".join(map(_printable_character, text))


def printable_lines(lines: Iterable[str]) -> str:
    """The lines as one text, in which none can pass for two."""
    return "\n".join(map(printable, lines))


def encodable(text: str) -> str:
    """The text with only that spelled out which UTF-8 cannot hold: for data, where a newline does no harm."""
    if text.isascii():
        return text
    return "".join(_spelled_out(character) if "\ud800" <= character <= "\udfff" else character for character in text)


def _printable_character(character: str) -> str:
    if character.isprintable() or character == _WIDE_SPACE:
        return character
    return _spelled_out(character)


def _spelled_out(character: str) -> str:
    if ord(character) in _STRAY_BYTES:
        return f"\\x{character.encode(errors='surrogateescape').hex()}"
    return character.encode("unicode_escape").decode()
