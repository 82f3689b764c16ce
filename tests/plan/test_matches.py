"""What the user hears when a selection gives less, or more, than it seems to."""

import pytest

import gpudecode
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
        ({"variable": "WDIR", "derive": "wind_direction"}, "wind_direction_10m"),
        ({"variable": "precipitation_6h"}, "--accumulate 6h"),
        ({"probability": "TMP>=8"}, "Give the full name"),
        ({"variable": "humidity"}, "models:"),
    ],
    ids=str,
)
def test_a_name_that_matches_nothing_gets_the_hint_that_fits_it(options, last_line, sources, output):
    with pytest.raises(gpudecode.UsageError) as raised:
        gpudecode.run(sources, output, **options)
    assert last_line in raised.value.args[-1]
