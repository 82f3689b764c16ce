"""A change to an Icechunk repository, which readers see whole or not at all."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from itertools import islice
from typing import Any

from zarr.core.buffer import default_buffer_prototype

from gpudecode.errors import OutputError
from gpudecode.parallel import REQUESTS_AT_ONCE
from gpudecode.storage.icechunk.access import Reference
from gpudecode.storage.icechunk.library import icechunk

MAIN = "main"
CHANGES_IN_MEMORY = 50_000

_STAGING = "gpudecode-staging"


class Transaction:
    """Gathers changes, and moves the branch `main` once, at the end.

    Icechunk holds the changes of a session in memory. So a large one is saved in stages, on a branch of its own.
    """

    def __init__(self, repository: Any, failing: Callable[[], AbstractContextManager[None]]) -> None:
        self._repository = repository
        self._failing = failing
        self._session = repository.writable_session(MAIN)
        self._base = self._session.snapshot_id
        self._changes = 0  # in the session

    def write(self, objects: Iterable[tuple[str, bytes]]) -> None:
        """Store documents or chunks, each under its Zarr key."""
        buffer = default_buffer_prototype().buffer
        self._gather(self._session.store.set(key, buffer.from_bytes(data)) for key, data in objects)

    def refer(self, array: str, references: Sequence[tuple[list[int], Reference]]) -> None:
        """Have chunks of an array, by their positions, be stretches of files."""
        chunks = [
            icechunk.VirtualChunkSpec(position, location, offset, length, etag_checksum=etag)
            for position, (location, etag, offset, length) in references
        ]
        with self._failing():
            self._session.store.set_virtual_refs(array, chunks, validate_containers=False)
        self._changes += len(chunks)

    def delete(self, keys: Iterable[str]) -> None:
        self._gather(map(self._session.store.delete, keys))

    def delete_nodes(self, paths: Iterable[str]) -> None:
        """Delete arrays or groups, with all that is in them. The empty path is the root."""
        self._gather(map(self._session.store.delete_dir, paths))

    def save_if_large(self) -> None:
        if self._changes < CHANGES_IN_MEMORY:
            return
        with self._failing():
            snapshot = self._session.flush("A stage of a large change")
            if _STAGING in self._repository.list_branches():
                self._repository.reset_branch(_STAGING, snapshot)
            else:
                self._repository.create_branch(_STAGING, snapshot)
            self._session = self._repository.writable_session(_STAGING)
        self._changes = 0

    def commit(self, message: str, metadata: Mapping[str, Any]) -> None:
        """Make the changes those of `main`, unless someone else has moved that meanwhile."""
        with self._failing():
            if not self._session.has_uncommitted_changes:
                asyncio.run(self._touch_root())
            is_staged = self._session.branch == _STAGING
            snapshot = self._session.commit(message, dict(metadata))
            if is_staged:
                self._repository.reset_branch(MAIN, snapshot, from_snapshot_id=self._base)

    def close(self) -> None:
        """Delete the branch of the stages, be it this transaction's or that of one that was killed."""
        with suppress(OutputError), self._failing():
            if _STAGING in self._repository.list_branches():
                self._repository.delete_branch(_STAGING)

    async def _touch_root(self) -> None:
        """Change the bytes of the root's document and not its meaning, as Icechunk 1.1 commits no empty change."""
        prototype = default_buffer_prototype()
        text = (await self._session.store.get("zarr.json", prototype)).to_bytes()
        touched = text.rstrip() if text.endswith(b" ") else text + b" "
        await self._session.store.set("zarr.json", prototype.buffer.from_bytes(touched))

    def _gather(self, calls: Iterable[Awaitable[None]]) -> None:
        async def in_turns() -> None:
            waiting = iter(calls)
            while turn := list(islice(waiting, REQUESTS_AT_ONCE)):
                await asyncio.gather(*turn)
                self._changes += len(turn)

        with self._failing():
            asyncio.run(in_turns())
