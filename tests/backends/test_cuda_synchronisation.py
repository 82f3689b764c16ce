"""Takes out each barrier and each wait in turn, to show that it is needed and that its loss is noticed."""

import ast
import inspect
import random
import re
from importlib import resources
from pathlib import Path

import gpudecode_kernels
import pytest

from gpudecode.backends import cuda
from gpudecode.backends.cuda import open_backend
from gpudecode.backends.cuda.staging import TILE
from gpudecode.backends.protocol import FieldSum
from tests.backends import test_cuda_host
from tests.backends.cases import STATISTICS, assorted, check, check_statistics, taken
from tests.backends.conformance_of_parts import check_parts
from tests.emulator import EmulatorError, emulated_cupy
from tests.emulator.standin import Event, Stream
from tests.loader.test_on_gpu import assert_same_batches

BARRIERS = [
    (name, number)
    for name in gpudecode_kernels.FILES
    for number, line in enumerate((resources.files(gpudecode_kernels) / name).read_text().splitlines(), 1)
    if "__sync" in line
]
WAITS = [
    (str(path), node.lineno)
    for path in sorted(Path(cuda.__file__).parent.glob("*.py"))
    for node in ast.walk(ast.parse(path.read_text()))
    if isinstance(node, ast.Call) and re.search(r"\.synchronize\(\)$|\bblocking=True\)$", ast.unparse(node))
]


def use_every_barrier(backend):
    check(backend, *taken(backend, assorted(random.Random(0), 3 * TILE)))
    test_cuda_host.compress(backend)
    check_parts(backend, taken(backend, assorted(random.Random(0), TILE)), range(500, 600))


@pytest.mark.parametrize("barrier", BARRIERS, ids="{0[0]}:{0[1]}".format)
def test_without_any_one_barrier_the_sanitizer_finds_a_race(barrier):
    with emulated_cupy(sanitize=True) as cupy:
        backend = open_backend()
        cupy.skipped_barrier = barrier
        with pytest.raises(EmulatorError, match=r"race in|unwritten shared"):
            use_every_barrier(backend)


def test_with_every_barrier_it_finds_none():
    with emulated_cupy(sanitize=True):
        backend = open_backend()
        use_every_barrier(backend)
    assert len(BARRIERS) == gpudecode_kernels.source().count("__sync") > 0


def use_every_wait(cupy, backend, monkeypatch, sample):
    assert_same_batches(sample("leps"), "pressure_msl", member=0, crop=9)
    transfers = test_cuda_host.TestTransfers()
    test_cuda_host.assert_decodes(backend)
    transfers.test_arrays_are_complete_before_they_are_handed_on_by_dlpack(backend)
    check_statistics(backend, [FieldSum(test_cuda_host.BATCH)], test_cuda_host.POINTS, STATISTICS[:1])
    transfers.test_an_interrupted_call_leaves_nothing_queued(cupy, backend, monkeypatch)


def skip_wait(monkeypatch, place):
    """Makes a wait do nothing if that line of the product asks for it. Returns a list of the times it did."""
    skipped = []

    def skippable(wait):
        def replacement(self):
            frame = inspect.currentframe().f_back
            while "emulator" in frame.f_globals["__name__"]:
                frame = frame.f_back
            if (frame.f_code.co_filename, frame.f_lineno) == place:
                return skipped.append(place)
            return wait(self)

        return replacement

    for owner in (Stream, Event):
        monkeypatch.setattr(owner, "synchronize", skippable(owner.synchronize))
    return skipped


@pytest.mark.parametrize("wait", WAITS, ids=lambda wait: f"{wait[0].rpartition('/')[2]}:{wait[1]}")
def test_without_any_one_wait_a_test_fails(wait, monkeypatch, sample):
    with emulated_cupy() as cupy:
        backend = open_backend()
        skipped = skip_wait(monkeypatch, wait)
        with pytest.raises((AssertionError, ValueError)):  # the second for a poisoned status word
            use_every_wait(cupy, backend, monkeypatch, sample)
        assert skipped


def test_with_every_wait_the_same_tests_pass(monkeypatch, sample):
    assert WAITS
    with emulated_cupy() as cupy:
        skip_wait(monkeypatch, None)
        use_every_wait(cupy, open_backend(), monkeypatch, sample)
