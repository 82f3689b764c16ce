"""Functions on the datasets that gpudecode writes and opens."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpudecode.errors import UsageError

_NORTHWARD_STEP = 1e-4  # degrees
_NOT_VECTORS = ("_spread", "_min", "_max", "_median", "_member_count", "_std")


def model_level_heights(terrain_height: xr.DataArray, levels: Any = None) -> xr.DataArray:
    """The geopotential height, in metres, of LFM's model levels: zeta(k) + terrain_height * f(k).

    `levels` are numbers from 1 to 76, all by default. The terrain's time dimensions are dropped.
    """
    number, zeta, factor = np.loadtxt(Path(__file__).with_name("lfm_levels.tsv"), skiprows=1, unpack=True)
    wanted = number if levels is None else np.atleast_1d(np.asarray(levels, np.float64))
    if not np.isin(wanted, number).all():
        raise UsageError(f"LFM's model levels are the numbers from 1 to {number.size}")
    times = [name for name in ("init_time", "lead_time") if name in terrain_height.dims]
    terrain = terrain_height.max(times) if times else terrain_height  # it is stored at one step only
    terrain = terrain.drop_vars([name for name, axis in terrain.coords.items() if axis.dtype.kind in "mM"])
    table = xr.Dataset({"zeta": ("level", zeta), "f": ("level", factor)}, {"level": number}).sel(level=wanted)
    heights: xr.DataArray = (table.zeta + table.f * terrain).astype(np.float32).rename("geopotential_height")
    heights.attrs = {"standard_name": "geopotential_height", "units": "m"}
    return heights


def earth_relative_winds(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with each `wind_u…` and `wind_v…` pair turned from the grid's x and y to east and north.

    A dataset whose winds already point east and north comes back as it is.
    """
    if dataset.attrs.get("winds") != "grid_relative":
        return dataset
    names = [str(name) for name in dataset.data_vars]
    pairs = [(name, name.replace("wind_u", "wind_v", 1)) for name in names if f"{name}_".startswith("wind_u_")]
    if lone := [
        name
        for name in names
        if f"{name}_".startswith(("wind_u_", "wind_v_"))
        and not {f"wind_u{name[6:]}", f"wind_v{name[6:]}"} <= set(names)
    ]:
        raise UsageError(f"{lone[0]} cannot be turned without its other component")
    if wrong := [
        u
        for u, _ in pairs
        if u.endswith(_NOT_VECTORS) or "_prob_" in u or u.rpartition("_p")[2].replace("p", "").isdigit()
    ]:
        raise UsageError(f"{wrong[0]} is no component of a vector, and cannot be turned; turn the members, or drop it")
    sine, cosine = _north(dataset)
    turned = dataset.assign_attrs(winds="earth_relative")
    for u, v in pairs:
        east, north = dataset[u] * cosine - dataset[v] * sine, dataset[u] * sine + dataset[v] * cosine
        for name, values, standard_name in ((u, east, "eastward_wind"), (v, north, "northward_wind")):
            turned[name] = values.astype(np.float32)
            turned[name].attrs = dataset[name].attrs | {"standard_name": standard_name}
    return turned


def _north(dataset: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """The x and y of a unit vector that points north, at each point."""
    import pyproj

    crs = pyproj.CRS.from_cf(dataset["crs"].attrs)
    geographic = crs.source_crs if crs.is_derived and crs.source_crs else crs.geodetic_crs
    project = pyproj.Transformer.from_crs(geographic, crs, always_xy=True).transform
    latitude, longitude = dataset["latitude"], dataset["longitude"]
    ends = [np.clip(latitude.values + step, -90, 90).ravel().tolist() for step in (-_NORTHWARD_STEP, _NORTHWARD_STEP)]
    (x0, y0), (x1, y1) = (np.array(project(longitude.values.ravel().tolist(), end)) for end in ends)
    across = ((x1 - x0 + 180) % 360 - 180) * np.cos(np.radians(y0)) if crs.is_geographic else x1 - x0
    angle = np.arctan2(across, y1 - y0).reshape(latitude.shape)
    return xr.DataArray(np.sin(angle), dims=latitude.dims), xr.DataArray(np.cos(angle), dims=latitude.dims)


def lagged_ensemble(dataset: xr.Dataset, runs: int = 2, *, init_time: Any = None) -> xr.Dataset:
    """Join the members of the latest `runs` runs, up to `init_time`, at the valid times that they share.

    The result has the dimensions `valid_time` and `member`. Members count from 0, the latest run first, and
    the coordinates `init_time` and `source_member` tell where each came from. Variables whose intervals differ
    between the runs, such as totals since the initial time, are left out; so are statistics over members.
    """
    ordered = dataset.sortby("init_time").sel(init_time=slice(None, init_time))
    if not 1 <= runs <= ordered.sizes["init_time"]:
        raise UsageError(f"runs must be from 1 to the {ordered.sizes['init_time']} that the dataset has, not {runs}")
    if "member" not in ordered.dims:  # each run of a deterministic model is one member
        ordered = ordered.expand_dims(member=[0])
    ordered = ordered[[name for name, variable in ordered.data_vars.items() if "member" in variable.dims]]
    latest = [
        ordered.isel(init_time=-1 - n).swap_dims(lead_time="valid_time").sortby("valid_time") for n in range(runs)
    ]
    latest = list(xr.align(*latest, join="inner"))
    if not latest[0].sizes["valid_time"]:
        raise UsageError(f"the latest {runs} runs share no valid time")

    def is_comparable(window: str) -> bool:
        lengths = np.array([run[window].values for run in latest])
        return bool((np.isnat(lengths) | (lengths == np.fmax.reduce(lengths, axis=0))).all())

    windows = {
        name: variable.attrs["window"] for name, variable in ordered.data_vars.items() if "window" in variable.attrs
    }
    unlike = [name for name, window in windows.items() if not is_comparable(window)]
    unused = set(windows.values()) - {window for name, window in windows.items() if name not in unlike}
    parts = [run.drop_vars([*unlike, *unused]) for run in latest]
    joined = xr.concat(
        parts, "member", data_vars="all", coords=["init_time", "lead_time"], compat="override", join="exact"
    )
    numbers = np.arange(joined.sizes["member"])
    return joined.assign_coords(source_member=("member", joined["member"].values), member=numbers).transpose(
        "valid_time", "member", ...
    )
