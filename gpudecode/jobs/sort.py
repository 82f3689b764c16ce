"""`gpudecode sort`: puts the axes of a store in order. `archive/sorting.py` says why a kill does no harm."""

from contextlib import suppress

from gpudecode.archive.planner import reopen_planner
from gpudecode.archive.seal import next_seal
from gpudecode.archive.sorting import Reordering, finish_sort
from gpudecode.errors import GpudecodeError, OutputError
from gpudecode.execute.reorder import stage_shard
from gpudecode.execute.stored_cells import StoredCells
from gpudecode.ledger.block import Block, without_secrets
from gpudecode.ledger.format_v3 import STAGING
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.manifest import Sorting
from gpudecode.ledger.opening import open_planned
from gpudecode.ledger.suspects import note_suspects
from gpudecode.model.layout import BlockKey, Group
from gpudecode.report import Observer
from gpudecode.report_file import reporting
from gpudecode.request.request import OutputRequest
from gpudecode.sinks.sharding import Sharding
from gpudecode.sinks.stored import DamagedObjectError
from gpudecode.storage.store import LEDGER


def sort(request: OutputRequest, observer: Observer) -> list[str]:
    """Put every axis in ascending order. Returns the names of the groups that were out of order."""
    with reporting(request, observer), reopen_planner(request, observer) as planner:
        ledger = planner.ledger
        manifest = ledger.manifest
        names = [group.name for group in manifest.groups if group.unordered_axes]
        if not names or not ledger.conversion.sink.has_axes:
            return []
        planner.tidy()
        if manifest.pending:
            raise OutputError(f"{ledger.store.name} has tasks pending; finish them with run or worker, and then sort")

        unsorted = open_planned(request)  # a second view, which stays as it is
        sorting = Sorting(obsolete=[], staged=[])
        observer.begin("sort", sum(manifest.group(name).block_count for name in names))
        try:
            for name in names:
                _stage_group(unsorted.manifest.group(name), unsorted, ledger, sorting, observer)
            manifest.sorting = sorting
            manifest.seal = next_seal(manifest.seal, "sort")
            ledger.commit()
        except BaseException:
            _discard_staged(request, ledger)
            raise
        finish_sort(ledger, request.resources.threads)
    return names


def _discard_staged(request: OutputRequest, ledger: Ledger) -> None:
    """Give back the room of a sort that has failed before its commit."""
    with suppress(GpudecodeError):
        ledger.check_ownership()
        stored = open_planned(request)
        if not stored.manifest.sorting:
            stored.sweep({key for key, _ in stored.store.sizes(LEDGER)})
            stored.store.prune(STAGING)


def _stage_group(old: Group, unsorted: Ledger, ledger: Ledger, sorting: Sorting, observer: Observer) -> None:
    """Write the blocks and the changed shards of one group in its new order, and note the objects in `sorting`."""
    conversion = ledger.conversion
    reordering = Reordering(old, conversion)
    group = reordering.group
    ledger.manifest.groups[ledger.manifest.groups.index(old)] = group
    sharding = Sharding(group, conversion.sink)
    stored = StoredCells(ledger.store, conversion)

    old_block_of = {run: index // old.shard.init_time for index, run in enumerate(old.init_time)}
    for number in range(group.block_count):
        key = BlockKey(group.name, number)
        old_numbers = {number, *(old_block_of[run] for run in group.runs_of(number))}
        old_keys = [BlockKey(group.name, old_number) for old_number in sorted(old_numbers)]
        old_blocks = {old_key: _read_sound_block(unsorted, old_key) for old_key in old_keys}
        block, moves = reordering.sorted_block(number, list(old_blocks.values()))
        sorting.obsolete.extend(old_blocks[key].sizes.keys() - block.sizes.keys())
        for shard_key, sources in moves.items():
            try:
                objects = stage_shard(sharding.shard(shard_key), sources, stored, conversion)
            except DamagedObjectError as error:
                note_suspects(ledger.store, {error.key})
                raise OutputError(f"{ledger.damage_to(error.key)}, and then sort") from None
            block.shards[shard_key].objects = objects
            sorting.staged.extend(objects)
        if block.deliveries or block.dropped or ledger.manifest.blocks.get(key):
            ledger.write_block(block)
        observer.advance(1)


def _read_sound_block(ledger: Ledger, key: BlockKey) -> Block:
    """A block none of whose objects is waiting to be restored. Such an object would not fit the new order."""
    block = ledger.read_block(key, without_secrets)
    if any(state.damaged or state.before_loss for state in block.shards.values()):
        raise OutputError(f"cannot sort while an object is missing or damaged: {block.losses[0]}")
    return block
