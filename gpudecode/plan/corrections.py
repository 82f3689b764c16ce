"""What a new version of a file does to the fields that its earlier versions brought.

| The new version                                      | An earlier field of that run is               |
|------------------------------------------------------|-----------------------------------------------|
| has a field for the same slot                        | replaced                                      |
| is whole, and has a step of the run in common        | withdrawn: the file has been corrected        |
| has only other steps or runs, as `latest.grib2` does | kept: only the name has been used again       |
| is damaged                                           | kept: it may be in the part that is unread    |
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

from gpudecode.grib.field import Field
from gpudecode.ledger.block import Delivery


class NewVersion(NamedTuple):
    """The steps that the new version of a file holds, whether they were selected or not."""

    lead_times: Mapping[datetime, set[timedelta]]  # by run
    is_whole: bool

    @classmethod
    def of(cls, fields: Iterable[Field], *, is_whole: bool) -> "NewVersion":
        lead_times = defaultdict(set)
        for field in fields:
            lead_times[field.init_time].add(field.lead_time)
        return cls(lead_times, is_whole)

    def corrected_runs(self, earlier: Iterable[Field]) -> set[datetime]:
        """The runs for which this version takes the place of an earlier one altogether."""
        if not self.is_whole:
            return set()
        return {field.init_time for field in earlier if field.lead_time in self.lead_times.get(field.init_time, ())}


def merge(held: list[Delivery], arrivals: list[Delivery], new_versions: Mapping[str, NewVersion]) -> list[Delivery]:
    """The deliveries of a block once the arrivals have joined those that it held.

    The first copy of a field is the one that counts, so a new version takes the place of the old in the order.
    """
    arrivals_by_url: dict[str, list[Delivery]] = defaultdict(list)
    for delivery in arrivals:
        arrivals_by_url[delivery.source.url].append(delivery)

    held_urls = {delivery.source.url for delivery in held}
    renewed_urls = held_urls & (arrivals_by_url.keys() | new_versions.keys())
    replaced = {url: _labels_in(arrivals_by_url[url]) for url in renewed_urls}

    merged = []
    for delivery in held:
        url = delivery.source.url
        if url not in renewed_urls:
            merged.append(delivery)
            continue
        merged += arrivals_by_url.pop(url, [])
        kept = _kept_fields(delivery, replaced[url], new_versions.get(url))
        if kept:
            merged.append(Delivery(delivery.source, kept, gone=True))
    for deliveries in arrivals_by_url.values():
        merged += deliveries
    return merged


def _kept_fields(earlier: Delivery, replaced: set[Hashable], new_version: NewVersion | None) -> list[Field]:
    corrected_runs = new_version.corrected_runs(earlier.fields) if new_version else set()
    return [
        field for field in earlier.fields if field.init_time not in corrected_runs and _labels(field) not in replaced
    ]


def _labels_in(deliveries: list[Delivery]) -> set[Hashable]:
    return {_labels(field) for delivery in deliveries for field in delivery.fields}


def _labels(field: Field) -> Hashable:
    """All that decides which slot of which series a field goes to."""
    return field.product.variable.key, field.init_time, field.lead_time, field.window, field.member, field.level
