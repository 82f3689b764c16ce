"""Notices about the variables that an option treats apart, or leaves alone, because of what their values mean."""

from collections.abc import Iterator, Sequence

from gpudecode.grib.grid_templates import geometry_of
from gpudecode.grib.value_kinds import Trait, ValueKind, floor_of, has_trait, kind_of
from gpudecode.grib.variable import Variable
from gpudecode.layout.attributes import unit_of
from gpudecode.layout.naming import can_have_windows
from gpudecode.model.layout import Group, Series
from gpudecode.phrases import brief_list
from gpudecode.products.derived import is_of_mean
from gpudecode.products.formulas import is_direction
from gpudecode.products.ground import usual_spacing
from gpudecode.products.units import may_be_meant
from gpudecode.request.conversion import Conversion

_MANY_CELLS = 6  # of the old grid in one of the new
_ANEW = "The output goes on as an earlier release made it; convert it anew to change that"


def of_arrivals(
    group: Group, arriving: dict[str, Series], variables: Sequence[Variable], conversion: Conversion
) -> Iterator[str]:
    """The notices about those series of a group that get new fields."""
    by_key = {variable.key: variable for variable in variables}
    yield from _of_categories(arriving, conversion)
    yield from _of_derived_directions(arriving, conversion)
    yield from _of_pooling(arriving, conversion)
    yield from _of_sampled_rain(group, arriving, by_key, conversion)
    yield from _of_units(group, arriving, by_key, conversion)
    if not group.follows_kinds:
        yield from _of_earlier_release(group, arriving, by_key, conversion)


def _of_categories(arriving: dict[str, Series], conversion: Conversion) -> Iterator[str]:
    categories = {name: series for name, series in arriving.items() if series.kind is ValueKind.CATEGORY}
    if categories and conversion.interpolate.method == "bilinear":
        yield f"{brief_list(categories)}: these are categories, so they take the nearest point and are not blended"

    derivation = conversion.derivation
    lacking = [name for name in derivation.ensemble if name not in derivation.statistics_of(ValueKind.CATEGORY)]
    with_members = [name for name, series in categories.items() if series.has_members]
    if lacking and with_members:
        yield (
            f"{brief_list(with_members)}: these are categories, which have no {brief_list(lacking)}. --ensemble mode "
            f"gives the most frequent one, and --probability '{with_members[0]}==1' the share of one"
        )


def _of_pooling(arriving: dict[str, Series], conversion: Conversion) -> Iterator[str]:
    def of_kind(kind: ValueKind) -> str:
        return brief_list(name for name, series in arriving.items() if series.kind is kind)

    categories, angles = of_kind(ValueKind.CATEGORY), of_kind(ValueKind.ANGLE)
    if categories and conversion.interpolate.method == "mean":
        yield f"{categories}: these are categories, so each place takes the one that covers most of it"
    if angles and conversion.takes_maximum:
        yield f"{angles}: a direction has no maximum, so each place takes the mean direction"
    if angles and conversion.derivation.neighbourhood:
        yield f"{angles}: a direction has no maximum, so --neighbourhood adds nothing for it"


def _of_sampled_rain(
    group: Group, arriving: dict[str, Series], variables: dict[str, Variable], conversion: Conversion
) -> Iterator[str]:
    if not conversion.regrid or conversion.interpolate.pools:
        return
    of_fields = {
        name: variables[series.key] for name, series in arriving.items() if not (series.derived or series.radius)
    }
    rain = [name for name, variable in of_fields.items() if has_trait(variable.centre, variable.code, Trait.FALLS)]
    old = usual_spacing(geometry_of(group.parsed_grid)) if rain else 0
    cells = (usual_spacing(conversion.extraction_of(group).geometry) / old) ** 2 if old else 0
    if cells >= _MANY_CELLS:
        yield (
            f"{brief_list(rain)}: --regrid samples one place in about {cells:.0f} cells, which keeps neither totals "
            "nor peaks of rain. --interpolate mean keeps the totals, and max the peaks"
        )


def _of_derived_directions(arriving: dict[str, Series], conversion: Conversion) -> Iterator[str]:
    derived = [name for name, series in arriving.items() if is_direction(series.derived) and series.has_members]
    if derived and conversion.derivation.ensemble:
        yield (
            f"{brief_list(derived)}: a direction has no plain statistics. With --ensemble mean it gets "
            "_vector_mean, the direction of the members' mean wind"
        )


def _of_units(
    group: Group, arriving: dict[str, Series], variables: dict[str, Variable], conversion: Conversion
) -> Iterator[str]:
    """Name the variables that a unit leaves as they are, by the units that they keep and the cause."""
    units = conversion.derivation.units
    for name in units:
        left: dict[tuple[str, str], dict[str, None]] = {}
        for array in group.arrays.values():
            if array.series not in arriving or not may_be_meant(array.attributes, name):
                continue
            series = arriving[array.series]
            cause = f", as {name} does not suit what they measure"
            if not (group.follows_kinds or series.derived) and unit_of(variables[series.key], array.attributes, units):
                cause = f". {_ANEW}"
            elif name == "mm" and array.attributes["units"].endswith(" s-1"):
                cause = ", as they are rates. mm/h converts them, and --accumulate makes amounts of their means"
            left.setdefault((array.attributes["units"], cause), {})[array.series] = None
        for (kept, cause), names in left.items():
            yield f"{brief_list(names)}: these stay in {kept}{cause}"


def _of_earlier_release(
    group: Group, arriving: dict[str, Series], variables: dict[str, Variable], conversion: Conversion
) -> Iterator[str]:
    """Say what a group that knows no kinds goes on getting wrong, or leaving out."""
    derivation = conversion.derivation
    delivered = {name: variables[series.key] for name, series in arriving.items() if not series.is_added}
    coded = [name for name, variable in delivered.items() if floor_of(variable.centre, variable.code) is not None]
    if coded:
        yield f"{brief_list(coded)}: their codes for no value are stored as numbers. {_ANEW}"

    for kind, plural in ((ValueKind.CATEGORY, "categories"), (ValueKind.ANGLE, "angles")):
        mixed = [
            name
            for name, variable in delivered.items()
            if kind_of(variable) is kind
            and (conversion.interpolate.method == "bilinear" or (derivation.ensemble and arriving[name].has_members))
        ]
        if mixed:
            yield f"{brief_list(mixed)}: these are {plural}, and are blended or averaged as plain numbers. {_ANEW}"

    lacking: list[str] = []
    for variable in variables.values():
        lacking += [] if can_have_windows(group, variable) else derivation.windows_of(variable)
        lacking += [derived.name for derived in derivation.derived_from(variable) if is_of_mean(variable.key)]
    if lacking:
        yield f"{brief_list(dict.fromkeys(lacking))}: these are not computed. {_ANEW}"
