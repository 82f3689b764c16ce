"""One Icechunk repository, as its branch `main` stands."""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from gpudecode.storage.icechunk.access import containers_for, folder_of, is_reachable, prefix_of, storage_of
from gpudecode.storage.icechunk.library import PORTABLE_FORMAT, failing, icechunk
from gpudecode.storage.icechunk.reading import ExplainingStore
from gpudecode.storage.icechunk.transaction import MAIN, Transaction
from gpudecode.storage.options import Options
from gpudecode.storage.urls import display_name, lies_in


class Repository:
    """Opens a repository to read it or to change it. Every failure is an OutputError."""

    def __init__(self, url: str, options: Options, *, create: bool = False) -> None:
        self.name = display_name(url)
        self._options = options
        with self._failing("create" if create else "open"):
            storage = storage_of(url, options)
            if create:
                self._repository = icechunk.Repository.create(storage, **PORTABLE_FORMAT)
            else:
                self._repository = icechunk.Repository.open(storage)
        named = map(folder_of, self._repository.config.virtual_chunk_containers or ())
        # The folders and S3 prefixes that its references pointed into when it was opened.
        self.folders = sorted(folder for folder in named if folder and is_reachable(folder))
        self._prefixes = tuple(map(prefix_of, self.folders))

    def covers(self, url: str) -> bool:
        """Whether a file or a folder lies in one of its folders."""
        return is_reachable(url) and prefix_of(url).startswith(self._prefixes)

    def last_noted(self, key: str) -> Any:
        """What the newest commit that has this key in its metadata says; None if there is no such commit."""
        with self._failing("read"):
            for snapshot in self._repository.ancestry(branch=MAIN):
                if key in snapshot.metadata:
                    return snapshot.metadata[key]
        return None

    def has_commits(self) -> bool:
        with self._failing("read"):
            return next(iter(self._repository.ancestry(branch=MAIN))).parent_id is not None

    def allowed_folders(self, allow: Iterable[str]) -> list[str]:
        """Where the folders of the repository and those that a reader allows overlap."""
        allowed = set()
        for given in map(display_name, allow):
            given = given.replace("s3a://", "s3://", 1)
            for folder in self.folders:
                if lies_in(folder, given.rstrip("/")):
                    allowed.add(folder)
                elif lies_in(given, folder):
                    allowed.add(given)
        return sorted(allowed)

    def store_for_reading(self, folders: Iterable[str], source_options: Options) -> Any:
        """A Zarr store that follows the references into these folders, and into no others."""
        access = containers_for(folders, source_options)
        config = self._repository.config
        for container in access.containers:
            config.set_virtual_chunk_container(container)
        with self._failing("read"):
            repository = self._repository.reopen(config=config, authorize_virtual_chunk_access=access.credentials)
            store = ExplainingStore(repository.readonly_session(MAIN).store)
        store.name = self.name
        return store

    def begin(self, folders: Iterable[str], source_options: Options, runs_a_manifest: Mapping[str, int]) -> Transaction:
        """Begin a change whose references point into these folders.

        The references of an array are stored in manifests of so many runs, by the name of its group. A reader then
        loads only a few of them, and an append writes only a few again.
        """
        new_folders = [folder for folder in folders if not self.covers(folder)]
        config = self._repository.config
        for container in containers_for(new_folders, source_options).containers:
            config.set_virtual_chunk_container(container)
        along_runs = icechunk.ManifestSplitDimCondition.DimensionName("init_time")
        sizes: Any = {
            icechunk.ManifestSplitCondition.path_matches(f"^/?{group}/"): {along_runs: runs}
            for group, runs in runs_a_manifest.items()
        }
        config.manifest = icechunk.ManifestConfig(splitting=icechunk.ManifestSplittingConfig.from_dict(sizes))
        with self._failing("write"):
            self._repository = self._repository.reopen(config=config)
            if new_folders:
                self._repository.save_config()
            return Transaction(self._repository, lambda: self._failing("write"))

    def _failing(self, verb: str) -> AbstractContextManager[None]:
        return failing(self.name, verb, self._options)
