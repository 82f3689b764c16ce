"""Lists the blobs of Azure through the client of adlfs.

adlfs's own listings take the empty blob that many tools put in a folder, such as `2026/`, for a file, and then
leave out all that the folder holds.
"""

from typing import Any

from gpudecode.storage.versions import Info

_FOLDER_FLAGS = ("hdi_isfolder", "is_directory")  # in the metadata of a blob that stands for a folder


class AzureFileSystem:
    """adlfs's file system, with other listings."""

    def __init__(self, system: Any) -> None:
        self._system = system

    def __getattr__(self, name: str) -> Any:
        return getattr(self._system, name)

    def ls(self, path: str, detail: bool = True) -> list[Info]:
        """What lies directly in a folder. adlfs answers for an account, a file, and what is not there."""
        entries = self._list(path, deep=False) if path.strip("/") else []
        return entries or self._system.ls(path, detail=True)

    def find(self, path: str, detail: bool = True) -> dict[str, Info]:
        """What lies in a folder at any depth, by name."""
        return {entry["name"]: entry for entry in self._list(path, deep=True)}

    def _list(self, folder: str, *, deep: bool) -> list[Info]:
        container, _, prefix = f"{folder.strip('/')}/".partition("/")

        async def request() -> list[Info]:
            async with self._system.service_client.get_container_client(container) as client:
                list_blobs = client.list_blobs if deep else client.walk_blobs
                blobs = list_blobs(name_starts_with=prefix, include=["metadata"])
                return [_describe(container, blob) async for blob in blobs]

        import asyncio  # which no job on local files needs

        return asyncio.run_coroutine_threadsafe(request(), self._system.loop).result()


def _describe(container: str, blob: Any) -> Info:
    """The entry of a blob, or of the prefix that several share."""
    name = f"{container}/{blob.name}"
    if name.endswith("/") or _stands_for_folder(blob):
        return {"name": name.rstrip("/"), "type": "directory", "size": 0}
    etag = blob.etag.strip('"')  # a listing has it without the quotes that it has elsewhere
    return {"name": name, "type": "file", "size": blob.size, "etag": f'"{etag}"'}


def _stands_for_folder(blob: Any) -> bool:
    metadata = blob.metadata or {}
    return any(key.lower() in _FOLDER_FLAGS and value == "true" for key, value in metadata.items())
