"""Reads one object of the ledger, or says in the user's terms why that cannot be done."""

from collections.abc import Callable
from typing import TypeVar

from gpudecode.errors import OutputError, UsageError
from gpudecode.ledger import format_v1, format_v2
from gpudecode.storage.store import Store

T = TypeVar("T")

_READS = 3  # a short body looks like damage, but only once


class DamagedError(OutputError):
    """An object of the ledger is missing, or cannot be made out."""


def read_compressed(store: Store, key: str, decode: Callable[[bytes], T]) -> T:
    return _read(store, key, lambda data: decode(format_v1.decompress(data or b"")))


def read_if_there(store: Store, key: str, decode: Callable[[bytes], T]) -> T | None:
    return _read(store, key, lambda data: None if data is None else decode(data))


def _read(store: Store, key: str, decode: Callable[[bytes | None], T]) -> T:
    for _ in range(_READS):
        try:
            return decode(store.read(key))
        except format_v2.NewerFormatError as error:
            raise UsageError(
                f"{store.name} has format version {error}, and this gpudecode reads up to {format_v2.FORMAT}; "
                "upgrade gpudecode"
            ) from None
        except format_v1.UnknownKeyError as error:
            raise UsageError(
                f"{store.name}/{key} has {error}, which this gpudecode does not know. "
                "Upgrade gpudecode, or restore the file if it has been changed"
            ) from None
        except format_v1.DAMAGE:
            continue
    raise DamagedError(
        f"{store.name}/{key} is missing or damaged. The data can still be read, but not added to. Restore that file "
        "from a backup made since the output last changed, or start again with --overwrite"
    )
