"""Which fields share a group or a variable: models and their versions, spellings of a grid, hybrid levels, codes."""

import json
from datetime import datetime

import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray as xr

import gpudecode
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support import packer
from tests.support.command import cli
from tests.support.labelled import DAY, ECMWF, NCEP, Archive, at_first_point

MSM = lab.temperature(281, time=3, centre=34, process=(2, 31, 255))
MEPS = lab.temperature(282, time=3, centre=34, process=(4, 61, 255))
each_way = pytest.mark.parametrize("one_by_one", [False, True])


@pytest.mark.parametrize(("first", "second"), [("MSM", "MEPS"), ("MEPS", "MSM")])
def test_everything_names_the_model(tmp_path, first, second):
    archive = Archive(tmp_path)
    notice = archive.take(*({"MSM": MSM, "MEPS": MEPS}[name] for name in (first, second)))
    models = {"surface": first, "surface_2": second}
    assert f"model {second}; surface holds {first}" in notice
    assert "--join-models" not in notice
    assert {name: group.attrs["model"] for name, group in archive.groups.items()} == models

    status = json.loads(cli("status", archive.output, "--json").stdout)
    assert {name: group["model"] for name, group in status["groups"].items()} == models
    assert second in cli("status", archive.output).stdout
    assert f"model {second}" in cli("inspect", *archive.files).stdout
    assert gpudecode.scan(archive.files).to_arrow()["model"].to_pylist() == [first, second]

    gpudecode.run(archive.files, tmp_path / "out.parquet")
    (table,) = tmp_path.glob("out.parquet/surface_2/*/*")
    assert pq.read_schema(table).metadata[b"model"].decode() == second
    assert json.loads(gpudecode.to_arrow(archive.files).schema.metadata[b"gpudecode_models"]) == models


@pytest.mark.parametrize("term", ["MEPS", "meps", "34/61/255", "ME*"])
def test_a_model_can_be_chosen(tmp_path, term):
    archive = Archive(tmp_path, model=term)
    archive.take(MSM, MEPS)
    assert list(archive.groups) == ["surface"]
    assert at_first_point(archive.surface.temperature_2m) == [282]
    assert [field.model for field in gpudecode.scan(archive.files).select(model=term)] == ["MEPS"]


def test_a_model_that_no_source_has_is_refused(tmp_path):
    with pytest.raises(gpudecode.UsageError, match=r"(?s)--model LFM\..*models: MEPS, MSM"):
        Archive(tmp_path, model="MSM,LFM").take(MSM, MEPS)


@each_way
def test_two_versions_of_a_model_are_joined_on_request(tmp_path, one_by_one):
    versions = [lab.temperature(280 + n, centre=ECMWF, process=(2, 0, 4 + n), init=m.INIT + n * DAY) for n in (0, 1)]
    assert "--join-models" in Archive(tmp_path, "apart.zarr").take_all(versions, one_by_one=one_by_one)
    archive = Archive(tmp_path, join_models=True)
    assert archive.take_all(versions, one_by_one=one_by_one) == ""
    assert at_first_point(archive.surface.temperature_2m) == [280, 281]
    assert archive.surface.attrs["grib_model"] == "98/4,98/5"


@each_way
def test_one_date_of_two_reforecasts_is_kept_twice(tmp_path, one_by_one):
    archive = Archive(tmp_path)
    other_date = lab.reforecast(2025, 283, init=datetime(2011, 1, 4))
    notice = archive.take_all([lab.reforecast(2024, 281), lab.reforecast(2025, 282), other_date], one_by_one=one_by_one)
    assert "from another version of the model IFS: 2025-01-04" in notice
    found = {
        name: (at_first_point(group.temperature_2m), group.model_version.dt.year.values.tolist())
        for name, group in archive.groups.items()
    }
    assert found == {"surface": ([281], [2024]), "surface_2": ([282, 283], [2025, 2025])}
    archive.take(lab.reforecast(2025, 282))  # a duplicate goes where its first copy is
    assert len(archive.groups) == 2


