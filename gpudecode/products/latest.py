"""`gpudecode.latest_forecast`: the newest forecast for each valid time, from a dataset that has several runs."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpudecode.errors import UsageError
from gpudecode.products.datasets import as_dataset

_TIMES = ("init_time", "lead_time")
_VALUES_AT_ONCE = 1 << 24


def latest_forecast(dataset: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """Join the runs of one group into one series, which has the newest forecast for each valid time.

    The dimension `valid_time` takes the place of `init_time` and `lead_time`, which become coordinates along it.
    At each time, all variables come from one run: the newest of those that have the most variables there. So a
    step that has not arrived yet, or the start of a run, which has no rain, is taken from the run before.

    Every value is read to see which steps are there, so choose the variables, runs and region of a large store first.

    Example:
        surface = gpudecode.open("msm.zarr")["surface"]
        series = gpudecode.latest_forecast(surface)["temperature_1p5m"]
    """
    dataset = as_dataset(dataset)
    if not set(_TIMES) <= set(dataset.dims):
        raise UsageError("latest_forecast needs the dimensions init_time and lead_time; select with a list or a slice")
    variables = [variable for variable in dataset.data_vars.values() if set(_TIMES) <= set(variable.dims)]
    counts = np.zeros([dataset.sizes[name] for name in _TIMES], int)
    for variable in variables:
        counts += _has_values(variable.variable.transpose(*_TIMES, ...))

    runs, steps = np.nonzero(counts)
    if not runs.size:
        raise UsageError("no run of the dataset has values")
    init_time = dataset["init_time"].values[runs]
    valid_time = init_time + dataset["lead_time"].values[steps]
    order = np.lexsort((init_time, counts[runs, steps], valid_time))
    is_best = np.append(np.diff(valid_time[order]) != np.timedelta64(0), True)
    best = order[is_best]
    along = {"init_time": xr.Variable("valid_time", runs[best]), "lead_time": xr.Variable("valid_time", steps[best])}
    series = dataset.drop_vars("valid_time", errors="ignore").isel(along).drop_encoding()
    return series.assign_coords(valid_time=("valid_time", valid_time[best], {"standard_name": "time"}))


def _has_values(variable: xr.Variable) -> NDArray[np.bool_]:
    """For each run and step, whether the variable has any value. A large one is read a few steps at a time."""
    runs, steps = variable.shape[:2]
    found = np.zeros((runs, steps), bool)
    if not variable.size:
        return found
    steps_at_once = max(_VALUES_AT_ONCE * runs * steps // variable.size, 1)
    runs_at_once = max(steps_at_once // steps, 1)
    for run in range(0, runs, runs_at_once):
        for step in range(0, steps, steps_at_once):
            part = np.s_[run : run + runs_at_once, step : step + steps_at_once]
            found[part] = variable[part].notnull().any(variable.dims[2:]).values
    return found
