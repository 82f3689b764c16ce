"""Writes the groups, arrays and coordinates of an index: those of a Zarr store, with every axis in order."""

from collections.abc import Sequence

from gpudecode.archive.sorting import in_order
from gpudecode.model.layout import Group
from gpudecode.request.conversion import Conversion
from gpudecode.sinks import zarr_metadata
from gpudecode.sinks.protocol import Document
from gpudecode.storage.icechunk.transaction import Transaction

_REFERENCES_A_MANIFEST = 1 << 12
_LIKELY_STEPS = 16  # assumed for each run, even if the first files had fewer


def write_metadata(transaction: Transaction, before: Sequence[Group], after: Sequence[Group], how: Conversion) -> None:
    """Write every `zarr.json`, and those chunks of the coordinates that differ from what they were before."""
    chunks, arrays, groups = _documents(after, how)
    stored = {chunk.key: chunk.revision for chunk in _documents(before, how)[0]} if before else {}

    # A coordinate that gains a dimension, as a window can, starts afresh.
    keys = {chunk.key for chunk in chunks}
    transaction.delete_nodes({key.rpartition("/c/")[0] for key in stored.keys() - keys})

    stale_chunks = [chunk for chunk in chunks if stored.get(chunk.key) != chunk.revision]
    *children, root = groups
    for wave in ([root], children, arrays, stale_chunks):
        transaction.write((document.key, document.render()) for document in wave)


def runs_a_manifest(group: Group) -> int:
    """How many runs of one array share a manifest. It depends only on the group's shard shape, which is fixed."""
    fields_a_run = max(group.shard.lead_time, _LIKELY_STEPS) * group.shard.member * group.shard.level
    return max(_REFERENCES_A_MANIFEST // fields_a_run, 1)


def _documents(groups: Sequence[Group], conversion: Conversion) -> list[list[Document]]:
    described = conversion.with_geometry([in_order(group) for group in groups])
    return list(zarr_metadata.documents(described, conversion.compression, of_index=True))
