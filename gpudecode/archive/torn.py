"""Skips the incomplete steps of a file that comes again, so that the stored ensemble statistics survive.

A statistic needs all members of its step. If only some came anew, the others would be in the earlier version of the
file, which is gone. A damaged file can be incomplete, and so can an object of a packed store that has lost fields.
"""

from datetime import datetime, timedelta

from gpudecode.layout.cells import label_of
from gpudecode.layout.intervals import ReadBlock
from gpudecode.layout.survey import Admitted
from gpudecode.model.layout import Group, seconds
from gpudecode.sources.scan import ScannedFile


def without_torn_steps(
    admitted: Admitted, scanned: ScannedFile, groups: list[Group], read_block: ReadBlock
) -> Admitted:
    """The fields of a new version, without the steps at which it lacks an earlier field that it does not withdraw."""
    labels = {label_of(field) for fields in admitted.values() for field in fields}
    runs = {seconds(init_time) for _, init_time in admitted}
    torn: set[tuple[datetime, timedelta]] = set()
    for key in {key for group in groups for key in group.blocks_of(runs)}:
        earlier = (field for field in read_block(key).fields if field.file.url == scanned.source.url)
        lacking = (field for field in earlier if label_of(field) not in labels)
        lost = (field for field in lacking if scanned.failures or not scanned.may_withdraw(field))
        torn.update((field.init_time, field.lead_time) for field in lost)
    sound = {
        key: [field for field in fields if (field.init_time, field.lead_time) not in torn]
        for key, fields in admitted.items()
    }
    return {key: fields for key, fields in sound.items() if fields}
