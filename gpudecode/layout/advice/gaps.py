"""Names the members and the inputs of computed cells that are missing. A gap is no failure: files may yet close it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from gpudecode.grib.field import Field
from gpudecode.grib.kinship import partner_of
from gpudecode.grib.labels import duration_label, seconds_label
from gpudecode.grib.parameters import NCEP
from gpudecode.layout.cells import formula_slots_of, interval_of, label_of
from gpudecode.layout.heights import height_slots
from gpudecode.ledger.block import Block
from gpudecode.model.layout import from_seconds
from gpudecode.phrases import brief_list
from gpudecode.products.accumulation import Interval, Intervals
from gpudecode.request.conversion import Conversion

_UNKNOWN_SIZE = 255


class Lack(NamedTuple):
    """What some runs lack. Other runs with the same labels lack the same."""

    absent_members: dict[str, list[int]]
    gaps: list[str]

    @classmethod
    def of(cls, block: Block, conversion: Conversion) -> "Lack":
        return cls(block.absent_members(), gaps_of(block, conversion))

    def restated(self, likes: Mapping[int, int]) -> tuple[dict[str, list[int]], list[str]]:
        """The absent members and the gaps of other runs. `likes` maps each run to a block run of the same kind."""
        pairs = sorted((_label(from_seconds(own)), _label(from_seconds(like))) for own, like in likes.items())
        absent = {own: self.absent_members[like] for own, like in pairs if like in self.absent_members}
        gaps = []
        for gap in self.gaps:  # which names one run, or none
            gaps += [gap.replace(like, own) for own, like in pairs if like in gap] or [gap]
        return absent, gaps


def _label(init_time: datetime) -> str:
    return init_time.isoformat(timespec="minutes")


def _when(init_time: datetime, lead_times: Iterable[timedelta]) -> str:
    return f"at {brief_list(map(duration_label, sorted(lead_times)))} of the run of {_label(init_time)}"


def gaps_of(block: Block, conversion: Conversion) -> list[str]:
    gaps = [*_open_windows(block), *_lone_components(block, conversion), *_open_formulas(block, conversion)]
    gaps += [*_open_heights(block), *_uneven_members(block)]
    if conversion.derivation.reduces and not conversion.selection.member:
        gaps += _short_ensemble(block)
    return gaps


def stated_members(field: Field) -> int:
    """How many members a field's ensemble has by its header, the control included; 0 if that does not say."""
    size = field.product.ensemble_size
    if size in (0, _UNKNOWN_SIZE):
        return 0
    return size + 1 if field.message.centre == NCEP else size  # NCEP counts only the perturbed members


def _short_ensemble(block: Block) -> list[str]:
    """A sentence if members are yet to come whose numbers are unknown, and which cannot be named as absent."""
    stated = max((stated_members(field) for field in block.fields if field.member is not None), default=0)
    known = len(block.group.member)
    if known >= stated:
        return []
    return [f"{block.group.name}: the statistics are of {known} of the {stated} members that the files state, so far"]


def _uneven_members(block: Block) -> Iterator[str]:
    """A sentence for each run in which a variable lacks members that others have at that step, as after a torn file."""
    members_of_field = defaultdict(set)
    for field in block.fields:
        product = field.product
        if product.member is not None:
            label = field.init_time, product.lead_time, product.variable.name, product.level.value
            members_of_field[label].add(product.member)
    members_of_step: dict[tuple[datetime, timedelta], set[int]] = defaultdict(set)
    for (init_time, lead_time, _, _), members in members_of_field.items():
        members_of_step[init_time, lead_time] |= members

    uneven: dict[datetime, set[tuple[timedelta, str]]] = defaultdict(set)
    for (init_time, lead_time, name, _), members in members_of_field.items():
        if members != members_of_step[init_time, lead_time]:
            uneven[init_time].add((lead_time, name))
    for init_time, found in sorted(uneven.items()):
        names = brief_list(sorted({name for _, name in found}))
        when = _when(init_time, {lead_time for lead_time, _ in found})
        yield f"{names}: {when}, members are missing that other fields have"


