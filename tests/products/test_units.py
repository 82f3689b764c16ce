"""--units: values, statistics, thresholds and labels."""

import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpudecode
from gpudecode.products.units import UNITS, parse_units
from gpudecode.statistics import Kind
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support.labelled import Archive, at_first_point
from tests.support.reference import open_store, read_expected

COMPARISONS = {Kind.GE: operator.ge, Kind.GT: operator.gt, Kind.LE: operator.le, Kind.LT: operator.lt}


def one_field(code, value, definition=None):
    return m.message(lab.constant(definition or m.product(code=code), value))


def members(*kelvins):
    return [lab.temperature(value, template=1, after=lab.member(n, len(kelvins))) for n, value in enumerate(kelvins)]


@pytest.mark.parametrize(
    ("code", "value", "unit", "expected", "symbol"),
    [
        ((0, 0), 273.15, "degC", 0, "degC"),
        ((0, 6), 303.15, "degF", 86, "degF"),
        ((3, 1), 101325, "hPa", 1013.25, "hPa"),
        ((2, 22), 18.52, "knots", 36, "knots"),
        ((2, 2), -10, "km/h", -36, "km h-1"),
        ((1, 8), 12.5, "mm", 12.5, "mm"),
    ],
)
@pytest.mark.parametrize("compression", ["fast", "grib"])
def test_known_values(code, value, unit, expected, symbol, compression, tmp_path):
    archive = Archive(tmp_path, units=unit, compression=compression)
    archive.take_all([one_field(code, value), one_field(code, value, m.product(code=code, time=1))], one_by_one=True)
    (array,) = archive.surface.data_vars.values()
    assert at_first_point(array) == pytest.approx([expected] * 2, rel=2e-7, abs=0)
    assert array.attrs["units"] == symbol


@pytest.mark.parametrize(
    "definition",
    [
        m.product(code=(0, 7)),  # dew point depression
        m.product(code=(0, 9)),  # anomaly
        m.product(code=(7, 10)),  # lifted index
        m.product(2, after=b"\4\x15"),  # a delivered spread
        m.accumulation(0, 3, (0, 0), process=6),  # standard deviation in time
        m.accumulation(0, 3, (0, 0), process=11),  # sum
    ],
)
def test_differences_stay_in_kelvin(definition, tmp_path):
    archive = Archive(tmp_path, units="degC")
    assert "these stay in K" in archive.take(one_field(None, 2, definition))
    (array,) = archive.surface.data_vars.values()
    assert (at_first_point(array), array.attrs["units"]) == ([2], "K")


def test_rain_in_mm_has_the_standard_name_of_a_depth(tmp_path):
    archive = Archive(tmp_path, units="mm")
    archive.take(one_field(None, 1, m.accumulation(0, 3)))
    assert archive.surface.precipitation_accum.attrs["standard_name"] == "lwe_thickness_of_precipitation_amount"


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_statistics_and_thresholds_are_in_the_new_units(backend, sample, tmp_path):
    options = {"ensemble": "mean,spread,p90", "probability": "temperature_1p5m>=77", "variable": "temperature_1p5m"}
    assert gpudecode.run(sample("meps-surface", (3,)), tmp_path / "o.zarr", units="degF", backend=backend, **options).ok
    surface = open_store(tmp_path / "o.zarr")["surface"].squeeze()
    kelvin = np.array(
        [field.values for field in read_expected(sample("meps-surface", (3,))) if field.code == (0, 0, 0)]
    )
    fahrenheit = kelvin * 1.8 - 459.67
    np.testing.assert_allclose(surface.temperature_1p5m_mean, fahrenheit.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(surface.temperature_1p5m_spread, fahrenheit.std(axis=0), atol=1e-4)
    np.testing.assert_allclose(surface.temperature_1p5m_p90, np.percentile(fahrenheit, 90, axis=0), atol=1e-4)
    np.testing.assert_allclose(surface.temperature_1p5m_prob_ge_77, (fahrenheit >= 77).mean(axis=0), atol=1e-6)
    assert 0 < surface.temperature_1p5m_prob_ge_77.mean() < 1
    assert (surface.temperature_1p5m_member_count == 21).all()


@pytest.mark.parametrize("one_by_one", [False, True])
def test_a_member_on_the_threshold_counts_as_it_is_shown_even_after_its_file_is_gone(one_by_one, tmp_path):
    events = "temperature_2m>=0,temperature_2m>0"
    archive = Archive(tmp_path, units="degC", probability=events, ensemble="max", keep_members=True)
    archive.take_all(members(273.15, 274.15, 272.15, 272.15), one_by_one=one_by_one)
    surface = archive.surface
    assert at_first_point(surface.temperature_2m) == [0, 1, -1, -1]
    assert at_first_point(surface.temperature_2m_max) == [1]
    assert at_first_point(surface.temperature_2m_prob_ge_0) == [0.5]
    assert at_first_point(surface.temperature_2m_prob_gt_0) == [0.25]


@given(st.sampled_from(sorted(UNITS)), st.sampled_from(sorted(COMPARISONS)), st.floats(-1e6, 1e6))
def test_a_threshold_in_the_files_units_divides_the_values_as_the_given_one_does(name, kind, threshold):
    unit = UNITS[name]
    in_source = np.float32(unit.threshold_in_source(kind, threshold))
    around = np.array([np.nextafter(in_source, np.float32(end)) for end in (-np.inf, in_source, np.inf)])
    converted = around.copy()
    unit.convert(converted)
    met = COMPARISONS[kind](converted, np.float32(threshold))
    assert met.tolist() == COMPARISONS[kind](around, in_source).tolist()


def test_spellings():
    assert parse_units("℃, HPA,m/s,degc") == parse_units(["hPa", "degC"]) == ("degC", "hPa")
    for text, message in (("degC,degF", "choose one"), ("K,degC", "choose one"), ("furlong", "none of degC")):
        with pytest.raises(gpudecode.UsageError, match=message):
            parse_units(text)


def test_ecmwfs_metres_of_rain_become_mm_and_a_depth_of_snow_does_not(tmp_path):
    fields = [lab.constant(m.accumulation(0, 3, (1, 193)), 0.0125), lab.constant(m.product(code=(1, 11)), 2)]
    archive = Archive(tmp_path, units="mm")
    archive.take_all([m.message(field, centre=lab.ECMWF) for field in fields], one_by_one=True)
    rain = archive.surface.precipitation_depth_accum
    assert (rain.max(), rain.attrs["units"], archive.surface.snow_depth.attrs["units"]) == (12.5, "mm", "m")
