"""Pairs of equal valid time, cropped over the same ground."""

import json
import pickle
from itertools import islice

import numpy as np
import pytest

from gpudecode import Loader, PairedLoader, UsageError
from tests.support import ground as g
from tests.support import messages as m
from tests.support.batches import Reference, counting_fetches

COARSE = g.axis(44, -0.5, 16), g.axis(130, 0.625, 14)
FINE = g.axis(43, -0.2, 30), g.axis(131, 0.25, 26)  # 2.5 times as fine, as LFM's is beside MSM's


@pytest.fixture
def loader_of(tmp_path):
    """A Loader of the runs and valid hours in `times`."""

    def make(grid, times=((0, 0),), *, model="MSM", members=(None,), gap=0, **options):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        parts = (g.telling(*grid, *time, model=model, member=number, gap=gap) for time in times for number in members)
        return Loader(m.write(folder, b"".join(parts)), g.TELLING, **options)

    return make


def analyses(*hours):
    return [(hour, hour) for hour in hours]


def labels_of(pairs):
    """The valid hour of each pair, and the run of each side."""
    return [
        (g.hours_of(inputs.valid_time)[0][0], *g.hours_of(inputs.init_time), *g.hours_of(targets.init_time))
        for inputs, targets in pairs
    ]


def test_a_run_that_is_missing_on_each_side_pairs_no_wrong_time(loader_of, caplog):
    coarse, fine = loader_of(COARSE, analyses(0, 1, 3, 4, 5)), loader_of(FINE, analyses(0, 1, 2, 3, 5, 6), model="LFM")
    pairs = PairedLoader(coarse, fine, batch_size=3, crop=4, shuffle=True)
    hours = []
    for inputs, targets in pairs:
        np.testing.assert_array_equal(inputs.valid_time, targets.valid_time)
        g.assert_labels_are_right(inputs)
        g.assert_labels_are_right(targets)
        hours += g.hours_of(inputs.valid_time[:, 0])
    assert sorted(hours) == [0, 1, 3, 5]
    assert caplog.messages == [
        "1 of 5 inputs and 2 of 6 targets are left out, as they have no partner at their valid time"
    ]
    assert repr(pairs) == "<PairedLoader of 4 pairs (1, 3, 4, 4) and (1, 3, 10, 10), 3 left out>"


@pytest.mark.parametrize(
    ("model", "expected"),
    [("LFM", [(2, 0, 2), (3, 0, 2), (2, 1, 2)]), ("MSM", [(2, 0, 0), (3, 0, 0), (2, 1, 2)])],
)
def test_a_target_is_of_the_inputs_own_run_or_else_of_the_newest(loader_of, model, expected, caplog):
    coarse = loader_of(COARSE, [(0, 2), (0, 3), (1, 2)])
    fine = loader_of(FINE, [(0, 2), (0, 3), (2, 2), (2, 3)], model=model)
    assert labels_of(PairedLoader(coarse, fine, crop=2)) == expected
    assert ("1 of 3 pairs take their target from the newest run" in caplog.text) == (model == "MSM")


@pytest.mark.parametrize(
    ("of_inputs", "of_targets", "expected"),
    [
        ((0, 1), (None,), [(0, 0), (1, 0)]),
        ((None,), (0, 1), [(0, 0), (0, 1)]),
        ((0, 1, 2), (1, 2, 3), [(1, 1), (2, 2)]),
    ],
)
def test_members_are_paired_by_number(loader_of, of_inputs, of_targets, expected):
    pairs = PairedLoader(loader_of(COARSE, members=of_inputs), loader_of(FINE, members=of_targets, model="LFM"))
    assert [(inputs.member[0], targets.member[0]) for inputs, targets in pairs] == expected


