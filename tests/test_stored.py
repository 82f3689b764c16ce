"""Outputs of each format version, as a release wrote them. Every later version must read them and add to them.

They were made from `step(3)` with OPTIONS, and their source is gone.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow.dataset as ds
import pytest

import gpudecode
from tests.support import messages
from tests.support.command import cli
from tests.support.reference import open_store

STORED = Path(__file__).with_name("stored")
MEMBERS = {-1: b"\2\1\3", 0: b"\0\0\3", 1: b"\3\1\3"}  # type, number, size
OPTIONS = {
    "out.zarr": {"ensemble": "mean", "keep_members": True},
    "out.parquet": {},
    "out.arrow": {"points": [("007", 40, 130), ("東京", 38, 133)]},
}
OUTPUTS = pytest.mark.parametrize("output", [f"{version}/{name}" for version in ["v1"] for name in OPTIONS])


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
    """The values of each lead hour and member that has some."""
    if output.suffix == ".zarr":
        frame = open_store(output)["surface"][variable].to_dataframe().reset_index()
        frame["lead_minutes"] = frame.lead_time / np.timedelta64(1, "m")
    else:
        frame = ds.dataset(output, format=output.suffix[1:]).to_table().to_pandas()
    slots = frame.dropna(subset=variable).groupby(["lead_minutes", "member"])[variable]
    return {(minutes / 60, member): values.tolist() for (minutes, member), values in slots}


def expected(output, *slots):
    points = [0, 11] if "points" in OPTIONS[output.name] else range(12)
    return {slot: [first_value(*slot) + point for point in points] for slot in slots}


@OUTPUTS
def test_a_stored_output_opens_whole(output):
    assert contents(STORED / output) == expected(STORED / output, (3, 0), (3, 1))
    assert json.loads(cli("status", STORED / output, "--json").stdout)["groups"]["surface"]["stored_fields"] >= 2


@OUTPUTS
def test_a_stored_output_takes_a_new_step_member_and_variable(output, tmp_path):
    copy = Path(shutil.copytree(STORED / output, tmp_path / Path(output).name))
    later = messages.write(tmp_path, step(3, [-1]) + step(6, [0], rain=True))
    assert gpudecode.run(later, copy, **OPTIONS[copy.name]).ok
    assert contents(copy) == expected(copy, (3, -1), (3, 0), (3, 1), (6, 0))
    assert contents(copy, "precipitation_accum") == expected(copy, (6, 0))
    cli("status", copy)


def test_a_new_store_is_described_as_the_stored_one_is(tmp_path):
    gpudecode.run(messages.write(tmp_path, step(3)), tmp_path / "out.zarr", **OPTIONS["out.zarr"])
    now, then = (json.loads((folder / "out.zarr/zarr.json").read_text()) for folder in (tmp_path, STORED / "v1"))
    assert now == then
