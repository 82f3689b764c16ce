"""The formulas of --derive against MetPy, and the ways in which their inputs arrive."""

import json

import metpy.calc as calc
import numpy as np
import pytest
from metpy.units import units

import gpudecode
from gpudecode.products.formulas import FORMULAS
from tests.support import air
from tests.support import messages as m
from tests.support.air import GROUND, SCREEN, field, isobaric
from tests.support.command import cli

NCEP = 7
TEMPERATURE = np.linspace(243, 311, 12)
PERCENT = np.array([90, 10, 55, 100, 30, 75, 5, 60, 95, 20, 80, 45.0])
ALOFT = np.linspace(235, 268, 12)
HUMIDITIES = ["dewpoint", "dewpoint_depression", "specific_humidity", "humidity_mixing_ratio", "relative_humidity"]


def by_metpy(hpa, percent=PERCENT):
    """Every quantity of the test's air, in the units of the files."""
    pressure, temperature = np.broadcast_to(hpa, 12) * units.hPa, TEMPERATURE * units.K
    # MetPy's own dew point inverts an older curve of saturation than the one that it uses elsewhere.
    vapour = percent / 100 * calc.saturation_vapor_pressure(temperature).m_as("Pa")
    table = np.linspace(170, 320, 30_000)
    dewpoint = np.interp(vapour, calc.saturation_vapor_pressure(table * units.K).m_as("Pa"), table) * units.K
    dewpoint = np.minimum(dewpoint, temperature)
    ratio = calc.mixing_ratio(vapour * units.Pa, pressure)
    specific = calc.specific_humidity_from_mixing_ratio(ratio)
    profiles = zip(TEMPERATURE, ALOFT, dewpoint.m, strict=True)
    quantities = {
        "dewpoint": dewpoint,
        "dewpoint_depression": temperature - dewpoint,
        "specific_humidity": specific,
        "humidity_mixing_ratio": ratio,
        "wet_bulb_temperature": calc.wet_bulb_temperature(pressure, temperature, dewpoint),
        "potential_temperature": calc.potential_temperature(pressure, temperature),
        "equivalent_potential_temperature": calc.equivalent_potential_temperature(pressure, temperature, dewpoint),
        "water_vapour_flux": calc.density(pressure, temperature, ratio) * specific * 5 * units("m/s"),
    }
    values = {name: quantity.to_base_units().m for name, quantity in quantities.items()}
    values["showalter_index"] = np.ravel(
        [
            calc.showalter_index([850, 500] * units.hPa, [low, high] * units.K, [dew, dew] * units.K).m
            for low, high, dew in profiles
        ]
    )
    return values | {"relative_humidity": percent}


@pytest.fixture(scope="module")
def at_850():
    return by_metpy(850)


def assert_close(name, found, expected):
    """MetPy finds the condensation level in another way, with the heat capacity of moist air."""
    tolerance = {"atol": 0.1 if name in ("wet_bulb_temperature", "showalter_index") else 0.002, "rtol": 0}
    np.testing.assert_allclose(
        np.ravel(found), expected, **(tolerance if FORMULAS[name].units == "K" else {"rtol": 1e-4}), err_msg=name
    )


def opened(tmp_path, *fields, centre=NCEP, **options):
    return gpudecode.open(m.write(tmp_path, m.message(*fields, centre=centre)), **options)


@pytest.mark.parametrize("humidity", HUMIDITIES)
def test_each_formula_agrees_with_metpy_from_each_humidity(tmp_path, at_850, humidity):
    inputs = {"temperature": TEMPERATURE, humidity: at_850[humidity], "wind_u": 3, "wind_v": -4}
    fields = [field(name, isobaric(850), values) for name, values in inputs.items()]
    names = [name for name in at_850 if name in FORMULAS and name != humidity]
    group = opened(tmp_path, *fields, field("temperature", isobaric(500), ALOFT), derive=names)["isobaric"]
    for name in names:
        assert_close(name, group[name].sel(level=850), at_850[name])
    assert group.showalter_index.sel(level=500).isnull().all()


@pytest.mark.parametrize(
    ("level", "level_of_pressure", "suffix"), [(SCREEN, GROUND, "_2m"), ((105, 0, 7),) * 2 + ("",)]
)
def test_off_pressure_levels_the_pressure_is_a_field(tmp_path, level, level_of_pressure, suffix):
    hpa = np.linspace(700, 1030, 12)
    expected = by_metpy(hpa)
    names = ["specific_humidity", "wet_bulb_temperature", "potential_temperature", "equivalent_potential_temperature"]
    fields = [field("temperature", level, TEMPERATURE), field("relative_humidity", level, PERCENT)]
    fields.append(field("pressure", level_of_pressure, 100 * hpa))
    (group,) = opened(tmp_path, *fields, centre=34, derive=names, variable=[name + suffix for name in names]).leaves
    assert set(group.data_vars) == {name + suffix for name in names}
    for name in names:
        assert_close(name, group[name + suffix], expected[name])


