"""An index as a source: the GRIB files that it refers to, with the fields that its ledger has of them."""

import json
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

from gpudecode.archive.recorded_fields import as_in_header, notices_of_labels
from gpudecode.errors import Failure, OutputError
from gpudecode.grib.field import Access, Field, Source
from gpudecode.ledger.format_v1 import content_name
from gpudecode.ledger.of_index import open_to_read
from gpudecode.model.layout import BlockKey
from gpudecode.phrases import brief_list
from gpudecode.sources.listing import local_version
from gpudecode.sources.scan import ScannedFile
from gpudecode.storage.icechunk.repository import Repository
from gpudecode.storage.options import Options
from gpudecode.storage.store import Store
from gpudecode.storage.urls import local_path


class IndexSource:
    """An index, as `Archive` describes it. No file is opened until a field is read, and then its version must hold."""

    def __init__(self, url: str, store: Store, options: Options) -> None:
        self._ledger = open_to_read(url, store, options)
        self._options = options
        manifest = self._ledger.manifest
        self._records = manifest.files.read_all()
        self._block_numbers = {
            group.name: {run: place // group.shard.init_time for place, run in enumerate(group.init_time)}
            for group in manifest.groups
        }
        self._fields_in = lru_cache(maxsize=2 * len(manifest.groups))(self._read_fields)

        self.groups = manifest.groups
        self.repository: Repository | None = self._ledger.repository
        self.files: list[Source] = []
        self.failures = list(manifest.unlisted)
        self.notices = notices_of_labels(self._ledger)
        self._changed: set[str] = set()  # the URLs of local files that are not as indexed
        self._list_files()

    def scan(self, files: Sequence[Source]) -> Iterator[ScannedFile]:
        for file in files:
            try:
                fields = [field for key in self._blocks_of(file) for field in self._fields_in(key).get(file.url, ())]
            except OutputError as error:
                yield ScannedFile(file, [], [Failure(file.url, None, str(error))], unread=True)
            else:
                fields.sort(key=lambda field: field.offset)
                if fields and fields[0].file != file:
                    fields = [replace(field, file=file) for field in fields]
                is_outdated = file.url in self._changed  # what the file has now is not known
                may_withdraw = (lambda field: False) if is_outdated else self._ledger.conversion.needs
                yield ScannedFile(file, fields, self._records[file.url].failures, may_withdraw=may_withdraw)

    def _list_files(self) -> None:
        """List the files that have fields, by run. What has failed in the index fails here too."""
        name = self._ledger.store.name
        repository = self._ledger.repository
        selection = self._ledger.conversion.selection.describe()
        extent = content_name(json.dumps(selection).encode()) if selection else ""
        for url, record in sorted(self._records.items(), key=lambda item: (item[1].runs[:1], item[0])):
            if not record.runs:
                self.failures += record.failures
            elif not repository.covers(url):
                cause = f"it refers to {url}, which is outside its folders ({brief_list(repository.folders, 5)})"
                self.failures.append(Failure(name, None, cause))
            else:
                version = record.version or ""
                status = _status_of(url)
                if status and (status.st_ino, *local_version(status)) != (record.inode, record.size, version):
                    self._changed.add(url)
                    if local_version(status) == (record.size, version):
                        version += f" of inode {record.inode}"  # so that no read of the other file passes
                self.files.append(Source(url, record.size, version, self._resolve(url), extent=extent))
        if self._changed:
            self.notices.append(
                f"{name} is out of date; run gpudecode index again for {brief_list(sorted(self._changed), 5)}"
            )

    def _blocks_of(self, file: Source) -> list[BlockKey]:
        runs = self._records[file.url].runs
        by_group = self._block_numbers.items()
        return sorted({BlockKey(group, numbers[run]) for group, numbers in by_group for run in runs if run in numbers})

    def _read_fields(self, key: BlockKey) -> dict[str, list[Field]]:
        fields = defaultdict(list)
        for field in self._ledger.read_block(key, self._resolve).fields:
            fields[field.file.url].append(as_in_header(field, self._ledger))
        return fields

    def _resolve(self, url: str) -> Access:
        return Access(url, self._options)


def _status_of(url: str) -> os.stat_result | None:
    """What the disk says of a file that is local and is there."""
    path = local_path(url)
    try:
        return None if path is None else os.stat(path)
    except OSError:
        return None
