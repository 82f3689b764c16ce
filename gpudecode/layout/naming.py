"""Gives the variables of a group their series and arrays, each under a name of its own."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import timedelta
from itertools import chain
from typing import Any, NamedTuple

from gpudecode.grib.kinship import can_be_turned, is_mean_radiation
from gpudecode.grib.labels import duration_label
from gpudecode.grib.value_kinds import ValueKind, floor_of, kind_of
from gpudecode.grib.variable import ACCUMULATION, Variable
from gpudecode.layout.attributes import attributes_of, attributes_of_derived, over_ground, unit_of
from gpudecode.layout.grouping import free_name
from gpudecode.layout.intervals import RunIntervals, may_stand_for
from gpudecode.layout.survey import Step, Steps
from gpudecode.model.layout import AXES, Array, Group, Series, Subject, seconds
from gpudecode.phrases import brief_list
from gpudecode.products.accumulation import as_amount, rate_seconds_of
from gpudecode.products.derived import Derived, is_of_mean
from gpudecode.products.heights import method_in_words
from gpudecode.products.neighbourhood import neighbourhood_name, without_neighbourhood
from gpudecode.products.units import UNITS, described_in
from gpudecode.request.conversion import Conversion
from gpudecode.request.derivation import Output

_TIMES = {"valid_time", "lead_minutes", "model_version", "date"}
_COORDINATES = {*AXES, *_TIMES, "latitude", "longitude", "x", "y", "point", "site", "area", "crs", "group"}


class _Quantity(NamedTuple):
    """A variable, with members or without. It has one series or several."""

    variable: Variable
    has_members: bool


class Namer:
    """Adds series and arrays to one group for the variables that arrive, and notes which names had to give way."""

    def __init__(
        self,
        group: Group,
        conversion: Conversion,
        arriving: Sequence[Variable],
        runs: RunIntervals,
        awaited: Collection[str],
        radius: float,
    ) -> None:
        """`awaited` are the results of --derive that get a series although some of their inputs have yet to come.

        Each `radius` of --neighbourhood has a namer of its own, which sees only the series with that radius.
        """
        self._radius = radius
        self._awaited = awaited
        self._group = group
        self._conversion = conversion
        self._runs = runs
        self._arriving_names = {variable.name for variable in arriving}  # which no statistic or formula may take
        accumulations = (variable for variable in arriving if variable.accumulated)
        self._arriving_amounts = set(chain(*map(conversion.derivation.windows_of, accumulations)))  # nor a mean
        self._series: dict[tuple[str, bool], list[Series]] = defaultdict(list)
        self._names_before: dict[tuple[str, bool], list[str]] = defaultdict(list)
        for name, series in group.series.items():
            if series.radius == radius:
                self._series[series.key, series.has_members].append(series)
                self._names_before[series.key, series.has_members].append(name)
        self._arrays_before: dict[str, list[Array]] = defaultdict(list)  # by series
        for array in group.arrays.values():
            self._arrays_before[array.series].append(array)
        self._left_out: set[str] = set()  # chosen, but no array is made of them
        self._varying: set[str] = set()  # whose intervals have been found to depend on the run
        self._renamed: dict[str, str] = {}  # the name that an array got, to the one that it wanted

    def add(self, variable: Variable, steps: Steps, *, has_members: bool) -> bool:
        """Make room for these steps of a variable. Returns whether the group holds anything of it.

        | A step                                          | Goes to                                   |
        |-------------------------------------------------|-------------------------------------------|
        | is an instant                                   | the one series of the variable            |
        | is an interval that a series has                | that series                               |
        | ends where the first series has no interval yet | the first series, with the plain name     |
        | ends with a like one that only other runs have  | the first series, with a window by run    |
        | ends with another, and starts with the run      | a further series, `_since_init`           |
        | ends with another, and starts later             | a further series for its length, `_6h`    |
        """
        quantity = _Quantity(variable, has_members)
        for lead_time, window in sorted(steps, key=_shortest_first):
            if window is None:
                self._add_instant(quantity)
            else:
                self._add_interval(quantity, lead_time, window, steps)
        results = self._conversion.derivation.derived_from(variable)
        if steps:
            self._add_amounts(quantity, [lead_time for lead_time, _ in steps])
            for derived in results:
                self._add_derived(derived, steps, has_members=has_members)
        for described in dict.fromkeys([variable.key, *(derived.leader.key for derived in results)]):
            self._describe_again(described, quantity)
        return bool(self._series_of(quantity)) or any(self._has(derived, has_members) for derived in results)

    def notices(self) -> Iterator[str]:
        if self._left_out and self._conversion.derivation.ensemble == ("mode",):
            yield (
                f"{brief_list(sorted(self._left_out))}: left out, as only categories have a mode; "
                "add --keep-members or another statistic to store them"
            )
        elif self._left_out and self._conversion.derivation.reduces:
            yield (
                f"{brief_list(sorted(self._left_out))}: left out, as no statistic is asked of them; "
                "add --keep-members or --ensemble to store them"
            )
        for name in sorted(self._varying):
            yield f"{name}: its intervals differ in length between runs, so {name}_window depends on init_time too"
        for name, wanted in self._renamed.items():
            is_computed = self._group.series[self._group.arrays[name].series].is_added
            which = "the computed one" if is_computed else "another"
            yield f"{self._group.name}: {wanted} is taken, so {which} is named {name}"

    def _series_of(self, quantity: _Quantity) -> list[Series]:
        return self._series[quantity.variable.key, quantity.has_members]

    def _has(self, derived: Derived, has_members: bool) -> bool:
        return any(series.derived == derived.formula for series in self._series[derived.leader.key, has_members])

    def _delivered_series_of(self, quantity: _Quantity) -> list[Series]:
        """The series that hold fields as they come, and not what is computed from several."""
        return [series for series in self._series_of(quantity) if not series.is_added]

    def _add_instant(self, quantity: _Quantity) -> None:
        if not self._delivered_series_of(quantity):
            series = Series(quantity.variable.key, quantity.has_members, windows=None)
            self._start(quantity.variable.name, series, quantity)

    def _add_interval(self, quantity: _Quantity, lead_time: timedelta, window: timedelta, steps: Steps) -> None:
        end = seconds(lead_time)
        length = seconds(window)
        candidates = self._delivered_series_of(quantity)
        runs = self._runs.without_series(candidates, end, length, steps)
        if not runs:
            return

        suffix = "_since_init" if window == lead_time else f"_{duration_label(window)}"
        series = _series_without_interval(candidates, end, suffix)
        if series is None and candidates:
            plain = candidates[0]
            is_alike = may_stand_for(length, plain, end, is_amount=ACCUMULATION in quantity.variable.processes)
            if is_alike and self._runs.are_free(plain, runs, end, steps):
                plain.other_windows.update(((run, end), length) for run in runs)
                self._varying.add(self._name_of(plain))
                return
        if series is None:
            if not candidates:
                suffix = ""
            series = Series(quantity.variable.key, quantity.has_members, windows={}, suffix=suffix)
            self._start(quantity.variable.name + suffix, series, quantity)
        if series.windows is not None:
            series.windows[end] = length

    def _name_of(self, series: Series) -> str:
        return next(name for name, known in self._group.series.items() if known is series)

    def _add_amounts(self, quantity: _Quantity, lead_times: list[timedelta]) -> None:
        """Give each window of --accumulate a series that ends at these lead times."""
        variable = quantity.variable
        if not can_have_windows(self._group, variable):
            return
        for name, window in self._conversion.derivation.windows_of(variable).items():
            length = seconds(window)
            series = next((series for series in self._series_of(quantity) if series.summed_over == length), None)
            if series is None:
                series = Series(quantity.variable.key, quantity.has_members, windows={}, summed_over=length)
                series.rate_seconds = rate_seconds_of(variable)
                series.is_averaged = not (variable.accumulated or series.rate_seconds)
                self._start(name, series, quantity)
            if series.windows is not None:
                series.windows.update((seconds(lead_time), length) for lead_time in lead_times)

    def _add_derived(self, derived: Derived, steps: Steps, *, has_members: bool) -> None:
        """Give a result of --derive a series, once the group has had all the inputs of one of its methods."""
        key = derived.leader.key
        if is_of_mean(key) and not self._group.follows_kinds:
            return
        is_possible = derived.name in self._awaited or derived.possible_methods(self._group.input_keys(has_members))
        is_at_chosen_level = self._conversion.wants_level_of(derived.formula)
        if is_possible and is_at_chosen_level and not self._has(derived, has_members):
            series = Series(key, has_members, {} if derived.leader.processes else None, derived=derived.formula)
            self._start(derived.name, series, _Quantity(derived.leader, has_members), derived)
        for series in self._series[key, has_members]:
            if series.derived == derived.formula and series.windows is not None:
                self._add_shortest_intervals(series, steps)

    def _add_shortest_intervals(self, series: Series, steps: Steps) -> None:
        """Give a formula of means over time one interval for each run and lead time."""
        assert series.windows is not None
        for lead_time, window in sorted(steps, key=_shortest_first):
            end, length = seconds(lead_time), seconds(window or timedelta(0))
            if series.windows.setdefault(end, length) != length:
                runs = self._runs.without_series([series], end, length, steps)
                free = (run for run in runs if self._runs.are_free(series, [run], end, steps))
                series.other_windows.update({(run, end): length for run in free})

    def _start(self, wanted: str, series: Series, quantity: _Quantity, derived: Derived | None = None) -> None:
        """Add a series and its arrays to the group, unless the options ask for no array of it."""
        group = self._group
        conversion = self._conversion
        is_of_means = series.is_averaged or series.rate_seconds
        reserved = self._arriving_names if derived else self._arriving_amounts if is_of_means else ()
        variable = derived.variable if derived else _variable_in(series, quantity.variable)
        if group.follows_kinds:
            series.kind = kind_of(variable)
            series.floor = floor_of(variable.centre, variable.code)
        if self._radius and series.kind is ValueKind.ANGLE:  # which has no greatest
            return
        series.radius = self._radius
        own_name, wanted = wanted, neighbourhood_name(wanted, self._radius)
        name = free_name([wanted], _COORDINATES, group.series, group.arrays, reserved)
        about, units = self._described(name, series, derived or quantity.variable)
        if units and UNITS[units].changes_values:
            series.units = units
        selected = (
            conversion.selects_derived(derived) if derived else conversion.is_selected(own_name, quantity.variable)
        )
        selected = selected or conversion.selection.wants_name(wanted)
        outputs = conversion.derivation.outputs_of(name, series, about, selected=selected)
        if conversion.timing.daily:  # which makes the arrays of the output from the members
            selected = selected or (not series.is_added and conversion.selects_a_window_of(variable))
            outputs = [Output("", None, about)] if selected or conversion.is_wanted(own_name, variable) else []
        if not outputs:
            if selected and not self._radius:
                self._left_out.add(name)
            return

        if not derived:
            series.is_turned = conversion.turns(group.parsed_grid) and can_be_turned(series.key)
        group.series[name] = series
        group.subjects[name] = Subject(variable, about, selected)
        self._series_of(quantity).append(series)
        for output in outputs:
            self._add_array(name, wanted, output)

    def _described(self, name: str, series: Series, source: Variable | Derived) -> tuple[dict[str, Any], str]:
        """The attributes of a series, and the unit of --units that applies to it, if any."""
        if isinstance(source, Derived):
            variable = source.variable
            about = attributes_of_derived(
                source, without_neighbourhood(name), self._group.input_keys(series.has_members)
            )
        else:
            variable = _variable_in(series, source)
            about = attributes_of(variable, without_neighbourhood(name), series.floor)
        if self._group.is_of_heights:
            about["comment"] = method_in_words(series.key, is_isobaric=self._group.vertical == "isobaric")
        about = over_ground(about, series, self._conversion.interpolate.method)
        units = unit_of(variable, about, self._conversion.derivation.units)
        only_relabels = bool(units) and not UNITS[units].changes_values
        if name in self._group.series and not only_relabels:
            units = series.units  # stored values stay in the units that they have
        return (described_in(about, UNITS[units]) if units else about), units

    def _describe_again(self, key: str, quantity: _Quantity) -> None:
        """Give today's attributes to the earlier arrays with this key that are made from the arriving variable.

        An earlier release may have had wrong attributes, or none.
        """
        group = self._group
        sources: dict[tuple[str, str], Variable | Derived] = {(quantity.variable.key, ""): quantity.variable}
        for derived in self._conversion.derivation.derived_from(quantity.variable):
            sources[derived.leader.key, derived.formula] = derived

        for name in self._names_before[key, quantity.has_members]:
            series = group.series[name]
            if (key, series.derived) not in sources:
                continue
            about, _ = self._described(name, series, sources[key, series.derived])
            outputs = self._conversion.derivation.outputs_of(name, series, about, selected=True)
            for array in self._arrays_before[name]:
                fitting = [output.attributes for output in outputs if output.statistic == array.statistic]
                if fitting and array.attributes not in fitting:
                    group.arrays[array.name] = array._replace(attributes=fitting[0])

    def _add_array(self, series: str, wanted: str, output: Output) -> None:
        group = self._group
        if output.statistic:
            names = [series + output.suffix, f"{series}_ensemble{output.suffix}"]
            name = free_name(names, self._arriving_names, group.series, group.arrays)
            has_members = False
        else:
            name = series
            has_members = group.series[series].has_members
        if name != wanted + output.suffix:
            self._renamed[name] = wanted + output.suffix
        group.arrays[name] = Array(name, series, has_members, output.statistic, output.attributes)


def can_have_windows(group: Group, variable: Variable) -> bool:
    """A group of an earlier release gets no new sort of window. Its stored runs may have no files to give one."""
    return variable.accumulated or group.follows_kinds or (group.format_version == 2 and is_mean_radiation(variable))


def _variable_in(series: Series, delivered: Variable) -> Variable:
    return as_amount(delivered) if series.rate_seconds else delivered


def _shortest_first(step: Step) -> tuple[timedelta, timedelta]:
    """The order in which steps claim a series, so that the shortest intervals get the plain name."""
    lead_time, window = step
    return window or timedelta(0), lead_time


def _series_without_interval(candidates: list[Series], end: int, suffix: str) -> Series | None:
    """The first series that has no interval with this end, and whose name fits the new one."""
    for series in candidates:
        is_free = end not in (series.windows or {})
        if is_free and series.suffix in ("", suffix):
            return series
    return None
