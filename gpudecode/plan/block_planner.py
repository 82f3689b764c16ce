"""One plan's pass over the blocks that it touches."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from gpudecode.ledger.block import Block, Delivery
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.reading import DamagedError
from gpudecode.model.layout import BlockKey, run_label
from gpudecode.model.task import Task
from gpudecode.phrases import brief_list, counted
from gpudecode.plan.audit import Audit
from gpudecode.plan.cells import cells_of
from gpudecode.plan.corrections import Edition, Traits, is_correction, merge, traits_of
from gpudecode.plan.diff import diff
from gpudecode.plan.gaps import gaps_of
from gpudecode.plan.holding import RunKey, bytes_to_hold, forget_damaged_copies, inputs_to_hold
from gpudecode.plan.losses import describe, losses_of
from gpudecode.plan.new_fields import NewFields
from gpudecode.plan.pending import PendingTasks
from gpudecode.plan.source_files import SourceFiles


class BlockPlanner:
    """Works out the tasks of blocks and stores them, and gathers what the planner and the user must know of that.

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
        self.bytes_to_hold: dict[RunKey, int] = {}
        self._ledger = ledger
        self._pending = pending
        self._files = files
        self._audit = audit
        self._new_fields = new_fields
        self._runs_to_drop = runs_to_drop
        self._corrected: set[Edition] = set()
        # For the notices:
        self._damaged_objects: set[str] = set()
        self._withdrawals: set[str] = set()
        self._dropped_runs: set[int] = set()
        self._kept_out: set[str] = set()
        self._partly_replaced: set[str] = set()
        self._replaced_from_elsewhere: set[str] = set()

    def blocks_that_change(self) -> set[BlockKey]:
        """The blocks that get new fields, or lose some to a correction or a drop."""
        index = self._ledger.index
        keys = self._new_fields.blocks(index) | self._blocks_to_correct()
        for group in index.groups:
            keys |= group.blocks_of(index.runs.get(group.name, set()).intersection(self._runs_to_drop))
        return keys

    def plan(self, key: BlockKey) -> None:
        """Work out the tasks of one block, and store it."""
        # What is stored.
        block = self._read(key)
        self._damaged_objects.update(self._audit.check(block))
        forget_damaged_copies(block)

        # What was delivered. Here a corrected file takes the place of its earlier version.
        self._files.mark_gone(block.deliveries, self._ledger.index)
        _forgive_faulty_fields(block)
        self._take_arrivals(block)
        self._drop_runs(block)

        # The difference.
        conversion = self._ledger.conversion
        cells = list(cells_of(block))
        found = diff(block, cells, conversion.sink)
        self._note_withdrawals(block, found.tasks)
        block.losses = losses_of(block, found, self._ledger)
        block.gaps = gaps_of(block)
        block.plan(found.tasks)

        sizes = bytes_to_hold(block, inputs_to_hold(block, cells, conversion.derivation))
        self.bytes_to_hold.update({(key.group, run): sizes[run] for run in block.group.runs_of(key.number)})
        self._pending.hold(block, found.tasks)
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
            (self._kept_out, "left out of a run that was dropped; touch a file to have it taken again"),
            (self._partly_replaced, "replaces some fields of its earlier version; the others are kept"),
            (self._replaced_from_elsewhere, "replaces a file of the same name that is gone from another folder"),
        ):
            if files:
                yield f"{brief_list(sorted(files), 5)}: {remark}"

    def _blocks_to_correct(self) -> set[BlockKey]:
        """Find the editions that a new version corrects, and return their blocks. One edition can span groups."""
        index = self._ledger.index
        new_versions = self._new_fields.new_versions
        runs = {run for _, run in new_versions}
        keys = sorted(
            key for group in index.groups for key in group.blocks_of(runs & index.runs.get(group.name, set()))
        )

        def renewed_in(key: BlockKey) -> list[tuple[Edition, Traits]]:
            deliveries = self._ledger.read_block(key, self._files.resolve).deliveries
            renewed = (delivery for delivery in deliveries if (delivery.source.url, delivery.run) in new_versions)
            return [(Edition.of(delivery), traits_of(delivery.fields)) for delivery in renewed]

        traits: dict[Edition, Traits] = defaultdict(set)
        blocks: dict[Edition, set[BlockKey]] = defaultdict(set)
        for key, editions in zip(keys, self._ledger.map_blocks(renewed_in, keys), strict=True):
            for edition, found in editions:
                traits[edition] |= found
                blocks[edition].add(key)
        for edition, earlier in traits.items():
            if is_correction(new_versions[edition.url, edition.run], earlier):
                self._corrected.add(edition)
        return {key for edition in self._corrected for key in blocks[edition]}

    def _read(self, key: BlockKey) -> Block:
        """A block with its receipts. One whose record is damaged can still be dropped as a whole."""
        try:
            return self._pending.reconcile(key)
        except DamagedError:
            runs = self._ledger.index.blocks[key].steps.keys()
            if not runs or not runs <= set(self._runs_to_drop):
                raise
        group = self._ledger.index.group(key.group)
        sink = self._ledger.conversion.sink
        objects = (name for block, name, _ in self._ledger.list_by_block() if block == key)
        self._ledger.store.delete_with_folders([name for name in objects if sink.is_shard_object(group, name)])
        self._note_drop(group.name, runs)
        return Block(group, key.number)

    def _take_arrivals(self, block: Block) -> None:
        arrivals = []
        for arrival in self._new_fields.take(block.group, block.number, self._files.resolve):
            if arrival.identity in block.dropped:
                self._kept_out.add(arrival.source.url)
            else:
                arrivals.append(arrival)
                self.changes.add(f"{block.group.name} {tuple(Edition.of(arrival))}")
                self.delivered_runs.add((block.group.name, arrival.run))
        merged = merge(block.deliveries, arrivals, self._corrected)
        block.deliveries = merged.deliveries
        self._partly_replaced.update(merged.partly_replaced)
        self._replaced_from_elsewhere.update(merged.replaced_from_elsewhere)

    def _drop_runs(self, block: Block) -> None:
        dropped = [delivery for delivery in block.deliveries if delivery.run in self._runs_to_drop]
        block.deliveries = [delivery for delivery in block.deliveries if delivery.run not in self._runs_to_drop]
        block.dropped.update(delivery.identity for delivery in dropped)
        self._note_drop(block.group.name, {delivery.run for delivery in dropped})

    def _note_drop(self, group: str, runs: Iterable[int]) -> None:
        for run in runs:
            self._dropped_runs.add(run)
            self._ledger.index.dropped_runs.add(run)
            self.changes.add(f"{group} drop {run}")

    def _note_withdrawals(self, block: Block, tasks: list[Task]) -> None:
        """Note the stored cells that are about to go without having been dropped."""
        group = block.group
        withdrawn = []
        blanked = []
        for task in tasks:
            stored = {key for key, provenance in task.stored.cells.items() if provenance.is_confirmed}
            withdrawn += [key for key in task.withdrawn if key in stored]
            blanked += [key for key in task.blanked if key in stored]
        withdrawn = [key for key in withdrawn if group.init_time[key.slot.init_time] not in self._runs_to_drop]
        if withdrawn:
            files = sorted({edition.url for edition in self._corrected if edition.run in group.runs_of(block.number)})
            cause = f"the new version of {brief_list(files, 5)} lacks" if files else "no sound file has"
            self._withdrawals.add(f"withdrawn, as {cause} them: {describe(group, withdrawn)}")
        if blanked:
            self._withdrawals.add(f"blanked, as they are outdated and cannot be made again: {describe(group, blanked)}")


def _forgive_faulty_fields(block: Block) -> None:
    """Forget the fields that a task found damaged or in conflict, once their file is gone. That deals with them."""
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
