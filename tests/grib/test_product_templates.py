"""Section 4 as ecCodes writes it, and as producers bend it."""

from datetime import timedelta

import eccodes
import pytest

from tests.support import messages as m

HOUR = timedelta(hours=1)
TEMPLATES = [
    *range(16), 32, 33, 34, *range(40, 51), 55, *range(57, 64), 67, 68, *range(70, 74), *range(76, 88), 103, 104,
    *range(108, 112), *range(117, 121), *range(124, 128), 144, 145, *range(152, 160), *range(166, 199),
]  # fmt: skip
# Where a template has the first key of a row, the row is set and the name must show it.
PARTS = [
    (
        {"typeOfFirstFixedSurface": 103, "scaleFactorOfFirstFixedSurface": 1, "scaledValueOfFirstFixedSurface": 15},
        "1p5m",
    ),
    ({"typeOfStatisticalProcessing": 2, "indicatorOfUnitForTimeRange": 1, "lengthOfTimeRange": 3}, "max"),
    ({"constituentType": 62001}, "dust"),
    ({"sourceSinkChemicalPhysicalProcess": 4}, "source4"),
    ({"typeOfSizeInterval": 0, "scaleFactorOfFirstSize": 7, "scaledValueOfFirstSize": 25}, "size_lt_2p5um"),
    (
        {"typeOfWavelengthInterval": 11, "scaleFactorOfFirstWavelength": 9, "scaledValueOfFirstWavelength": 550},
        "wavelength_550nm",
    ),
    (
        {"typeOfWavePeriodInterval": 3, "scaleFactorOfLowerWavePeriodLimit": 0, "scaledValueOfLowerWavePeriodLimit": 9},
        "period_gt_9s",
    ),
    ({"derivedForecast": 4}, "ens_spread"),
    ({"clusterIdentifier": 5}, "cluster5"),
    ({"probabilityType": 1, "scaleFactorOfUpperLimit": 1, "scaledValueOfUpperLimit": -25}, "prob_gt_m2p5"),
    ({"percentileValue": 90}, "p90"),
    ({"quantileValue": 3, "totalNumberOfQuantiles": 10}, "quantile_3_of_10"),
    ({"spatialProcessing": 1, "statisticalProcess": 2}, "area_max"),
    ({"modeNumber": 2}, "mode2"),
    ({"typeOfPostProcessing": 7}, "post7"),
    ({"tileIndex": 2, "attributeOfTile": 1}, "tile2_1"),
]


def named(definition, **options):
    return m.only_field(m.message(m.field(definition), **options))


@pytest.mark.parametrize("template", TEMPLATES)
def test_each_template_is_read_as_eccodes_writes_it(template):
    handle = eccodes.codes_new_from_message(m.message(centre=1))

    def put(keys):
        if not eccodes.codes_is_defined(handle, next(iter(keys))):
            return False
        for key, value in keys.items():
            eccodes.codes_set(handle, key, value)
        return True

    try:
        eccodes.codes_set(handle, "productDefinitionTemplateNumber", template)
    except eccodes.CodesInternalError:
        pytest.skip("this ecCodes is older than the template")
    put({"NB": 1})
    put({"numberOfDistributionFunctionParameters": 2})
    put({"forecastTime": 6})
    words = [word for keys, word in PARTS if put(keys)]
    has_member = put({"perturbationNumber": 7, "typeOfEnsembleForecast": 2})
    end = {"year": 2026, "month": 7, "day": 14, "hour": 21, "minute": 0, "second": 0}
    has_interval = put({f"{unit}OfEndOfOverallTimeInterval": value for unit, value in end.items()})
    field = m.only_field(eccodes.codes_get_message(handle))
    eccodes.codes_release(handle)

    assert field.variable.startswith("temperature")
    assert [word for word in words if f"_{word}_" not in f"{field.variable}_"] == []
    assert field.member == (-7 if has_member else None)
    assert (field.lead_time, field.window) == ((9 * HOUR, 3 * HOUR) if has_interval else (6 * HOUR, None))


