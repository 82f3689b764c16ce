"""A packed store and an index as they were first written. Every later version must read them and add to them.

They were made from `sources/`, which lay in s3://gpudecode-stored/in. That has a field for each kind of chunk: with a
bitmap of its own, with that of its array, with another shared one, and with its points in another order.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import gpudecode
from tests.support.archives import HALVES, KINDS, THIRDS, make, sharing
from tests.support.command import cli
from tests.support.released import STORED

PACKED = STORED / "v2-packed"
BUCKET = "gpudecode-stored"


def expected():
    values = np.full((2, 4, 3, 4), np.nan, np.float32)
    values[0, :3], values[1, :3] = sharing(THIRDS)[1], sharing(HALVES)[1]
    values[0, 3] = np.where(THIRDS, np.arange(12), np.nan).reshape(3, 4)
    return values


@pytest.fixture
def options(bucket):
    bucket.system.makedirs(BUCKET, exist_ok=True)
    for path in (PACKED / "sources").iterdir():
        bucket.system.pipe_file(f"{BUCKET}/in/{path.name}", path.read_bytes())
    return {"storage_options": bucket.options}


def temperature(output, options):
    return gpudecode.open(output, allow=f"s3://{BUCKET}", **options)["surface"].temperature.values


@pytest.mark.parametrize("kind", KINDS)
def test_it_opens_whole_is_a_source_and_takes_a_further_run(kind, options, bucket, tmp_path):
    copy = Path(shutil.copytree(PACKED / f"out.{kind}", tmp_path / f"out.{kind}"))
    for config in copy.glob("config.yaml"):  # the index names a server that stands for the test's own
        config.write_text(config.read_text().replace("http://s3.example", bucket.front.url))
    np.testing.assert_array_equal(temperature(copy, options), expected())
    assert gpudecode.run(copy, tmp_path / "plain.zarr", **options).ok
    np.testing.assert_array_equal(temperature(tmp_path / "plain.zarr", {}), expected())

    data, values = sharing(THIRDS, day=2, steps=(0, 1, 2, 3), start=7)
    bucket.system.pipe_file(f"{BUCKET}/later/d", data)
    report = make([f"s3://{BUCKET}/in", f"s3://{BUCKET}/later"], copy, **options)
    assert (report.ok, report.files_scanned, report.files_unchanged) == (True, 1, 3)
    np.testing.assert_array_equal(temperature(copy, options), [*expected(), values])


def test_a_new_packed_store_has_the_same_bytes_and_codecs(tmp_path):
    make(PACKED / "sources", tmp_path / "out.zarr")
    now, then = (folder / "out.zarr/surface/temperature" for folder in (tmp_path, PACKED))
    assert (now / "c/0/0/0/0").read_bytes() == (then / "c/0/0/0/0").read_bytes()
    assert (
        json.loads((now / "zarr.json").read_text())["codecs"] == json.loads((then / "zarr.json").read_text())["codecs"]
    )
    cli("status", PACKED / "out.zarr", "--verify")
