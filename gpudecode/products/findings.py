"""What new values give cause to tell the user. Tasks gather it, and the job says it once."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.labels import seconds_label
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.model.cell import CellKey
from gpudecode.model.layout import Array, Group, LatestGroup, models_of
from gpudecode.model.task import Shard
from gpudecode.phrases import brief_list
from gpudecode.products.extraction import Extraction
from gpudecode.products.pieces import Shortfall
from gpudecode.products.units import UNITS
from gpudecode.statistics import Kind, Values

_Name = tuple[str, str]  # of a group, and of one of its arrays or sites
_EXPLAINED = re.compile(r"(\w+) (is missing at|has no values)")
_GLANCE = 997  # every so many values are looked at first, which nearly always shows that a field has some
_PART = 1 << 22  # values


class Extremes(NamedTuple):
    """The least and the greatest share of members in the fields of one probability. Without values they cross."""

    least: float = math.inf
    greatest: float = -math.inf

    @classmethod
    def of(cls, shares: Values) -> "Extremes":
        least = np.fmin.reduce(shares, axis=None, initial=math.inf)
        greatest = np.fmax.reduce(shares, axis=None, initial=-math.inf)
        return cls(float(least), float(greatest))

    def with_those_of(self, other: "Extremes") -> "Extremes":
        return Extremes(min(self.least, other.least), max(self.greatest, other.greatest))

    @property
    def is_trivial(self) -> bool:
        """Whether the event happens always, or never."""
        return self.least == self.greatest and self.least in (0, 1)


@dataclass
class Findings:
    masked_sites: set[_Name] = field(default_factory=set)  # on the grid and without a value, each behind the cause
    written: set[_Name] = field(default_factory=set)  # the arrays that have new fields, or should have
    with_values: set[_Name] = field(default_factory=set)  # those in which a new field has any value
    probabilities: dict[tuple[str, str], Extremes] = field(default_factory=dict)  # by description and advice
    falls: dict[tuple[str, str], dict[int, float]] = field(default_factory=dict)  # by window and units, and by step
    shortfalls: dict[str, Shortfall] = field(default_factory=dict)  # by group

    @classmethod
    def expecting(cls, groups: Iterable[Group]) -> "Findings":
        """That every array of these groups should have got values."""
        return cls(written={(group.name, name) for group in groups for name in group.arrays})

    def note(
        self,
        shard: Shard,
        extraction: Extraction,
        values: Values,
        is_new: NDArray[np.bool_],
        *,
        are_joined: bool = False,
    ) -> None:
        """Look at a chunk, which is (arrays, slots, points). `is_new` tells the arrays and slots to look at.

        Values that `are_joined` along valid time may be missing at all sites, which other notices explain.
        """
        group = shard.group.name
        if extraction.is_sites:
            self._note_masked_sites(shard, extraction, values, is_new, are_joined=are_joined)
        for array, fields, are_new in zip(shard.arrays, values, is_new, strict=True):
            if not are_new.any():
                continue
            self.written.add((group, array.name))
            if _has_a_value(fields, are_new):
                self.with_values.add((group, array.name))
            if array.is_probability:
                self.note_probability(shard, array, Extremes.of(fields[are_new]))

    def _note_masked_sites(
        self, shard: Shard, extraction: Extraction, values: Values, is_new: NDArray[np.bool_], *, are_joined: bool
    ) -> None:
        series = [shard.group.series[array.series] for array in shard.arrays]
        is_missing = np.isnan(values)
        if are_joined:
            is_new = is_new & ~is_missing.all(axis=2)
        is_angle = np.array([each.kind is ValueKind.ANGLE for each in series])
        is_masked = np.logical_or.reduce(is_missing[is_new])
        if models_of(shard.group):
            cause = "without a value in any model at some times"
        elif shard.group.is_of_heights:
            cause = "without levels around that height, or without their inputs, in some fields"
        elif is_angle.any() and not is_missing[is_new & ~is_angle[:, None]].any():
            cause = "without a direction in some fields"
        elif any(each.floor is not None for each in series):
            cause = "coded as having no value in some fields"
        else:
            cause = "outside the bitmap of some fields"
        sites = extraction.site_names(is_masked if models_of(shard.group) else is_masked & ~extraction.outside)
        self.masked_sites.update((f"{shard.group.name}: {cause}", site) for site in sites)

    def note_unseen(self, shard: Shard) -> None:
        """A chunk has come encoded. Its arrays are taken to have values."""
        self.with_values.update((shard.group.name, array.name) for array in shard.arrays)

    def note_probability(self, shard: Shard, array: Array, extremes: Extremes) -> None:
        """A notice names a probability with its event, which has the units."""
        assert array.statistic
        advice = "the threshold lies outside every value. Is it in these units?"
        if array.statistic.kind is Kind.EQ:
            advice = "either no member has just this value, or all have"
        self._add_extremes((f"{shard.group.name}: {array.name} ({array.attributes['long_name']})", advice), extremes)

    def note_fall(self, group: Group, cell: CellKey, least: float) -> None:
        """A window has come out negative. `least` is in the units that it was computed in."""
        step = group.lead_time[cell.slot.lead_time]
        if isinstance(group, LatestGroup):
            step -= group.runs[cell.slot.lead_time]
        value = np.array([least], np.float32)
        if unit := group.series[cell.series].units:
            UNITS[unit].convert(value)
        units = (array.attributes.get("units") for array in group.arrays.values() if array.series == cell.series)
        symbol = next((f" {symbol}" for symbol in units if symbol not in (None, "1")), "")
        self._add_fall((f"{group.name}: {cell.series}", symbol), step, float(value[0]))

    def note_shortfall(self, group: str, shortfall: Shortfall) -> None:
        self.shortfalls[group] = shortfall.with_worst_of(self.shortfalls.get(group))

    def add(self, other: "Findings") -> None:
        for group, shortfall in other.shortfalls.items():
            self.note_shortfall(group, shortfall)
        self.masked_sites |= other.masked_sites
        self.written |= other.written
        self.with_values |= other.with_values
        for probability, extremes in other.probabilities.items():
            self._add_extremes(probability, extremes)
        for window, by_step in other.falls.items():
            for step, least in by_step.items():
                self._add_fall(window, step, least)

    def notices(self, earlier: Iterable[str] = ()) -> Iterator[str]:
        """An empty array is not named again if one of the `earlier` notices has given the cause."""
        explained = {match[1] for match in map(_EXPLAINED.match, earlier) if match}
        for where, sites in _by_group(self.masked_sites).items():
            yield f"{where}, and null there: {brief_list(sites, 50)}"
        for group, shortfall in sorted(self.shortfalls.items()):
            yield from shortfall.notices(group)
        empty = {(group, name) for group, name in self.written - self.with_values if name not in explained}
        for group, names in _by_group(empty).items():
            yield f"{group}: empty in all that was just written: {brief_list(names, 50)}"
        for (probability, advice), extremes in self.probabilities.items():
            if extremes.is_trivial:
                yield f"{probability} is {extremes.least:g} wherever it was just computed: {advice}"
        for (window, units), by_step in sorted(self.falls.items()):
            steps = brief_list(seconds_label(step) for step in sorted(by_step))
            yield (
                f"{window} is negative at {steps}, down to {min(by_step.values()):.6g}{units}. The files' total "
                "falls there by more than their packing rounds; the values are kept as computed"
            )

    def _add_extremes(self, probability: tuple[str, str], extremes: Extremes) -> None:
        self.probabilities[probability] = extremes.with_those_of(self.probabilities.get(probability, extremes))

    def _add_fall(self, window: tuple[str, str], step: int, least: float) -> None:
        by_step = self.falls.setdefault(window, {})
        by_step[step] = min(least, by_step.get(step, 0))


def _has_a_value(fields: Values, are_new: NDArray[np.bool_]) -> bool:
    """A part at a time, as a field may be larger than memory."""
    parts = [fields[:, start : start + _PART] for start in range(0, fields.shape[1], _PART)]
    return any(not np.isnan(part[:, ::step][are_new]).all() for step in (_GLANCE, 1) for part in parts)


def _by_group(names: set[_Name]) -> dict[str, list[str]]:
    found = defaultdict(list)
    for group, name in sorted(names):
        found[group].append(name)
    return found
