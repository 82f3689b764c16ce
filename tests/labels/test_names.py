"""Short names, and the attributes that say what an array holds."""

import json

import pytest

import gpudecode
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support import packer
from tests.support.command import cli
from tests.support.labelled import NCEP, Archive

FIELDS = m.message(
    m.field(m.product(level=lab.TWO_METRES)),
    m.field(m.product(level=(100, 0, 85000))),
    m.field(m.accumulation(0, 3)),
    m.field(m.product(code=(19, 0))),
    centre=NCEP,
)


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("TMP", {"temperature_2m", "temperature"}),
        ("2t", {"temperature_2m"}),
        ("t2m", {"temperature_2m"}),
        ("t", {"temperature"}),
        ("tp,VIS", {"precipitation_accum", "visibility"}),
    ],
)
def test_a_variable_is_chosen_by_a_short_name(tmp_path, term, names):
    archive = Archive(tmp_path, variable=term)
    archive.take(FIELDS)
    assert {name for group in archive.groups.values() for name in group.data_vars} == names
    assert {field.variable for field in gpudecode.scan(archive.files).select(variable=term)} == names


def test_a_short_name_that_no_source_has_is_refused(tmp_path):
    with pytest.raises(gpudecode.UsageError, match="no field matches --variable 10u"):
        Archive(tmp_path, variable="2t,10u").take(FIELDS)


def test_a_later_file_need_not_have_the_variable(tmp_path):
    archive = Archive(tmp_path, variable="2t")
    archive.take(FIELDS)
    assert archive.take(m.message(m.field(m.accumulation(0, 6)), centre=NCEP)) == ""


def test_a_short_name_brings_its_amounts_and_passes_a_choice_of_levels(tmp_path):
    archive = Archive(tmp_path, variable="tp", accumulate="3h", level=850)
    archive.take(FIELDS)
    assert sorted(archive.surface.data_vars) == ["precipitation_3h", "precipitation_accum"]


def test_inspect_shows_the_short_names(tmp_path):
    source = m.write(tmp_path, FIELDS)
    assert "TMP 2t t2m" in cli("inspect", source).stdout
    surface, _ = json.loads(cli("inspect", source, "--json").stdout)["groups"]
    assert surface["variables"]["temperature_2m"]["short_names"] == ["TMP", "2t", "t2m"]


def test_plot_takes_short_names_and_models(tmp_path):
    archive = Archive(tmp_path)
    archive.take(FIELDS, m.message(m.field(m.product(level=(103, 1, 15), process=(2, 31, 255)))))
    for sources in (archive.files, [archive.output]):
        for model, name in (("7/0", "temperature_2m"), ("MSM", "temperature_1p5m")):
            drawn = cli("plot", *sources, "-o", tmp_path / "map.png", "--variable", "t2m", "--model", model).stdout
            assert drawn.strip().endswith(f": {name}")


def test_the_maximum_of_an_accumulation_is_an_amount(tmp_path):
    times = m.interval(m.INIT + 3 * lab.HOUR, m.time_range(195, 3), m.time_range(1, 3))
    archive = Archive(tmp_path)
    archive.take(m.message(m.field(m.product(8, (1, 52), after=times))))
    assert archive.surface.precipitation_rate_stat195_of_3h_accum.units == "kg m-2"


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_a_category_of_run_length_packing_may_be_negative(tmp_path, backend):
    archive = Archive(tmp_path, backend=backend)
    archive.take(m.message(m.field(m.product(code=(1, 208)), packer.run_length([(1, 6), (2, 3), (3, 3)], [-2, -1, 4]))))
    assert (
        gpudecode.decode(gpudecode.scan(archive.files), backend=backend).ravel().tolist()
        == [-2] * 6 + [-1] * 3 + [4] * 3
    )
    risk = archive.surface.param_0_1_208
    assert risk.fillna(9).values.ravel().tolist() == [9] * 9 + [4] * 3
    assert (risk.flag_values[0], risk.flag_meanings.split()[0], risk.units) == (0, "below_advisory", "1")
    assert "landslide" in risk.long_name.lower()


def test_a_name_of_our_own_chooses_no_more_than_itself(tmp_path):
    """ecCodes calls all of them `cape`."""
    layers = [m.product(code=(7, 6)), m.product(code=(7, 6), level=(108, 0, 18000), to=(108, 0, 0))]
    catalog = gpudecode.scan(m.write(tmp_path, m.message(*map(m.field, layers), centre=NCEP)))
    assert [len(catalog.select(variable=term)) for term in ("cape", "CAPE")] == [1, 2]


def test_categories_have_their_meanings_and_so_has_their_mode(tmp_path):
    archive = Archive(tmp_path, ensemble="mode", keep_members=True)
    archive.take(m.message(m.field(m.product(1, (191, 192), after=lab.member(0, 1)))))
    weather = archive.surface.weather
    assert dict(zip(weather.flag_values, weather.flag_meanings.split(), strict=True))[3] == "rain"
    assert archive.surface.weather_mode.flag_meanings == weather.flag_meanings
    assert "flag_values" not in archive.surface.weather_member_count.attrs
