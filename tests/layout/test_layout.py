import json

import numpy as np
import pytest

import gpudecode
from tests.support import messages as m
from tests.support.command import cli
from tests.support.corpus import MSM_GUIDANCE, corpus_file
from tests.support.reference import open_store

HOUR = np.timedelta64(1, "h")


def amounts(*intervals):
    """The first value of each is 100 times its end plus its start."""
    return [m.field(m.accumulation(start, end), m.counting(100 * end + start)) for start, end in intervals]


def member(number, start=0):
    return m.field(m.product(1, after=bytes([3, number, 2])), m.counting(start))


def firsts(variable):
    series = variable.isel(init_time=0, latitude=0, longitude=0).dropna("lead_time")
    return dict(zip((series.lead_time / HOUR).values.tolist(), series.values.tolist(), strict=True))


def test_a_further_series_holds_only_the_intervals_that_its_name_says(tmp_path):
    fields = amounts((5, 6), (0, 6), (11, 12), (6, 12), (0, 12), (17, 18), (12, 18))
    gpudecode.run(m.write(tmp_path, m.message(*fields)), tmp_path / "out.zarr")
    assert {name: firsts(variable) for name, variable in open_store(tmp_path / "out.zarr")["surface"].items()} == {
        "precipitation_accum": {6: 605, 12: 1211, 18: 1817},
        "precipitation_accum_since_init": {6: 600, 12: 1200},
        "precipitation_accum_6h": {12: 1206, 18: 1812},
    }


def test_a_term_that_comes_before_its_group_exists_is_not_forgotten(tmp_path):
    (inbox := tmp_path / "in").mkdir()
    options = {"accumulate": "3h", "lead_time": "6h"}
    m.write(inbox, m.message(*amounts((0, 3)), m.field(m.product(time=6, level=(100, 0, 85000)))), "a")
    gpudecode.run(inbox, tmp_path / "out.zarr", **options)
    m.write(inbox, m.message(*amounts((0, 6))), "b")
    gpudecode.run(inbox, tmp_path / "out.zarr", **options)
    assert firsts(open_store(tmp_path / "out.zarr")["surface"].precipitation_3h) == {6: 300}


def test_a_choice_of_levels_keeps_the_terms_of_a_named_accumulation(tmp_path):
    source = m.write(tmp_path, m.message(*amounts((0, 3), (0, 6))))
    options = {"variable": "precipitation_accum", "level": 850, "lead_time": "6h", "accumulate": "3h"}
    gpudecode.run(source, tmp_path / "out.zarr", **options)
    assert firsts(open_store(tmp_path / "out.zarr")["surface"].precipitation_3h) == {6: 300}


def test_a_window_that_cannot_be_made_is_named_until_it_can(tmp_path):
    def gaps():
        return json.loads(cli("status", tmp_path / "out.zarr", "--json").stdout)["groups"]["surface"]["gaps"]

    report = gpudecode.run(m.write(tmp_path, m.message(*amounts((0, 6))), "a"), tmp_path / "out.zarr", accumulate="3h")
    assert report.notices == gaps()
    assert report.notices[0].startswith("precipitation_3h is missing at 6h")
    gpudecode.run(m.write(tmp_path, m.message(*amounts((0, 3))), "b"), tmp_path / "out.zarr", accumulate="3h")
    assert gaps() == []


def test_of_two_variables_with_one_name_the_ensemble_keeps_it(tmp_path):
    source = m.write(tmp_path, m.message(m.field(), member(1), member(2, 5)))
    report = gpudecode.run(source, tmp_path / "out.zarr", probability="temperature>=2")
    surface = open_store(tmp_path / "out.zarr")["surface"]
    assert surface.temperature_prob_ge_2.values.ravel()[:3].tolist() == [0.5, 0.5, 1]
    assert "temperature_2" in surface
    assert "temperature is taken" in report.notices[0]


def test_a_statistic_does_not_take_the_name_of_a_variable(tmp_path):
    highest = m.field(m.accumulation(0, 0, (0, 0), process=2), m.counting(77))
    gpudecode.run(m.write(tmp_path, m.message(member(1), member(2, 5), highest)), tmp_path / "out.zarr", ensemble="max")
    surface = open_store(tmp_path / "out.zarr")["surface"]
    assert (firsts(surface.temperature_max), firsts(surface.temperature_ensemble_max)) == ({0: 77}, {0: 5})


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        (MSM_GUIDANCE, "weather"),
        ("Z__C_RJTD_20241018000500_RDR_JMAGPV_Ggis1km_Prr05lv_ANAL_grib2.bin", "precipitation_intensity"),
        ("Z__C_RJTD_20220808000000_RDR_JMAGPV_Gll2p5km_Phhlv_ANAL_grib2.bin", "echo_top_height"),
        ("Z__C_RJTD_20240301000000_RDR_GPV_Ggis1km_Phhlv_Aper5min_ANAL_grib2.bin", "echo_top_height"),
    ],
)
def test_what_jma_codes_as_an_interval_but_is_no_amount_has_its_plain_name(name, variable):
    assert gpudecode.scan(corpus_file(name))[0].variable == variable
