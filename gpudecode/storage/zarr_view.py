"""Lets zarr read an output through a `Store`, where zarr's own way through fsspec would fail or mislead."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.abc.store import Store as ZarrStore
from zarr.core.buffer import Buffer, BufferPrototype

from gpudecode.storage.caches import find_cache
from gpudecode.storage.options import Options, without_limits
from gpudecode.storage.store import Store
from gpudecode.storage.urls import AZURE, SFTP, local_path, split_url


def for_xarray(url: str, options: Options) -> tuple[Any, dict[str, Any]]:
    """The first argument and the keywords with which xarray opens a Zarr store.

    Left to itself, zarr would trust an old cache and not know our limits. fsspec's FTP and SFTP do not serve it
    at all, and adlfs cannot read from the end of an object, where a shard has its index.
    """
    folder = local_path(url)
    if folder is not None:
        return folder, {}
    is_unfit = split_url(url).protocol in (*AZURE, *SFTP, "ftp")
    has_limits = without_limits(options).keys() != options.keys()
    if is_unfit or has_limits or find_cache(url, options):
        return ZarrView(url, options), {}
    return url, {"storage_options": options} if options else {}


class ZarrView(ZarrStore):
    """A read-only store of zarr's. It can be pickled, as it holds no connection itself."""

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, url: str, options: Options) -> None:
        super().__init__(read_only=True)
        self._url = url.rstrip("/")
        self._options = options

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrView) and (other._url, other._options) == (self._url, self._options)

    def __repr__(self) -> str:
        return f"<ZarrView of {self._store().name}>"

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        data = await asyncio.to_thread(self._read, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, byte_range) for key, byte_range in key_ranges))

    async def exists(self, key: str) -> bool:
        return key in await asyncio.to_thread(self._store().sizes_of, [key])

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        folder, _, _ = prefix.rpartition("/")
        for key in await asyncio.to_thread(lambda: dict(self._store().sizes(folder))):
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self._store(prefix).children) or []:
            yield name

    def _store(self, folder: str = "") -> Store:
        return Store(f"{self._url}/{folder}".rstrip("/"), self._options)

    def _read(self, key: str, byte_range: ByteRequest | None) -> bytes | None:
        store = self._store()
        if byte_range is None:
            return store.read(key)
        if isinstance(byte_range, RangeByteRequest):
            return store.read_range(key, byte_range.start, byte_range.end - byte_range.start) or None
        size = store.sizes_of([key]).get(key)
        if size is None:
            return None
        start = byte_range.offset if isinstance(byte_range, OffsetByteRequest) else max(size - byte_range.suffix, 0)
        return store.read_range(key, start, size - start)
