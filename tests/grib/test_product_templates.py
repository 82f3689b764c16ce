"""Section 4 as ecCodes writes it, and as producers bend it."""

import os
from contextlib import suppress
from datetime import datetime, timedelta

import eccodes
import pytest

from tests.support import messages as m

HOUR = timedelta(hours=1)
TEMPLATES = [
    *range(16), 32, 33, 34, *range(40, 52), *range(53, 64), 67, 68, *range(70, 74), *range(76, 88), 89, 90, 91,
    *range(99, 203), 204, 205, 206, *range(224, 229), 1000, 1001, 1002, 1100,
]  # fmt: skip
OBSERVATIONS = [30, 31, 35, 203, 207, 311]
AT_LOCAL_TIME = [88, *range(92, 99)]
WITHOUT_END = [1101]
WITHOUT_TIMES = [20, 254]
# Each is set where a template has it, so that a wrong length of a list shifts whatever follows.
LISTS = {
    "NB": 2,
    "numberOfDistributionFunctionParameters": 2,
    "numberOfCategories": 3,
    "numberOfPartitions": 3,
    "numberOfUsedTileAttributesForTileAttributeCombination": 2,
    "numberOfAdditionalParametersForReferencePeriod": 2,
    "numberOfReferencePeriodTimeRanges": 2,
    "numberOfSpatialVicinityValues": 2,
    "numberOfAdditionalArgumentsForVerification": 2,
    "numberOfVerificationPeriodTimeRanges": 2,
}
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
    ({"numberOfUsedTileAttributes": 1, "tileIndex": 2, "attributeOfTile": 1}, "tile2_1"),
    ({"typeOfTile": 1003}, "tile1003"),
    ({"typeOfRelationToReferenceDataset": 20}, "efi"),
    ({"verificationScore": 1}, "rmse"),
    ({"partitionTable": 4, "partitionNumber": 2}, "partition4_2"),
    ({"waveDirectionNumber": 3, "waveFrequencyNumber": 4}, "direction3_frequency4"),
    ({"randomFieldNumber": 3, "spatioTemporalScaleNumber": 2}, "random3_scale2"),
]


def named(definition, **options):
    return m.only_field(m.message(m.field(definition), **options))


class Writer:
    """Has ecCodes write a message of some template."""

    def __init__(self, template, centre=1):
        self.handle = eccodes.codes_new_from_message(m.message(centre=centre))
        try:
            eccodes.codes_set(self.handle, "productDefinitionTemplateNumber", template)
        except eccodes.CodesInternalError:
            pytest.skip("this ecCodes is older than the template")
        for key, count in LISTS.items():
            self.put({key: count})

    def put(self, keys):
        """Sets those of the keys that the template has, if it has the first."""
        if not eccodes.codes_is_defined(self.handle, next(iter(keys))):
            return False
        for key, value in keys.items():
            if eccodes.codes_is_defined(self.handle, key):
                eccodes.codes_set(self.handle, key, value)
        return True

    def put_date(self, pattern, time, capitalised=False):
        units = ("year", "month", "day", "hour", "minute", "second")
        return self.put({pattern.format(unit.title() if capitalised else unit): getattr(time, unit) for unit in units})

    def field(self):
        return m.only_field(eccodes.codes_get_message(self.handle))


def test_no_template_of_eccodes_is_left_out():
    handle = eccodes.codes_new_from_message(m.message(centre=1))
    known = set()
    for number in [*range(320), *range(1000, 1110)]:
        with suppress(eccodes.CodesInternalError):
            eccodes.codes_set(eccodes.codes_clone(handle), "productDefinitionTemplateNumber", number)
            known.add(number)
    listed = {*TEMPLATES, *OBSERVATIONS, *AT_LOCAL_TIME, *WITHOUT_END, *WITHOUT_TIMES}
    assert 107 in known
    first_unread = (
        229 if os.name == "posix" else 208
    )  # the ecCodes for Windows is newer, and has templates that we lack
    assert {
        number for number in known - listed if number < first_unread or number > 253
    } == set()  # later ones may come there


