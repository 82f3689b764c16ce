"""Functions on the datasets that gpudecode writes and opens."""

import re
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpudecode.arithmetic import ceil_div
from gpudecode.errors import UsageError
from gpudecode.grib.coordinates.projection import transformer_of
from gpudecode.parsing import parse_time
from gpudecode.products.winds import angle_of_north

_WIND_COMPONENT = re.compile(r"wind_[uv](?P<suffix>_.*)?")
_NOT_A_VECTOR = re.compile(r"_(spread|min|max|median|member_count|std|p[\dp]+)$|_prob_")
_FOLLOWS_GRID = {"x_wind": True, "y_wind": True, "eastward_wind": False, "northward_wind": False}
_NOT_OF_THE_GRID = ("init_time", "lead_time", "member", "level", "site")
_TIME_KINDS = "mM"  # NumPy's codes for timedelta64 and datetime64
_SAMPLES = 16  # along each axis of the grid, to tell whether a run has come


def model_level_heights(terrain_height: xr.DataArray, levels: Any = None) -> xr.DataArray:
    """The geopotential height, in metres, of LFM's model levels: zeta(k) + terrain_height * f(k).

    `levels` are numbers from 1 to 76, all by default. The terrain's time dimensions are dropped.

    Example:
        lfm = xarray.open_datatree("lfm", engine="gpudecode")
        heights = gpudecode.model_level_heights(lfm["surface"]["terrain_height"], levels=[1, 2, 3])
    """
    number, zeta, factor = np.loadtxt(Path(__file__).with_name("lfm_levels.tsv"), skiprows=1, unpack=True)
    wanted = number if levels is None else np.atleast_1d(np.asarray(levels, np.float64))
    if not np.isin(wanted, number).all():
        raise UsageError(f"LFM's model levels are the numbers from 1 to {number.size}")
    times = [name for name in ("init_time", "lead_time") if name in terrain_height.dims]
    terrain = terrain_height.max(times) if times else terrain_height  # it is stored at one step only
    terrain = terrain.drop_vars([name for name, axis in terrain.coords.items() if axis.dtype.kind in _TIME_KINDS])
    table = xr.Dataset({"zeta": ("level", zeta), "f": ("level", factor)}, {"level": number}).sel(level=wanted)
    heights: xr.DataArray = (table.zeta + table.f * terrain).astype(np.float32).rename("geopotential_height")
    heights.attrs = {"standard_name": "geopotential_height", "units": "m"}
    return heights


