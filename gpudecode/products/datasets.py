"""Functions on the datasets that gpudecode writes and opens."""

import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from gpudecode.arithmetic import ceil_div
from gpudecode.errors import UsageError
from gpudecode.grib.coordinates.projection import transformer_of
from gpudecode.grib.kinship import can_be_turned, partner_of
from gpudecode.parsing import parse_time
from gpudecode.products.heights import lfm_levels
from gpudecode.products.winds import angle_of_north, eastward, northward

_WIND_COMPONENT = re.compile(r"wind_[uv](?P<suffix>_.*)?")
_NOT_A_VECTOR = re.compile(r"_(spread|min|max|median|member_count|std|p[\dp]+)$|_prob_")
_INTERVAL = re.compile(r"_(since_init|[0-9]+(h|min|s))(?=_|$)")
_STATISTICS = ("ensemble ", "share of members", "number of members")  # how their long names begin
_FOLLOWS_GRID = {"x_wind": True, "y_wind": True, "eastward_wind": False, "northward_wind": False}
_NOT_OF_THE_GRID = ("init_time", "lead_time", "member", "level", "site", "area")
_TIME_KINDS = "mM"  # NumPy's codes for timedelta64 and datetime64
_SAMPLES = 16  # along each axis of the grid, to tell whether a run has come


def model_level_heights(terrain_height: xr.DataArray, levels: Any = None) -> xr.DataArray:
    """The geopotential height, in metres, of LFM's model levels: zeta(k) + terrain_height * f(k).

    `levels` are numbers from 1 to 76, all by default. The terrain's time dimensions are dropped.

    Example:
        lfm = xarray.open_datatree("lfm", engine="gpudecode")
        heights = gpudecode.model_level_heights(lfm["surface"]["terrain_height"], levels=[1, 2, 3])
    """
    number, zeta, factor = lfm_levels()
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
    """The dataset with the components of its winds, gusts and other vectors turned from the grid's x and y to east
    and north, as `earth_winds=True` turns them.

    A component follows the grid if its `standard_name` is `x_wind` or `y_wind`; where that does not tell, if the
    dataset's `winds` is `grid_relative`. Any other comes back as it is.

    Example:
        lfm = xarray.open_dataset("lfm", engine="gpudecode", group="hybrid")
        winds = gpudecode.earth_relative_winds(lfm[["wind_u", "wind_v"]])
    """
    dataset = as_dataset(dataset)
    pairs = [*_wind_pairs(dataset), *_other_pairs(dataset)]
    if not pairs:
        return dataset
    north = _north(dataset)
    turned = dataset.assign_attrs(winds="earth_relative")
    for u, v in pairs:
        turned[u] = _in_place_of(dataset[u], eastward(dataset[u], dataset[v], *north), "eastward_wind")
        turned[v] = _in_place_of(dataset[v], northward(dataset[v], dataset[u], *north), "northward_wind")
    return turned


def _following_the_grid(dataset: xr.Dataset) -> list[str]:
    """The names of the variables that follow the grid if they are components at all."""
    by_default = dataset.attrs.get("winds") == "grid_relative"
    variables = dataset.data_vars.items()
    return [
        str(name) for name, array in variables if _FOLLOWS_GRID.get(array.attrs.get("standard_name", ""), by_default)
    ]


def _wind_pairs(dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
    """The names of the u and the v of each wind. They go by their names, since attributes are easily lost."""
    matches = filter(None, map(_WIND_COMPONENT.fullmatch, _following_the_grid(dataset)))
    for suffix in sorted({match["suffix"] or "" for match in matches}):
        if _NOT_A_VECTOR.search(suffix):
            raise UsageError(f"wind_u{suffix} is a statistic and cannot be turned; turn the members, or drop it")
        if not {f"wind_u{suffix}", f"wind_v{suffix}"} <= dataset.data_vars.keys():
            raise UsageError(f"wind_u{suffix} or wind_v{suffix} cannot be turned without the other component")
        yield f"wind_u{suffix}", f"wind_v{suffix}"


def _other_pairs(dataset: xr.Dataset) -> list[tuple[str, str]]:
    """The names of the components of the other vectors, by their GRIB keys. A warning names those that stay."""
    components: dict[tuple[Any, ...], str] = {}  # by key, by the window, and by the ensemble statistic if they are one
    for name in _following_the_grid(dataset):
        about = dataset[name].attrs
        key = about.get("grib_key", "")
        if key and partner_of(key) and not _WIND_COMPONENT.fullmatch(name):
            series = about.get("window", "").removesuffix("_window")
            interval = _INTERVAL.search(series)
            statistic = about.get("cell_methods", "").partition("realization: ")[2]
            is_linear = statistic == "mean" or not about.get("long_name", "").startswith(_STATISTICS)
            components[key, interval and interval[0], statistic if is_linear else name, dataset[name].dims] = name

    pairs = []
    for (key, *rest), name in components.items():
        partner = partner_of(key)
        if partner and partner.is_v and can_be_turned(key) and (partner.key, *rest) in components:
            pairs.append((name, components[partner.key, *rest]))
    staying = sorted(set(components.values()).difference(*pairs))
    if staying:
        warnings.warn(f"{', '.join(staying)}: these make no vector, so they still follow the grid's axes", stacklevel=3)
    return pairs


def _in_place_of(old: xr.DataArray, new: Any, standard_name: str) -> xr.DataArray:
    """The new component in single precision, with the old attributes. A wind gets another standard name."""
    is_wind = _WIND_COMPONENT.fullmatch(str(old.name))
    attributes = old.attrs | ({"standard_name": standard_name} if is_wind else {})
    component: xr.DataArray = new.astype(np.float32).drop_attrs(deep=False).assign_attrs(attributes)
    return component


def _north(dataset: xr.Dataset) -> tuple[Any, Any]:
    """The x and y of a unit vector that points north, at each point."""
    transformer = transformer_of(dataset["crs"].attrs)
    is_rotated = transformer.target_crs.is_geographic
    latitude = dataset["latitude"]
    places = latitude.values.ravel(), dataset["longitude"].values.ravel()
    angle = angle_of_north(transformer.transform, *places, is_rotated=is_rotated).reshape(latitude.shape)
    x, y = (xr.DataArray(part.astype(np.float32), dims=latitude.dims) for part in (np.sin(angle), np.cos(angle)))
    return x, y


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
