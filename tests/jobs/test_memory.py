"""What a task reserves must cover what it holds, or several at once would exceed --max-memory."""

import pytest

import gpudecode
from gpudecode.execute.runtime import Runtime
from tests.support import messages as m
from tests.support import packer


@pytest.fixture
def reserved(monkeypatch):
    sizes, reserve = [], Runtime.reserve
    monkeypatch.setattr(Runtime, "reserve", lambda self, size: sizes.append(size) or reserve(self, size))
    return sizes


def test_members_that_the_back_end_cannot_reduce_are_counted(reserved, tmp_path):
    members, points = 50, m.ROWS * m.COLUMNS
    # Both take four bytes a value, and only the first can be reduced while it is decoded.
    for name, case in (("simple", packer.simple([1] * points, 32)), ("ieee", packer.ieee([1.0] * points, 32))):
        fields = [m.field(m.product(1, after=bytes([3, n + 1, members])), case) for n in range(members)]
        source = m.write(tmp_path, m.message(*fields), name)
        assert gpudecode.run(source, tmp_path / f"{name}.zarr", ensemble="mean", backend="cpu", threads=1).ok
    assert reserved[1] - reserved[0] >= 4 * members * points


def test_a_stack_that_waits_on_disk_is_counted(reserved, sample, tmp_path):
    for limit in ("1GiB", "100KiB"):
        assert gpudecode.run(sample("lfm-surface"), tmp_path / f"{limit}.parquet", max_memory=limit, threads=1).ok
    in_memory, on_disk = reserved
    assert on_disk == in_memory