@pytest.mark.parametrize(
    ("inputs", "targets", "crop", "shape"),
    [
        (COARSE, FINE, (4, 6), (10, 15)),
        (COARSE, FINE, 3, (7, 7)),
        (FINE, COARSE, 10, (4, 4)),
        (COARSE, (FINE[0][::-1], FINE[1][::-1]), 4, (10, 10)),
        (COARSE, (g.axis(43.95, -0.1, 70), g.axis(130.0625, 0.125, 60)), 4, (20, 20)),  # the radar's cells
        ((COARSE[0], g.axis(-180, 10, 36)), (FINE[0], g.axis(200, 2, 40)), (2, 3), (5, 15)),
    ],
)
def test_the_targets_cover_the_ground_of_the_inputs(loader_of, inputs, targets, crop, shape):
    pairs = PairedLoader(loader_of(inputs), loader_of(targets, model="LFM"), crop=crop, crops=300, batch_size=300)
    ((coarse, fine),) = pairs
    assert fine.values.shape[-2:] == shape
    assert len(set(zip(coarse.row, coarse.column, strict=True))) > 20
    for batch in (coarse, fine):
        g.assert_labels_are_right(batch)
    for own, other in ((coarse.latitude, fine.latitude), (coarse.longitude % 360, fine.longitude % 360)):
        step, other_step = (values[0, 1] - values[0, 0] for values in (own, other))
        assert step * other_step > 0
        assert abs(own.mean(axis=1) - other.mean(axis=1)).max() <= 0.501 * abs(other_step)


def test_surface_and_pressure_levels_of_one_model_are_those_of_eccodes(sample):
    aloft, surface = sample("meps-pressure", (3, 6)), sample("meps-surface", (3, 6))
    loaders = Loader(aloft, "wind_u@850", member=[0, 3]), Loader(surface, "temperature_1p5m", member=[0, 3])
    pairs = PairedLoader(*loaders, crop=8, batch_size=3, shuffle=True)
    assert pairs.samples == 4
    for batches in pairs:
        for paths, loader, batch in zip((aloft, surface), loaders, batches, strict=True):
            np.testing.assert_array_equal(batch.values, Reference(paths).values_of(loader, batch))
        inputs, targets = batches
        assert (inputs.member.tolist(), inputs.lead_time.tolist()) == (
            targets.member.tolist(),
            targets.lead_time.tolist(),
        )


def test_a_grid_that_is_twice_as_fine_begins_at_the_same_point(loader_of):
    fine = loader_of((g.axis(44, -0.25, 32), g.axis(130, 0.3125, 28)))
    ((inputs, targets),) = PairedLoader(loader_of(COARSE), fine, crop=5, crops=99, batch_size=99)
    np.testing.assert_array_equal(inputs.values, targets.values[..., ::2, ::2])


def test_projected_grids_are_paired_only_on_one_projection(sample, loader_of):
    terrain = Loader(sample("lfm-terrain"), "terrain_height")
    ((inputs, targets),) = PairedLoader(terrain, Loader(sample("lfm-terrain"), "lsm", bbox="130,30,140,40"), crop=5)
    np.testing.assert_allclose(inputs.latitude, targets.latitude)
    with pytest.raises(UsageError, match=r"no rectangle.*regrid="):
        PairedLoader(terrain, loader_of(FINE, analyses(12)), crop=5)


@pytest.mark.parametrize("asks", ["pairs", "targets"])
def test_crops_avoid_the_nan_of_the_targets(loader_of, asks):
    gap = np.where(FINE[1] > 134, np.nan, 0)
    fine = loader_of(FINE, model="LFM", gap=gap, **{"crop": 1, "avoid_nan": True} if asks == "targets" else {})
    ((_, targets),) = PairedLoader(loader_of(COARSE), fine, crop=2, crops=99, batch_size=99, avoid_nan=asks == "pairs")
    assert 133.4 < targets.longitude.max() <= 134


def test_without_a_crop_each_side_is_whole_and_other_ground_is_told(loader_of, caplog):
    ((inputs, targets),) = PairedLoader(loader_of(COARSE), loader_of(FINE, model="LFM"))
    assert (inputs.values.shape, targets.values.shape) == ((1, 1, 3, 16, 14), (1, 1, 3, 30, 26))
    assert "different ground" in caplog.text
    caplog.clear()
    PairedLoader(*(loader_of(grid, bbox="132,39,135,42") for grid in (COARSE, FINE)))
    assert not caplog.messages


