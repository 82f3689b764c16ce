"""A variable in words, for people."""

from gpudecode.grib.parameters import find_description, numeric_name
from gpudecode.grib.variable import Variable


def description_of(variable: Variable) -> str:
    """The parameter's description in the WMO's or its centre's table; empty if it has none."""
    return find_description(variable.centre, variable.code).text


def long_name_of(variable: Variable, name: str) -> str:
    """The `long_name` of the variable's array `name`: the name in words, with a description in place of numbers."""
    numbers = numeric_name(variable.code)
    description = description_of(variable) if name.startswith(numbers) else ""
    if description:
        return description + name.removeprefix(numbers).replace("_", " ")
    return name.replace("_", " ")