def _open_windows(block: Block) -> Iterator[str]:
    """A sentence for each run of a series of amounts that has steps at which no window can be made."""
    if not any(series.summed_over for series in block.group.series.values()):
        return
    delivered: dict[str, dict[datetime, set[Interval]]] = defaultdict(lambda: defaultdict(set))
    for field in block.fields:
        if field.window:
            delivered[field.product.variable.key][field.init_time].add(interval_of(field))

    for name, series in block.group.series.items():
        if not (series.summed_over and series.summed_over > 0 and series.windows):
            continue
        for init_time, intervals in sorted(delivered[series.key].items()):
            missing = ends_without_a_window(intervals, series.summed_over, set(series.windows))
            if missing:
                when = _when(init_time, (timedelta(seconds=end) for end in missing))
                yield f"{name} is missing {when}: {_why_no_window(intervals, series.summed_over)}"


def _why_no_window(delivered: set[Interval], length: int) -> str:
    times = sorted({time for interval in delivered for time in interval})
    shortest = min((later - earlier for earlier, later in pairwise(times)), default=0)
    cause = "no intervals so far add up to the window"
    if shortest <= length:
        return cause
    return f"{cause}, as the steps that have come are at least {seconds_label(shortest)} apart"


def _lone_components(block: Block, conversion: Conversion) -> Iterator[str]:
    """A sentence for each run of a turned series that has fields without the other component."""
    names: dict[str, str] = {}  # of the first series that takes each component
    for name, series in block.group.series.items():
        if series.is_turned:
            names.setdefault(series.key, name)
    if not names:
        return
    labels = set(map(label_of, block.fields))
    lone: dict[tuple[str, datetime], set[timedelta]] = defaultdict(set)
    for field in block.fields:
        key = field.product.variable.key
        partner = partner_of(key)
        if key in names and partner and label_of(field, partner.key) not in labels:
            lone[names[key], field.init_time].add(field.lead_time)
    option = "--earth-winds" if conversion.derivation.earth_winds else f"{conversion.turning_flag}, which turns it,"
    for (name, init_time), lead_times in sorted(lone.items()):
        yield f"{_lack(block, name, init_time, lead_times)}: {option} needs the other component too"


def _open_formulas(block: Block, conversion: Conversion) -> Iterator[str]:
    """A sentence for each run of a derived series that has some inputs of a slot, and not enough.

    A level at which a formula never has its inputs is no gap: JMA gives no humidity above 300 hPa.
    """
    for name, slots in formula_slots_of(block):
        series = block.group.series[name]
        is_of_vector = partner_of(series.key) is not None
        usual_levels = {slot.level for slot, _, recipe in slots if recipe}
        steps: dict[tuple[datetime, str], set[timedelta]] = defaultdict(set)
        for slot, inputs, recipe in slots:
            if recipe or (usual_levels and slot.level not in usual_levels and not is_of_vector):
                continue
            (field, *_), *_ = inputs.values()
            results = conversion.derivation.derived_from(field.product.variable)
            derived = next(each for each in results if (each.formula, each.leader.key) == (series.derived, series.key))
            steps[field.init_time, derived.lacking(inputs)].add(field.lead_time)
        for (init_time, lacking), lead_times in sorted(steps.items()):
            needs = f"the other component too, {lacking}" if is_of_vector else f"{lacking} too"
            yield f"{_lack(block, name, init_time, lead_times)}: --derive needs {needs}"


def _open_heights(block: Block) -> Iterator[str]:
    for name, series in block.group.series.items() if block.group.is_of_heights else ():
        steps: dict[tuple[int, str], set[timedelta]] = defaultdict(set)
        for slot, _, lacking in height_slots(block, series):
            if lacking:
                needs = " and ".join(role.value for role in lacking)
                steps[slot.init_time, needs].add(timedelta(seconds=block.group.lead_time[slot.lead_time]))
        for (run, needs), lead_times in sorted(steps.items()):
            verb = "is missing in some or all members" if series.has_members else "is missing"
            when = _when(from_seconds(block.group.init_time[run]), lead_times)
            yield f"{name} {verb} {when}: --height needs {needs}"


def _lack(block: Block, name: str, init_time: datetime, lead_times: set[timedelta]) -> str:
    verb = "lacks members" if block.group.series[name].has_members else "is missing"
    return f"{name} {verb} {_when(init_time, lead_times)}"


def ends_without_a_window(delivered: set[Interval], length: int, wanted_ends: set[int]) -> list[int]:
    """The steps that were delivered, at which the intervals make up no window of that length.

    A window that would start before the run is not missing.
    """
    intervals = Intervals(delivered)
    ends = wanted_ends & {end for _, end in delivered}
    return [end for end in sorted(ends) if end >= length and not intervals.terms(end - length, end)]
