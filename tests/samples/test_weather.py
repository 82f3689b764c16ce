"""The made-up weather is good enough to compute ensemble products from."""

from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest

from gpudecode.samples.painter import Painter
from gpudecode.samples.plan import Request, plan_files
from gpudecode.samples.products import AT_1P5M, SURFACE
from gpudecode.samples.schema import ACCUMULATION, SampleField, Variable

HOUR = timedelta(hours=1)
RAIN = Variable("precipitation", SURFACE, ACCUMULATION)
PLAUSIBLE = {
    "temperature": (180, 315),
    "relative_humidity": (0, 100),
    "specific_humidity": (0, 0.035),
    "pressure_msl": (93_000, 104_000),
    "pressure": (45_000, 104_000),
    "geopotential_height": (-600, 32_000),
    "density": (0.7, 1.4),
    "wind_u": (-90, 90),
    "wind_v": (-90, 90),
    "shortwave_down": (0, 1100),
    "cloud_cover_total": (0, 100),
    "precipitation": (0, 1500),
}


def painter(product, **options):
    file = plan_files(Request(product, **options))[0]
    return Painter(file.run, file.parts[0].grid, file.parts[0].roughness)


@pytest.mark.parametrize("product", ["lfm-surface", "lfm-pressure", "lfm-model-levels", "gsm"])
def test_values_are_plausible(product):
    brush = painter(product)
    for file in plan_files(Request(product, lead_times=[18 * HOUR])):
        for field in file.parts[0].fields:
            low, high = PLAUSIBLE.get(field.variable.quantity, (-1e4, 1e4))
            values = brush.paint(field)
            assert low <= values.min() <= values.max() <= high, field


def test_some_members_have_50_mm_in_3_h_where_others_do_not():
    brush = painter("leps")
    rain = np.array([brush.paint(SampleField(RAIN, 3 * HOUR, member)) for member in range(-10, 11)])
    probability = (rain >= 50).mean(axis=0)
    assert 0.01 < ((probability > 0) & (probability < 1)).mean() < 0.2
    assert probability.max() > 0.5
    assert (rain == 0).mean() > 0.3


def test_the_spread_grows_with_lead_time():
    brush, temperature = painter("meps-surface"), Variable("temperature", AT_1P5M)
    early, late = (
        np.std([brush.paint(SampleField(temperature, lead, member)) for member in range(-10, 11)], axis=0)
        for lead in (0 * HOUR, 39 * HOUR)
    )
    assert 0 < 1.5 * early.mean() < late.mean() < 3


@pytest.mark.parametrize("full_size", [False, True])
def test_accumulations_never_decrease(full_size):
    brush = painter("leps", full_size=full_size)
    totals = [brush.paint(SampleField(RAIN, step * HOUR / 2, 3)) for step in range(1, 6)]
    assert all((later >= earlier).all() and (later > earlier).any() for earlier, later in pairwise(totals))


def test_rain_over_intervals_adds_up_to_rain_since_the_start():
    brush, bucket = painter("meps-surface"), RAIN._replace(window=3 * HOUR)
    buckets = sum(brush.paint(SampleField(bucket, hours * HOUR, -2)) for hours in (3, 6, 9))
    np.testing.assert_allclose(buckets, brush.paint(SampleField(RAIN, 9 * HOUR, -2)), rtol=1e-5, atol=1e-4)