def test_each_side_has_its_own_steps_normalising_and_dtype(loader_of):
    statistics = {name: {"mean": 1, "std": 2} for name in g.TELLING}
    coarse = loader_of(COARSE, analyses(0, 1, 2), along="valid_time", steps=2, normalize=statistics, dtype="float16")
    ((inputs, targets),) = PairedLoader(coarse, loader_of(FINE, analyses(1, 2), model="LFM"), crop=2)
    assert (inputs.values.dtype, targets.values.dtype) == (np.float16, np.float32)
    assert (inputs.values[0, :, 2, 0, 0].tolist(), targets.values[0, :, 2, 0, 0].tolist()) == ([0, 0.5], [1])


@pytest.fixture
def make(loader_of):
    coarse, fine = loader_of(COARSE, analyses(*range(12))), loader_of(FINE, analyses(*range(1, 14)), model="LFM")
    return lambda **options: PairedLoader(coarse, fine, **{"crop": 3, "shuffle": True} | options)


def draws(pairs):
    return [(*g.hours_of(one.init_time), one.row[0], one.column[0], other.row[0]) for one, other in pairs]


def test_epochs_differ_and_ranks_share_out_the_pairs(make):
    pairs = make()
    first = draws(pairs)
    assert draws(make()) == first != draws(pairs)
    assert draws(pickle.loads(pickle.dumps(make()))) == first != draws(make(seed=1))
    hours = [{hour for hour, *_ in draws(make(rank=rank, world_size=2))} for rank in (0, 1)]
    assert (len(hours[0]), len(hours[1]), len(hours[0] | hours[1])) == (5, 5, 10)


def test_a_saved_state_goes_on_with_the_next_pair_and_suits_no_other_loader(make, loader_of):
    pairs = make()
    list(islice(pairs, 4))
    state = json.loads(json.dumps(pairs.state_dict()))
    resumed = make()
    resumed.load_state_dict(state)
    assert draws(resumed) == draws(make())[4:]
    others = loader_of(COARSE, analyses(*range(12))), loader_of(FINE, analyses(*range(11)), model="LFM")
    with pytest.raises(UsageError, match="other samples"):
        PairedLoader(*others, crop=3, shuffle=True).load_state_dict(state)


def test_a_target_is_fetched_once_for_all_members(loader_of):
    pairs = PairedLoader(loader_of(COARSE, members=range(5)), loader_of(FINE, model="LFM"), crop=2)
    with counting_fetches() as fetch:
        assert len(list(pairs)) == 5
    assert fetch.call_count == 6


def test_the_arguments_of_a_loader_that_no_longer_count_are_named(loader_of, caplog):
    PairedLoader(loader_of(COARSE, batch_size=4, world_size=1, shuffle=True), loader_of(FINE), crop=2, batch_size=4)
    assert caplog.messages == ["coarse: a PairedLoader takes its own shuffle, and not this Loader's"]


def test_what_cannot_be_paired_is_refused(loader_of):
    coarse = loader_of(COARSE)
    with pytest.raises(UsageError, match=r"no valid time in common: the inputs .*T00:00, and the targets .*T05:00"):
        PairedLoader(coarse, loader_of(FINE, analyses(5)))
    with pytest.raises(UsageError, match=r"no crop of \(14, 14\) inputs lies within the targets"):
        PairedLoader(coarse, loader_of(FINE), crop=14)
    with pytest.raises(UsageError, match="no rectangle"):  # the box takes both ends of the region
        PairedLoader(loader_of(COARSE, bbox="136,0,132,60"), loader_of(FINE), crop=2)
    with pytest.raises(UsageError, match="no crop of"):
        PairedLoader(coarse, loader_of((FINE[0], FINE[1] + 50)), crop=1)
    with pytest.raises(UsageError, match=r"fine must be a gpudecode\.Loader, not a str"):
        PairedLoader(coarse, "lfm")
