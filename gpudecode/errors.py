"""The errors that gpudecode raises, and the record of a failure that did not stop a job."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass


class GpudecodeError(Exception):
    """The base of every error that gpudecode raises on purpose."""


class UsageError(GpudecodeError, ValueError):
    """The request cannot be carried out as it was put. The command line exits with 2."""


class BackendError(UsageError):
    """A back end that was asked for by name cannot run here."""


class OutputError(GpudecodeError):
    """The output cannot be read or written."""


@dataclass(frozen=True, slots=True)
class Failure:
    """One thing that could not be converted: the file, the place in it, and the cause."""

    source: str
    offset: int | None
    cause: str

    def __str__(self) -> str:
        place = "" if self.offset is None else f", offset {self.offset}"
        return f"{self.source}{place}: {self.cause}"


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


def warn_of(failures: Sequence[Failure]) -> None:
    """For functions that return what could be read and have no report for the rest."""
    if failures:
        warnings.warn(f"some input was left out:\n{InputError(*failures)}", stacklevel=3)
