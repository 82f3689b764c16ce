"""`gpudecode.latest_forecast`: the newest forecast for each valid time, from a dataset that has several runs."""

import re

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpudecode.errors import UsageError
from gpudecode.model.layout import AXES
from gpudecode.products.completeness import completeness
from gpudecode.products.datasets import as_dataset

_TIMES = ("init_time", "lead_time")
_VALUES_AT_ONCE = 1 << 24
_FURTHER_INTERVAL = re.compile(r"(_accum|_avg|_max|_min)_(since_init|[0-9]+(h|min|s))(?=_window$)")


def latest_forecast(dataset: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """Join the runs of one group into one series, which has the newest forecast for each valid time.

    The dimension `valid_time` takes the place of `init_time` and `lead_time`, which become coordinates along it.
    At each time, all variables come from one run: the newest of those that are most complete there. So a
    step that has not all arrived yet, or the start of a run, which has no rain, is taken from the run before.

    Every value is read to see which steps are there, so choose the variables, runs and region of a large store first.

    Example:
        surface = gpudecode.open("msm.zarr")["surface"]
        series = gpudecode.latest_forecast(surface)["temperature_1p5m"]
    """
    dataset = as_dataset(dataset)
    if not set(_TIMES) <= set(dataset.dims):
        raise UsageError("latest_forecast needs the dimensions init_time and lead_time; select with a list or a slice")
    shares = _shares_of_members(dataset)
    init_times = dataset["init_time"].values
    lead_times = dataset["lead_time"].values
    candidates = [
        (init_times[run] + lead_times[step], completeness(shares[run, step].tolist()), init_times[run], run, step)
        for run, step in np.argwhere(shares.any(axis=-1))
    ]
    if not candidates:
        raise UsageError("no run of the dataset has values")
    best = {valid_time: (run, step) for valid_time, _, _, run, step in sorted(candidates)}
    runs, steps = np.transpose(list(best.values()))
    along = {"init_time": xr.Variable("valid_time", runs), "lead_time": xr.Variable("valid_time", steps)}
    series = dataset.drop_vars("valid_time", errors="ignore").isel(along).drop_encoding()
    return series.assign_coords(valid_time=("valid_time", np.array(list(best)), {"standard_name": "time"}))


def _shares_of_members(dataset: xr.Dataset) -> NDArray[np.float64]:
    """By run and step, the share of its members that each variable has at each level."""
    shares: dict[object, NDArray[np.float64]] = {}
    counted = set()  # the variables that are there as statistics, whose count of members tells
    for name, array in sorted(dataset.data_vars.items(), key=lambda item: not _is_count(item[1])):
        interval = _FURTHER_INTERVAL.sub(r"\1", array.attrs.get("window", ""))
        variable = array.attrs.get("grib_key", name), interval  # intervals that end together are one variable
        if not set(_TIMES) <= set(array.dims) or (variable in counted and not _is_count(array)):
            continue
        greatest = _greatest(array.transpose(*_TIMES, ...))
        if _is_count(array):
            counted.add(variable)
            share = greatest.fillna(0) / dataset.sizes.get("member", max(float(greatest.fillna(0).max()), 1))
        else:
            share = greatest.notnull().mean("member") if "member" in array.dims else greatest.notnull()
        by_level = share.values.reshape(*share.shape[:2], -1)
        shares[variable] = np.maximum(by_level, shares.get(variable, 0.0))
    if not shares:
        raise UsageError("the dataset has no variable along init_time and lead_time")
    return np.concatenate(list(shares.values()), axis=-1)


def _is_count(array: xr.DataArray) -> bool:
    return str(array.name).endswith("_member_count")


def _greatest(array: xr.DataArray) -> xr.DataArray:
    """The greatest value of each field, which is NaN if it has none. A large array is read a few steps at a time."""
    axes = [name for name in array.dims if name in AXES]
    of_the_grid = tuple(array.get_axis_num(name) for name in array.dims if name not in AXES)
    greatest = np.full([array.sizes[name] for name in axes], np.nan)
    runs, steps = array.shape[:2]
    steps_at_once = max(_VALUES_AT_ONCE * runs * steps // max(array.size, 1), 1)
    runs_at_once = max(steps_at_once // max(steps, 1), 1)
    for run in range(0, runs, runs_at_once):
        for step in range(0, steps, steps_at_once):
            part = np.s_[run : run + runs_at_once, step : step + steps_at_once]
            greatest[part] = np.fmax.reduce(array.variable[part].values, of_the_grid, initial=np.nan)
    return xr.DataArray(greatest, dims=axes)
