"""What a new version of a file does to the fields that its earlier versions brought.

A new version has the URL of an earlier version. If the earlier file is gone, the same file name is enough, since a
folder may have moved. The same version in another folder is a duplicate, not a new version.

| The new version, in one run                                            | The earlier version's fields are      |
|------------------------------------------------------------------------|---------------------------------------|
| has a field for the same slot                                          | replaced, in that slot                |
| is whole, has the same URL, and no new variable, step, member or level | withdrawn: the file is corrected      |
| brings something new, as `latest.grib2` does                           | kept: only the name is used again     |
| is damaged, or lies in another folder                                  | kept: the new version may be partial  |

An archive that serves as a source can also lack a field because it has lost, dropped or never selected the field. So
an object of a packed store withdraws exactly the fields that the store has on record as withdrawn, and a file of an
index withdraws only fields that the index selects.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from gpudecode.grib.field import Field, Source
from gpudecode.layout.cells import label_of
from gpudecode.ledger.block import Delivery, FileIdentity

Traits = set[tuple[str, Hashable]]  # each variable, step, member and level that some fields have


class NewVersion(NamedTuple):
    """The traits of one run in an undamaged new version of a file."""

    source: Source
    traits: Traits
    may_withdraw: Callable[[Field], bool]  # as in `ScannedFile`

    def corrects(self, earlier: Traits) -> bool:
        """Whether this version corrects an earlier version at its URL, and so withdraws the fields that it lacks."""
        return self.source.is_shard or (bool(self.traits) and self.traits <= earlier)


Corrections = Mapping[FileIdentity, NewVersion]  # by the `exact_identity` of the earlier version


class Merged(NamedTuple):
    """The deliveries of a block after new deliveries are merged in, and what to tell the user about the merge."""

    deliveries: list[Delivery]
    partly_replaced: set[str]  # the files that replace only some fields of their earlier version
    replaced_from_elsewhere: set[str]  # the files that replace a different file of the same name in another folder
    withdrawn: list[Field]


def traits_of(fields: Iterable[Field]) -> Traits:
    traits: Traits = set()
    for field in fields:
        traits.add(("variable", (field.group, field.product.variable.key)))
        traits.add(("step", (field.lead_time, field.window)))
        traits.add(("member", field.member))
        traits.add(("level", field.level))
    return traits


def merge(earlier: list[Delivery], arrivals: list[Delivery], corrected: Corrections) -> Merged:
    """Join the arrivals to the earlier deliveries of a block.

    Only the first copy of a field is stored, so a new version takes the old version's position in the list.
    """
    merged = Merged([], set(), set(), [])
    arrivals_by_name = defaultdict(list)
    for number, arrival in enumerate(arrivals):
        arrivals_by_name[arrival.file_name, arrival.run].append(number)
    arriving_labels: dict[int, set[Hashable]] = {}
    earlier_urls = {delivery.source.url for delivery in earlier}
    unplaced = dict(enumerate(arrivals))
    outdated: set[Hashable] = set()

    for delivery in earlier:
        replaced: set[Hashable] = set()
        for number in arrivals_by_name.get((delivery.file_name, delivery.run), ()):
            arrival = arrivals[number]
            if not _is_new_version(arrival, delivery):
                continue
            if number not in arriving_labels:
                arriving_labels[number] = set(map(label_of, arrival.fields))
            shared = arriving_labels[number].intersection(map(label_of, delivery.fields))
            if shared:
                replaced |= shared
                if arrival.identity != delivery.identity:  # otherwise it is the same file, scanned again
                    outdated |= shared
                if set(map(label_of, delivery.fields)) - shared - _withdrawn_labels(delivery, corrected):
                    merged.partly_replaced.add(arrival.source.url)
                if arrival.source.url not in earlier_urls:
                    merged.replaced_from_elsewhere.add(arrival.source.url)
                if number in unplaced:
                    merged.deliveries.append(unplaced.pop(number))
        merged.deliveries.extend(_without(delivery, replaced))
    merged.deliveries.extend(unplaced.values())

    # A duplicate in a deleted file matched a field that is now replaced, so the duplicate is outdated too.
    deliveries = []
    for delivery in merged.deliveries:
        deliveries += _outdate(delivery, outdated) if delivery.gone else [delivery]
    return _withdraw(merged._replace(deliveries=deliveries), corrected)


def emptied_shards(deliveries: list[Delivery], arrivals: list[Delivery]) -> set[str]:
    """The vanished objects of packed stores that had fields no source has now, in runs that are delivered again.

    The store may have withdrawn those fields, or lost them. There is no telling which, so the fields are kept.
    """
    runs = {arrival.run for arrival in arrivals if arrival.source.is_shard}
    gone = [old for old in deliveries if old.gone and old.source.is_shard and old.run in runs]
    renewed = {(delivery.source.url, delivery.run) for delivery in deliveries if not delivery.gone}
    gone = [old for old in gone if (old.source.url, old.run) not in renewed]
    if not gone:
        return set()
    present = {label_of(field) for delivery in deliveries if not delivery.gone for field in delivery.fields}
    return {old.source.url for old in gone if not present.issuperset(map(label_of, old.fields))}


def _is_new_version(arrival: Delivery, namesake: Delivery) -> bool:
    if arrival.source.url == namesake.source.url:
        return True
    return namesake.gone and arrival.identity != namesake.identity


def _outdate(delivery: Delivery, labels: set[Hashable]) -> list[Delivery]:
    """Move the fields with these labels to `outdated`, where they still tell a correction from a reused file name."""
    if not labels:
        return [delivery]
    outdated = delivery.outdated + [field for field in delivery.fields if label_of(field) in labels]
    return _without(replace(delivery, outdated=outdated), labels)


def _withdrawn_labels(delivery: Delivery, corrected: Corrections) -> set[Hashable]:
    """The labels of a delivery that a correction withdraws, unless the correction has them too."""
    correction = corrected.get(delivery.exact_identity)
    if correction is None:
        return set()
    return set(map(label_of, filter(correction.may_withdraw, delivery.fields)))


def _withdraw(merged: Merged, corrected: Corrections) -> Merged:
    """Remove the remaining fields of the corrected versions. A field stays if another vanished file had it too."""
    if not corrected:
        return merged

    vouched_for: set[Hashable] = set()
    for delivery in merged.deliveries:
        if delivery.gone and delivery.exact_identity not in corrected:
            vouched_for.update(map(label_of, delivery.fields))

    kept = []
    withdrawn = []
    for delivery in merged.deliveries:
        labels = _withdrawn_labels(delivery, corrected) - vouched_for if delivery.gone else set()
        kept += _without(delivery, labels)
        withdrawn += [field for field in delivery.fields if labels and label_of(field) in labels]
    return merged._replace(deliveries=kept, withdrawn=withdrawn)


def _without(delivery: Delivery, labels: set[Hashable]) -> list[Delivery]:
    """The delivery without the fields that have these labels, as a list that is empty if no field is left."""
    if not labels:
        return [delivery]
    fields = [field for field in delivery.fields if label_of(field) not in labels]
    return [replace(delivery, fields=fields)] if fields else []
