"""The source files as they are now: where they are, whether they have changed, and whether they are whole yet."""

import time
from collections.abc import Iterable
from contextlib import suppress

from gpudecode.errors import UsageError
from gpudecode.grib.field import Access, Source
from gpudecode.ledger.block import Delivery
from gpudecode.ledger.manifest import FileRecord, Manifest
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.sources.listing import current_version
from gpudecode.sources.readers import CHANGED
from gpudecode.sources.scan import ScannedFile
from gpudecode.storage.options import Options
from gpudecode.storage.retries import StorageError
from gpudecode.storage.urls import local_path
from gpudecode.storage.versions import Generation, is_same_version

_Version = tuple[int, str] | None  # the size and the version of a file, or None if it is gone


class SourceFiles:
    """Tells the planner the state of the listed files, and of the files that the ledger names.

    A file need not be among this job's sources to be read: a window may need a file that an earlier job scanned.

    With `upload_patience`, the sources are being watched, and a faulty file may still be uploading.
    """

    def __init__(self, storage: Options, upload_patience: float | None = None) -> None:
        self.storage = storage
        self._upload_patience = upload_patience  # seconds
        self._listed: dict[str, Source] = {}
        self._upload_deadlines: dict[Source, float] = {}  # by version, so that a file that grows starts afresh
        self._awaited: set[Source] = set()  # those of them that have not been scanned a second time

    @property
    def are_watched(self) -> bool:
        return self._upload_patience is not None

    def note_listing(self, files: Iterable[Source]) -> None:
        self._listed = {file.url: file for file in files}

    def resolve(self, url: str) -> Access:
        """How to access a file. Only a listed file can have the password or the signature that its URL needs."""
        listed = self._listed.get(url)
        if listed:
            return listed.access
        if "://" not in url:
            return Access(url, self.storage)
        from gpudecode.finding.public import options_at

        return Access(url, options_at(url, self.storage))

    def due_for_scanning(self, changed: list[Source]) -> list[Source]:
        """The changed files, except the uploads that are still being waited for."""
        deadlines = self._upload_deadlines
        self._upload_deadlines = {file: deadlines[file] for file in changed if file in deadlines}
        now = time.monotonic()
        self._awaited = {file for file, deadline in self._upload_deadlines.items() if deadline > now}
        return [file for file in changed if deadlines.get(file, now) <= now]

    def has_waited_long_enough(self) -> bool:
        """Whether a file that was taken for an upload is due to be scanned again."""
        return any(self._upload_deadlines[file] <= time.monotonic() for file in self._awaited)

    def is_uploading(self, scanned: ScannedFile) -> bool:
        """Whether a watched file's fault may come from an unfinished upload. If so, the file is scanned again later.

        | The file                    | Is waited for                                                 |
        |-----------------------------|---------------------------------------------------------------|
        | changed during its scan     | until it stops changing                                       |
        | ends too early              | once, for `upload_patience` seconds                           |
        | is damaged in another way   | until the next poll: some programs size a file, then fill it  |
        """
        if self._upload_patience is None or not scanned.failures:
            return False
        if any(failure.cause == CHANGED for failure in scanned.failures):
            return True
        if scanned.source in self._upload_deadlines:
            return False
        self._awaited.add(scanned.source)
        patience = self._upload_patience if scanned.unfinished else 0
        self._upload_deadlines[scanned.source] = time.monotonic() + patience
        return True

    def restate_etags(self, manifest: Manifest) -> None:
        """Record the listed files of Google Cloud Storage by their generations, where the ledger has their ETags."""
        files = [file for file in self._listed.values() if isinstance(file.version, Generation)]
        manifest.files.prefetch(file.url for file in files)
        for file in files:
            record = manifest.files.get(file.url)
            if record is None or record.describes(file):
                continue
            if is_same_version((record.size, record.version), (file.size, file.version)):
                manifest.set_file(file.url, record._replace(version=file.version))

    def mark_gone(self, deliveries: list[Delivery], manifest: Manifest) -> None:
        """Mark the deliveries whose file has been deleted or replaced. A file that returns is scanned again."""
        present = [delivery for delivery in deliveries if not delivery.gone]
        versions = self.versions({delivery.source.url for delivery in present})
        for delivery in present:
            source = delivery.source
            if source.url in versions and not is_same_version((source.size, source.version), versions[source.url]):
                delivery.gone = True
                if manifest.has_scanned(source):
                    manifest.scan_again(source.url)

    def forgive_deleted(self, manifest: Manifest) -> None:
        """Clear the failures of source files that no longer exist. Deleting a damaged file resolves its failure."""
        for url, version in self.versions(set(manifest.failed_files)).items():
            if version is None:
                manifest.set_file(url, FileRecord(size=0, version=None, failures=[]))

    def versions(self, urls: set[str]) -> dict[str, _Version]:
        """The current version of each file whose store answers."""
        versions: dict[str, _Version] = {}

        def ask(url: str) -> None:
            with suppress(StorageError, UsageError):
                versions[url] = current_version(self.resolve(url))

        unlisted = []
        for url in urls:
            if url in self._listed:
                versions[url] = self._listed[url].size, self._listed[url].version
            else:
                unlisted.append(url)
        remote = [url for url in unlisted if local_path(url) is None]
        list(map_threads(ask, unlisted, min(len(remote), REQUESTS_AT_ONCE)))
        return versions
