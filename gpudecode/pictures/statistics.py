"""Tells which variables of a dataset are ensemble statistics, and of which series."""

import re

import xarray as xr

CENTRES = ("mean", "median", "mode")  # the statistics that stand for a variable whose members are not stored

_STATISTIC = re.compile(r"ensemble (?P<statistic>\S+) of (?P<series>\w+)")


def statistic_of(field: xr.DataArray) -> tuple[str, str]:
    """The --ensemble statistic and the series of a variable. Both are empty if the variable is not a statistic.

    The variable's name is not enough, as the files may have a `temperature_max` of their own.
    """
    long_name = str(field.attrs.get("long_name"))
    match = _STATISTIC.fullmatch(long_name)
    if match:
        return match["statistic"], match["series"]
    return ("mean", long_name.split()[0]) if str(field.name).endswith("_vector_mean") else ("", "")


def statistics_of(dataset: xr.Dataset, series: str) -> dict[str, str]:
    """The names of the variables that are statistics of one series, by their statistic."""
    found = {str(name): statistic_of(field) for name, field in dataset.data_vars.items()}
    return {statistic: name for name, (statistic, of) in found.items() if statistic and of == series}
