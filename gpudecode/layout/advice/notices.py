"""What the user should hear when the layout grows: why a group is new, and where a result may mislead."""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

from gpudecode.grib.grid_templates import geometry_of
from gpudecode.grib.kinship import partner_of, twins_among
from gpudecode.grib.labels import seconds_label
from gpudecode.grib.models import centre_of, model_name
from gpudecode.grib.variable import Variable
from gpudecode.layout.advice import kinds
from gpudecode.layout.origins import misfit
from gpudecode.layout.survey import Survey
from gpudecode.model.layout import Group, Series, run_label
from gpudecode.phrases import brief_list, counted
from gpudecode.request.conversion import Conversion
from gpudecode.sinks.formats import FORMATS
from gpudecode.sinks.shapes import WHOLE

_HOUR = 3600


def of_new_group(group: Group, groups: Sequence[Group], conversion: Conversion) -> Iterator[str]:
    extraction = conversion.extraction_of(group)
    if group.is_test:
        yield f"{group.name} holds test products, by their production status, apart from operational ones"
    timing = conversion.timing
    if group.name != group.origins[0].kind and not timing.prefer:
        yield _why_apart(group, groups[: groups.index(group)], joins_models=conversion.labelling.join_models)
    geometry = geometry_of(group.parsed_grid)
    if not geometry.located:
        yield f"{group.name}: its coordinates are indices ({group.parsed_grid}), as {geometry.why_unlocated}"
    for assumption in geometry.assumptions:
        yield f"{group.name}: {assumption}"
    if extraction.outside.any() and not timing.prefer:
        names = extraction.site_names(extraction.outside)
        yield f"{group.name}: outside the grid, and therefore null: {brief_list(names, 50)}"
    if extraction.uncovered:
        of_model = f" of {model_name(group.origins[0].model)}" if timing.prefer else ""
        yield from extraction.uncovered.notices(group.name + of_model)
    if conversion.areas:
        yield from conversion.areas.notices
    if ("lead_time", WHOLE) in conversion.chunks and len(group.lead_time) == 1:
        yield f"{group.name}: its chunks will always span one step, the only one so far; for more, give lead_time=N"
    uses_timezone = FORMATS[conversion.format].takes_timezone or timing.daily or timing.every or timing.valid_time
    if conversion.timezone and not uses_timezone:
        yield "--timezone is for tables and plots. The times of this output are in UTC, as its readers expect"


def of_arrivals(
    group: Group, variables: Sequence[Variable], members: Collection[int], conversion: Conversion
) -> Iterator[str]:
    """The notices about those series of a group that get new fields. `members` have arrived or are expected."""
    keys = {variable.key for variable in variables}
    arriving = {name: series for name, series in group.series.items() if series.key in keys}
    if group.coefficients is None:
        yield f"{group.name}: its runs have different hybrid coefficients, so none are stored. Convert it anew"
    if members and min(members) == 0 and max(members) > -min(group.member) > 0:
        yield f"{group.name}: its members count from 0. The negative members, added before that was known, stay NaN"
    yield from _of_winds(group, arriving, conversion)
    yield from kinds.of_arrivals(group, arriving, variables, conversion)
    yield from _of_unpacked(arriving, conversion)
    yield from _of_controls(group, arriving)
    yield from _of_short_intervals(arriving, conversion)
    if not conversion.labelling.join_codes:
        yield from _of_twins(group, variables)


def of_survey(survey: Survey) -> Iterator[str]:
    yield from survey.doubts.notices()
    for grid in sorted(survey.grids_outside_box):
        yield f"--bbox misses the grid {grid}, whose fields are left out"
    if survey.oddly_scaled:
        yield (
            f"{counted(survey.oddly_scaled, 'constant field')} with a decimal scale: "
            "the value is the unscaled reference, as in ecCodes"
        )


