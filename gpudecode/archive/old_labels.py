"""Lets an output of an earlier release go on with the labels that it has given to a feed.

Format versions 1 and 2 took most test products for operational ones, and increments and anomalies for the quantity
itself. If an output holds such fields, its readers look for their successors in the same group and variable. Any
other output gets today's labels.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

from gpudecode.grib.field import Field
from gpudecode.grib.product import message_in_format_2, parse_message, parse_product
from gpudecode.grib.qualifiers import LATER_KINDS
from gpudecode.layout.intervals import ReadBlock
from gpudecode.ledger.manifest import Manifest
from gpudecode.sources.table import Fields

_LATER_TERMS = {f"kind={kind}" for kind in LATER_KINDS}


class OldLabels:
    """Relabels the fields that arrive for one output."""

    def __init__(self, manifest: Manifest, read_block: ReadBlock | None) -> None:
        self._read_block = read_block
        old_groups = [group for group in manifest.groups if not group.follows_kinds]
        newest_runs = [(group, sorted(manifest.runs.get(group.name) or group.init_time)[-1:]) for group in old_groups]
        self._newest_blocks = [key for group, runs in newest_runs for key in group.blocks_of(runs)]

    def continued(self, fields: Fields) -> Fields:
        """The fields of a file, with the old labels if the output stores their feed under those."""
        if not (self._newest_blocks and any(map(_feed_of, fields)) and self._feeds):
            return fields
        return [_as_before(field) if _feed_of(field) in self._feeds else field for field in fields]

    @cached_property
    def _feeds(self) -> set[Hashable]:
        """The feeds that the newest runs of the old groups have under the old labels."""
        assert self._read_block
        feeds = set()
        for key in self._newest_blocks:
            for stored in self._read_block(key).fields:
                today = _as_today(stored)
                if _feed_of(today) not in (None, _feed_of(stored)):
                    feeds.add(_feed_of(today))
        return feeds


def _feed_of(field: Field) -> Hashable | None:
    """The model, status and kind of process of a field that earlier releases labelled otherwise."""
    message = field.message
    terms = frozenset(_LATER_TERMS.intersection(field.product.variable.key.split(" ")))
    is_later_test = message.is_test and message.production_status != 1
    return (field.product.model, message.production_status, terms) if terms or is_later_test else None


def _as_today(field: Field) -> Field:
    message = parse_message(field.message.discipline, field.message.section)
    return replace(field, message=message, product=parse_product(message, field.product.section))


def _as_before(field: Field) -> Field:
    message = message_in_format_2(field.message)
    return replace(field, message=message, product=parse_product(message, field.product.section))