@pytest.mark.parametrize(("template", "centre"), [*((n, 1) for n in TEMPLATES), (40033, 98), (40034, 98)])
def test_each_template_is_read_as_eccodes_writes_it(template, centre):
    writer = Writer(template, centre)
    writer.put({"forecastTime": 6})
    words = [word for keys, word in PARTS if (template != 1002) and writer.put(keys)]
    has_member = writer.put({"perturbationNumber": 7, "typeOfEnsembleForecast": 3})
    has_interval = writer.put_date("{}OfEndOfOverallTimeInterval", m.INIT + 9 * HOUR)
    has_version = writer.put_date("{}OfModelVersion", datetime(2025, 1, 4), capitalised=True)
    field = writer.field()

    assert field.variable.startswith("temperature")
    assert [word for word in words if f"_{word}_" not in f"{field.variable}_"] == []
    assert field.member == (7 if has_member else None)
    assert (field.lead_time, field.window) == ((9 * HOUR, 3 * HOUR) if has_interval else (6 * HOUR, None))
    assert field.product.model_version == (datetime(2025, 1, 4) if has_version else None)
    assert field.product.doubt == ""


@pytest.mark.parametrize("template", OBSERVATIONS)
def test_an_observation_is_at_its_reference_time(template):
    field = Writer(template).field()
    assert field.variable.startswith("temperature_")
    assert (field.valid_time, field.window, field.product.doubt) == (m.INIT, None, "")


@pytest.mark.parametrize("template", WITHOUT_END)
def test_an_interval_that_gives_no_end_has_its_length(template):
    writer = Writer(template)
    writer.put({"forecastTime": 6, "typeOfStatisticalProcessing": 2, "lengthOfTimeRange": 3})
    field = writer.field()
    assert (field.variable, field.lead_time, field.window) == ("temperature_max", 9 * HOUR, 3 * HOUR)


def test_template_1001_is_read_as_the_wmo_manual_has_it_too():
    field = named(m.section(4, m.product(1001, time=6)[5:22], bytes(4), m.time_range(2, 3)))
    assert (field.variable, field.lead_time, field.window) == ("temperature_max", 9 * HOUR, 3 * HOUR)


@pytest.mark.parametrize("template", AT_LOCAL_TIME)
def test_a_field_at_local_time_belongs_to_the_forecast_that_it_is_made_from(template):
    writer = Writer(template)
    writer.put({"numberOfForecastsUsedInLocalTime": 1})
    writer.put_date("{}OfForecastUsedInLocalTime", m.INIT - 36 * HOUR)
    has_interval = writer.put({"lengthOfTimeRange": 24, "typeOfStatisticalProcessing": 1})
    field = writer.field()
    reread = eccodes.codes_new_from_message(eccodes.codes_get_message(writer.handle))
    assert field.lead_time / HOUR == eccodes.codes_get(reread, "time.endStep") == 36
    assert (field.init_time, field.window) == (m.INIT - 36 * HOUR, 24 * HOUR if has_interval else None)
    assert "local time" in field.product.doubt


@pytest.mark.parametrize(("template", "period"), [(107, "Reference"), (146, "Verification")])
def test_a_period_that_moves_with_the_run_makes_no_new_variable(template, period):
    def variable(start):
        writer = Writer(template)
        writer.put_date("{}OfEndOfOverallTimeInterval", m.INIT)
        assert writer.put_date(f"{{}}OfStartOf{period}Period", start)
        return writer.field().product.variable

    assert variable(datetime(1991, 3, 1)) == variable(datetime(1991, 3, 2))


def test_an_anomaly_has_the_units_of_its_quantity_and_not_its_standard_name():
    times = m.interval(m.INIT + 24 * HOUR, m.time_range(2, 24))
    climate = bytes(3) + m.date(datetime(1991, 1, 1)) + m.number(31, 4) + b"\0"
    field = named(m.product(107, level=(103, 0, 2), after=times + b"\0\xc9" + climate))
    assert (field.variable, field.units) == ("temperature_2m_max_ens_mean_anomaly", "K")
    assert (field.lead_time, field.window, field.product.variable.standard_name) == (24 * HOUR, 24 * HOUR, "")


def test_a_list_that_runs_past_its_section_is_a_failure():
    _, (failure,), _ = m.scan_bytes(m.message(m.field(m.product(51, after=b"\3" + bytes(35)))))
    assert failure.cause == "template 4.51 needs 71 octets, but its section has 70"


@pytest.mark.parametrize("second", [9, 3], ids=["its end", "its length"])
def test_the_period_of_a_typhoon_probability(second):
    times = b"\1" + m.number(6, 4) + b"\1" + m.number(second, 4)
    cyclone = m.number(2611, 2) + m.number(2609, 2)
    head = m.number(0, 2) + m.number(50031, 2) + bytes([11, 192, 2, 170, 255])
    field = named(m.section(4, head, cyclone, times, m.surface(1), m.surface()))
    assert (field.variable, field.lead_time, field.window) == ("param_0_11_192_interval_tc2611", 9 * HOUR, 3 * HOUR)
    assert "4.50031" in field.product.doubt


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
