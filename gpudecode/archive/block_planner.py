"""One plan's pass over the blocks that it touches."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from gpudecode.archive.audit import Audit
from gpudecode.archive.corrections import NewVersion, Traits, emptied_shards, merge, traits_of
from gpudecode.archive.diff import diff
from gpudecode.archive.input_copies import RunKey, bytes_to_copy, inputs_to_copy
from gpudecode.archive.losses import damage_to_record, describe, losses_of, runs_on_record
from gpudecode.archive.new_fields import NewFields
from gpudecode.archive.old_conflicts import forget_other_versions, vouch_for_first_copies
from gpudecode.archive.pending import PendingTasks
from gpudecode.archive.source_files import SourceFiles
from gpudecode.errors import Failure
from gpudecode.layout.advice.gaps import gaps_of
from gpudecode.layout.cells import cells_of
from gpudecode.ledger.block import Block, Delivery, FieldHeader, FileIdentity
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.reading import DamagedError
from gpudecode.model.layout import BlockKey, run_label
from gpudecode.model.task import Task
from gpudecode.phrases import brief_list, counted


class BlockPlanner:
    """Works out each block's tasks, stores the block, and collects results for the planner and notices for the user.

    Several threads may call `plan`, each for a block of its own.
    """

    def __init__(
        self,
        ledger: Ledger,
        pending: PendingTasks,
        files: SourceFiles,
        audit: Audit,
        new_fields: NewFields,
        runs_to_drop: Collection[int],
    ) -> None:
        self.changes: set[str] = set()  # a text for each change of content, from which the seal is made
        self.delivered_runs: set[RunKey] = set()
        self.bytes_to_copy: dict[RunKey, int] = {}
        self.damaged_records: list[Failure] = []
        self._ledger = ledger
        self._pending = pending
        self._files = files
        self._audit = audit
        self._new_fields = new_fields
        self._runs_to_drop = runs_to_drop
        self._changing: set[BlockKey] = set()
        self._corrected: dict[FileIdentity, NewVersion] = {}
        # For the notices:
        self._damaged_objects: set[str] = set()
        self._withdrawals: set[str] = set()
        self._dropped_runs: set[int] = set()
        self._emptied_shards: set[str] = set()
        self._partly_replaced: set[str] = set()
        self._replaced_from_elsewhere: set[str] = set()

    def blocks_that_change(self) -> set[BlockKey]:
        """The blocks that get new fields, or lose fields to a correction or a drop."""
        manifest = self._ledger.manifest
        self._changing = self._new_fields.blocks(manifest) | self._blocks_to_correct()
        self._changing |= manifest.blocks_with(self._runs_to_drop)
        return self._changing

    def plan(self, key: BlockKey) -> None:
        """Work out the tasks of one block, and store the block."""
        # What is stored.
        block = self._read(key)
        if block is None:
            return
        vouch_for_first_copies(block)
        self._damaged_objects.update(self._audit.check(block))

        # What was delivered. Here a corrected file takes the place of its earlier version.
        self._files.mark_gone(block.deliveries, self._ledger.manifest)
        _forgive_faulty_fields(block)
        forget_other_versions(block, self._ledger.manifest)
        self._take_arrivals(block)
        self._drop_runs(block)

        # The difference.
        conversion = self._ledger.conversion
        cells = list(cells_of(block))
        found = diff(block, cells, conversion.sink)
        self._note_withdrawals(block, found.tasks)
        block.losses = losses_of(block, found, self._ledger)
        block.gaps = gaps_of(block, conversion)
        block.plan(found.tasks)

        sizes = bytes_to_copy(block, inputs_to_copy(block, cells, conversion))
        self.bytes_to_copy.update({(key.group, run): sizes[run] for run in block.group.runs_of(key.number)})
        self._pending.cache(block, found.tasks)
        self._ledger.write_block(block)

    def notices(self) -> Iterator[str]:
        if self._damaged_objects:
            objects = counted(len(self._damaged_objects), "stored object")
            names = brief_list(sorted(self._damaged_objects), 5)
            yield f"{objects} missing or damaged, to be written again as far as the sources allow: {names}"
        yield from sorted(self._withdrawals)
        if self._dropped_runs:
            runs = brief_list(map(run_label, sorted(self._dropped_runs)))
            yield f"{counted(len(self._dropped_runs), 'run')} dropped: {runs}"
        for files, remark in (
            (
                self._emptied_shards,
                "is gone from its packed store, though its run is still there; the fields read from it are kept",
            ),
            (self._partly_replaced, "replaces some fields of its earlier version; the others are kept"),
            (self._replaced_from_elsewhere, "replaces a file of the same name that is gone from another folder"),
        ):
            if files:
                yield f"{brief_list(sorted(files), 5)}: {remark}"

    def _blocks_to_correct(self) -> set[BlockKey]:
        """The blocks of the earlier file versions that a new version corrects. A file can span groups."""
        new_versions = self._new_fields.new_versions
        keys = sorted(self._ledger.manifest.blocks_with({run for _, run in new_versions}))

        def renewed_in(key: BlockKey) -> list[tuple[str, FileIdentity, Traits]]:
            deliveries = self._ledger.read_block(key, self._files.resolve).deliveries
            renewed = (delivery for delivery in deliveries if (delivery.source.url, delivery.run) in new_versions)
            return [(old.source.url, old.exact_identity, traits_of(old.fields + old.outdated)) for old in renewed]

        traits: dict[tuple[str, FileIdentity], Traits] = defaultdict(set)
        blocks: dict[FileIdentity, set[BlockKey]] = defaultdict(set)
        for key, renewed in zip(keys, self._ledger.map_blocks(renewed_in, keys), strict=True):
            for url, file, found in renewed:
                traits[url, file] |= found
                blocks[file].add(key)
        for (url, file), earlier in traits.items():
            if new_versions[url, file.run].corrects(earlier):
                self._corrected[file] = new_versions[url, file.run]
        return {key for file in self._corrected for key in blocks[file]}

    def _read(self, key: BlockKey) -> Block | None:
        """Read a block and apply its receipts. Returns None if the block is skipped.

        | If its record is damaged, and      | Then                                      |
        |------------------------------------|-------------------------------------------|
        | all of its runs are being dropped  | its objects are deleted; it starts empty  |
        | the plan would change the block    | the plan is refused                       |
        | neither                            | the block is skipped, with a failure      |
        """
        try:
            return self._pending.reconcile(key)
        except DamagedError:
            failure = damage_to_record(self._ledger, key)
        manifest = self._ledger.manifest
        runs = runs_on_record(manifest, key)
        if runs <= set(self._runs_to_drop):
            return self._start_afresh(key, runs)
        if key in self._changing:
            raise DamagedError(f"{failure}, or start again with --overwrite. Until then, its runs cannot be changed")
        manifest.set_block(key, replace(manifest.blocks[key], pending={}, failures=[failure]))
        self.damaged_records.append(failure)
        return None

    def _start_afresh(self, key: BlockKey, runs: set[int]) -> Block:
        group = self._ledger.manifest.group(key.group)
        sink = self._ledger.conversion.sink
        store = self._ledger.store
        names = [name for folder in sink.block_folders(group, key.number) for name, _ in store.sizes(folder)]
        store.delete_with_folders([name for name in names if sink.is_shard_object(group, name)])
        self._audit.forget(key)
        self._note_drop(group.name, runs)
        return Block(group, key.number)

    def _take_arrivals(self, block: Block) -> None:
        arrivals = self._new_fields.take(block.group, block.number, self._files.resolve)
        for arrival in arrivals:
            self.changes.add(f"{block.group.name} {arrival.source} {tuple(arrival.identity)}")
            self.delivered_runs.add((block.group.name, arrival.run))
        merged = merge(block.deliveries, arrivals, self._corrected)
        block.deliveries = merged.deliveries
        block.withdrawn.update(map(FieldHeader.of, merged.withdrawn))
        if block.withdrawn:  # a field may come back, and then be lost
            block.withdrawn.difference_update(map(FieldHeader.of, block.fields))
        self._emptied_shards.update(emptied_shards(block.deliveries, arrivals))
        self._partly_replaced.update(merged.partly_replaced)
        self._replaced_from_elsewhere.update(merged.replaced_from_elsewhere)

    def _drop_runs(self, block: Block) -> None:
        dropped = [delivery for delivery in block.deliveries if delivery.run in self._runs_to_drop]
        block.deliveries = [delivery for delivery in block.deliveries if delivery.run not in self._runs_to_drop]
        block.dropped.update(delivery.identity for delivery in dropped)
        block.withdrawn = {field for field in block.withdrawn if field.run not in self._runs_to_drop}
        self._note_drop(block.group.name, {delivery.run for delivery in dropped})

    def _note_drop(self, group: str, runs: Iterable[int]) -> None:
        for run in runs:
            self._dropped_runs.add(run)
            self._ledger.manifest.dropped_runs.add(run)
            self._ledger.manifest.group(group).model_versions.pop(run, None)
            self.changes.add(f"{group} drop {run}")

    def _note_withdrawals(self, block: Block, tasks: list[Task]) -> None:
        """Prepare notices of the stored cells that will be withdrawn or blanked, other than by a drop."""
        group = block.group
        withdrawn = []
        blanked = []
        for task in tasks:
            stored = {key for key, provenance in task.stored.cells.items() if provenance.is_confirmed}
            withdrawn += [key for key in task.withdrawn if key in stored]
            blanked += [key for key in task.blanked if key in stored]
        withdrawn = [key for key in withdrawn if group.init_time[key.slot.init_time] not in self._runs_to_drop]
        if withdrawn:
            runs = group.runs_of(block.number)
            files = sorted({new.source.url for old, new in self._corrected.items() if old.run in runs})
            cause = f"the new version of {brief_list(files, 5)} lacks" if files else "no sound file has"
            self._withdrawals.add(f"withdrawn, as {cause} them: {describe(group, withdrawn)}")
        if blanked:
            self._withdrawals.add(
                f"blanked to NaN, as they are outdated and a source file is gone: {describe(group, blanked)}"
            )


def _forgive_faulty_fields(block: Block) -> None:
    """Forget the fields that a task found damaged or in conflict, once their file is gone. This clears the fault."""
    faulty = {(failure.source, failure.offset) for failure in block.failures}
    if not faulty:
        return
    deliveries: list[Delivery] = []
    for delivery in block.deliveries:
        fields = delivery.fields
        if delivery.gone:
            fields = [field for field in fields if (field.source, field.offset) not in faulty]
        if fields:
            deliveries.append(replace(delivery, fields=fields))
    block.deliveries = deliveries
