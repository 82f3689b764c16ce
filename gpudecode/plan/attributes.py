"""The attributes of an array that say what its values are."""

from typing import Any

from gpudecode.grib.descriptions import long_name_of
from gpudecode.grib.flags import flags_of
from gpudecode.grib.short_names import short_names_of
from gpudecode.grib.variable import Variable


def attributes_of(variable: Variable, name: str) -> dict[str, Any]:
    """CF's attributes and GRIB's codes, for the array of a variable that is called `name`."""
    flags = flags_of(variable)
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