@pytest.mark.parametrize(("template", "source"), [(47, b""), (83, b"\xff")])
def test_aerosol_templates_are_read_in_the_order_of_the_wmo_manual_too(template, source):
    aerosol = m.number(62001, 2) + source + b"\0" + m.scaled(7, 25) + m.scaled()
    usual = m.accumulation(0, 3, (20, 0), template=template, before=aerosol, after=b"\3\1\5")
    process = 11 + len(aerosol)
    manual = usual[:11] + usual[process : process + 1] + aerosol + usual[process + 1 :]
    assert named(manual).variable == named(usual).variable == "mass_concentration_accum_dust_size_lt_2p5um"


def test_template_44_is_read_with_a_forecast_time_of_four_octets_too():
    field = named(m.product(44, (20, 0), before=m.number(62001, 2) + b"\xff" * 11, time=6, level=(103, 0, 2)))
    assert (field.variable, field.lead_time) == ("mass_concentration_2m_dust", 6 * HOUR)


def test_satellite_bands_are_variables_and_their_steps_are_not():
    def band(number, hours):
        head = m.product(32, (5, 7), time=hours)[5:22]
        return named(m.section(4, head, b"\1", bytes(6), m.scaled(0, number)))

    assert band(1, 0).variable == band(1, 3).variable != band(2, 0).variable
    assert band(1, 3).lead_time == 3 * HOUR


@pytest.mark.parametrize("template", [50008, 50009, 50011])
def test_jma_templates_are_intervals_whatever_the_state_of_the_radars(template):
    def radar(state, centre=34):
        times = m.interval(m.INIT, m.time_range(1, 60, m.MINUTES))
        return named(m.product(template, (1, 200), time=-60, unit=m.MINUTES, after=times + state * 24), centre=centre)

    assert radar(b"\0").variable == radar(b"\x55").variable == "precipitation_amount_1h_accum"
    assert (radar(b"\0").lead_time, radar(b"\0").window) == (0 * HOUR, HOUR)
    assert radar(b"\0", centre=7).variable.startswith("param_0_1_200_template")


def test_jma_template_50000_is_an_instant():
    field = named(m.product(50000, time=3, after=bytes(8)))
    assert (field.variable, field.lead_time, field.window) == ("temperature", 3 * HOUR, None)


def test_radar_intensities_are_not_amounts_though_jma_codes_them_as_accumulations():
    intensity, amount = (named(m.accumulation(0, 1, (1, n))).product.variable for n in (203, 200))
    assert (intensity.accumulated, intensity.cell_methods) == (False, "")
    assert (amount.accumulated, amount.cell_methods) == (True, "lead_time: sum")


@pytest.mark.parametrize(
    ("kind", "number", "member"),
    [(0, 0, 0), (1, 0, 0), (1, 255, 0), (2, 4, -4), (3, 4, 4), (4, 4, 4), (192, 40, 40), (255, 200, 200), (0, 5, 5)],
)
def test_a_member_is_its_number_with_the_sign_of_its_perturbation(kind, number, member):
    assert named(m.product(1, after=bytes([kind, number, 51]))).member == member


def test_a_large_ensemble_counts_beyond_255():
    assert named(m.product(117, after=b"\3" + m.number(700, 4) + m.number(1000, 4))).member == 700


@pytest.mark.parametrize(
    ("kind", "lower", "upper", "label"),
    [
        (0, (0, 273), (0, 0), "lt_273"),
        (1, (0, 0), (3, 254), "gt_0p254"),
        (2, (0, -5), (1, 25), "m5_to_2p5"),
        (3, (-2, 3), (), "gt_300"),
        (4, (), (0, 0), "lt_0"),
        (5, (0, 1), (), "eq_1"),
        (1, (0, 10), (), "gt_10"),
        (1, (), (None, 10), "gt_10"),
        (10, (0, 1), (0, 3), "quantile_1_of_3"),
        (200, (0, 1), (0, 2), "type200_0_1_2"),
    ],
)
def test_a_probability_is_named_for_its_event(kind, lower, upper, label):
    field = named(m.product(5, after=bytes([0, 1, kind]) + m.scaled(*lower) + m.scaled(*upper)))
    assert (field.variable, field.units) == (f"temperature_prob_{label}", "%")


