"""A forked child works, or says what to do. It never hangs."""

import multiprocessing
import pickle

import numpy as np
import pytest

import gpudecode
from tests.support.archives import make
from tests.support.forecasts import deliver

pytestmark = [pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"), pytest.mark.posix]


def in_forked_child(function):
    """What a function returns or raises there. The deadline only keeps a broken test from hanging."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def call():
        try:
            sender.send(function())
        except Exception as error:
            sender.send(str(error))

    child = context.Process(target=call)
    child.start()
    try:
        assert receiver.poll(60), "the child hangs"
        return receiver.recv()
    finally:
        child.kill()
        child.join()


def test_an_index_that_the_parent_has_used_names_spawn(inbox, tmp_path):
    index = tmp_path / "out.icechunk"
    deliver(inbox / "a")
    make(inbox, index)
    array = gpudecode.open(index, allow=inbox)["surface"].temperature
    pickled = pickle.dumps(array)
    for use in (array.to_numpy, lambda: pickle.loads(pickled).values, lambda: len(gpudecode.scan(index))):
        assert "spawn" in in_forked_child(use)
    assert pickle.loads(pickled).equals(array)


def test_a_child_goes_on_with_the_pass_of_its_parent(inbox):
    deliver(inbox / "a", steps=range(1, 20))
    batches = iter(gpudecode.Loader(inbox, ["temperature"], shuffle=True, threads=2))
    next(batches)
    of_child = in_forked_child(lambda: [batch.values for batch in batches])
    np.testing.assert_array_equal(of_child, [batch.values for batch in batches])
    assert len(of_child) == 18


def test_a_stream_that_the_parent_has_begun_names_spawn(sample):
    reader = gpudecode.to_arrow(sample("leps", (3, 6)), threads=2)
    reader.read_next_batch()
    assert "spawn" in in_forked_child(lambda: reader.read_all().num_rows)
