"""Keeps the metadata of an output, such as `zarr.json` and the coordinates, in step with its layout."""

from collections.abc import Iterator

from gpudecode.archive.audit import Audit
from gpudecode.ledger import format_v1
from gpudecode.ledger.format_v3 import document_checksum
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.manifest import StoredDocument
from gpudecode.parallel import map_threads
from gpudecode.sinks.protocol import Document
from gpudecode.storage.filesystems import CONNECTIONS

_LOCAL_THREADS = 4


def is_outdated(document: Document, ledger: Ledger) -> bool:
    """Whether the layout has changed since a document was written, or the document has never been written."""
    stored = ledger.documents.get(document.key)
    if stored is None:
        return True
    if document.is_of_grid:
        return False
    is_as_released = document.has_attributes and ledger.format_version == format_v1.FORMAT
    return stored.revision != document.revision and not is_as_released


def stale_documents(ledger: Ledger, audit: Audit | None) -> Iterator[list[Document]]:
    """The documents that are outdated, or not in the store as recorded, in the waves of `Sink.documents`."""

    def is_stale(document: Document) -> bool:
        if is_outdated(document, ledger):
            return True
        return audit is not None and audit.is_damaged_document(document.key, ledger.documents[document.key])

    conversion = ledger.conversion
    for wave in conversion.sink.documents(conversion.with_geometry(ledger.manifest.groups)):
        yield list(filter(is_stale, wave))


def publish_documents(ledger: Ledger, audit: Audit | None, cores: int) -> None:
    """Write the stale documents, and record them in the root."""
    store = ledger.store.verifying({key: stored.size for key, stored in ledger.documents.items()})
    threads = CONNECTIONS if store.remote else min(cores, _LOCAL_THREADS)

    def write(document: Document) -> tuple[str, StoredDocument]:
        content = document.render()
        store.write(document.key, content)
        return document.key, StoredDocument(document.revision, len(content), document_checksum(content))

    written: dict[str, StoredDocument] = {}
    for wave in stale_documents(ledger, audit):
        written.update(map_threads(write, wave, min(threads, len(wave))))
    if written:
        ledger.documents |= written
        ledger.write_root()
