"""Reads the start of files through Icechunk, to learn whether a reader of an index will be able to."""

import asyncio
from collections.abc import Iterable, Sequence

import zarr
from zarr.core.buffer import default_buffer_prototype

from gpudecode.parallel import REQUESTS_AT_ONCE
from gpudecode.storage.icechunk.access import Reference, containers_for
from gpudecode.storage.icechunk.library import cause_of, icechunk
from gpudecode.storage.options import Options
from gpudecode.storage.retries import StorageError


class Probe:
    """Follows references in a repository that exists only in memory.

    That finds a name that Icechunk cannot take, credentials that it lacks, and an ETag that it spells in another way.
    """

    def __init__(self, folders: Iterable[str], options: Options) -> None:
        self._options = options
        access = containers_for(folders, options)
        config = icechunk.RepositoryConfig.default()
        for container in access.containers:
            config.set_virtual_chunk_container(container)
        repository = icechunk.Repository.create(icechunk.in_memory_storage(), config, access.credentials)
        self._store = repository.writable_session("main").store
        zarr.create_array(self._store, name="probe", shape=(REQUESTS_AT_ONCE,), chunks=(1,), dtype="uint8")

    def read(self, references: Sequence[Reference]) -> list[bytes | StorageError]:
        """The bytes of each reference, or why they cannot be read."""

        async def in_turns() -> list[bytes | StorageError]:
            found = []
            for start in range(0, len(references), REQUESTS_AT_ONCE):
                turn = references[start : start + REQUESTS_AT_ONCE]
                found += await asyncio.gather(*map(self._read_one, range(len(turn)), turn))
            return found

        return asyncio.run(in_turns())

    async def _read_one(self, place: int, reference: Reference) -> bytes | StorageError:
        if not reference.length:
            return b""
        key = f"probe/c/{place}"
        try:
            self._store.set_virtual_ref(
                key,
                reference.location,
                offset=reference.offset,
                length=reference.length,
                checksum=reference.etag,
                validate_container=False,
            )
            data = await self._store.get(key, default_buffer_prototype())
        except icechunk.IcechunkError as error:
            return StorageError(cause_of(error, self._options))
        return data.to_bytes() if data else b""