def test_geopotential_is_the_height_times_standard_gravity(tmp_path):
    group = opened(tmp_path, field("geopotential_height", isobaric(500), 5000), derive="geopotential")["isobaric"]
    assert (set(group.geopotential.values.ravel()), group.geopotential.units) == ({49033.25}, "m2 s-2")


def test_humidity_on_jmas_pressure_levels_is_over_ice_in_the_cold(tmp_path):
    temperature = TEMPERATURE * units.K
    water, ice = (calc.saturation_vapor_pressure(temperature, phase=phase) for phase in ("liquid", "solid"))
    part_of_ice = np.clip((273.15 - TEMPERATURE) / 15, 0, 1)
    expected = by_metpy(850, PERCENT * (1 - part_of_ice + part_of_ice * (ice / water).m))

    def derive(name, source, values):
        fields = field("temperature", isobaric(850), TEMPERATURE), field(source, isobaric(850), values)
        return opened(tmp_path, *fields, centre=34, derive=name)["isobaric"][name]

    assert_close("dewpoint", derive("dewpoint", "relative_humidity", PERCENT), expected["dewpoint"])
    found = derive("relative_humidity", "specific_humidity", expected["specific_humidity"])
    assert_close("relative_humidity", found, PERCENT)


def test_dry_air_has_no_dewpoint_and_still_has_a_wet_bulb(tmp_path):
    fields = field("temperature", isobaric(850), 280), field("specific_humidity", isobaric(850), [0, -1e-7] * 6)
    names = "dewpoint,wet_bulb_temperature,equivalent_potential_temperature,potential_temperature"
    group = opened(tmp_path, *fields, derive=names)["isobaric"]
    assert group.dewpoint.isnull().all()
    np.testing.assert_allclose(group.equivalent_potential_temperature, group.potential_temperature)
    nearly_dry = calc.wet_bulb_temperature(850 * units.hPa, 280 * units.K, 190 * units.K).m
    np.testing.assert_allclose(group.wet_bulb_temperature, nearly_dry, atol=0.2)


def test_a_delivered_variable_keeps_its_name_and_its_values(tmp_path, caplog):
    fields = [field("temperature", SCREEN, 290), field("relative_humidity", SCREEN, 100), field("dewpoint", SCREEN, 7)]
    group = opened(tmp_path, *fields, derive="dewpoint")["surface"]
    assert (set(group.dewpoint_2m.values.ravel()), set(group.dewpoint_2m_2.values.ravel())) == ({7}, {290})
    assert "dewpoint_2m is taken, so the computed one is named dewpoint_2m_2" in caplog.text
    assert set(gpudecode.Loader(tmp_path, ["dewpoint_2m", "d2m"])[0].values.ravel()) == {7}


@pytest.mark.parametrize(
    ("formula", "fields", "words"),
    [
        ("dewpoint", [("temperature", SCREEN)], "needs relative_humidity_2m (or another humidity), which the"),
        ("wet_bulb_temperature", [("temperature", SCREEN)], "_2m (or another humidity) and pressure, which the"),
        ("potential_temperature", [("temperature", SCREEN)], "potential_temperature_2m needs pressure, which"),
        ("geopotential", [("temperature", SCREEN)], "nothing is computed. It needs geopotential_height"),
        (
            "relative_humidity",
            [("temperature", SCREEN), ("relative_humidity", SCREEN)],
            "have relative_humidity_2m already",
        ),
        ("showalter_index", [("temperature", isobaric(850)), ("dewpoint", isobaric(850))], "temperature at 500 hPa"),
        (
            "dewpoint",
            [("temperature", isobaric(200)), ("temperature", isobaric(850)), ("relative_humidity", isobaric(850))],
            "dewpoint is missing at the levels 200, which lack",
        ),
    ],
)
def test_a_missing_input_is_named(tmp_path, formula, fields, words):
    source = m.write(tmp_path, m.message(*(field(name, level, 50) for name, level in fields)))
    report = gpudecode.run(source, tmp_path / "out.zarr", derive=formula)
    assert any(words in notice for notice in report.notices), report.notices


