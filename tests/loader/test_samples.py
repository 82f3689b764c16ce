"""Which samples there are, and what is refused."""

import subprocess
import sys
from datetime import timedelta

import numpy as np
import pytest

import gpudecode
from gpudecode import Loader, UsageError
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support.batches import Reference, labels_of
from tests.support.forecasts import RAIN, deliver

BOTH = ["temperature", "wind_u"]


def hours_of(loader):
    return [hours for _, _, hours in labels_of(loader)]


def test_samples_that_lack_a_field_are_left_out_and_counted(tmp_path, caplog):
    deliver(tmp_path / "a.bin", steps=(1, 2, 4, 5))
    deliver(tmp_path / "b.bin", steps=(3,), variables=("temperature",))
    loader = Loader(tmp_path, BOTH, steps=2)
    assert (hours_of(loader), loader.samples, loader.left_out) == ([1, 4], 2, 2)
    assert caplog.messages == ["2 of 4 samples are left out: 2 lack wind_u"]
    assert repr(loader) == "<Loader of 2 samples (2, 2, 3, 4), steps 1h apart, 2 left out>"


def test_a_step_that_no_run_has_is_not_stepped_over(tmp_path):
    deliver(tmp_path / "a.bin", steps=(1, 2, 4, 5))
    loader = Loader(tmp_path, BOTH, steps=2)
    assert (hours_of(loader), loader.left_out, loader.interval) == ([1, 4], 1, timedelta(hours=1))


def test_steps_may_be_further_apart(tmp_path):
    deliver(path := tmp_path / "a.bin", steps=range(1, 8))
    loader = Loader(path, BOTH, steps=3, interval="2h")
    assert hours_of(Reference(path).assert_gives(loader)) == [1, 2, 3]


def test_members_that_have_not_come_are_counted(sample):
    loader = Loader(sample("leps", absent_members=(0, 10)), "pressure_msl", crop=1)
    assert [member for _, member, _ in labels_of(loader)] == [*range(-10, 0), *range(1, 10)]
    assert loader.left_out == 2


def test_an_amount_takes_its_terms_from_beyond_the_selection_and_is_never_guessed(tmp_path):
    deliver(path := tmp_path / "a.bin", steps=(1, 2, 3, 5, 6), variables=(RAIN,))
    loader = Loader(path, ["precipitation_2h", RAIN], lead_time="3h..6h")
    assert hours_of(Reference(path).assert_gives(loader)) == [3, 5]
    assert Loader(path, "precipitation_2h").left_out == 2


def test_intervals_that_end_together_are_channels_of_their_own(tmp_path):
    fields = [m.field(m.accumulation(start, 6), m.counting(start)) for start in (3, 0)]
    (batch,) = Loader(m.write(tmp_path, m.message(*fields)), [f"{RAIN}_since_init", RAIN])
    assert batch.values[0, 0, :, 0, 0].tolist() == [0, 3]


def test_a_channel_without_members_belongs_to_each(tmp_path):
    members = deliver(tmp_path / "a.bin", variables=("wind_u",), members=(-1, 0, 1))
    (shared,) = deliver(tmp_path / "b.bin", variables=("temperature",)).values()
    loader = Loader(tmp_path, BOTH, batch_size=3, join_models=True)
    (batch,) = loader
    assert batch.member.tolist() == [-1, 0, 1]
    np.testing.assert_array_equal(batch.values.reshape(3, 2, -1), [[shared, own] for own in members.values()])
    assert loader.statistics()["temperature"]["count"] == 12


def test_the_selections_of_run_narrow_the_samples(tmp_path):
    for run in range(3):
        deliver(tmp_path / f"{run}.bin", run=run, steps=(1, 2), members=(-1, 0, 1), levels=(500, 850))
    loader = Loader(tmp_path, "wind_u", init_time="2026-07-15..2026-07-20", lead_time="2h", member=[1], level=850)
    assert labels_of(loader) == [("2026-07-15T00:00:00", 1, 2), ("2026-07-16T00:00:00", 1, 2)]
    assert loader.left_out == 0


