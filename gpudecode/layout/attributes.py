"""The attributes of an array that say what its values are."""

from collections.abc import Collection, Sequence
from typing import Any

from gpudecode.grib.descriptions import long_name_of
from gpudecode.grib.flags import flags_of
from gpudecode.grib.short_names import short_names_of
from gpudecode.grib.value_kinds import ValueKind, kind_of
from gpudecode.grib.variable import Variable
from gpudecode.model.layout import Series
from gpudecode.products.derived import Derived
from gpudecode.products.formulas import methods_of
from gpudecode.products.neighbourhood import neighbourhood_in_words
from gpudecode.products.units import unit_for


def attributes_of(variable: Variable, name: str, floor: float | None = None) -> dict[str, Any]:
    """CF's attributes and GRIB's codes, for the array of a variable that is called `name` and has this `floor`."""
    flags = {value: word for value, word in flags_of(variable).items() if floor is None or value >= floor}
    described = {
        "standard_name": variable.standard_name,
        "units": variable.units,
        "cell_methods": variable.cell_methods,
        "flag_values": [float(value) for value in flags],  # CF wants them of the array's own type
        "flag_meanings": " ".join(flags.values()),
        "grib_short_names": " ".join(short_names_of(variable)),
    }
    discipline, category, number = variable.code
    return {
        **{key: value for key, value in described.items() if value},
        "grib_centre": variable.centre,
        "grib_discipline": discipline,
        "grib_category": category,
        "grib_number": number,
        "grib_level": variable.level_code,
        "grib_key": variable.key,
        "long_name": long_name_of(variable, name),
    }


def attributes_of_derived(derived: Derived, name: str, keys: Collection[str]) -> dict[str, Any]:
    """The attributes of a result of --derive that is called `name`, in a group whose inputs have these keys."""
    methods = derived.possible_methods(keys) or methods_of(derived.formula, derived.setting)[:1]
    ways = (" and ".join(map(derived.name_of, method.inputs)) for method in methods)
    about = attributes_of(derived.variable._replace(name=name), name)
    return about | {"comment": f"computed from {', or from '.join(ways)}"}


def over_ground(about: dict[str, Any], series: Series, interpolation: str) -> dict[str, Any]:
    """The attributes of a series, with what --neighbourhood and --interpolate take of it over an area."""
    methods = ["maximum"] if series.radius else []
    if interpolation == "max" and series.kind is not ValueKind.ANGLE:
        methods.append("maximum")
    elif interpolation in ("mean", "max"):
        methods.append("mode" if series.kind is ValueKind.CATEGORY else "mean")
    if not methods:
        return about
    cell_methods = [about.get("cell_methods", ""), *(f"area: {method}" for method in methods)]
    about = about | {"cell_methods": " ".join(cell_methods).strip()}
    if series.radius:
        about.pop("grib_short_names", None)
        about["long_name"] = neighbourhood_in_words(about["long_name"], series.radius)
    return about


def unit_of(variable: Variable, about: dict[str, Any], units: Sequence[str]) -> str:
    """Which of the units of --units is for an array that is made from a variable; empty if none is."""
    return unit_for(about, units, is_the_quantity=kind_of(variable) is ValueKind.CONTINUOUS)
