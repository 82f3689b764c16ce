"""The sources and the histories behind the outputs in tests/stored."""

import gzip
from datetime import UTC, datetime
from pathlib import Path

import fsspec
import numpy as np
import pyarrow.dataset as ds

from tests.support import messages
from tests.support.command import cli
from tests.support.labelled import constant
from tests.support.reference import open_store

STORED = Path(__file__).parents[1] / "stored"
MEMBERS = {-1: b"\2\1\3", 0: b"\0\0\3", 1: b"\3\1\3"}  # type, number, size

FEED = "memory://feed"
_PRODUCTS = ["--accumulate", "3h", "--ensemble", "mean,p90", "--keep-members"]
PENDING_FLAGS = {
    "out.zarr": [*_PRODUCTS, "--probability", "precipitation_3h>=2.5", "--chunks", "lead_time=2,member=all"],
    "out.parquet": [*_PRODUCTS, "--lead-time", "0h..12h", "--bbox", "130,38,133,40", "--compression", "small"],
}


def first_value(hour, member):
    return 1000 * hour + 100 * (member + 1)


def step(hour, members=(0, 1), *, rain=False):
    """Values count up from `first_value`, over three rows of four points."""
    fields = []
    for member in members:
        products = [messages.product(1, (0, 0), time=hour, level=(103, 1, 15), after=MEMBERS[member])]
        products += [messages.accumulation(0, hour, template=11, after=MEMBERS[member])] * rain
        fields += [messages.field(product, messages.counting(first_value(hour, member))) for product in products]
    return messages.message(*fields)


def contents(output, variable="temperature_1p5m"):
    """The values of each lead hour and member that has some. A statistic has the member None."""
    if output.suffix == ".zarr":
        frame = open_store(output)["surface"][variable].to_dataframe().reset_index()
        frame["lead_minutes"] = frame.lead_time / np.timedelta64(1, "m")
    else:
        frame = ds.dataset(output, format=output.suffix[1:]).to_table().to_pandas()
    found = {}
    for row in frame.dropna(subset=variable).to_dict("records"):
        member = row.get("member", np.nan)
        slot = row["lead_minutes"] / 60, None if np.isnan(member) else member
        found.setdefault(slot, []).append(row[variable])
    return found


FEED_FILES = {
    "step0": step(0),
    "step3": step(3, rain=True),
    "step3.gz": gzip.compress(step(3, rain=True), compresslevel=0, mtime=0),
    "step6": step(6, rain=True),
    "torn": step(9)[:120],
}


def fill_feed(*names):
    """Leave just these files in the feed, each with the same version every time."""
    system = fsspec.filesystem("memory")
    if system.exists(FEED):
        system.rm(FEED, recursive=True)
    for name in names:
        system.pipe_file(f"{FEED}/{name}", FEED_FILES[name])
        system.store[f"/feed/{name}"].created = datetime(2026, 7, 14, 15, tzinfo=UTC)


def leave_half_done(output):
    """Make an output with a deleted source, a duplicate, a damaged file, receipts and pending tasks."""
    flags = PENDING_FLAGS[output.name]
    fill_feed("step0", "step3", "step3.gz")
    cli("run", FEED, "-o", output, "--reserve", "2026-07-14T06..2026-07-14T12/6h", *flags)
    fill_feed("step3", "step3.gz", "step6", "torn")
    cli("plan", FEED, "-o", output, *flags, status=1)
    cli("worker", output, "--part", "0/2")


_COMPUTED = {"derive": "wind_speed,wind_direction", "units": "degC,knots", "accumulate": "2h"}
COMPUTED_OPTIONS = {
    "out.zarr": _COMPUTED | {"regrid": 0.5, "interpolate": "bilinear", "probability": "temperature_1p5m>=2"},
    "out.parquet": _COMPUTED | {"points": [("=1", 40, 130)], "timezone": "Asia/Tokyo"},
}
COMPUTED_OPTIONS["out.zarr"]["keep_members"] = True
COMPUTED_OPTIONS |= {"out.nc": COMPUTED_OPTIONS["out.zarr"], "out.csv": COMPUTED_OPTIONS["out.parquet"]}


def weather(hour):
    """The control's hour: `hour` degrees Celsius, a west wind of 36 knots, and 100 W m-2 of sun for each hour."""
    control = {"time": hour, "after": MEMBERS[0]}
    values = {
        messages.product(1, (0, 0), level=(103, 1, 15), **control): 273.15 + hour,
        messages.product(1, (2, 2), level=(103, 0, 10), **control): 18.52,
        messages.product(1, (2, 3), level=(103, 0, 10), **control): 0,
        messages.accumulation(hour - 1, hour, (4, 7), template=11, process=0, after=MEMBERS[0]): 100 * hour,
    }
    return messages.message(*(constant(definition, value) for definition, value in values.items()))
