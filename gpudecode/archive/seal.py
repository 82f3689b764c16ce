"""Makes sure that a ledger is not older than the data beside it.

An older ledger, as from a backup, would put new fields into slots that later fields already fill. So each change of
content gives the ledger a new seal, and a copy of the seal is stored with the data, outside the ledger's folder.

| The seal with the data                  | The ledger                                                  |
|-----------------------------------------|-------------------------------------------------------------|
| equals the ledger's seal                | is accepted                                                 |
| is newer, or differs at the same serial | is refused                                                  |
| is older, damaged or absent             | is accepted if it knows every stored shard and field        |

A backup that is copied over an output brings its own seal, but leaves the later shards. The audit finds those shards.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import NoReturn

import numpy as np

from gpudecode.errors import OutputError
from gpudecode.ledger.block import Block, without_secrets
from gpudecode.ledger.format_v3 import SEAL, decode_seal
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.manifest import Seal
from gpudecode.ledger.reading import DamagedError, read_if_there
from gpudecode.model.layout import BlockKey, Slot
from gpudecode.model.state import ShardState
from gpudecode.model.task import Shard
from gpudecode.sinks.sharding import Sharding
from gpudecode.sinks.stored import DamagedObjectError, StoredShard
from gpudecode.storage.store import LEDGER


class OutdatedLedgerError(OutputError):
    """The output has been changed by a later ledger than its current ledger."""


def next_seal(seal: Seal, change: str) -> Seal:
    """The seal after one more change. The same history always gives the same seal."""
    history = f"{seal.digest} {change}".encode(errors="surrogatepass")  # a file's name need not be UTF-8
    return Seal(seal.serial + 1, hashlib.sha256(history).hexdigest()[:32])


def check_seal(ledger: Ledger) -> None:
    """Raise OutdatedLedgerError if the ledger does not describe the data."""
    if ledger.generation is None:
        return
    with suppress(DamagedError):
        ledger.stored_seal = read_if_there(ledger.store, SEAL, decode_seal)
    seal = ledger.manifest.seal
    if ledger.stored_seal == seal:
        return
    if ledger.stored_seal and ledger.stored_seal.serial >= seal.serial:
        _refuse(ledger, f"{SEAL} says")
    if ledger.manifest.sorting is None:
        _check_content(ledger)


def check_objects_are_known(ledger: Ledger, block: Block | None, keys: Iterable[str]) -> None:
    """Raise OutdatedLedgerError if an object looks like a shard's, and the block that it lies in has no such shard."""
    sink = ledger.conversion.sink
    known = set()
    if block:
        sharding = Sharding(block.group, sink)
        geometry = ledger.conversion.extraction_of(block.group).geometry
        for key in block.shards:
            known.update(sink.object_keys(sharding.shard(key), geometry))
    for name in keys:
        if name not in known and any(sink.is_shard_object(group, name) for group in ledger.manifest.groups):
            _refuse(ledger, f"it does not know {name}")


def _check_content(ledger: Ledger) -> None:
    """Compare every block with the store. A shard is read unless its objects have their recorded sizes."""
    sizes_by_block: dict[BlockKey | None, dict[str, int]] = defaultdict(dict)
    for key, name, size in ledger.list_by_block():
        sizes_by_block[key][name] = size
    check_objects_are_known(ledger, None, sizes_by_block.pop(None, {}))

    def check_block(key: BlockKey) -> None:
        with suppress(DamagedError):  # the audit reports the damaged block
            block = ledger.read_block(key, without_secrets)
            sizes = sizes_by_block[key]
            check_objects_are_known(ledger, block, sizes)
            sharding = Sharding(block.group, ledger.conversion.sink)
            for shard_key, state in block.shards.items():
                is_as_recorded = bool(state.objects) and state.sizes.items() <= sizes.items()
                if not is_as_recorded and _has_unknown_fields(ledger, sharding.shard(shard_key), state):
                    _refuse(ledger, f"it does not know all fields of {ledger.block_label(key)}")

    ledger.map_blocks(check_block, filter(None, sizes_by_block))


def _has_unknown_fields(ledger: Ledger, shard: Shard, state: ShardState) -> bool:
    """Whether a stored shard has values in a slot that is not on record. False if the shard cannot be read."""
    extraction = ledger.conversion.extraction_of(shard.group)
    stored = StoredShard(ledger.store, ledger.conversion.sink, shard, extraction.geometry, state.objects)
    known_rows: dict[Slot, list[int]] = defaultdict(list)
    for cell in state.cells:
        known_rows[cell.slot.divided_by(shard.chunk_shape)] += shard.rows_of(cell)

    values = np.empty(shard.buffer_shape(extraction.size), np.float32)
    rows = values.reshape(-1, extraction.size)
    with suppress(DamagedObjectError):
        for position in shard.chunk_positions():
            stored.read(position, values)
            rows[known_rows[position]] = np.nan
            if not np.isnan(rows).all():
                return True
    return False


def _refuse(ledger: Ledger, evidence: str) -> NoReturn:
    ledger.check_current()  # a planner may have committed since the ledger was read
    raise OutdatedLedgerError(
        f"{ledger.store.name}/{LEDGER} is older than the data, as {evidence}. The data can still be read, but to add "
        "to it would overwrite or relabel fields. Restore the ledger that belongs to it, or restore the whole output "
        "from one backup into an empty folder, or start again with --overwrite"
    )
