"""The store as it is, held against the ledger."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from gpudecode.errors import Failure
from gpudecode.jobs.record.ledger import Ledger
from gpudecode.jobs.record.records import BlockKey, checksum
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.phrases import counted
from gpudecode.sinks.protocol import Document, Sink
from gpudecode.storage.store import LEDGER


class Audit(NamedTuple):
    """List the receipts first. Otherwise a task that ends between the two listings seems to have lost its objects."""

    documents: dict[str, int]  # the size of each that is there
    suspects: dict[BlockKey, dict[str, int]]  # the objects of each block that has tasks, or whose checksum differs
    ledger_keys: set[str]

    @classmethod
    def take(cls, ledger: Ledger, sink: Sink) -> "Audit":
        """One listing of the output, and a second only if it differs from the record."""
        summaries = ledger.index.blocks
        blocks = {sink.folder(ledger.index.group(name), number): (name, number) for name, number in summaries}
        audit = cls({}, {block: {} for block, summary in summaries.items() if summary.pending}, set())
        sums = Counter[BlockKey]()
        for key, size in ledger.store.sizes():
            if key.startswith(f"{LEDGER}/"):
                audit.ledger_keys.add(key)
            elif key in ledger.documents:
                audit.documents[key] = size
            elif (block := blocks.get(sink.folder_of(key))) in audit.suspects:
                audit.suspects[block][key] = size
            elif block:
                sums[block] += checksum(key, size)

        differing: dict[BlockKey, dict[str, int]] = {
            block: {} for block, summary in summaries.items() if not summary.pending and sums[block] != summary.checksum
        }
        for key, size in ledger.store.sizes() if differing else ():
            if (block := blocks.get(sink.folder_of(key))) in differing:
                differing[block][key] = size
        audit.suspects.update(differing)
        return audit


def stale_documents(ledger: Ledger, conversion: Conversion, audit: Audit | None) -> Iterator[list[Document]]:
    """The metadata that differs from what is stored, in waves."""
    groups = [(group, conversion.extraction_of(group).geometry) for group in ledger.index.groups]

    def is_stale(document: Document) -> bool:
        revision, size = ledger.documents.get(document.key, (None, 0))
        return revision != document.revision or (audit is not None and audit.documents.get(document.key) != size)

    return (list(filter(is_stale, wave)) for wave in conversion.sink.documents(groups))


def losses(ledger: Ledger, sink: Sink) -> Iterator[Failure]:
    """What has vanished from the store, and no planned task is going to bring back."""
    for (name, number), summary in sorted(ledger.index.blocks.items()):
        if summary.lost and not summary.pending and not summary.failures:
            lost = f"{counted(summary.lost, 'field')} of {sink.folder(ledger.index.group(name), number)}"
            yield Failure(ledger.store.name, None, f"the store has lost {lost}; run again with their sources")
