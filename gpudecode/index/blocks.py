"""Brings the chunks of an index into line with its files, one block of runs at a time."""

import math
from collections.abc import Container, Iterable, Iterator, Sequence

from gpudecode.archive.new_fields import NewFields
from gpudecode.errors import Failure
from gpudecode.index.chunks import ChunkWriter
from gpudecode.index.files import IndexedFiles
from gpudecode.index.places import Places, displaced_runs
from gpudecode.layout.cells import cells_of
from gpudecode.ledger.block import Block
from gpudecode.ledger.of_index import IndexLedger
from gpudecode.model.cell import CellKey, Copies
from gpudecode.model.layout import BlockKey, Group
from gpudecode.phrases import brief_list, counted
from gpudecode.report import Observer

_Cells = dict[CellKey, Copies]


class BlockUpdate:
    """One update's pass over the blocks that get or lose fields, whose chunks must move, or that have failed before."""

    def __init__(self, ledger: IndexLedger, files: IndexedFiles, new_fields: NewFields, observer: Observer) -> None:
        self._ledger = ledger
        self._files = files
        self._new_fields = new_fields
        self._observer = observer
        manifest = ledger.manifest
        self.waiting = new_fields.blocks(manifest) | manifest.open_blocks | self._blocks_of(files.outdated)
        self._cleared: set[BlockKey] = set()  # the blocks whose chunks have all been deleted
        self._visited: set[BlockKey] = set()  # a block is visited again if one of its files is gone
        self._writers: dict[str, ChunkWriter] = {}
        self._withdrawn_fields = 0
        self._withdrawn_files: set[str] = set()

    def clear_displaced(self, before: Sequence[Group]) -> None:
        """Delete the chunks that a new label has pushed from their places. Their blocks are then written anew."""
        manifest = self._ledger.manifest
        transaction = self._ledger.transaction
        for old in before:
            displaced = displaced_runs(old, manifest.group(old.name))
            blocks = old.blocks_of(displaced & manifest.runs.get(old.name, set()))
            self._cleared |= blocks
            if len(displaced) == len(old.init_time):
                transaction.delete_nodes(f"{old.name}/{array}" for array in old.arrays)
                continue
            places = Places(old)
            for key in sorted(blocks):
                transaction.delete(map(places.key_of, _cells_in(self._read(key))))
                transaction.save_if_large()
        self.waiting |= self._cleared

    def run(self) -> None:
        self._observer.begin("index", len(self.waiting))
        while self.waiting:
            for key in sorted(self.waiting):
                self.waiting.remove(key)
                self._update(key)
                self._ledger.transaction.save_if_large()
                self._observer.advance(1)

    @property
    def fields_written(self) -> int:
        return sum(writer.written for writer in self._writers.values())

    def notices(self) -> Iterator[str]:
        if self._withdrawn_fields:
            files = brief_list(sorted(self._withdrawn_files), 5)
            fields = counted(self._withdrawn_fields, "field")
            yield f"{fields} withdrawn, as their files are gone or have changed: {files}"
        for name, writer in self._writers.items():
            if writer.copied:
                yield (
                    f"{name}: {counted(writer.copied, 'field')} copied into the index, as they share another bitmap or "
                    "list their points in another order than their arrays"
                )

    def _update(self, key: BlockKey) -> None:
        # What the index has of the block.
        block = self._read(key)
        before = _cells_in(block)
        is_all_due = key in self._cleared or bool(block.failures)
        self._cleared.discard(key)

        # What its files have now.
        arrivals = self._new_fields.take(block.group, block.number, self._files.sources.resolve)
        arrived = {arrival.source for arrival in arrivals}
        ranks = {old.source.url: rank for rank, old in enumerate(block.deliveries)}
        _drop_files(block, self._files.vanished if key in self._visited else self._files.outdated)
        self._visited.add(key)
        block.deliveries += arrivals
        block.deliveries.sort(key=lambda delivery: ranks.get(delivery.source.url, math.inf))  # keeps first copies first
        after = _cells_in(block)
        if self._forget_changed_files(after.values() if is_all_due else _with_duplicates(after).values()):
            _drop_files(block, self._files.vanished)
            after = _cells_in(block)

        # The difference.
        due = {
            cell: copies
            for cell, copies in after.items()
            if is_all_due or copies != before.get(cell) or copies[0].file in arrived
        }
        block.failures = self._write(
            block.group, due, withdrawn={cell: before[cell] for cell in before.keys() - after.keys()}
        )
        self._ledger.write_block(block)
        self._observer.note_absent(key.group, self._ledger.manifest.blocks[key].absent_members)
        self._observer.fail_all(block.failures)

    def _write(self, group: Group, due: _Cells, withdrawn: _Cells) -> list[Failure]:
        if group.name not in self._writers:
            self._writers[group.name] = ChunkWriter(group, self._files, self._ledger.transaction)
        writer = self._writers[group.name]
        self._ledger.transaction.delete(map(writer.places.key_of, withdrawn))
        self._withdrawn_fields += len(withdrawn)
        self._withdrawn_files.update(first.file.url for first, *_ in withdrawn.values())
        failures = writer.write({cell: first for cell, (first, *_) in due.items()})
        return [*failures, *writer.compare(due)]

    def _forget_changed_files(self, cells: Iterable[Copies]) -> bool:
        """Look whether the files of cells that are about to be read are still there. Returns whether any is not."""
        changed = self._files.forget_if_changed({field.file.url for copies in cells for field in copies})
        self.waiting |= self._blocks_of(changed)
        return bool(changed)

    def _blocks_of(self, outdated_files: Iterable[str]) -> set[BlockKey]:
        runs = {run for url in outdated_files for run in self._files.outdated[url]}
        return self._ledger.manifest.blocks_with(runs)

    def _read(self, key: BlockKey) -> Block:
        return self._ledger.read_block(key, self._files.sources.resolve)


def _drop_files(block: Block, urls: Container[str]) -> None:
    block.deliveries = [delivery for delivery in block.deliveries if delivery.source.url not in urls]


def _cells_in(block: Block) -> _Cells:
    return {cell.key: cell.inputs[0] for cell in cells_of(block)}


def _with_duplicates(cells: _Cells) -> _Cells:
    return {cell: copies for cell, copies in cells.items() if len(copies) > 1}
