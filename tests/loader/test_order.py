"""Shuffling, epochs, ranks, resuming and workers."""

import copy
import json
import multiprocessing
import pickle
import sys
from collections import Counter
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

from gpudecode import Loader, UsageError
from tests.support.batches import counting_fetches, labels_of
from tests.support.forecasts import deliver

SAMPLES = 4 * 3 * 5
STEP_BYTES = 10_500  # a little more than a step takes in the cache


@pytest.fixture(scope="module")
def make(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for run in range(4):
        deliver(folder / f"{run}.bin", run=run, steps=range(1, 6), members=(-1, 0, 1), shape=(9, 8))
    return lambda **options: Loader(folder, ["temperature", "wind_u"], **{"shuffle": True, "batch_size": 4, **options})


def draws(batches):
    return labels_of(batches, corners=True)


def test_each_epoch_has_every_sample_once_in_another_order_that_the_seed_decides(make):
    loader = make(crop=3)
    first, second = draws(loader), draws(loader)
    in_order = labels_of(make(shuffle=False))
    assert len(in_order) == len(set(in_order)) == SAMPLES
    assert sorted(draw[:3] for draw in first) == sorted(draw[:3] for draw in second) == in_order
    assert [draw[:3] for draw in first] not in ([draw[:3] for draw in second], in_order)
    assert draws(make(crop=3, threads=1)) == draws(make(crop=3, threads=7)) == first != draws(make(crop=3, seed=1))
    loader.set_epoch(1)
    assert draws(loader) == second


def test_the_order_is_the_same_in_every_release(make):
    """Checkpoints depend on it."""
    loader = make(crop=3, crops=2, seed=5, rank=1, world_size=2, cache=12 * STEP_BYTES)
    loader.set_epoch(3)
    expected = [("17", -1, 3, 1, 3), ("16", 1, 3, 4, 0), ("16", -1, 1, 3, 5), ("17", -1, 3, 3, 5)]
    assert [(draw[0][8:10], *draw[1:]) for draw in draws([loader[2]])] == expected
    assert loader.state_dict() == {"version": 1, "epoch": 3, "batch": 0, "order": "e87826f7cfd4d356"}


def test_without_shuffling_only_the_crops_differ(make):
    loader = make(crop=3, shuffle=False)
    first, second = draws(loader), draws(loader)
    assert [draw[:3] for draw in first] == [draw[:3] for draw in second]
    assert first != second


def test_a_pass_that_is_broken_off_does_not_shorten_the_next(make):
    loader = make()
    peeked = labels_of([next(iter(loader))])
    labels = labels_of(loader)
    assert len(labels) == SAMPLES
    assert labels[:4] != peeked


@pytest.mark.parametrize("options", [{}, {"shuffle": False}, {"crop": 3, "cache": 9 * STEP_BYTES}], ids=str)
@pytest.mark.parametrize("world_size", [2, 7, SAMPLES])
def test_ranks_get_equal_numbers_of_batches_and_no_sample_in_common(make, world_size, options):
    loaders = [make(rank=rank, world_size=world_size, **options) for rank in {0, 1, world_size - 1, world_size // 2}]
    for _ in range(2):
        epochs = [list(loader) for loader in loaders]
        assert len({tuple(len(batch.values) for batch in batches) for batches in epochs}) == 1
        assert len(epochs[0]) == len(loaders[0])
        shares = [set(labels_of(batches)) for batches in epochs]
        assert len(set().union(*shares)) == len(loaders) * (SAMPLES // world_size)


@pytest.mark.parametrize("options", [{}, {"cache": 9 * STEP_BYTES}], ids=str)
@pytest.mark.parametrize("taken", [0, 1, 6, -1, None])
def test_a_saved_state_goes_on_with_the_very_next_batch(make, taken, options):
    whole = make(crop=5, **options)
    expected = [batch for _ in range(3) for batch in whole]
    taken = len(whole) if taken is None else taken % len(whole)
    loader = make(crop=5, **options)
    list(loader)
    list(islice(loader, taken))

    resumed = make(crop=5, threads=1, **options)
    resumed.load_state_dict(state := json.loads(json.dumps(loader.state_dict())))
    assert resumed.state_dict() == state
    rest = []
    for epoch in range(state["epoch"], 3):
        resumed.set_epoch(epoch)
        rest += resumed
    assert draws(rest) == draws(expected[len(whole) + taken :])
    np.testing.assert_array_equal(rest[0].values, expected[len(whole) + taken].values)


@pytest.mark.parametrize("other", [{"seed": 1}, {"batch_size": 5}, {"world_size": 2}, {"member": 0}], ids=str)
def test_the_state_of_another_order_is_refused(make, other):
    with pytest.raises(UsageError, match="other samples"):
        make(**other).load_state_dict(make().state_dict())


@pytest.mark.parametrize("change", [{"version": 2}, {"batch": 15}, {"batch": None}, {"epoch": -1}], ids=str)
def test_a_damaged_state_is_refused(make, change):
    with pytest.raises(UsageError, match="state"):
        make().load_state_dict(make().state_dict() | change)


def test_a_batch_can_be_had_by_its_number(make):
    loader = make(crop=3)
    by_number = [loader[number] for number in range(len(loader))]
    assert draws([loader[-1]]) == draws(by_number[-1:])
    with pytest.raises(IndexError):
        loader[len(loader)]
    assert draws(by_number) == draws(loader)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda loader: pickle.loads(pickle.dumps(loader))])
def test_a_copy_goes_on_by_itself(make, duplicate):
    loader = make(crop=3)
    list(loader)
    assert draws(duplicate(loader)) == draws(loader)


def test_what_fits_in_the_cache_is_fetched_once(make):
    loader = make(crop=3, steps=2, cache=SAMPLES * STEP_BYTES)
    with counting_fetches() as fetch:
        assert len(draws(loader) + draws(loader)) == 2 * loader.samples
    assert fetch.call_count == SAMPLES


@pytest.mark.parametrize("cache", [0, 20 * STEP_BYTES])
@pytest.mark.parametrize("shuffle", [False, True])
def test_beyond_the_cache_several_crops_come_from_one_fetch(make, cache, shuffle):
    loader = make(crop=3, cache=cache, shuffle=shuffle, threads=2 if cache else 1)
    with counting_fetches() as fetch:
        batches = list(loader)
    assert set(Counter(labels_of(batches)).values()) == {loader.crops} == {8}
    assert fetch.call_count == SAMPLES
    if cache and shuffle:
        assert np.mean([len(set(labels_of([batch]))) for batch in batches]) > 2.5


def as_worker(loader, number, workers, take, connection):
    """Takes batches as a worker of PyTorch does, for each epoch that it is told to begin."""
    info = SimpleNamespace(id=number, num_workers=workers)
    sys.modules["torch.utils.data"] = SimpleNamespace(get_worker_info=lambda: info)
    while connection.recv():
        with counting_fetches() as fetch:
            numbers = range(number, len(loader), workers)
            batches = list(loader) if take == "iterating" else [loader[n] for n in numbers]
        connection.send((batches, fetch.call_count))


def epochs_in_workers(loader, take, epochs, workers=3, start="fork"):
    context = multiprocessing.get_context(start)
    pipes = [context.Pipe() for _ in range(workers)]
    processes = [
        context.Process(target=as_worker, args=(loader, number, workers, take, theirs), daemon=True)
        for number, (_, theirs) in enumerate(pipes)
    ]
    for process, (_, theirs) in zip(processes, pipes, strict=True):
        process.start()
        theirs.close()
    for epoch in epochs:
        loader.set_epoch(epoch)
        for ours, _ in pipes:
            ours.send(True)
        shares, fetches = zip(*(ours.recv() for ours, _ in pipes), strict=True)
        yield [shares[n % workers][n // workers] for n in range(sum(map(len, shares)))], sum(fetches)
    for process, (ours, _) in zip(processes, pipes, strict=True):
        ours.send(False)
        process.join()


@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.parametrize("take", ["by number", "iterating"])
@pytest.mark.posix
def test_workers_that_outlive_an_epoch_give_the_batches_of_one_process(make, take):
    loader, alone = make(crop=3), make(crop=3)
    next(iter(loader))  # so that there is a cache to leave behind
    for batches, _ in epochs_in_workers(loader, take, (0, 1)):
        expected = list(alone)
        assert draws(batches) == draws(expected)
        np.testing.assert_array_equal(batches[-1].values, expected[-1].values)


@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.posix
def test_workers_do_not_each_fetch_the_samples_of_several_crops(make):
    loader = make(crop=3, cache=45 * STEP_BYTES, batch_size=7)
    ((batches, fetches),) = epochs_in_workers(loader, "by number", [0])
    assert set(Counter(labels_of(batches)).values()) == {8}
    assert SAMPLES <= fetches < 1.3 * SAMPLES


def test_a_dataloader_that_repeats_an_epoch_is_told(make, caplog):
    loader = make()
    for _ in range(2):
        loader.set_epoch(4)
        loader[0], loader[0], loader[1]
    assert not caplog.messages
    loader[1]
    assert caplog.messages == ["epoch 4 comes again, in the same order; call set_epoch before each epoch"]


def test_a_dataloader_cannot_repeat_what_a_loaded_state_has_had(make):
    loader = make()
    expected = labels_of([loader[3]])
    loader.load_state_dict(loader.state_dict() | {"batch": 3})
    assert labels_of([loader[3]]) == expected
    with pytest.raises(UsageError, match=r"sampler=range\(3, 15\)"):
        loader[0]


def test_a_loader_that_is_made_in_a_worker_is_not_shared_out(make, monkeypatch):
    info = SimpleNamespace(id=0, num_workers=2)
    monkeypatch.setitem(sys.modules, "torch.utils.data", SimpleNamespace(get_worker_info=lambda: info))
    assert len(labels_of(make())) == SAMPLES


@pytest.mark.parametrize(("samples", "is_told"), [(3, True), (20, False), (SAMPLES, False)])
def test_a_cache_that_is_too_small_to_mix_crops_is_told(make, caplog, samples, is_told):
    next(iter(make(crop=3, crops=8, cache=f"{samples * STEP_BYTES / 1000}kB")))
    assert any("raise cache" in message for message in caplog.messages) == is_told


def test_an_iterator_that_gives_no_batch_uses_up_no_epoch(make):
    loader = make()
    iter(loader)
    assert draws(loader) == draws(make())
