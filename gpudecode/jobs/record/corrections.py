"""What a new version of a file does to the fields that its earlier versions brought.

It replaces those that it has itself. If it is whole and has a step of a run in common with an earlier
version, it is a correction, and withdraws all else that the earlier one had for that run. Otherwise it only
reuses a name, as `latest.grib2` does, and the rest stays.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from gpudecode.grib.field import Field
from gpudecode.jobs.record.deliveries import Delivery


class Renewal(NamedTuple):
    """What the new version of a file holds."""

    lead_times: Mapping[datetime, set[timedelta]]
    whole: bool

    @classmethod
    def of(cls, fields: Iterable[Field], *, whole: bool) -> "Renewal":
        lead_times = defaultdict(set)
        for field in fields:
            lead_times[field.init_time].add(field.lead_time)
        return cls(lead_times, whole)

    def corrected_runs(self, earlier: Iterable[Field]) -> set[datetime]:
        shared = {field.init_time for field in earlier if field.lead_time in self.lead_times.get(field.init_time, ())}
        return shared if self.whole else set()


def merge(held: list[Delivery], arrivals: list[Delivery], renewals: Mapping[str, Renewal]) -> list[Delivery]:
    """The first copy of a field is the one that counts, so a new version takes the place of the old in the order."""
    versions: dict[str, list[Delivery]] = defaultdict(list)
    for delivery in arrivals:
        versions[delivery.source.url].append(delivery)
    renewed = {url for delivery in held if (url := delivery.source.url) in versions or url in renewals}
    slots = {url: {_slot(field) for delivery in versions[url] for field in delivery.fields} for url in renewed}

    merged = []
    for delivery in held:
        if (url := delivery.source.url) not in renewed:
            merged.append(delivery)
            continue
        merged += versions.pop(url, [])
        corrected = renewals[url].corrected_runs(delivery.fields) if url in renewals else set()
        if kept := [f for f in delivery.fields if f.init_time not in corrected and _slot(f) not in slots[url]]:
            merged.append(Delivery(delivery.source, kept, gone=True))
    return merged + [delivery for version in versions.values() for delivery in version]


def _slot(field: Field) -> tuple[Any, ...]:
    return field.product.variable.key, field.init_time, field.lead_time, field.window, field.member, field.level