def test_a_grid_without_rows_gives_points(tmp_path):
    path = m.write(tmp_path, m.message(grid=m.section(3, bytes(1), m.number(12, 4), bytes(2), m.number(101, 2))))
    assert Loader(path, "temperature")[0].values.tolist() == [[[list(range(12))]]]
    with pytest.raises(UsageError, match="needs rows and columns"):
        Loader(path, "temperature", crop=2)


def test_input_that_cannot_be_scanned_is_named(tmp_path):
    deliver(tmp_path / "a.bin")
    (tmp_path / "empty.bin").touch()
    with pytest.warns(UserWarning, match="empty.bin"):
        assert len(Loader(tmp_path, BOTH).failures) == 1
    with pytest.raises(gpudecode.InputError):
        Loader(tmp_path / "empty.bin", BOTH)


def test_two_models_are_never_mixed_by_chance(sample):
    both = sample("leps") + sample("lfm-surface")
    with pytest.raises(UsageError, match=r"pressure_msl in surface \(LEPS.*surface_2 \(LFM.*model="):
        Loader(both, "pressure_msl")
    assert Loader(both, "pressure_msl", model="LEPS").samples == Loader(both, "surface/pressure_msl").samples == 21
    assert Loader(both, ["pressure_msl", "cloud_cover_low"]).samples == 1
    with pytest.raises(UsageError, match="of one model and on one grid"):
        Loader(both, ["surface/pressure_msl", "cloud_cover_low"])


def test_two_models_on_one_grid_are_not_joined_unasked(tmp_path):
    fields = [m.field(m.product(code=code, process=(2, 0, process))) for code, process in (((0, 0), 96), ((2, 2), 84))]
    path = m.write(tmp_path, m.message(*fields, centre=7))
    with pytest.raises(UsageError, match="of one model"):
        Loader(path, BOTH)
    assert Loader(path, BOTH, join_models=True).samples == 1


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    deliver(folder / "surface.bin", steps=(1, 2), variables=("temperature", RAIN))
    deliver(folder / "levels.bin", steps=(1, 2), variables=("wind_u",), levels=(500, 850))
    return folder


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": []}, "no channel"),
        ({"channels": {"temperature"}}, "a set has no order"),
        ({"channels": ["temp*"]}, "write a channel as"),
        ({"channels": [7]}, "write a channel as"),
        ({"channels": ["humidity"]}, "(?s)no field matches the channels humidity.*temperature, wind_u(?!.*--)"),
        ({"channels": ["temperature_3h"]}, "no field matches"),
        ({"channels": ["precipitation_30min"]}, "none is whole: 2 lack precipitation_30min"),
        ({"channels": ["wind_u"]}, "name one level, as in 'wind_u@850'. There are 500, 850"),
        ({"channels": ["wind_u@700"]}, "^wind_u@700: wind_u has no level 700. There are 500, 850$"),
        ({"channels": ["z@1000"]}, "^no field matches z@1000, .* computed from: geopotential_height$"),
        ({"channels": ["wind_u@850,high"]}, "no field matches the channels high"),
        ({"channels": ["isobaric/temperature"]}, "Did you mean surface/temperature"),
        ({"along": "init_time"}, "along is 'lead_time' or 'valid_time'"),
        ({"channels": ["wind_u@high"]}, "the level of wind_u@high"),
        ({"channels": ["temperature@850"]}, "has no levels"),
        ({"variable": "wind_u"}, "leaves out the channel temperature"),
        ({"lead_time": "9h"}, "no field matches"),
        ({"bbox": "0,0,1,1"}, "holds no point"),
        ({"steps": 3}, "no room for 3 steps 1h apart, among the lead times 1h, 2h"),
        ({"steps": 10**30}, "no room"),
        ({"steps": 2, "interval": "30min"}, "none is whole.*30min apart"),
        ({"interval": "0h"}, "longer than 0"),
        ({"batch_size": 0}, "batch_size must be a whole number from 1"),
        ({"batch_size": 2.0}, "batch_size"),
        ({"steps": True}, "steps"),
        ({"seed": -1}, "seed"),
        ({"crop": (4, 4)}, r"\(4, 4\) does not fit in the \(3, 4\)"),
        ({"crop": (1, 2, 3)}, "crop is"),
        ({"crop": 0}, "crop"),
        ({"avoid_nan": True}, "go with crop"),
        ({"crops": 2}, "go with crop"),
        ({"dtype": "float64"}, "float32"),
        ({"cache": "lots"}, "not a size"),
        ({"rank": 2, "world_size": 2}, "counts from 0"),
        ({"world_size": 3}, "2 samples cannot be shared among 3 ranks"),
        ({"device": "cuda"}, "True or a number for a GPU"),
        ({"backend": "cuda"}, "device=True"),
        ({"backend": "cpu", "device": True}, "chooses a GPU"),
        ({"normalize": [1, 2]}, "normalize takes"),
        ({"normalize": {}}, "no statistics of temperature"),
        ({"normalize": {"temperature": {"mean": 1}}}, "needs a number"),
        ({"normalize": {"temperature": {"mean": 1, "std": -1}}}, "cannot be normalised"),
        ({"normalize": {"temperature": {"mean": 1e300, "std": 1}}}, "cannot be normalised"),
        ({"normalize": {"temperature": {"mean": 1, "std": 1, "version": 2}}}, "version 2"),
    ],
    ids=str,
)
def test_what_cannot_be_done_is_refused_at_once(source, options, message):
    with pytest.raises(UsageError, match=message):
        Loader(source, **{"channels": ["temperature"], **options})


