"""Settings of the test process, and the rules of `pytest -m gpu`. What the tests share is in tests/conftest.py."""

import gc
import os
import re
from pathlib import PureWindowsPath

import pytest

from gpudecode.backends.cuda import open_backend
from gpudecode.errors import BackendError
from gpudecode.tuning import tune_process

tune_process()  # as the command does: fewer garbage collections, and buffers that are not paged in again

# gpudecode spells paths with forward slashes. On Windows the tests do so too, wherever they put a path into a text.
PureWindowsPath.__format__ = lambda path, form: format(path.as_posix(), form)


def pytest_sessionstart(session):
    """A run of the GPU's tests must not pass because all of them were skipped."""
    if session.config.option.markexpr == "gpu" and not session.config.option.collectonly:
        try:
            open_backend()
        except BackendError as error:
            pytest.exit(f"-m gpu needs a working GPU: {error}", pytest.ExitCode.TESTS_FAILED)


def pytest_ignore_collect(collection_path, config):
    """The other files import packages that a GPU's machine may lack."""
    if config.option.markexpr == "gpu" and collection_path.match("test_*.py"):
        return not re.search(r"mark\.gpu|on_emulator_and_device", collection_path.read_text()) or None
    return None


def pytest_runtest_setup(item):
    if os.name != "posix" and item.get_closest_marker("posix"):
        pytest.skip("needs POSIX")


def pytest_collection_finish():
    gc.freeze()  # the modules and the collected tests stay to the end, so no collection needs to look at them


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """No test cuts the power. The calls are still made, so a test can check their order."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", os.fstat)  # which also fails for a closed file
        yield
