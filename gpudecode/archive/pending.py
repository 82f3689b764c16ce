"""The planned tasks of a ledger, and the receipts of the finished tasks. Nothing here writes."""

import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator

from gpudecode.archive.diff import diff
from gpudecode.archive.new_fields import FIELDS_IN_MEMORY
from gpudecode.layout.cells import cells_of
from gpudecode.ledger.block import Block, Resolve
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.layout import BlockKey
from gpudecode.model.state import ShardState
from gpudecode.model.task import Receipt, ShardKey, Task
from gpudecode.parallel import map_threads

_BLOCKS_AHEAD = 4


class PendingTasks:
    """Gives out the tasks of a plan, and reconciles its blocks with their receipts.

    The planner, the workers and `status` all learn here what has been done.

    The first blocks of a plan stay in memory with their tasks and receipts, so that a small job never reads back
    what it has just written.
    """

    def __init__(self, ledger: Ledger, resolve: Resolve) -> None:
        self._ledger = ledger
        self._resolve = resolve
        self._cached_blocks: dict[BlockKey, Block] = {}
        self._cached_tasks: dict[BlockKey, list[Task]] = {}
        self._cached_receipts: dict[ShardKey, Receipt] = {}
        self._offered_fields = 0
        self._finished: set[ShardKey] = set()  # the tasks whose receipts were seen in the store
        self._partly_done: dict[ShardKey, ShardState] = {}
        self._lock = threading.Lock()

    def cache(self, block: Block, tasks: list[Task]) -> None:
        """Cache a newly planned block and its tasks, if there is room."""
        with self._lock:
            self._offered_fields += sum(len(delivery.fields) for delivery in block.deliveries)
            if tasks and self._offered_fields <= FIELDS_IN_MEMORY:
                self._cached_blocks[block.key] = block
                self._cached_tasks[block.key] = tasks

    def cache_receipt(self, receipt: Receipt) -> None:
        if receipt.key.block in self._cached_blocks:
            self._cached_receipts[receipt.key] = receipt

    def look_for_receipts(self) -> bool:
        """List the receipts now in the store, and return whether there are any. Later receipts are ignored."""
        unknown = [key for key in self._ledger.manifest.pending if key not in self._cached_receipts]
        self._finished = self._ledger.finished(unknown)
        return bool(self._finished)

    def forget_receipts(self) -> None:
        """Stop counting the receipts in the store, once their blocks have been planned anew."""
        self._finished = set()

    def block(self, key: BlockKey) -> Block:
        return self._cached_blocks.get(key) or self._ledger.read_block(key, self._resolve)

    def reconcile(self, key: BlockKey) -> Block:
        """A block, with the receipts of its finished tasks entered."""
        block = self.block(key)
        for receipt in self._receipts_of(block.pending):
            block.enter(receipt)
        return block

    def unfinished(self, keys: list[ShardKey]) -> list[ShardKey]:
        """The given tasks that have not succeeded yet. A task that partly failed resumes from the state it stored."""
        succeeded = set()
        for receipt in self._receipts_of(keys):
            if receipt.failures:
                self._partly_done[receipt.key] = receipt.state
            else:
                succeeded.add(receipt.key)
        return [key for key in keys if key not in succeeded]

    def tasks(self, keys: Iterable[ShardKey]) -> Iterator[Task]:
        """The planned tasks with these keys. Blocks are read as they are reached."""
        wanted: dict[BlockKey, set[ShardKey]] = defaultdict(set)
        for key in keys:
            wanted[key.block].add(key)
        for tasks in map_threads(self._tasks_of, wanted, min(self._ledger.threads, _BLOCKS_AHEAD)):
            for task in tasks:
                if task.key in wanted[task.key.block]:
                    yield task._replace(stored=self._partly_done.get(task.key, task.stored))

    def _tasks_of(self, key: BlockKey) -> list[Task]:
        if key in self._cached_tasks:
            return self._cached_tasks[key]
        block = self.block(key)
        return diff(block, list(cells_of(block)), self._ledger.conversion.sink).tasks

    def _receipts_of(self, keys: Iterable[ShardKey]) -> list[Receipt]:
        keys = list(keys)
        held = [self._cached_receipts[key] for key in keys if key in self._cached_receipts]
        stored = self._ledger.read_receipts([key for key in keys if key in self._finished])
        return [*held, *stored]
