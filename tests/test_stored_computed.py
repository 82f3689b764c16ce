"""Outputs of format version 2 with derived winds, mean radiation, other units, a new grid and a time zone.

They were made from `weather(1)` with COMPUTED_OPTIONS, and their source is gone. Later versions must add to the
folders, and write the single files with the same names and labels.
"""

import shutil

import pandas as pd
import pytest
import xarray as xr

import gpudecode
from tests.support import messages
from tests.support.command import cli
from tests.support.released import COMPUTED_OPTIONS, STORED, contents, weather

COMPUTED = STORED / "v2-computed"


@pytest.mark.parametrize("name", ["out.zarr", "out.parquet"])
def test_a_stored_folder_takes_the_next_step(name, tmp_path):
    copy = shutil.copytree(COMPUTED / name, tmp_path / name)
    assert gpudecode.run(messages.write(tmp_path, weather(2)), copy, **COMPUTED_OPTIONS[name]).ok
    expected = {
        "temperature_1p5m": {1: 1, 2: 2},
        "wind_speed_10m": {1: 36, 2: 36},
        "wind_direction_10m": {1: 270, 2: 270},
        "shortwave_down_2h": {2: 150},
    }
    if name == "out.zarr":
        expected["temperature_1p5m_prob_ge_2"] = {1: 0, 2: 1}
    else:
        assert str(pd.read_parquet(copy / "surface").valid_time[1]) == "2026-07-14 23:00:00+09:00"
    for variable, by_hour in expected.items():
        found = {hour: values for (hour, _), values in contents(copy, variable).items()}
        points = 5 * 7 if name == "out.zarr" else 1
        assert found == {hour: pytest.approx([value] * points) for hour, value in by_hour.items()}
    cli("status", copy, "--verify")


@pytest.mark.parametrize("name", ["out.csv", "out.nc"])
def test_a_stored_file_is_known_as_ours_and_is_written_again_as_it_was(name, tmp_path):
    copy = shutil.copy(COMPUTED / name, tmp_path / name)
    assert gpudecode.run(messages.write(tmp_path, weather(1)), copy, **COMPUTED_OPTIONS[name]).ok
    if name == "out.csv":
        assert copy.read_bytes() == (COMPUTED / name).read_bytes()
    else:
        now, then = (
            xr.load_dataset(path).assign_attrs(history="", gpudecode_format_version=0)
            for path in (copy, COMPUTED / name)
        )
        xr.testing.assert_identical(now, then)
