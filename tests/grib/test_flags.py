"""The categories of parameters whose values are codes."""

import re

import numpy as np
import pytest

import gpudecode
from gpudecode.grib.flags import flags_of
from tests.support.corpus import MSM_GUIDANCE, corpus_file
from tests.support.variables import CANADA, JMA, NCEP, NDFD, PROBABILITY, derived, table, variable

TORNADO_NOWCAST = "Z__C_RJTD_20160822020000_NOWC_GPV_Ggis10km_Pphw10_FH0000-0100_grib2.bin"
WEATHER = (0, 191, 192)


@pytest.mark.parametrize(("name", "wanted"), [(MSM_GUIDANCE, "weather"), (TORNADO_NOWCAST, "tornado_likelihood")])
def test_the_categories_are_the_values_of_jmas_files(name, wanted):
    fields = [field for field in gpudecode.scan(corpus_file(name)) if field.variable == wanted]
    values = np.unique(gpudecode.decode(fields))
    assert set(values[~np.isnan(values)]) == set(flags_of(fields[0].product.variable))


def test_the_wmos_categories_have_the_numbers_of_its_code_tables():
    kinds = flags_of(variable((0, 1, 19)))
    assert (kinds[1], kinds[5], kinds[8], kinds[12]) == ("rain", "snow", "ice_pellets", "freezing_drizzle")
    assert flags_of(variable((0, 1, 33))) == {0: "no", 1: "yes"}


@pytest.mark.parametrize("processes", [(2,), (3,), (100,), (101,), (196,)])
def test_a_statistic_that_picks_a_value_keeps_the_categories(processes):
    assert flags_of(variable(WEATHER, *processes))[5] == "snow"


@pytest.mark.parametrize(
    ("processes", "options"),
    [((0,), {}), ((1,), {}), ((2, 0), {}), ((), PROBABILITY), ((), derived(0)), ((), {"template": (60000,)})],
)
def test_any_other_statistic_leaves_no_categories(processes, options):
    assert flags_of(variable(WEATHER, *processes, **options)) == {}


def test_local_categories_hold_only_for_their_centre():
    have_them = [centre for centre in (NCEP, 59, NDFD, CANADA, JMA) if flags_of(variable((0, 1, 193), centre=centre))]
    assert have_them == [NCEP, 59]


def test_categories_are_pure_numbers_with_distinct_words_that_cf_allows():
    rows = [row for row in table("descriptions.tsv") if row["code"][0] == 0]
    for found in (variable(row["code"], centre=row["centre"] or JMA) for row in rows):
        words = list(flags_of(found).values())
        assert not words or found.units == "1"
        assert len(set(words)) == len(words)
        assert all(re.fullmatch(r"\w+", word) for word in words)
