"""An index as a source: the GRIB files that it refers to, with the fields that its ledger has of them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache

from gpudecode.errors import Failure, OutputError
from gpudecode.grib.field import Access, Field, Source
from gpudecode.ledger.of_index import open_to_read
from gpudecode.model.layout import BlockKey
from gpudecode.phrases import brief_list
from gpudecode.plan.recorded_fields import as_in_header, notices_of_labels
from gpudecode.sources.scan import ScannedFile
from gpudecode.storage.options import Options
from gpudecode.storage.store import Store


class IndexSource:
    """An index, as `Archive` describes it. No file is touched until a field is read, and then its version must hold."""

    def __init__(self, url: str, store: Store, options: Options) -> None:
        self._ledger = open_to_read(url, store, options)
        self._options = options
        index = self._ledger.index
        self._records = {url: record for url, record in index.files.read_all().items() if record.runs}
        self._block_numbers = {
            group.name: {run: place // group.shard.init_time for place, run in enumerate(group.init_time)}
            for group in index.groups
        }
        self._fields_in = lru_cache(maxsize=2 * len(index.groups))(self._read_fields)

        repository = self._ledger.repository
        self.files = []
        self.failures = []
        for file_url, record in sorted(self._records.items(), key=lambda item: (item[1].runs[0], item[0])):
            if repository.covers(file_url):
                self.files.append(Source(file_url, record.size, record.version or "", self._resolve(file_url)))
            else:
                cause = f"it refers to {file_url}, which is outside its folders ({brief_list(repository.folders, 5)})"
                self.failures.append(Failure(store.name, None, cause))
        self.notices = notices_of_labels(self._ledger)

    def scan(self, files: Sequence[Source]) -> Iterator[ScannedFile]:
        for file in files:
            try:
                fields = [field for key in self._blocks_of(file) for field in self._fields_in(key).get(file, ())]
            except OutputError as error:
                yield ScannedFile(file, [], [Failure(file.url, None, str(error))], unread=True)
            else:
                yield ScannedFile(file, sorted(fields, key=lambda field: field.offset), [])

    def _blocks_of(self, file: Source) -> list[BlockKey]:
        runs = self._records[file.url].runs
        by_group = self._block_numbers.items()
        return sorted({BlockKey(group, numbers[run]) for group, numbers in by_group for run in runs if run in numbers})

    def _read_fields(self, key: BlockKey) -> dict[Source, list[Field]]:
        fields = defaultdict(list)
        for field in self._ledger.read_block(key, self._resolve).fields:
            fields[field.file].append(as_in_header(field, self._ledger))
        return fields

    def _resolve(self, url: str) -> Access:
        return Access(url, self._options)
