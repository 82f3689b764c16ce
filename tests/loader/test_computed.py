"""Channels that are formulas, have short names, or are in other units."""

import numpy as np
import pytest

import gpudecode
from gpudecode import Loader, UsageError
from tests.support import air
from tests.support import messages as m


@pytest.fixture
def source(inbox):
    return m.write(inbox, air.weather())


def test_a_short_name_gives_the_channel_of_the_full_name(source):
    names = {
        "t2m": "temperature_2m",
        "d2m": "dewpoint_2m",
        "si10": "wind_speed_10m",
        "tp_3h": "precipitation_3h",
        "tp": "precipitation_accum",
        "t@850": "temperature@850",
        "z@500": "geopotential@500",
        "q@850": "specific_humidity@850",
        "RH@850": "relative_humidity@850",
    }
    short, full = (Loader(source, list(channels), batch_size=6)[0].values for channels in (names, names.values()))
    np.testing.assert_array_equal(short, full)


def test_a_short_name_of_several_variables_is_refused(inbox):
    heights = (air.field("temperature", (103, 0, metres), 280) for metres in (2, 80))
    with pytest.raises(UsageError, match="choose one of temperature_2m, temperature_80m"):
        Loader(m.write(inbox, m.message(*heights)), "TMP")


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_statistics_and_normalising_are_of_the_computed_values(source, dtype):
    channels = ["pressure", "dewpoint_2m", "wind_u_10m"]
    statistics = Loader(source, channels, units="degC").statistics()
    surface = gpudecode.open(source, derive="dewpoint", units="degC")["surface"]
    batch = Loader(source, channels, units="degC", normalize=statistics, dtype=dtype, batch_size=6)[0]
    for number, name in enumerate(channels):
        values = surface[name].values[0].swapaxes(0, 1).astype(float)
        assert statistics[name]["mean"] == pytest.approx(values.mean())
        expected = (values - values.mean()) / values.std()
        np.testing.assert_allclose(batch.values[:, 0, number].ravel(), expected.ravel(), atol=2e-3)


def test_a_computed_channel_that_overflows_float16_is_named(source):
    with pytest.warns(RuntimeWarning, match="^pressure has values beyond"):
        Loader(source, ["wind_speed_10m", "pressure"], dtype="float16")[0]


def test_plain_channels_are_made_by_the_back_end_beside_a_computed_one(source, monkeypatch):
    followed = []
    follow = gpudecode.loader.steps.follow
    monkeypatch.setattr(
        "gpudecode.loader.steps.follow", lambda *given: followed.append(len(given[0])) or follow(*given)
    )
    Loader(source, ["pressure", "precipitation_3h", "wind_speed_10m", "temperature_2m"])[0]
    assert followed == [1]


def test_avoid_nan_avoids_air_that_has_no_dewpoint(inbox):
    humidity = [0.004] * 11 + [0]
    source = m.write(inbox, m.message(air.field("specific_humidity", air.isobaric(850), humidity)))
    loader = Loader(source, "dewpoint@850", crop=2, crops=60, batch_size=60, avoid_nan=True)
    assert np.isfinite(loader[0].values).all()


def test_a_step_that_lacks_an_input_is_left_out_and_does_not_widen_the_steps(inbox):
    fields = [air.field("temperature", air.SCREEN, 280, time=hour) for hour in range(5)]
    fields += [air.field("relative_humidity", air.SCREEN, 50, time=hour) for hour in (0, 2, 4)]
    source = m.write(inbox, m.message(*fields))
    assert "2 left out" in repr(Loader(source, "dewpoint_2m"))
    with pytest.raises(UsageError, match="dewpoint_2m"):
        Loader(source, "dewpoint_2m", steps=2)


def test_a_formula_that_gave_way_to_a_delivered_variable_is_a_channel_too(inbox):
    inputs = {"temperature": 290, "relative_humidity": 100, "dewpoint": 7}
    source = m.write(inbox, m.message(*(air.field(name, air.SCREEN, value) for name, value in inputs.items())))
    assert Loader(source, ["dewpoint_2m", "dewpoint_2m_2"])[0].values[0, 0, :, 0, 0].tolist() == [7, 290]
    assert set(Loader(source, "dewpoint_2m_2")[0].values.ravel()) == {290}


def test_a_formula_without_any_value_names_its_inputs(inbox):
    fields = (air.field(name, air.isobaric(850), 280) for name in ("temperature", "dewpoint"))
    with pytest.raises(UsageError, match="temperature at 500 hPa"):
        Loader(m.write(inbox, m.message(*fields)), "showalter_index")


def test_a_delivered_variable_whose_name_ends_like_a_second_name_is_a_channel(inbox):
    source = m.write(inbox, m.message(air.field("relative_humidity", (199, 0, 2), 50)))
    assert set(Loader(source, "relative_humidity_level199_2")[0].values.ravel()) == {50}


def test_a_variable_may_be_given_at_several_levels(source):
    listed = Loader(source, ["z@850,500", "t2m", "isobaric/q@500, 850"], batch_size=6)
    assert listed.channels == ("z@850", "z@500", "t2m", "isobaric/q@500", "isobaric/q@850")
    each = [Loader(source, channel, batch_size=6)[0].values for channel in listed.channels]
    np.testing.assert_array_equal(listed[0].values, np.concatenate(each, axis=2))


@pytest.mark.parametrize(("centre", "number"), [(34, 1), (7, 1), (98, 0)])
def test_msl_is_the_pressure_at_sea_level_of_every_centre(inbox, centre, number):
    source = m.write(inbox, m.message(m.field(m.product(code=(3, number), level=(101,))), centre=centre))
    assert Loader(source, "msl")[0].values.ravel().tolist() == list(range(12))
