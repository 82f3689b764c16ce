"""Runs of made-up models whose values are known at every valid time, and their tables as pandas reads them."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd

import gpudecode
from tests.support import messages as m
from tests.support import packer

START = datetime(2026, 7, 14)
SITE = [("here", 40, 130)]
MODELS = {"MSM": (2, 31, 255), "LFM": (2, 41, 255), "MEPS": (4, 61, 255), "LEPS": (4, 62, 255), "GSM": (2, 2, 255)}
TEMPERATURE, RAIN, RAIN_RATE, SUN, DIRECTION, U, V, GUST, TYPE = (
    (0, 0), (1, 8), (1, 7), (4, 7), (2, 0), (2, 2), (2, 3), (2, 22), (1, 19),
)  # fmt: skip
MEAN, SUM, MAX = 0, 1, 2

_MINUTES = 0


def at(hours):
    return START + timedelta(hours=hours)


def noise(hours, salt=0):
    """Between 0 and 10 in steps of 1/64, so that sums are exact. It depends only on the time and the salt."""
    return np.random.default_rng([round(hours * 60) + 10**6, salt]).integers(0, 640) / 64


def instant(run, hour, value, code=TEMPERATURE, *, model="MSM", member=None, level=(1,), **options):
    """A message of the run of hour `run` for the valid `hour`. Both count from START."""
    after = b"" if member is None else _member(member)
    times = {"time": round((hour - run) * 60), "unit": _MINUTES}
    definition = m.product(int(member is not None), code, after=after, process=MODELS[model], level=level, **times)
    return _message(definition, run, value, **options)


def interval(run, start, end, value, code=RAIN, process=SUM, *, model="MSM", member=None, **options):
    after = b"" if member is None else _member(member)
    after += m.interval(at(end), m.time_range(process, round((end - start) * 60), _MINUTES))
    times = {"time": round((start - run) * 60), "unit": _MINUTES}
    definition = m.product(8 if member is None else 11, code, after=after, process=MODELS[model], **times)
    return _message(definition, run, value, **options)


def _member(number):
    return bytes([3 if number else 0, number, 255])


def _message(definition, run, value, **options):
    """Values that are whole numbers apart are packed simply, so that their files are read as tables."""
    values = np.resize(value, m.ROWS * m.COLUMNS).astype(np.float32)
    if np.isfinite(values).all() and not ((values - values.min()) % 1).any():
        case = packer.simple(
            (values - values.min()).astype(int).tolist(), 16, packer.UNSCALED._replace(reference=float(values.min()))
        )
    else:
        case = packer.ieee(values.tolist(), 32)
    return m.message(m.field(definition, case), init=at(run), **options)


def steps(first, last, step=1):
    return np.arange(first, last + step / 2, step).tolist()


def forecast(run, length, step=1, *, since_start=False, without=(), **options):
    """A run with `temperature_of` and `rain_of`. Its rain is over each step, or since its start."""
    content = b""
    for hour in steps(run, run + length, step):
        if hour not in without:
            content += instant(run, hour, temperature_of(run, hour), **options)
            start = run if since_start else hour - step
            content += interval(run, start, hour, rain_of(run, start, hour), **options) if hour > run else b""
    return content


def temperature_of(run, hour):
    return 280 + noise(hour) + noise(run, 1)


def rain_of(run, start, end):
    return sum(noise(half, round(run) + 100) for half in steps(start + 0.5, end, 0.5))


def deliver(folder, *files):
    """A folder with a file for each content."""
    inbox = folder / "inbox"
    inbox.mkdir(exist_ok=True)
    first = len(list(inbox.iterdir()))
    for number, content in enumerate(files, first):
        m.write(inbox, content if isinstance(content, bytes) else b"".join(content), f"{number:04}.grib2")
    return inbox


def table(inbox, **options):
    """The CSV by its times, and the notices as one text. By default it is at one site."""
    output = inbox.parent / "out.csv"
    report = gpudecode.run(inbox, output, **{"points": SITE, "overwrite": True} | options)
    assert report.ok, report.failures
    time = "date" if options.get("daily") else "valid_time"
    notices = [notice for notice in report.notices if "are in UTC" not in notice]
    return pd.read_csv(output, index_col=time, parse_dates=[time]), "\n".join(notices)


def series(values):
    """By hours from START."""
    return pd.Series(list(values.values()), pd.DatetimeIndex([at(hour) for hour in values]), float)


def by_day(values, zone="UTC"):
    """As JMA's statistics group a series: from after 00:00 to 24:00."""
    local = (values.index.tz_localize("UTC") - pd.Timedelta(seconds=1)).tz_convert(zone)
    return values.groupby(local.tz_localize(None).normalize())


def assert_same(found, expected, atol=1e-4):
    """The same times, and the same values."""
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found.to_numpy(float), expected.to_numpy(float), rtol=1e-6, atol=atol)
