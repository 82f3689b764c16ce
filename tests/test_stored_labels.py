"""Outputs in which format version 1 has labels that are now given otherwise. They keep all, and take appends."""

import json
import shutil
from pathlib import Path

import pyarrow.dataset as ds
import pytest

from tests.support.command import cli
from tests.support.labelled import at_first_point
from tests.support.mislabelled import FEED, FIRST_FILES, REFORECASTS, fill_feed, run_of
from tests.support.reference import open_store
from tests.support.released import STORED

RELEASED = STORED / "v1-labels"


@pytest.fixture
def output(tmp_path, name):
    yield Path(shutil.copytree(RELEASED / name, tmp_path / name))
    fill_feed({})


def rows(output, group):
    return ds.dataset(output / group, format="parquet").to_table().to_pandas()


def assert_keeps_all(output):
    if output.suffix == ".zarr":
        for name, old in open_store(RELEASED / output.name).items():
            new = open_store(output)[name].sel(init_time=old.init_time, lead_time=old.lead_time)
            assert [key for key, array in old.variables.items() if not array.broadcast_equals(new[key].variable)] == []
        return
    for folder in (RELEASED / output.name).glob("[!_]*"):
        old = rows(RELEASED / output.name, folder.name)
        keys = [name for name in ("init_time", "lead_minutes", "point", "latitude", "longitude") if name in old]
        new = old[keys].merge(rows(output, folder.name))
        assert new[old.columns].equals(old)


@pytest.mark.parametrize("earlier", [FIRST_FILES, {}], ids=["sources kept", "sources deleted"])
def test_an_append_keeps_all_that_is_stored(output, earlier):
    failures = json.loads(cli("status", output, "--json", status=1).stdout)["failures"]
    assert [failure["source"] for failure in failures] == [f"{FEED}/negative0", f"{FEED}/reforecast2025"]
    fill_feed(earlier | run_of(1))
    cli("run", FEED, "-o", output)
    assert_keeps_all(output)
    fill_feed(run_of(2))
    cli("run", FEED, "-o", output)
    assert_keeps_all(output)
    groups = json.loads(cli("status", output, "--verify", "--json").stdout)["groups"]
    runs = {name: group["init_times"] for name, group in groups.items()}
    expected = {
        "surface": 3,
        "hybrid": 3,
        "hybrid_layer": 4,
        "surface_2": 3,
        "surface_3": 1,
        "surface_4": 3,
        "surface_5": 3,
    }
    assert runs == expected | ({"surface_6": 1} if earlier is FIRST_FILES else {})


@pytest.mark.parametrize("name", ["out.zarr"])
def test_what_comes_later_has_the_right_labels(output):
    fill_feed(FIRST_FILES | run_of(1))
    assert "hybrid_layer: its runs have different hybrid coefficients" in cli("run", FEED, "-o", output).stderr
    groups = open_store(output)
    plain = groups["surface_2"]

    def values(name, hours):
        return at_first_point(plain[name].sel(lead_time=f"{hours}h"))

    assert values("temperature_avg_ens_mean_anomaly", 24) == [None, 101]
    assert values("precipitation_accum", 0) == [100, 101]  # the file that was refused is taken now
    assert plain.param_0_14_200_max_window.sel(lead_time="22h").dt.seconds.values.tolist() == [22 * 3600, 23 * 3600]
    assert plain.precipitation_rate_max_of_3h_accum.units == "kg m-2"
    assert plain.temperature.standard_name == "surface_temperature"
    assert groups["hybrid"].attrs["hybrid_b"] == [0, 0.25, 1]
    assert "hybrid_b" not in groups["hybrid_layer"].attrs
    assert [at_first_point(groups[name].temperature_2m) for name in ("surface_3", "surface_6")] == [[281], [282]]

    assert groups["surface"].temperature.dims[-2:] == ("y", "x")
    assert "latitude" not in groups["surface"].coords  # a group keeps its layout
    assert groups["surface_4"].temperature.isel(point=0).values.tolist() == [[100], [101]]


@pytest.mark.parametrize("name", ["planned.zarr"])
@pytest.mark.parametrize("by_worker", [False, True])
def test_a_plan_that_would_make_two_reforecasts_collide_keeps_both(output, by_worker):
    fill_feed(REFORECASTS)
    if by_worker:
        cli("worker", output, status=1)
    cli("run", FEED, "-o", output)
    assert [at_first_point(group.temperature_2m) for group in open_store(output).values()] == [[281], [282]]
    cli("status", output)
