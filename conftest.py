"""Settings of the test process that only save time. What the tests share is in tests/conftest.py."""

import gc
import os

import pytest

from gpudecode.tuning import tune_process

tune_process()  # as the command does: fewer garbage collections, and buffers that are not paged in again


def pytest_collection_finish():
    gc.freeze()  # the modules and the collected tests stay to the end, so no collection needs to look at them


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """No test cuts the power. The calls are still made, so a test can check their order."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", os.fstat)  # which also fails for a closed file
        yield
