"""Frees the room of dropped runs early, because a full disk is the usual reason to drop them.

A plan is committed before anything is deleted, and a commit needs room itself. If the disk has none, the objects of
the dropped runs go first. Should the job then die, `status` calls them lost until the same command is given again.
"""

import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from gpudecode.ledger.block import without_secrets
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.reading import DamagedError


@contextmanager
def freeing(ledger: Ledger, runs: Collection[int]) -> Iterator[set[str]]:
    """Delete the local objects that hold only these runs: when the block ends, or as soon as it finds the disk full.

    Yields the keys of those objects.
    """
    store = ledger.store
    keys = set() if store.remote else set(_objects_of(ledger, runs))
    waiting = sorted(keys)
    lock = threading.Lock()

    def delete() -> None:
        with lock:
            store.delete_with_folders(waiting)
            waiting.clear()

    store.make_room = delete
    try:
        yield keys
    finally:
        store.make_room = None
    delete()  # so that the tasks which need room do not depend on the tasks which free it


def _objects_of(ledger: Ledger, runs: Collection[int]) -> Iterator[str]:
    for key in ledger.manifest.blocks_with(runs):
        with suppress(DamagedError):  # the planner deals with such a block
            block = ledger.read_block(key, without_secrets)
            for state in block.shards.values():
                if all(block.group.init_time[cell.slot.init_time] in runs for cell in state.cells):
                    yield from state.objects
