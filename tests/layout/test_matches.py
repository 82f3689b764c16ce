"""What the user hears when a selection gives less, or more, than it seems to."""

import pytest

import gpudecode
from gpudecode.grib.short_names import short_names_of
from gpudecode.layout.advice.matches import _can_exist
from tests.support.command import cli
from tests.support.corpus import corpus_file
from tests.support.forecasts import RAIN, deliver


@pytest.fixture
def sources(inbox):
    deliver(inbox / "ground", steps=(1, 2), variables=("temperature", RAIN), members=(-1, 0, 1))
    deliver(inbox / "850", steps=(1, 2), variables=("temperature",), members=(-1, 0, 1), levels=(850,))
    deliver(inbox / "500", steps=(1, 2), variables=("wind_u", "wind_v"), members=(-1, 0, 1), levels=(500,))
    return inbox


@pytest.mark.parametrize(
    ("options", "notice"),
    [
        ({"level": "850,855"}, "--level: the sources have no field for 855"),
        ({"lead_time": "1h,5h..7h"}, "--lead-time: the sources have no field for 5h..7h"),
        ({"member": "0,11"}, "--member: the sources have no field for 11"),
        ({"init_time": "2026071400,2026071412"}, "--init-time: the sources have no field for 2026-07-14T12:00"),
        ({"variable": "temp*,wind_u", "level": 850}, "--variable wind_u: not in the output"),
        ({"variable": "temperature", "level": 850}, "--variable temperature also takes the field of that name in sur"),
        ({"variable": "temperature", "accumulate": "1h"}, "--accumulate: no chosen variable is an accumulation. --var"),
        ({"variable": "temperature", "units": "degC,hPa"}, "--units hPa: it replaces Pa, which no chosen variable"),
    ],
    ids=str,
)
def test_a_term_that_gives_nothing_or_a_second_field_is_named(options, notice, sources, output):
    (found,) = gpudecode.run(sources, output, **options).notices
    assert found.startswith(notice)


@pytest.mark.parametrize(
    "options",
    [
        {"variable": "TMP", "level": 850},
        {"variable": "temperature*", "level": "800..900", "lead_time": "1h..9h", "member": "0..10"},
        {"variable": "precipitation_1h,wind_speed", "accumulate": "1h", "derive": "wind_speed", "ensemble": "mean"},
    ],
    ids=str,
)
def test_a_selection_that_gives_what_it_says_has_no_notice(options, sources, output):
    assert gpudecode.run(sources, output, **options).notices == []


def test_units_that_only_a_threshold_is_in_are_not_called_idle(sources, output):
    report = gpudecode.run(sources, output, variable=RAIN, probability=f"{RAIN}>=3", units="mm")
    assert not any(notice.startswith("--units") for notice in report.notices)


def test_one_more_file_need_not_have_every_chosen_value(inbox, output):
    deliver(inbox / "a", steps=(1, 2))
    gpudecode.run(inbox, output, lead_time="1h,2h")
    deliver(inbox / "b", run=1, steps=(1,))
    assert gpudecode.run(inbox, output, lead_time="1h,2h").notices == []


@pytest.mark.parametrize(
    ("options", "last_line"),
    [
        ({"variable": "tmp"}, "write TMP"),
        ({"variable": "WIND"}, "--derive wind_speed"),
        ({"variable": "precipitation_6h"}, "--accumulate 6h"),
        ({"probability": "TMP>=8"}, "Give the full name"),
        ({"variable": "wind_u", "level": "850mb"}, "inspect --variable"),
        ({"variable": "humidity"}, "models:"),
    ],
    ids=str,
)
def test_a_name_that_matches_nothing_gets_the_hint_that_fits_it(options, last_line, sources, output):
    with pytest.raises(gpudecode.UsageError) as raised:
        gpudecode.run(sources, output, **options)
    assert last_line in raised.value.args[-1]


@pytest.mark.parametrize(
    "options",
    [
        {"variable": "wind_speed", "derive": "wind_speed"},
        {"variable": "precipitation_1h", "accumulate": "1h"},
        {"probability": "wind_speed>=3", "derive": "wind_speed"},
        {"probability": "temperature>=3"},
    ],
    ids=str,
)
def test_a_run_that_is_not_there_is_not_blamed_on_a_computed_variable(options, sources, output):
    with pytest.raises(gpudecode.UsageError, match=r"no field matches .*--init-time 2026-01-01T00:00"):
        gpudecode.run(sources, output, init_time="2026-01-01", **options)


def test_a_grid_that_is_refused_is_not_blamed_on_the_selection(sources, output):
    report = gpudecode.run(sources, output, variable="temperature", regrid=64)
    assert all("choose a smaller step" in failure.cause for failure in report.failures)
    assert (report.ok, report.notices) == (False, [])


