"""The planned tasks of a ledger, and the entering of their receipts. Nothing here writes."""

import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gpudecode.errors import Failure
from gpudecode.jobs.record.block import Block
from gpudecode.jobs.record.deliveries import FIELDS_IN_MEMORY, Resolve
from gpudecode.jobs.record.difference import Task, part_name
from gpudecode.jobs.record.ledger import Ledger
from gpudecode.jobs.record.records import BlockKey, Receipt
from gpudecode.parallel import map_threads
from gpudecode.sinks.protocol import Sink


class Settled(NamedTuple):
    """A block with its receipts entered."""

    block: Block
    pending: dict[str, int]  # the tasks that have none
    failures: list[Failure]


class Agenda:
    """A small job goes from planning to work to settling without reading back what it wrote."""

    def __init__(self, ledger: Ledger, sink: Sink, resolve: Resolve) -> None:
        self._ledger, self._sink, self._resolve = ledger, sink, resolve
        self._at_hand: dict[BlockKey, tuple[Block, list[Task]]] = {}
        self._receipts: dict[str, Receipt] = {}
        self._fields = 0
        self._lock = threading.Lock()

    def keep(self, block: Block, tasks: list[Task]) -> None:
        with self._lock:
            self._fields += sum(len(delivery.fields) for delivery in block.deliveries)
            if tasks and self._fields <= FIELDS_IN_MEMORY:
                self._at_hand[block.group.name, block.number] = block, tasks

    def remember(self, receipt: Receipt) -> None:
        group, _, number, *_ = receipt.task.split(" ")
        if (group, int(number)) in self._at_hand:
            self._receipts[receipt.task] = receipt

    def clear(self) -> None:
        self._at_hand, self._receipts, self._fields = {}, {}, 0

    def tasks(self, wanted: Iterable[tuple[BlockKey, str]]) -> Iterator[Task]:
        """The planned tasks of these keys. Blocks are read as they are reached."""
        blocks = defaultdict(set)
        for block, task in wanted:
            blocks[block].add(task)

        def load(key: BlockKey) -> list[Task]:
            if key in self._at_hand:
                return self._at_hand[key][1]
            return self._ledger.read_block(key, self._resolve).tasks(self._sink).tasks

        for key, tasks in zip(blocks, map_threads(load, blocks, min(self._ledger.threads, 4)), strict=True):
            yield from (task for task in tasks if task.key in blocks[key])

    def finished(self) -> set[str]:
        """The tasks whose receipts are in the store, and not at hand."""
        return set(self._ledger.finished(task for _, task in self._ledger.index.pending if task not in self._receipts))

    def settled(self, key: BlockKey, finished: set[str]) -> Settled:
        block = self._at_hand[key][0] if key in self._at_hand else self._ledger.read_block(key, self._resolve)
        summary = self._ledger.index.blocks.get(key)
        pending, failures = (dict(summary.pending), list(summary.failures)) if summary else ({}, [])
        at_hand = [self._receipts[task] for task in pending if task in self._receipts]
        for receipt in [*at_hand, *self._ledger.read_receipts([task for task in pending if task in finished])]:
            block.parts[part_name(receipt.task)] = receipt.part
            failures += receipt.failures
            del pending[receipt.task]
        return Settled(block, pending, failures)
