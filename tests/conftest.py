import os
from datetime import timedelta
from functools import cache

import pytest
from hypothesis import HealthCheck, settings

from gpudecode.samples import write_sample

pytest.register_assert_rewrite("tests.support")

pytest_plugins = ["tests.support.faults", "tests.support.s3", "tests.support.servers.places"]

# No test may find real credentials or look for a metadata service.
for name in [name for name in os.environ if name.upper().startswith(("AWS_", "AZURE_", "GOOGLE_"))]:
    del os.environ[name]
for name in [name for name in os.environ if name.lower().endswith("_proxy")]:  # the servers are on loopback
    del os.environ[name]
os.environ.update(
    AWS_ACCESS_KEY_ID="dummy",
    AWS_SECRET_ACCESS_KEY="dummy",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    NO_GCE_CHECK="true",
    FSSPEC_GS='{"token": "anon", "endpoint_url": "http://127.0.0.1:1"}',  # for a command that lacks the mock's options
    GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false",  # or gcsfs asks for each bucket's kind over gRPC, which no mock speaks
)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    """Gives the files of a small sample product. They are shared between tests, which must not change them."""

    @cache
    def files(product, hours=None, **options):
        lead_times = hours and [timedelta(hours=hour) for hour in hours]
        return write_sample(product, tmp_path_factory.mktemp(product), lead_times=lead_times, **options)

    return files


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
