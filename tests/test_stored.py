"""Outputs of each format version, as a release wrote them. Every later version must read them and add to them.

They were made from `step(3)` with OPTIONS, and their source is gone.
"""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

import gpudecode
from tests.support import messages
from tests.support.command import cli
from tests.support.released import STORED, contents, first_value, step

OPTIONS = {
    "out.zarr": {"ensemble": "mean", "keep_members": True},
    "out.parquet": {},
    "out.arrow": {"points": [("007", 40, 130), ("東京", 38, 133)]},
}
OUTPUTS = pytest.mark.parametrize("output", [f"{version}/{name}" for version in ["v1", "v2"] for name in OPTIONS])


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


def test_a_new_store_is_described_as_the_stored_one_is_but_for_what_was_added(tmp_path):
    gpudecode.run(messages.write(tmp_path, step(3)), tmp_path / "out.zarr", **OPTIONS["out.zarr"])
    now, then = (xr.open_zarr(folder / "out.zarr", group="surface") for folder in (tmp_path, STORED / "v1"))
    added = {"member": "units", "crs": "long_name"} | dict.fromkeys(now.data_vars, "grib_short_names")
    for name, attribute in added.items():
        del now[name].attrs[attribute]
    xr.testing.assert_identical(now, then.assign_attrs(gpudecode_format_version=3, model="34/0/0"))


def test_a_new_store_is_described_as_that_of_version_2_is(tmp_path):
    gpudecode.run(messages.write(tmp_path, step(3)), tmp_path / "out.zarr", **OPTIONS["out.zarr"])
    now, then = (xr.open_zarr(folder / "out.zarr", group="surface") for folder in (tmp_path, STORED / "v2"))
    xr.testing.assert_identical(now, then.assign_attrs(gpudecode_format_version=3))


def test_a_late_member_joins_the_statistics_of_members_whose_source_is_gone(tmp_path):
    copy = Path(shutil.copytree(STORED / "v1/out.zarr", tmp_path / "out.zarr"))
    assert gpudecode.run(messages.write(tmp_path, step(3, [-1])), copy, **OPTIONS["out.zarr"]).ok
    assert contents(copy, "temperature_1p5m_mean") == {(3, None): [first_value(3, 0) + point for point in range(12)]}


@OUTPUTS
def test_a_stored_output_can_be_verified_sorted_and_dropped(output, tmp_path):
    copy = Path(shutil.copytree(STORED / output, tmp_path / Path(output).name))
    assert ("had no checksum" in cli("status", copy, "--verify").stdout) == output.startswith("v1")
    assert gpudecode.run(messages.write(tmp_path, step(0)), copy, **OPTIONS[copy.name]).ok
    cli("sort", copy)
    assert contents(copy) == expected(copy, (0, 0), (0, 1), (3, 0), (3, 1))
    cli("status", copy, "--verify")
    cli("drop", copy, "--init-time", "2026-07-14T12")
    assert json.loads(cli("status", copy, "--json").stdout)["groups"]["surface"]["objects"] == 0