def _why_apart(group: Group, earlier: Sequence[Group], *, joins_models: bool) -> str:
    origin = group.origins[0]
    model = f"model {model_name(origin.model) or 'unknown'}"
    differences = {
        other.name: misfit(other, origin, group.parsed_grid, group.coefficients or (), joins_models=joins_models)
        for other in earlier
    }
    for name, found in differences.items():
        if found == {"winds"}:
            return f"{group.name} holds winds along other axes than {name}, of the {model}"
        if found == {"coefficients"}:
            return f"{group.name} holds levels with other hybrid coefficients than {name}, of the {model}"
        if found == {"version"} and group.model_versions:
            versions = brief_list(map(run_label, sorted(set(group.model_versions.values()))), 3)
            return f"{group.name} holds runs that {name} has too, from another version of the {model}: {versions}"
    for other in earlier:
        if differences[other.name] == {"model"} and _may_be_one_model(origin.model, other.origins[0].model):
            return (
                f"{group.name} holds a further model on the grid of {other.name}: {origin.model} beside "
                f"{other.origins[0].model}. If they are versions of one model, --join-models makes them one group"
            )
    first = next((other for other in earlier if other.name == origin.kind), None)
    beside = f"; {first.name} holds {model_name(first.origins[0].model) or 'an unknown one'}" if first else ""
    return f"{group.name} holds a further grid or model: {group.parsed_grid}, {model}{beside}"


def _may_be_one_model(one: str, other: str) -> bool:
    both_have_names = model_name(one) != one and model_name(other) != other
    are_named_apart = both_have_names and model_name(one) != model_name(other)
    return centre_of(one) == centre_of(other) and not are_named_apart


def _of_winds(group: Group, arriving: dict[str, Series], conversion: Conversion) -> Iterator[str]:
    if not conversion.extraction_of(group).geometry.winds_follow_grid:
        return
    components = {name: series for name, series in arriving.items() if partner_of(series.key) and not series.derived}
    turned = brief_list(name for name, series in components.items() if series.is_turned)
    if turned and not conversion.derivation.earth_winds:
        yield f"{turned}: turned to east and north, as the grid's axes are gone after {conversion.turning_flag}"
    names = brief_list(name for name, series in components.items() if not series.is_turned)
    if names and conversion.turns(group.parsed_grid):
        yield f"{names}: these make no vector, so they still follow the grid's axes"
    elif names:
        yield f"{names}: these follow the grid's axes, not east and north; --earth-winds turns them"


def _of_unpacked(arriving: dict[str, Series], conversion: Conversion) -> Iterator[str]:
    """Name the variables of the files that a packed store will not be able to give back."""
    changed = [
        name for name, series in arriving.items() if not (series.is_as_delivered or series.is_added or series.radius)
    ]
    if changed and conversion.keeps_fields_packed:
        yield (
            f"{brief_list(changed)}: these are not kept packed, so jobs that have this store as their source will "
            "lack them. Give --units and --earth-winds to those jobs instead"
        )


def _of_controls(group: Group, arriving: dict[str, Series]) -> Iterator[str]:
    with_members = {series.key for series in group.series.values() if series.has_members}
    keys = {series.key for series in arriving.values()} & with_members
    plain = [name for name, series in group.series.items() if series.key in keys and not series.has_members]
    if plain:
        yield (
            f"{brief_list(plain)}: these have no member, so they are apart from the ensemble and in none of its "
            "statistics. If they are its control, --plain-as-control makes them member 0"
        )


def _of_short_intervals(arriving: dict[str, Series], conversion: Conversion) -> Iterator[str]:
    """Name the intervals that are shorter than the time between the steps that were chosen."""
    is_selected = bool(conversion.selection.lead_time)
    for name, series in arriving.items():
        if not series.windows or series.summed_over:
            continue
        ends = sorted(series.windows)
        spacings = {end: end - previous for previous, end in pairwise(ends)}
        if is_selected and len(ends) == 1 and ends[0] % _HOUR == 0:
            spacings = {ends[0]: min(ends[0], _HOUR)}
        short = [end for end, spacing in spacings.items() if 0 < series.windows[end] < spacing]
        if not is_selected:  # a glob may have chosen the whole hours; other steps may just not have come yet
            is_hourly = all(end % _HOUR == 0 for end in ends)
            short = [end for end in short if is_hourly and series.windows[end] < _HOUR]
        if short:
            end = short[0]
            yield (
                f"{name} at {seconds_label(end)} covers only the last {seconds_label(series.windows[end])}, not the "
                f"{seconds_label(spacings[end])} before it. The intervals between are not in the output"
            )


def _of_twins(group: Group, variables: Sequence[Variable]) -> Iterator[str]:
    names: dict[str, str] = {}
    for name, series in group.series.items():
        if not series.derived:
            names.setdefault(series.key, name)
    for first, second in dict.fromkeys(twins_among(variables, names)):
        yield f"{first} and {second} are one quantity under two codes; --join-codes makes them one variable"
