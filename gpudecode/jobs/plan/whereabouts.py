"""Where the files that a ledger names are now, and whether they are still the same."""

from collections.abc import Iterable

from gpudecode.errors import UsageError
from gpudecode.grib.field import Access, Source
from gpudecode.jobs.record.deliveries import Delivery
from gpudecode.jobs.record.records import Seen
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.sources.listing import current_version
from gpudecode.storage.options import Options, options_for
from gpudecode.storage.retries import StorageError
from gpudecode.storage.urls import local_path

_Version = tuple[int, str] | None  # None for a file that is gone


class Whereabouts:
    """A file need not be among this run's sources to be read: a window may need one that an earlier run brought."""

    def __init__(self, storage: Options) -> None:
        self._options = options_for("source", storage)
        self._listed: dict[str, Source] = {}

    def note(self, files: Iterable[Source]) -> None:
        self._listed = {file.url: file for file in files}

    def resolve(self, url: str) -> Access:
        listed = self._listed.get(url)
        return listed.access if listed else Access(url, self._options)

    def mark_gone(self, deliveries: list[Delivery], files: dict[str, Seen]) -> None:
        """Should such a file come back, it is scanned again."""
        present = [delivery for delivery in deliveries if not delivery.gone]
        versions = self._versions({delivery.source.url for delivery in present})
        for delivery in present:
            source = delivery.source
            if source.url in versions and versions[source.url] != (source.size, source.version):
                delivery.gone = True
                if source.url in files and files[source.url].describes(source):
                    files[source.url] = files[source.url]._replace(version=None)

    def forgive_deleted(self, files: dict[str, Seen]) -> None:
        """To delete a damaged file is one way to deal with it."""
        for url, version in self._versions({url for url, seen in files.items() if seen.failures}).items():
            if version is None:
                files[url] = Seen(0, None, [])

    def _versions(self, urls: set[str]) -> dict[str, _Version]:
        """Of those files whose store answers."""

        def ask(url: str) -> dict[str, _Version]:
            try:
                return {url: current_version(self.resolve(url))}
            except (StorageError, UsageError):
                return {}

        versions: dict[str, _Version] = {
            url: (file.size, file.version) for url in urls if (file := self._listed.get(url))
        }
        unlisted = [url for url in urls if url not in versions]
        remote = sum(local_path(url) is None for url in unlisted)
        for answer in map_threads(ask, unlisted, min(remote, REQUESTS_AT_ONCE)):
            versions |= answer
        return versions
