"""Keeps a damaged new version of a file from outdating statistics that could not be made again.

A statistic needs all members of its step. If some came anew, the others would be in the earlier version, which is gone.
"""

from datetime import datetime, timedelta

from gpudecode.grib.field import Field
from gpudecode.model.layout import Group, Origin, seconds
from gpudecode.plan.corrections import label_of
from gpudecode.plan.intervals import ReadBlock

Admitted = dict[tuple[Origin, datetime], list[Field]]


def without_torn_steps(admitted: Admitted, url: str, groups: list[Group], read_block: ReadBlock) -> Admitted:
    """The fields of a damaged version, but for the steps at which it lacks a field that the earlier version had."""
    labels = {label_of(field) for fields in admitted.values() for field in fields}
    runs = {seconds(init_time) for _, init_time in admitted}
    torn: set[tuple[datetime, timedelta]] = set()
    for key in {key for group in groups for key in group.blocks_of(runs)}:
        earlier = (field for field in read_block(key).fields if field.file.url == url)
        torn.update((field.init_time, field.lead_time) for field in earlier if label_of(field) not in labels)
    sound = {
        key: [field for field in fields if (field.init_time, field.lead_time) not in torn]
        for key, fields in admitted.items()
    }
    return {key: fields for key, fields in sound.items() if fields}