def test_an_input_of_another_group_does_not_hide_a_lack(inbox, tmp_path):
    temperature = field("temperature", SCREEN, 280)
    m.write(inbox, m.message(temperature, field("relative_humidity", SCREEN, 50)), "a")
    m.write(inbox, m.message(temperature, grid=m.latlon(first=(30, 130), last=(28, 133))), "b")
    report = gpudecode.run(inbox, tmp_path / "out.zarr", derive="dewpoint")
    (notice,) = (notice for notice in report.notices if notice.startswith("--derive"))
    assert "needs relative_humidity_2m (or another humidity), which the sources lack in surface_2" in notice


def test_a_level_that_leaves_out_an_index_is_named(tmp_path, caplog):
    tree = gpudecode.open(m.write(tmp_path, air.weather()), derive="showalter_index", level=500)
    assert "showalter_index" not in tree["isobaric"]
    assert "values only at the level 850, which --level leaves out" in caplog.text


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0], [1, 2, 0]])
@pytest.mark.parametrize("variable", [None, "specific_humidity_2m"])
def test_inputs_may_come_one_by_one_and_be_deleted(inbox, tmp_path, order, variable):
    inputs = [
        ("temperature", SCREEN, TEMPERATURE),
        ("relative_humidity", SCREEN, PERCENT),
        ("pressure", GROUND, 85_000),
    ]
    output = tmp_path / "out.zarr"
    for number in order:
        path = m.write(inbox, m.message(field(*inputs[number])), str(number))
        assert gpudecode.run(inbox, output, derive="specific_humidity", variable=variable, units="degC,hPa").ok
        path.unlink()
    found = gpudecode.open(output)["surface"].specific_humidity_2m
    assert_close("specific_humidity", found, by_metpy(850)["specific_humidity"])
    assert "complete" in cli("status", output).stdout


def test_a_better_humidity_that_comes_later_outdates_nothing_whose_file_is_gone(inbox, tmp_path):
    options = {"derive": "dewpoint_depression", "variable": "dewpoint_depression"}
    together = field("temperature", isobaric(850), 280), field("relative_humidity", isobaric(850), 100)
    for name, fields in (("a", together), ("b", [field("specific_humidity", isobaric(850), 0.001)])):
        path = m.write(inbox, m.message(*fields), name)
        assert gpudecode.run(inbox, tmp_path / "out.zarr", **options).ok
        path.unlink()
    np.testing.assert_allclose(gpudecode.open(tmp_path / "out.zarr")["isobaric"].dewpoint_depression, 0, atol=1e-4)


@pytest.mark.parametrize("entry", ["open", "run", "updates"])
def test_the_best_humidity_counts_in_whichever_file_it_comes(inbox, tmp_path, entry):
    options = {"derive": "dewpoint_depression", "variable": "dewpoint_depression"}
    together = field("temperature", isobaric(850), 280), field("relative_humidity", isobaric(850), 100)
    for name, fields in (("a", together), ("b", [field("dewpoint", isobaric(850), 260)])):
        m.write(inbox, m.message(*fields), name)
        if entry == "updates" or (entry, name) == ("run", "b"):
            assert gpudecode.run(inbox, tmp_path / "out.zarr", **options).ok
    tree = gpudecode.open(inbox, **options) if entry == "open" else gpudecode.open(tmp_path / "out.zarr")
    np.testing.assert_allclose(tree["isobaric"].dewpoint_depression, 20, atol=1e-3)


def test_a_step_that_lacks_an_input_is_a_gap_and_a_level_that_never_has_it_is_none(inbox, tmp_path):
    fields = [field("temperature", isobaric(hpa), 280, time=time) for hpa in (850, 200) for time in (0, 1)]
    m.write(inbox, m.message(*fields, field("relative_humidity", isobaric(850), 50)))
    gpudecode.run(inbox, tmp_path / "out.zarr", derive="dewpoint")
    (gap,) = json.loads(cli("status", tmp_path / "out.zarr", "--json").stdout)["groups"]["isobaric"]["gaps"]
    assert gap.startswith("dewpoint is missing at 1h of the run")


def test_the_upper_input_of_an_index_is_not_stored_against_the_selection(tmp_path):
    source = m.write(tmp_path, air.weather())
    whole = gpudecode.open(source, derive="showalter_index")["isobaric"].to_dataset()
    gpudecode.run(source, tmp_path / "out.zarr", derive="showalter_index", level=850)
    assert gpudecode.open(tmp_path / "out.zarr")["isobaric"].to_dataset().equals(whole.sel(level=[850]))
    np.testing.assert_array_equal(
        gpudecode.Loader(source, "showalter_index")[0].values[0, 0, 0], whole.showalter_index.sel(level=850)[0, 0, 0]
    )
