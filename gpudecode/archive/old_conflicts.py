"""Resolves the conflicts between duplicates that format version 1 left, so that an append destroys nothing."""

from collections.abc import Hashable
from dataclasses import replace

from gpudecode.grib.field import Field
from gpudecode.layout.cells import cells_of, label_of
from gpudecode.ledger import format_v1
from gpudecode.ledger.block import Block
from gpudecode.ledger.manifest import Manifest
from gpudecode.model.layout import seconds
from gpudecode.model.state import IN_DOUBT, Provenance

_CONFLICT = "its values differ from those of the same field"  # the message as format version 1 recorded it


def vouch_for_first_copies(block: Block) -> None:
    """Confirm the cells that were stored from their first copies, and are in doubt only because a duplicate differs."""
    is_old = all(delivery.format_version == format_v1.FORMAT for delivery in block.deliveries)
    if not (is_old and block.failures and all(_CONFLICT in failure.cause for failure in block.failures)):
        return
    in_conflict = {(failure.source, failure.offset) for failure in block.failures}
    gone = {delivery.source for delivery in block.deliveries if delivery.gone}
    cells = {cell.key: cell for cell in cells_of(block)}
    for shard, state in block.shards.items():
        for key, provenance in state.cells.items():
            if provenance != IN_DOUBT or key not in cells or shard in block.pending:
                continue
            first_copies = [copies[0] for copies in cells[key].inputs]
            has_conflict = any((field.source, field.offset) in in_conflict for field in cells[key].fields)
            if has_conflict and not any(field.file in gone for field in first_copies):
                state.cells[key] = Provenance(format_v1.identity_of(first_copies))


def forget_other_versions(block: Block, manifest: Manifest) -> None:
    """Remove the reforecasts that were mistaken for duplicates of another model version, once they are rescanned.

    The new scan has put those reforecasts into a group of their own.
    """
    if not block.group.model_versions:
        return
    seen: set[Hashable] = set()
    deliveries = []
    for delivery in block.deliveries:
        is_scanned = manifest.has_scanned(delivery.source)
        fields = []
        for field in delivery.fields:
            if not (is_scanned and label_of(field) in seen and _is_of_other_version(field, block)):
                fields.append(field)
            seen.add(label_of(field))
        if fields:
            deliveries.append(replace(delivery, fields=fields))
    block.deliveries = deliveries


def _is_of_other_version(field: Field, block: Block) -> bool:
    version = field.product.model_version
    return version is not None and seconds(version) != block.group.model_versions.get(seconds(field.init_time))
