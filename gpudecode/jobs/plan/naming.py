"""Gives the variables of a group their series and arrays, each under a name of its own."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import timedelta
from itertools import chain, count
from typing import Any

from gpudecode.grib.labels import duration_label
from gpudecode.grib.variable import Variable
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.sinks.layout import AXES, Array, Group, Series, seconds

Steps = Collection[tuple[timedelta, timedelta | None]]  # lead times, each with the length of its interval

_COORDINATES = {*AXES, "valid_time", "lead_minutes", "latitude", "longitude", "x", "y", "point", "site", "crs", "group"}


def free_name(names: list[str], *taken: Collection[str]) -> str:
    """The first of the names that is free, or else the last with a number."""
    candidates = chain(names, (f"{names[-1]}_{n}" for n in count(2)))
    return next(name for name in candidates if not any(name in each for each in taken))


class Namer:
    def __init__(self, group: Group, conversion: Conversion, arriving: Iterable[Variable]) -> None:
        self._group, self._conversion = group, conversion
        self._arriving = {variable.name for variable in arriving}  # which no statistic may take
        self._series: dict[tuple[str, bool], list[Series]] = defaultdict(list)
        for series in group.series.values():
            self._series[series.key, series.has_members].append(series)
        self.dropped: set[str] = set()  # chosen, but no array is made of them
        self.renamed: dict[str, str] = {}

    def add(self, variable: Variable, steps: Steps, centre: int, *, has_members: bool) -> bool:
        """Make room for these steps of a variable. Returns whether the group holds anything of it."""
        own = self._series[variable.key, has_members]

        def start(name: str, series: Series) -> Series | None:
            if not self._start(name, series, variable, centre):
                return None
            own.append(series)
            return series

        # Intervals that end together need a series each. The shortest has the first claim to the plain name.
        for lead, window in sorted(steps, key=lambda step: (step[1] or timedelta(0), step[0])):
            lanes = [series for series in own if not series.summed_over]
            if window is None:
                if not lanes:
                    start(variable.name, Series(variable.key, has_members, None))
                continue
            label = "_since_init" if window == lead else f"_{duration_label(window)}"
            lane = _lane_for(lanes, seconds(lead), seconds(window), label)
            if lane is None:
                label = label if lanes else ""
                lane = start(variable.name + label, Series(variable.key, has_members, {}, label=label))
            if lane and lane.windows is not None:
                lane.windows[seconds(lead)] = seconds(window)

        for name, window in self._conversion.derivation.windows_of(variable).items() if steps else ():
            length = seconds(window)
            amounts = next((series for series in own if series.summed_over == length), None)
            amounts = amounts or start(name, Series(variable.key, has_members, {}, length))
            if amounts and amounts.windows is not None:
                amounts.windows.update((seconds(lead), length) for lead, _ in steps)
        return bool(own)

    def _start(self, wanted: str, series: Series, variable: Variable, centre: int) -> bool:
        group, conversion = self._group, self._conversion
        name = free_name([wanted], _COORDINATES, group.series, group.arrays)
        selected = conversion.is_selected(wanted, variable)
        about = _attributes(variable, centre) | {"long_name": name.replace("_", " ")}
        outputs = conversion.derivation.outputs_of(name, about, has_members=series.has_members, selected=selected)
        if not outputs:
            if selected:
                self.dropped.add(name)
            return False
        group.series[name] = series
        for suffix, statistic, attributes in outputs:
            array = name
            if statistic:
                names = [name + suffix, f"{name}_ensemble{suffix}"]
                array = free_name(names, self._arriving, group.series, group.arrays)
            if array != wanted + suffix:
                self.renamed[array] = wanted + suffix
            group.arrays[array] = Array(array, name, series.has_members and not statistic, statistic, attributes)
        return True


def _lane_for(lanes: list[Series], end: int, length: int, label: str) -> Series | None:
    """The series that has this interval, or else one that has none at its end and whose name fits it."""
    holding = (lane for lane in lanes if (lane.windows or {}).get(end) == length)
    free = (lane for lane in lanes if lane.label in ("", label) and end not in (lane.windows or {}))
    return next(chain(holding, free), None)


def _attributes(variable: Variable, centre: int) -> dict[str, Any]:
    described = {name: getattr(variable, name) for name in ("standard_name", "units", "cell_methods")}
    discipline, category, number = variable.code
    return {key: text for key, text in described.items() if text} | {
        "grib_centre": centre,
        "grib_discipline": discipline,
        "grib_category": category,
        "grib_number": number,
        "grib_level": variable.level_code,
        "grib_key": variable.key,
    }