@pytest.mark.parametrize(
    ("level", "to", "variable", "group", "value"),
    [
        ((1, 0, 0), (), "temperature", "surface", None),
        ((103, 1, 15), (), "temperature_1p5m", "surface", None),
        ((103, 2, 200), (255, -1, -1), "temperature_2m", "surface", None),
        ((103, 0, 2), (103, None, 0), "temperature_2m", "surface", None),
        ((103, None, 2), (), "temperature_2m", "surface", None),
        ((103, 0, 3000), (103, 0, 0), "temperature_3000_0m", "surface", None),
        ((106, 2, 7), (106, 2, 28), "temperature_depth_0p07_0p28m", "surface", None),
        ((106, 0, None), (106, 0, 1), "temperature_depth_missing_1m", "surface", None),
        ((109, 9, -2000), (), "temperature_m2pvu", "surface", None),
        ((100, 0, 50000), (100, 0, 100000), "temperature_500_1000hpa", "surface", None),
        ((1,), (8,), "temperature_ground_to_top_of_atmosphere", "surface", None),
        ((103, -126, 5), (), "temperature_5e126m", "surface", None),
        ((100, -2, 850), (), "temperature", "isobaric", 850),
        ((100, 0, 7), (), "temperature", "isobaric", 0.07),
        ((104, 4, 9950), (), "temperature", "sigma", 0.995),
        ((105, 0, 76), (), "temperature", "hybrid", 76),
        ((150, 0, 65), (150, 0, 66), "temperature", "generalized_height_layer", 65),
        ((150, 0, 65), (101,), "temperature", "generalized_height", 65),
    ],
)
def test_a_level_is_on_an_axis_or_in_the_name(level, to, variable, group, value):
    field = named(m.product(level=level, to=to))
    assert (field.variable, field.group, field.level) == (variable, group, value)


def test_a_local_code_means_something_only_for_its_own_centre():
    names = {centre: named(m.product(code=(1, 193), level=(220,)), centre=centre).variable for centre in (7, 98, 54)}
    assert names == {
        7: "categorical_freezing_rain_boundary_layer",
        98: "precipitation_depth_level220",
        54: "param_0_1_193_level220",
    }


@pytest.mark.parametrize(
    ("code", "name", "units"),
    [((1, 52), "precipitation", "kg m-2"), ((4, 7), "shortwave_down", "J m-2"), ((1, 57), "snowfall_depth", "m")],
)
def test_an_accumulated_rate_has_the_units_of_an_amount(code, name, units):
    field = named(m.accumulation(0, 3, code))
    assert (field.variable, field.units) == (f"{name}_accum", units)


def test_a_forecast_error_is_not_the_quantity_itself():
    assert named(m.product(process=(6, 0, 0))).variable == "temperature_forecast_error"


@pytest.mark.parametrize(
    ("inner", "name"),
    [(m.time_range(2, 24), "temperature_avg_of_24h_max"), (m.time_range(3, 5, None), "temperature_avg_of_min")],
)
def test_a_statistic_of_a_statistic_names_both(inner, name):
    assert named(m.product(8, after=m.interval(m.INIT + 720 * HOUR, m.time_range(0, 720), inner))).variable == name


def test_names_stay_short_enough_for_a_folder_and_stay_distinct():
    ranges = [m.time_range(2, 24)] * 100
    names = {named(m.product(8, after=m.interval(m.INIT, *ranges, m.time_range(last)))).variable for last in (2, 3)}
    assert [len(name) for name in names] == [160, 160]