def test_an_unknown_keyword_gets_a_suggestion(source):
    with pytest.raises(TypeError, match="did you mean 'lead_time'"):
        Loader(source, "temperature", lead_times="1h")


def test_a_formula_without_its_inputs_names_them(tmp_path):
    deliver(tmp_path / "a.bin", levels=[850])
    with pytest.raises(UsageError, match="dewpoint") as raised:
        Loader(tmp_path, ["dewpoint@850"])
    assert "relative_humidity" in str(raised.value)
    assert "--derive" not in str(raised.value)


@pytest.mark.parametrize("follows_grid", [True, False])
def test_winds_along_the_grid_are_named(follows_grid, tmp_path, caplog):
    source = m.write(tmp_path, lab.wind("u", 1, grid=lab.lambert(winds_follow_grid=follows_grid)))
    Loader(source, ["wind_u_10m"])
    assert caplog.messages == ["wind_u_10m: these follow the grid's axes, not east and north"] * follows_grid


def test_a_file_that_changes_under_a_loader_calls_for_a_new_loader(tmp_path):
    deliver(tmp_path / "a.bin")
    loader = Loader(tmp_path, BOTH)
    deliver(tmp_path / "a.bin", steps=(1, 2))
    with pytest.raises(gpudecode.InputError, match="since this Loader was made; make a new one"):
        list(loader)


def test_a_chosen_value_that_gives_no_sample_is_named(tmp_path, caplog):
    deliver(tmp_path / "a.bin", steps=(1, 2), members=(-1, 0, 1))
    Loader(tmp_path, ["temperature"], lead_time="1h..9h", member=0)
    assert caplog.messages == []
    Loader(
        tmp_path, ["temperature"], lead_time=["1h", "4h"], member=[0, 15], init_time="2026-01-01,2026-07-01..2026-08-01"
    )
    assert caplog.messages == [
        "init_time: the channels have no field for 2026-01-01T00:00",
        "lead_time: the channels have no field for 4h",
        "member: the channels have no field for 15",
    ]


@pytest.mark.parametrize("channel", ["r@100", "r@50", "q@100"])
def test_a_level_that_only_other_variables_have_is_no_level_of_the_channel(sample, channel):
    with pytest.raises(UsageError, match=rf"^{channel}: . has no level \d+. There are 300, 400, .* 1000$"):
        Loader(sample("gsm"), ["t@500", channel])


def test_the_loader_imports_no_framework(sample):
    code = f"import gpudecode, sys; list(gpudecode.Loader({str(sample('leps')[0])!r}, 'pressure_msl')); "
    code += "assert not {'torch', 'jax', 'cupy', 'xarray'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
