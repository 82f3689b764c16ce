import pytest

from tests.support.faults import flaky  # noqa: F401
from tests.support.s3 import bucket, s3_front  # noqa: F401


@pytest.fixture(params=["zarr", "parquet"])
def name(request):
    """The name of an output, in each stored format."""
    return f"out.{request.param}"


@pytest.fixture
def output(tmp_path, name):
    return tmp_path / name


@pytest.fixture
def inbox(tmp_path):
    """A folder of sources."""
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.fixture
def small_objects(monkeypatch):
    """Each run gets objects and a block of its own, as runs of full size do."""
    monkeypatch.setattr("gpudecode.sinks.shapes._FIELDS_A_BLOCK", 1)