@pytest.mark.parametrize(
    "options",
    [
        {"variable": "temperature,precipitaton_1h", "accumulate": "1h"},
        {"variable": "temperature,TMPP"},
        {"variable": "temperature,temperature_1.5m"},
        {"probability": "precipitaton_1h>=1", "accumulate": "1h", "ensemble": "mean"},
    ],
    ids=str,
)
def test_a_feed_that_begins_with_step_0_does_not_wait_for_a_misspelt_name(options, inbox, output):
    deliver(inbox / "0", steps=(0,), members=(-1, 0, 1))
    with pytest.raises(gpudecode.UsageError, match="no field matches"):
        gpudecode.run(inbox, output, **options)


@pytest.mark.parametrize("rain", ["precipitation_1h", "precipitation_accum", "APCP", "tp"])
def test_a_feed_waits_for_rain_and_status_names_it_until_it_has_come(rain, inbox, output):
    options = {"variable": f"temperature,{rain}", "accumulate": "1h"}
    deliver(inbox / "0", steps=(0,))
    (notice,) = gpudecode.run(inbox, output, **options).notices
    assert notice.startswith(f"no field is {rain} so far. Step 0 has no accumulations")
    assert f"the output has no {rain} so far," in cli("status", output).stdout

    deliver(inbox / "1", steps=(1,), variables=("temperature", RAIN))
    assert gpudecode.run(inbox, output, **options).ok
    assert "notice" not in cli("status", output).stdout


@pytest.mark.parametrize(
    ("options", "diagnosis"),
    [
        ({"variable": "temperature,wind_speed_10m"}, "only with --derive wind_speed"),
        ({"variable": "temperature,precipitation_3h"}, "no field matches --variable precipitation_3h."),
        ({"variable": "temperature,precipitation_acum"}, "no field matches --variable precipitation_acum."),
        ({"variable": f"temperature,{RAIN}", "model": "*,MEPX"}, "--model MEPX"),
        ({"variable": "temperature", "probability": "APCP>=1", "keep_members": True}, "not APCP"),
    ],
    ids=str,
)
def test_step_0_is_no_excuse_for_what_later_steps_will_not_bring(options, diagnosis, inbox, output):
    deliver(inbox / "0", steps=(0,), members=(-1, 0, 1))
    assert diagnosis in gpudecode.run(inbox, output, **options).notices[0]


def test_status_does_not_miss_a_variable_of_which_only_a_probability_is_stored(sources, output):
    gpudecode.run(sources, output, variable=RAIN, accumulate="1h", probability="precipitation_1h>=1")
    assert "notice" not in cli("status", output).stdout


def test_status_names_a_probability_that_a_short_name_never_gave(inbox, output):
    options = {"variable": "temperature,APCP", "probability": "APCP>=1", "keep_members": True}
    deliver(inbox / "0", steps=(0,), members=(-1, 0, 1))
    gpudecode.run(inbox, output, **options)
    deliver(inbox / "1", steps=(1,), members=(-1, 0, 1), variables=("temperature", RAIN))
    gpudecode.run(inbox, output, **options)
    assert "the output has no APCP so far" in cli("status", output).stdout


def test_a_probability_of_what_only_another_model_has_is_named(sample, output):
    with pytest.raises(gpudecode.UsageError, match="--model LEPS --probability cloud_cover_total>50"):
        gpudecode.run([*sample("leps"), *sample("msm")], output, probability="cloud_cover_total>50", model="LEPS")


def test_a_box_between_the_points_of_regrid_is_blamed_on_both(sample, output):
    with pytest.raises(gpudecode.UsageError, match="holds no point of --regrid 1"):
        gpudecode.run(sample("msm"), output, regrid=1, bbox="135.1,35.1,135.9,35.9")


def test_a_file_that_has_changed_is_named_in_the_log(inbox, output):
    deliver(inbox / "a", steps=(1,))
    assert "read again" not in cli("run", inbox, "-o", output).stderr
    deliver(inbox / "a", steps=(1, 2))
    assert f"for new or corrected fields: {inbox / 'a'}" in cli("run", inbox, "-o", output).stderr


def test_every_name_in_the_real_files_is_one_that_can_exist():
    with pytest.warns(UserWarning, match="left out"):  # the folder has spectral fields too
        fields = gpudecode.scan(corpus_file("manifest.tsv").parent)
    variables = {field.product.variable for field in fields}
    names = {name for variable in variables for name in (variable.name, *short_names_of(variable))}
    assert len(names) > 300
    assert [name for name in names if not _can_exist(name)] == []
