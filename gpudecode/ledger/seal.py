"""Makes sure that a ledger is not older than the data beside it.

An older ledger, as from a backup, would give new fields the slots of those that it does not know. So each change of
content gives the ledger a new seal, and a copy of that is kept with the data, outside the ledger's folder.

| The seal with the data                  | The ledger                                                  |
|-----------------------------------------|-------------------------------------------------------------|
| is the ledger's                         | is taken                                                    |
| is newer, or is of another history      | is refused                                                  |
| is older, damaged or absent             | is taken if a listing shows no shard that it does not know  |
"""

import hashlib
from contextlib import suppress

from gpudecode.errors import OutputError
from gpudecode.grib.field import Access
from gpudecode.ledger import format_v2
from gpudecode.ledger.index import Seal
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.reading import DamagedError, read_if_there
from gpudecode.model.layout import BlockKey
from gpudecode.storage.store import LEDGER


class OutdatedLedgerError(OutputError):
    """The output has been changed by a later ledger than the one that it has now."""


def next_seal(seal: Seal, change: str) -> Seal:
    """The seal after one more change. The same history always gives the same seal."""
    return Seal(seal.serial + 1, hashlib.sha256(f"{seal.digest} {change}".encode()).hexdigest()[:32])


def check_seal(ledger: Ledger) -> None:
    """Raise OutdatedLedgerError if the ledger does not describe the data."""
    with suppress(DamagedError):
        ledger.stored_seal = read_if_there(ledger.store, format_v2.SEAL, format_v2.decode_seal)
    seal = ledger.index.seal
    if ledger.stored_seal == seal:
        return
    if ledger.stored_seal and ledger.stored_seal.serial >= seal.serial:
        evidence = f"{format_v2.SEAL} says"
    elif ledger.index.sorting is None and (unknown := _first_unknown_object(ledger)):
        evidence = f"{unknown} shows"
    else:
        return
    ledger.check_current()  # a planner may have committed since the ledger was read
    raise OutdatedLedgerError(
        f"{ledger.store.name}/{LEDGER} is older than the data, as {evidence}. The data can still be read, but to add "
        "to it would overwrite or relabel fields. Restore the ledger that belongs to it, or the whole output from one "
        "backup, or start again with --overwrite"
    )


def _first_unknown_object(ledger: Ledger) -> str | None:
    """The key of a shard's object that the ledger does not have, or has only a smaller version of."""
    index = ledger.index
    recorded: dict[BlockKey, dict[str, int]] = {}
    for block, key, size in ledger.list_by_block():
        is_shard_object = any(ledger.conversion.sink.is_shard_object(group, key) for group in index.groups)
        if not is_shard_object or block in index.open_blocks:  # tasks may have written there
            continue
        if block is None:
            return key
        if block not in recorded:
            recorded[block] = ledger.read_block(block, lambda url: Access(url, {})).sizes
        if size > recorded[block].get(key, -1):
            return key
    return None