def test_reforecasts_of_other_dates_share_a_group_and_a_dropped_one_makes_room(tmp_path):
    archive = Archive(tmp_path)
    archive.take(lab.reforecast(2024, 281), lab.reforecast(2025, 283, init=datetime(2011, 1, 4)))
    cli("drop", archive.output, "--init-time", "2010-01-04")
    assert archive.take(lab.reforecast(2025, 282)) == ""
    assert at_first_point(archive.surface.temperature_2m) == [282, 283]
    assert archive.surface.model_version.dt.year.values.tolist() == [2025, 2025]


def counting_on(grid, order, run, template=0, after=b""):
    """The value of each point is its number from the north-west, and the file lists them in `order`."""
    case = packer.simple(order.ravel().tolist(), 8)
    return m.message(m.field(m.product(template, after=after), case), grid=grid, init=m.INIT + run * DAY)


NUMBERS = np.arange(m.ROWS * m.COLUMNS).reshape(m.ROWS, m.COLUMNS)
SPELLINGS = {
    "unused octets": (m.latlon(shape=m.earth(6, (0, 0), (0, 0), (0, 0))), NUMBERS),
    "no increments": (m.latlon(steps=(None, None)), NUMBERS),
    "west of Greenwich": (m.latlon(first=(40, -230), last=(38, -227)), NUMBERS),
    "by column": (m.latlon(scan=0x20), NUMBERS.T),
    "from the south": (m.latlon(first=(38, 130), last=(40, 133), scan=0x40), NUMBERS[::-1]),
    "from the east, by column": (m.latlon(first=(40, 133), last=(38, 130), scan=0xA0), NUMBERS[:, ::-1].T),
}


@each_way
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_two_headers_for_the_same_points_are_one_grid(tmp_path, spelling, one_by_one):
    runs = [counting_on(m.latlon(), NUMBERS, 0), counting_on(*SPELLINGS[spelling], 1)]
    archive = Archive(tmp_path)
    assert archive.take_all(runs, one_by_one=one_by_one) == ""
    np.testing.assert_array_equal(archive.surface.temperature.squeeze(), [NUMBERS, NUMBERS])
    if not one_by_one:
        assert xr.open_dataset(archive.files, engine="gpudecode").identical(archive.surface)
        assert cli("inspect", *archive.files).stdout.count("surface:") == 1


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_members_and_duplicates_may_spell_their_grid_differently(tmp_path, spelling, backend):
    control = counting_on(m.latlon(), NUMBERS, 0, 1, lab.member(0, 2))
    others = [counting_on(*SPELLINGS[spelling], 0, 1, lab.member(number, 2)) for number in (1, 0)]
    archive = Archive(tmp_path, ensemble="mean", backend=backend)
    archive.take_all([control, *others], one_by_one=True)
    np.testing.assert_array_equal(archive.surface.temperature_mean.squeeze(), NUMBERS)


def test_decode_takes_two_spellings_of_one_order(tmp_path):
    spellings = [counting_on(*SPELLINGS[name], 0) for name in ("unused octets", "no increments", "from the south")]
    fields = gpudecode.scan(m.write(tmp_path, b"".join(spellings)))
    np.testing.assert_array_equal(gpudecode.decode(fields[:2]), [NUMBERS, NUMBERS])
    with pytest.raises(gpudecode.UsageError, match="one grid"):
        gpudecode.decode(fields)


def test_the_same_bytes_in_another_order_are_no_agreeing_duplicate(tmp_path):
    upside_down = counting_on(SPELLINGS["from the south"][0], NUMBERS, 0)
    source = m.write(tmp_path, counting_on(m.latlon(), NUMBERS, 0) + upside_down)
    (failure,) = gpudecode.run(source, tmp_path / "out.zarr").failures
    assert "its values differ" in failure.cause