def earth_relative_winds(dataset: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """The dataset with each `wind_u…` and `wind_v…` pair turned from the grid's x and y to east and north.

    A wind follows the grid if its `standard_name` is `x_wind` or `y_wind`; where that does not tell, if the
    dataset's `winds` is `grid_relative`. Any other comes back as it is.

    Example:
        lfm = xarray.open_dataset("lfm", engine="gpudecode", group="hybrid")
        winds = gpudecode.earth_relative_winds(lfm[["wind_u", "wind_v"]])
    """
    dataset = as_dataset(dataset)
    suffixes = _grid_relative_suffixes(dataset)
    for suffix in sorted(suffixes):
        if _NOT_A_VECTOR.search(suffix):
            raise UsageError(f"wind_u{suffix} is no component of a vector; turn the members, or drop it")
        if not {f"wind_u{suffix}", f"wind_v{suffix}"} <= dataset.data_vars.keys():
            raise UsageError(f"wind_u{suffix} or wind_v{suffix} cannot be turned without the other component")
    if not suffixes:
        return dataset
    sine, cosine = _north(dataset)
    turned = dataset.assign_attrs(winds="earth_relative")
    for suffix in suffixes:
        along_x = dataset[f"wind_u{suffix}"]
        along_y = dataset[f"wind_v{suffix}"]
        eastward = along_x * cosine - along_y * sine
        northward = along_x * sine + along_y * cosine
        turned[along_x.name] = _in_place_of(along_x, eastward, "eastward_wind")
        turned[along_y.name] = _in_place_of(along_y, northward, "northward_wind")
    return turned


def _grid_relative_suffixes(dataset: xr.Dataset) -> set[str]:
    """What follows `wind_u` or `wind_v` in the name of each wind that follows the grid."""
    by_default = dataset.attrs.get("winds") == "grid_relative"
    suffixes = set()
    for name, variable in dataset.data_vars.items():
        match = _WIND_COMPONENT.fullmatch(str(name))
        if match and _FOLLOWS_GRID.get(variable.attrs.get("standard_name", ""), by_default):
            suffixes.add(match["suffix"] or "")
    return suffixes


def _in_place_of(old: xr.DataArray, new: xr.DataArray, standard_name: str) -> xr.DataArray:
    """The new component in single precision, with the old one's attributes under another standard name."""
    return new.astype(np.float32).drop_attrs(deep=False).assign_attrs(old.attrs, standard_name=standard_name)


def _north(dataset: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """The x and y of a unit vector that points north, at each point."""
    transformer = transformer_of(dataset["crs"].attrs)
    is_rotated = transformer.target_crs.is_geographic
    latitude = dataset["latitude"]
    places = latitude.values.ravel(), dataset["longitude"].values.ravel()
    angle = angle_of_north(transformer.transform, *places, is_rotated=is_rotated).reshape(latitude.shape)
    return xr.DataArray(np.sin(angle), dims=latitude.dims), xr.DataArray(np.cos(angle), dims=latitude.dims)


def lagged_ensemble(dataset: xr.Dataset | xr.DataTree, runs: int = 2, *, init_time: Any = None) -> xr.Dataset:
    """Join the members of the latest `runs` runs, up to `init_time`, at the valid times that they share.

    The result has the dimensions `valid_time` and `member`. Members count from 0, the latest run first, and
    the coordinates `init_time` and `source_member` tell where each came from. Variables whose intervals differ
    between the runs, such as totals since the initial time, are left out; so are statistics over members, and
    runs that are only reserved.

    Example:
        surface = gpudecode.open("msm.zarr")["surface"]
        ensemble = gpudecode.lagged_ensemble(surface, runs=2, init_time="2026-07-14T15")
    """
    members = _members(as_dataset(dataset))
    latest = _latest_runs(members, runs, init_time)
    if not 1 <= runs <= len(latest):
        raise UsageError(f"{runs} runs cannot be joined: {len(latest)} with values were found")
    latest = list(xr.align(*latest, join="inner"))
    if not latest[0].sizes["valid_time"]:
        raise UsageError(f"the latest {runs} runs share no valid time")

    windows = {}
    for name, variable in members.data_vars.items():
        window = variable.attrs.get("window")
        if not window:
            continue
        lengths = np.array([run[window].values for run in latest])
        longest = np.fmax.reduce(lengths, axis=0)
        runs_agree = (np.isnat(lengths) | (lengths == longest)).all()
        if runs_agree:
            windows[window] = ("valid_time", longest, members[window].attrs)
        else:
            latest = [run.drop_vars([name]) for run in latest]
    parts = [_without_windows(run) for run in latest]
    joined = xr.concat(parts, "member", "all", coords=["init_time", "lead_time"], compat="override", join="exact")
    origins = {"source_member": ("member", joined["member"].values), "member": np.arange(joined.sizes["member"])}
    return joined.assign_coords(origins | windows).transpose("valid_time", "member", ...).drop_encoding()


def _latest_runs(members: xr.Dataset, count: int, init_time: Any) -> list[xr.Dataset]:
    """Up to `count` runs that have values and start by `init_time`: the latest first, each along `valid_time`."""
    times = list(np.sort(members["init_time"].values)[::-1])
    if init_time is not None:
        until = np.datetime64(parse_time(init_time, "init_time"))
        times = [time for time in times if time <= until]
    runs = (members.sel(init_time=time) for time in times)
    latest = islice(filter(_has_values, runs), max(count, 0))
    return [run.swap_dims(lead_time="valid_time").sortby("valid_time") for run in latest]


def _without_windows(run: xr.Dataset) -> xr.Dataset:
    return run.drop_vars([name for name in run.coords if str(name).endswith("_window")])


def _members(dataset: xr.Dataset) -> xr.Dataset:
    """The variables that have members. Each run of a deterministic model is one."""
    if "member" not in dataset.dims:
        if any(str(name).endswith("_member_count") for name in dataset.data_vars):
            raise UsageError("the dataset holds statistics, not members; make it with --keep-members")
        dataset = dataset.expand_dims("member" if "member" in dataset.coords else {"member": [0]})
    return dataset[[name for name, variable in dataset.data_vars.items() if "member" in variable.dims]]


def _has_values(run: xr.Dataset) -> bool:
    """Whether a run has been written and is not only reserved, judging by a sample of the grid's points."""
    thinning = {}
    for name, size in run.sizes.items():
        if name not in _NOT_OF_THE_GRID:
            thinning[name] = slice(None, None, ceil_div(size, _SAMPLES))
    for variable in run.isel(thinning).data_vars.values():
        for step in range(run.sizes["lead_time"]):
            if variable.isel(lead_time=step).notnull().any():
                return True
    return False


def as_dataset(dataset: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """What the user has given as a dataset. Raises UsageError unless it is one, or a tree without groups."""
    if isinstance(dataset, xr.Dataset):
        return dataset
    if isinstance(dataset, xr.DataArray):
        raise UsageError(f"give a Dataset, not a DataArray: choose with a list, as in dataset[[{dataset.name!r}]]")
    if not isinstance(dataset, xr.DataTree):
        raise UsageError(f"give a Dataset, such as gpudecode.open(path)['surface'], not a {type(dataset).__name__}")
    if dataset.children:
        raise UsageError(f"give one group of the tree: {', '.join(dataset.children)}")
    return dataset.to_dataset()
