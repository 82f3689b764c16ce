"""Channels without time."""

import numpy as np
import pytest

from gpudecode import Loader, UsageError
from tests.support import ground as g
from tests.support import messages as m
from tests.support import timelines as t
from tests.support.batches import counting_fetches
from tests.support.reference import read_expected

LATITUDES, LONGITUDES = g.axis(40, -1, 6), g.axis(130, 1, 8)
TERRAIN = np.arange(48.0).reshape(6, 8)
LONG_AGO = -5000


def terrain(values=TERRAIN, run=LONG_AGO, latitudes=LATITUDES, **options):
    return g.message(latitudes, LONGITUDES, {(3, 33): values}, run, run, **options)


def weather():
    return [g.telling(LATITUDES, LONGITUDES, run, run + hour) for run in (0, 6) for hour in (1, 2, 3)]


def test_the_terrain_and_land_of_lfm_come_after_the_other_channels(sample):
    statics = sample("lfm-terrain", init_time=t.at(LONG_AGO // 24 * 24))
    sources = sample("lfm-model-levels", (1, 2)) + statics
    loader = Loader(sources, "temperature@1", static=["lsm", "terrain_height"], steps=2, crop=9, crops=3)
    assert (loader.channels, loader.left_out) == (("temperature@1", "lsm", "terrain_height"), 0)
    fields = {field.code: field.values.astype(np.float32) for field in read_expected(statics)}
    for batch in loader:
        (row,), (column,) = batch.row, batch.column
        expected = np.stack([fields[2, 0, 0], fields[0, 3, 33]])[:, row : row + 9, column : column + 9]
        np.testing.assert_array_equal(batch.values[0, :, 1:], [expected, expected])


@pytest.mark.parametrize("selection", [{}, {"init_time": t.at(6), "lead_time": "2h", "model": "MSM"}], ids=str)
def test_no_selection_hides_a_static_file_and_the_newest_counts(tmp_path, selection):
    inbox = t.deliver(tmp_path, terrain(0, 2 * LONG_AGO, model="LFM"), terrain(model="LFM"), *weather())
    loader = Loader(inbox, g.TELLING, static="terrain_height", batch_size=9, **selection)
    with counting_fetches() as fetch:
        (batch,) = loader
    assert (fetch.call_count, loader.left_out) == (loader.samples + 1, 0)
    g.assert_labels_are_right(batch)
    assert (batch.values[:, 0, 3] == TERRAIN).all()


def test_the_channels_own_model_is_preferred(tmp_path):
    inbox = t.deliver(tmp_path, terrain(0, 0, model="LFM"), terrain(), *weather())
    assert (Loader(inbox, g.HOUR, static="terrain_height")[0].values[0, 0, 1] == TERRAIN).all()


def test_a_static_file_that_runs_the_other_way_is_turned_round(tmp_path):
    inbox = t.deliver(tmp_path, terrain(TERRAIN[::-1], latitudes=LATITUDES[::-1]), *weather())
    batch = Loader(inbox, g.HOUR, static="terrain_height", crop=3, seed=4)[0]
    np.testing.assert_array_equal(batch.values[0, 0, 1], TERRAIN[batch.row[0] :, batch.column[0] :][:3, :3])


def test_static_channels_have_statistics_and_are_normalised_and_kept_from_nan(tmp_path):
    values = np.where(TERRAIN < 24, np.nan, TERRAIN)
    inbox = t.deliver(tmp_path, terrain(values), *weather())
    statistics = Loader(inbox, g.HOUR, static="terrain_height").statistics()
    assert (statistics["terrain_height"]["mean"], statistics["terrain_height"]["count"]) == (35.5, 24)
    options = {"crop": (3, 8), "avoid_nan": True, "normalize": statistics}
    for batch in Loader(inbox, g.HOUR, static="terrain_height", **options):
        np.testing.assert_allclose(batch.values[0, 0, 1], (TERRAIN[3:] - 35.5) / TERRAIN[3:].std(), rtol=1e-6)


@pytest.mark.parametrize("is_apart", [True, False])
def test_a_static_channel_is_found_beside_a_template_or_in_it(tmp_path, is_apart):
    for run in (0, 6):
        own = b"" if is_apart else terrain(TERRAIN * run / 6, run)
        m.write(tmp_path, g.telling(LATITUDES, LONGITUDES, run, run) + own, f"{run:02}.bin")
    sources = [f"{tmp_path}/{{init_time:%H}}.bin", m.write(tmp_path, terrain() if is_apart else m.message())]
    loader = Loader(sources, g.LATITUDE, static="terrain_height", init_time=[t.at(0), t.at(6)], batch_size=2)
    assert (loader[0].values[:, 0, 1] == [TERRAIN, TERRAIN]).all()


def test_a_static_file_with_the_short_name_of_a_channel_is_no_run(tmp_path):
    def at(level, run):
        return m.message(
            m.field(m.product(code=(3, 4), level=level)) + m.field(m.product()) * (run == 0), init=t.at(run)
        )

    inbox = t.deliver(tmp_path, at((100, -2, 500), 0), at((1,), LONG_AGO))
    loader = Loader(inbox, ["temperature", "z@500"], static="z")
    assert (loader.samples, loader.left_out) == (1, 0)


@pytest.mark.parametrize(
    ("static", "message"),
    [
        ("land_fraction", "no field matches the channels land_fraction"),
        ("terrain_height", r"must be on the grid of the other channels \(latitude/longitude 6 x 8\).* 3 x 8"),
        ("terrain.grib2", "Give their file among the sources"),
        (g.HOUR, "both channels and static"),
        ({"terrain_height"}, "a set has no order"),
    ],
    ids=str,
)
def test_what_cannot_be_static_is_refused(tmp_path, static, message):
    inbox = t.deliver(tmp_path, terrain(0, latitudes=LATITUDES[:3]), *weather())
    with pytest.raises(UsageError, match=message):
        Loader(inbox, g.HOUR, static=static)