def test_a_grid_that_lies_elsewhere_is_another(tmp_path):
    archive = Archive(tmp_path)
    shifted = m.latlon(first=(40, 130.1), last=(38, 133.1))
    archive.take(counting_on(m.latlon(), NUMBERS, 0), counting_on(shifted, NUMBERS, 1))
    assert list(archive.groups) == ["surface", "surface_2"]


A, B = [0, 2000, 0], [0, 0.25, 1]


@each_way
def test_hybrid_coefficients_are_kept_and_other_ones_get_another_group(tmp_path, one_by_one):
    archive = Archive(tmp_path)
    other = lab.on_hybrid_level(1, [0, 3000, 0, *B], init=m.INIT + DAY)
    levels = [lab.on_hybrid_level(1, []), lab.on_hybrid_level(2, A + B), other]
    assert "other hybrid coefficients" in archive.take_all(levels, one_by_one=one_by_one)
    hybrid = archive.groups["hybrid"]
    assert (hybrid.attrs["hybrid_a"], hybrid.attrs["hybrid_b"], list(hybrid.level)) == (A, B, [1, 2])
    assert archive.groups["hybrid_2"].attrs["hybrid_a"] == [0, 3000, 0]


def test_a_table_has_the_coefficients_and_numbers_that_are_no_a_and_b_stay_as_they_are(tmp_path):
    source = m.write(tmp_path, lab.on_hybrid_level(1, [101, 2, 40000, 288]))
    assert json.loads(gpudecode.to_arrow(source).schema.metadata[b"hybrid_coefficients"]) == [101, 2, 40000, 288]


def rain(code, init):
    times = m.interval(init + lab.HOUR, m.time_range(1, 1))
    return m.product(8, code, after=times)


TWINS = {
    "pressure_msl": lambda n, init: m.product(code=(3, n), level=(101,)),
    "precipitation_accum": lambda n, init: rain((1, (8, 52)[n]), init),
    "shortwave_down": lambda n, init: m.product(code=(4, (192, 7)[n])),
    "cloud_cover_total_column": lambda n, init: m.product(code=(6, 1), level=((200, 10)[n],)),
    "temperature": lambda n, init: m.product(level=((1, 255)[n],)),
    "boundary_layer_height": lambda n, init: m.product(code=(3, (18, 196)[n])),
}


@each_way
@pytest.mark.parametrize("name", TWINS)
def test_one_quantity_under_two_codes_is_joined_on_request(tmp_path, name, one_by_one):
    inits = [m.INIT, m.INIT + DAY]
    runs = [m.message(lab.constant(TWINS[name](n, init), n), init=init, centre=NCEP) for n, init in enumerate(inits)]
    apart = Archive(tmp_path, "apart.zarr")
    assert "--join-codes" in apart.take_all(runs, one_by_one=one_by_one)
    assert len(apart.surface.data_vars) == 2
    archive = Archive(tmp_path, join_codes=True)
    assert archive.take_all(runs, one_by_one=one_by_one) == ""
    assert {name: at_first_point(array) for name, array in archive.surface.data_vars.items()} == {name: [0, 1]}


def test_a_joined_variable_has_the_short_names_of_each_code(tmp_path):
    archive = Archive(tmp_path, join_codes=True, variable="APCP")
    archive.take(*(m.message(m.field(rain((1, n), m.INIT)), centre=NCEP) for n in (8, 52)))
    assert list(archive.surface.data_vars) == ["precipitation_accum"]


def test_joining_codes_leaves_other_quantities_apart(tmp_path):
    definitions = [m.product(code=(3, 0)), m.product(code=(3, 1)), m.product(level=lab.TWO_METRES), m.product()]
    archive = Archive(tmp_path, join_codes=True)
    archive.take(m.message(*(lab.constant(definition, n) for n, definition in enumerate(definitions))))
    assert sorted(archive.surface.data_vars) == ["pressure", "pressure_msl", "temperature", "temperature_2m"]
