"""Reads one object of the ledger, or says in the user's terms why that cannot be done."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from gpudecode.errors import OutputError, UsageError
from gpudecode.ledger import format_v1, format_v3
from gpudecode.storage.store import Store

T = TypeVar("T")

_READS = 3  # a short body looks like damage, but only once


class DamagedError(OutputError):
    """An object of the ledger is missing, or cannot be made out."""


class _DamageError(Exception):
    """A decoder cannot make its bytes out."""


def read_compressed(store: Store, key: str, decode: Callable[[bytes], T]) -> T:
    return _read(store, key, lambda data: decode(format_v1.decompress(data or b"")))


def read_if_there(store: Store, key: str, decode: Callable[[bytes], T]) -> T | None:
    return _read(store, key, lambda data: None if data is None else decode(data))


def decode_text(store: Store, name: str, text: bytes, decode: Callable[[bytes], T]) -> T:
    """Decode a part of the ledger that is no object of the store. `name` says what it is."""
    try:
        with _refusing_later_formats(store, f"{store.name}: {name}"):
            return decode(text)
    except _DamageError:
        raise DamagedError(f"{store.name}: {name} is damaged; start again with --overwrite") from None


def _read(store: Store, key: str, decode: Callable[[bytes | None], T]) -> T:
    for _ in range(_READS):
        with suppress(_DamageError), _refusing_later_formats(store, f"{store.name}/{key}"):
            return decode(store.read(key))
    raise DamagedError(
        f"{store.name}/{key} is missing or damaged. The data can still be read, but not added to. Restore that file "
        "from a backup made since the output last changed, or start again with --overwrite"
    )


@contextmanager
def _refusing_later_formats(store: Store, place: str) -> Iterator[None]:
    """Sort what a decoder raises: into a UsageError for what a later release wrote, and _DamageError for the rest."""
    try:
        yield
    except format_v3.NewerFormatError as error:
        raise UsageError(
            f"{store.name} has format version {error}, and this gpudecode reads up to {format_v3.FORMAT}; "
            "upgrade gpudecode"
        ) from None
    except format_v1.UnknownKeyError as error:
        raise UsageError(
            f"{place} has {error}, which this gpudecode does not know. "
            "Upgrade gpudecode, or restore the file if it has been changed"
        ) from None
    except format_v1.DAMAGE:
        raise _DamageError from None
