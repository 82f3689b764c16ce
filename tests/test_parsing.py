"""Times, switches and numbers, as they are typed and as programs pass them."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpudecode
from gpudecode.grib.labels import duration_label
from gpudecode.parsing import parse_duration, parse_time
from tests.support.forecasts import deliver

LAYOUTS = {
    "%Y-%m-%d": timedelta(days=1),
    "%Y%m%d": timedelta(days=1),
    "%Y%m%d%H": timedelta(hours=1),
    "%Y-%m-%dT%H": timedelta(hours=1),
    "%Y%m%d%H%M": timedelta(minutes=1),
    "%Y-%m-%d %H:%M": timedelta(minutes=1),
    "%Y%m%d%H%M%S": timedelta(seconds=1),
    "%Y%m%dT%H%M%S": timedelta(seconds=1),
}
ZONES = {"": 0, "Z": 0, "+09": 9, "+09:00": 9, "+0530": 5.5}


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out.zarr"


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("layout", LAYOUTS)
@given(count=st.integers(0, 20_000))
def test_a_time_in_any_layout_and_zone_is_its_instant(layout, zone, count):
    time = datetime(2026, 7, 14, tzinfo=timezone(timedelta(hours=ZONES[zone]))) + count * LAYOUTS[layout]
    assert parse_time(time.strftime(layout) + zone, "--init-time").replace(tzinfo=UTC) == time


@pytest.mark.parametrize(("text", "hour"), [("2026-07-14-12", 12), ("20260714_1200", 12), ("202607141200-05:00", 17)])
def test_a_minus_behind_a_date_begins_the_time_and_behind_a_time_the_zone(text, hour):
    assert parse_time(text, "--init-time") == datetime(2026, 7, 14, hour)


@pytest.mark.parametrize(
    "text",
    ["20260714012", "2026-07-14012", "2026071412000", "2026-07-14T12.5", "20260714-20260715", "2026071400-2026071412"],
)
def test_what_is_no_time_is_not_read_as_another(text):
    with pytest.raises(gpudecode.UsageError, match="is not a time"):
        parse_time(text, "--init-time")


@pytest.mark.parametrize("text", ["2026-07-14T12.00", "2026-07-14T12:00.0", "20260714T120000000Z"])
def test_zeros_behind_a_time_change_nothing(text):
    assert parse_time(text, "--init-time") == datetime(2026, 7, 14, 12)


@pytest.mark.parametrize("text", ["67120121h", "-67120121h", "-999999d1min"])
def test_even_a_huge_duration_is_stored_in_a_spelling_that_can_be_read(text):
    duration = parse_duration(text, "--lead-time")
    assert parse_duration(duration_label(duration), "--lead-time") == duration


@pytest.mark.parametrize(("word", "runs"), [("False", 2), ("no", 2), ("0", 2), (np.False_, 2), ("true", 1), (1, 1)])
def test_overwrite_as_text_counts_by_its_meaning(word, runs, inbox, output):
    deliver(inbox / "a")
    deliver(inbox / "b", run=1)
    gpudecode.run(inbox, output)
    assert gpudecode.run(inbox / "b", output, overwrite=word).ok
    assert gpudecode.open(output)["surface"].sizes["init_time"] == runs


@pytest.mark.parametrize("name", ["overwrite", "latest", "keep_members", "earth_winds", "join_models"])
def test_a_switch_refuses_other_text(name, inbox, output):
    with pytest.raises(gpudecode.UsageError, match=f"{name} is True or False"):
        gpudecode.run(inbox, output, **{name: "never"})


def test_device_false_is_the_cpu(inbox, output):
    deliver(inbox / "a")
    assert gpudecode.run(inbox, output, backend="numpy", device=False).backend == "numpy"


def test_coordinates_of_xarray_select(inbox, output):
    for run in range(3):
        deliver(inbox / str(run), run=run, steps=(1, 2))
    gpudecode.run(inbox, output)
    stored = gpudecode.open(output)["surface"]
    chosen = gpudecode.scan(inbox).select(init_time=stored.init_time[:2], lead_time=stored.lead_time[1])
    assert {(np.datetime64(field.init_time, "ns"), field.lead_time) for field in chosen} == {
        (time, timedelta(hours=2)) for time in stored.init_time.values[:2].astype("datetime64[ns]")
    }


def test_a_step_in_float32_gives_the_grid_of_the_same_decimals(sample):
    def latitudes(step):
        table = gpudecode.to_arrow(sample("gsm"), variable="pressure_msl", regrid=step, bbox="130,30,131,31").read_all()
        return sorted(set(table["latitude"].to_pylist()))

    assert latitudes(np.float32(0.2)) == [30, 30.2, 30.4, 30.6, 30.8, 31]
    with pytest.raises(gpudecode.UsageError, match="--regrid"):
        latitudes(True)


@pytest.mark.posix
def test_a_list_of_sites_under_a_path_of_windows_gets_the_path_in_wsl(inbox, output):
    with pytest.raises(gpudecode.UsageError, match=r"/mnt/c/Users/me/sites\.csv"):
        gpudecode.run(inbox, output, points=r"C:\Users\me\sites.csv")
