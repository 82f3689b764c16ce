"""Runs the CUDA back end without a device: the same kernel sources, under the same host code.

cuda.h, scheduler.cpp   CUDA C++ for g++, with a fiber for each thread
sanitizer.cpp           checks of every load and store, and a count of the bytes moved
library.py, nvrtc.py    the two compilers
standin.py, memory.py   what the host code takes for CuPy
"""

from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from unittest import mock

import pytest

from gpudecode.backends.cuda import driver, open_backend
from gpudecode.backends.cuda.transfers import Download
from tests.emulator.library import EmulatorError, require_tools
from tests.emulator.standin import Record, StandIn

__all__ = ["EmulatorError", "emulated_cupy", "logged_device", "on_emulator_and_device", "real_device"]


@contextmanager
def emulated_cupy(*, sanitize=False, devices=1, faulty=False):
    """Makes `open_backend` find emulated devices, in every thread of this process. Yields the StandIn.

    `sanitize` checks every access to memory, and is several times slower. `faulty` gives devices that
    get some values wrong, so that the self-check fails. Results on the device are read with `.get()`.
    """
    require_tools()
    cupy = StandIn(sanitize=sanitize, devices=devices, edit=_flush_subnormals if faulty else str)
    with mock.patch.multiple(driver, import_cupy=lambda: cupy, has_driver=lambda: True):
        yield cupy


def real_device():
    """Only `pytest -m gpu` asks for a device, and so it fails without one (conftest.py). Other runs skip."""
    if not driver.has_driver() or not driver.count_devices():
        pytest.skip("there is no CUDA device")
    return open_backend()


@contextmanager
def logged_device():
    """The real device, with a `log` of its launches and downloads as the stand-in has it."""
    device, log, queue = real_device().device, [], Download.queue

    def noting_launch(kernel):
        return nullcontext(log.append(Record(kernel, 0, None)))

    def noting_download(download):
        log.append(Record("download", download.arrived.nbytes, None))
        queue(download)

    with (
        mock.patch.object(device, "around_launch", noting_launch),
        mock.patch.object(Download, "queue", noting_download),
    ):
        yield SimpleNamespace(log=log)


def on_emulator_and_device():
    """A fixture that gives the cuda back end: on the emulator with every check on, and on a real device."""

    @pytest.fixture(scope="module", params=["emulator", pytest.param("device", marks=pytest.mark.gpu)])
    def backend(request):
        if request.param == "device":
            return real_device()
        with emulated_cupy(sanitize=True):
            return open_backend()

    return backend


def _flush_subnormals(source):
    """What a compiler would do if it applied -ftz=true to our conversion."""
    return source.replace("return float(value);", "return value * value < 1e-76 ? 0 : float(value);")
