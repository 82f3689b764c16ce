from datetime import datetime, timedelta

import pytest

from tests.support import messages as m

HOUR = timedelta(hours=1)


def scanned(definition, **options):
    return m.scan_bytes(m.message(m.field(definition), **options))


@pytest.mark.parametrize(
    ("unit", "time", "hours"),
    [(0, 90, 1.5), (0, -30, -0.5), (1, 384, 384), (2, 2, 48), (10, 2, 6), (11, 2, 12), (12, 2, 24), (13, 900, 0.25),
     (3, 2, 62 * 24), (4, 1, 365 * 24), (255, 0, 0), (1, None, 0)],
)  # fmt: skip
def test_forecast_times_are_read_in_their_unit(unit, time, hours):
    (field,) = scanned(m.product(time=time, unit=unit)).fields
    assert (field.lead_time, field.valid_time) == (hours * HOUR, m.INIT + hours * HOUR)


def test_a_month_after_the_31st_is_the_end_of_the_next():
    (field,) = scanned(m.product(time=1, unit=3), init=datetime(2024, 1, 31)).fields
    assert field.valid_time == datetime(2024, 2, 29)


@pytest.mark.parametrize(
    ("start", "end", "length", "expected"),
    [
        pytest.param(6, 9, 3, (9, 3), id="all agree"),
        pytest.param(0, 0, 0, (0, 0), id="step 0"),
        pytest.param(-1, 0, 1, (0, 1), id="the hour before an analysis"),
        pytest.param(0, 6, 24, (6, 6), id="the end outranks the length"),
        pytest.param(2, 2, 12, (2, 12), id="NDFD gives the end as the forecast time"),
        pytest.param(6, 0, 3, (9, 3), id="the end was left at the reference time"),
        pytest.param(6, bytes(7), 3, (9, 3), id="the end was left at zero"),
        pytest.param(6, b"\xff" * 7, 3, (9, 3), id="the end is missing"),
        pytest.param(6, 9, None, (9, 3), id="the length is missing"),
    ],
)
def test_an_interval_has_its_end_as_lead_time(start, end, length, expected):
    end = end if isinstance(end, bytes) else m.INIT + end * HOUR
    (field,) = scanned(m.product(8, time=start, after=m.interval(end, m.time_range(1, length)))).fields
    assert (field.lead_time / HOUR, field.window / HOUR) == expected


def twos_complement(number):
    return number.to_bytes(4, signed=True)


@pytest.mark.parametrize(
    ("start", "end", "length", "expected", "doubt"),
    [
        (6, 9, 3, (9, 3), ""),
        (-6, 0, 6, (0, 6), ""),
        (0, 0, 0, (0, 0), ""),
        (6, 9, None, (9, 3), ""),
        (0, 6, 12, (6, 6), "disagree; the start and the end are used"),
        (2, 2, 12, (2, 12), "the end and the length are used"),
        (6, 0, 3, (9, 3), "the start and the length are used"),
        (6, 0, None, (0, 0), "ends before it starts"),
        (None, 3, 3, (3, 3), "the forecast time is missing"),
        # Canada's analyses count back to the reference time.
        (24, 0, twos_complement(-24), (0, 24), "negative"),
        (0, 0, twos_complement(-6), (0, 6), "negative"),
        (6, 0, -6, (0, 6), "negative"),
        (1, 0, twos_complement(-1), (0, 1), "negative"),
        # The daily maxima of NOAA's air quality start before the run.
        (twos_complement(-7), 16, 23, (16, 23), "two's complement"),
        (twos_complement(-1), 22, 23, (22, 23), "two's complement"),
    ],
)
def test_what_is_believed_of_an_interval_is_said(start, end, length, expected, doubt):
    times = m.interval(m.INIT + end * HOUR, m.time_range(1, length))
    (field,) = scanned(m.product(8, time=start, after=times)).fields
    assert (field.lead_time / HOUR, field.window / HOUR) == expected
    assert doubt in field.product.doubt
    assert bool(doubt) == bool(field.product.doubt)


@pytest.mark.parametrize(("unit", "time"), [(m.HOURS, -2), (m.MINUTES, -120), (13, -7200)])
def test_an_instant_may_be_negative_in_twos_complement(unit, time):
    (field,) = scanned(m.product(time=twos_complement(time), unit=unit)).fields
    assert field.lead_time == -2 * HOUR


def test_an_interval_may_give_no_time_range():
    (field,) = scanned(m.product(8, time=6, after=m.interval(m.INIT + 9 * HOUR))).fields
    assert (field.variable, field.lead_time, field.window) == ("temperature_interval", 9 * HOUR, 3 * HOUR)


@pytest.mark.parametrize(
    ("definition", "cause"),
    [
        (m.product(time=3, unit=9), "time unit 9"),
        (m.product(time=2**31 - 1), "out of range"),
        (m.product(time=-5000, unit=7), "out of range"),
        (m.product(8, after=m.interval(bytes(7), m.time_range(1, None))), "is not a date"),
    ],
)
def test_a_time_that_cannot_be_known_is_a_failure(definition, cause):
    fields, (failure,), _ = scanned(definition)
    assert not fields
    assert cause in failure.cause
