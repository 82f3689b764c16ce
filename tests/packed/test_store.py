"""`--compression grib`: what a packed store does beyond any store. The state machine of archives runs it too."""

import json

import numpy as np
import pytest

import gpudecode
from tests.support import messages as m
from tests.support import packer
from tests.support.archives import THIRDS, make, sharing, stock_tree
from tests.support.command import cli
from tests.support.forecasts import RAIN, assert_holds, data_objects, deliver, hourly


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


def codecs_of(store, array):
    (sharding,) = json.loads((store / "surface" / array / "zarr.json").read_text())["codecs"]
    return [codec["name"] for codec in sharding["configuration"]["codecs"]]


def test_fields_are_copied_and_a_shared_bitmap_is_stored_once(sample, store):
    (path,) = sample("leps", (3,))
    report = make(path, store)
    assert (report.fields_written, report.fields_decoded) == (126, 0)
    source = path.read_bytes()
    stored = b"".join(file.read_bytes() for file in store.glob("surface/*/c/0/0/0/0/0"))
    fields = gpudecode.scan(path)
    assert all(source[field.data.offset :][: field.data.length] in stored for field in fields)
    assert source[fields[0].bitmap.offset :][: fields[0].bitmap.length] not in stored


def test_computed_arrays_have_a_standard_codec_beside_the_packed_ones(inbox, store):
    fields = deliver(inbox / "a", steps=(1, 2), variables=[RAIN], members=(-1, 0, 1))
    assert make(inbox, store, accumulate="1h", ensemble="max", keep_members=True).ok
    assert codecs_of(store, RAIN) == ["gpudecode.grib", "crc32c"]
    assert codecs_of(store, "precipitation_1h") == codecs_of(store, f"{RAIN}_max") == ["bytes", "blosc", "crc32c"]
    members = fields | hourly(fields)
    highest = {
        slot._replace(variable=f"{slot.variable}_max", member=None): np.max(
            [members[slot._replace(member=member)] for member in (-1, 0, 1)], 0
        )
        for slot in members
    }
    counts = {slot._replace(variable=slot.variable.replace("max", "member_count")): np.full(12, 3) for slot in highest}
    assert_holds(store, members | highest | counts)


def test_statistics_take_the_packed_members_whose_files_are_gone(inbox, store):
    fields = {}
    for member in (-1, 0, 1):
        fields |= deliver(inbox / str(member), variables=["temperature"], members=[member])
        assert make(inbox, store, ensemble="min", keep_members=True).ok
        (inbox / str(member)).unlink()
    lowest = stock_tree(store)["surface"].temperature_min.values.ravel()
    np.testing.assert_array_equal(lowest, np.min(list(fields.values()), 0))


def test_a_lost_packed_field_is_not_made_up_from_the_values_of_another_array(inbox, store):
    deliver(inbox / "a", variables=[RAIN])
    assert make(inbox, store, accumulate="1h").ok
    (inbox / "a").unlink()
    (lost,) = data_objects(store)
    lost.unlink()
    assert any(RAIN in str(failure) for failure in make(inbox, store, accumulate="1h").failures)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize(
    ("damaged", "cause"),
    [
        (packer.altered(packer.jma(list(range(12))).packed, last_length=11), "lengths of the groups"),
        (packer.masked(m.counting(size=8), THIRDS).packed._replace(bitmap=b"\xff\xf0"), "that the bitmap marks"),
        (packer.altered(m.counting().packed, template=41), "compressed data is damaged"),
    ],
)
def test_a_damaged_field_is_named_and_left_empty(inbox, store, backend, damaged, cause):
    fields = [m.field(m.product(time=0)), m.field(m.product(time=1), packer.Case(damaged, None))]
    path = m.write(inbox, m.message(*fields, m.field(m.product(time=2), m.counting(5))))
    (failure,) = make(path, store, backend=backend).failures
    assert (failure.source, failure.offset) == (path.as_posix(), gpudecode.scan(path)[1].offset)
    assert cause in failure.cause
    np.testing.assert_array_equal(stock_tree(store)["surface"].temperature[0, :, 0, 0], [0, np.nan, 5])
    cli("status", store, status=1)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("-o out.zarr --bbox 130,38,131,39", "--bbox would cut it"),
        ("-o out.zarr --points 39,131", "--points would cut it"),
        ("-o out.zarr --chunks timeseries", "--chunks would cut or join them"),
        ("-o out.zarr --chunks member=2", "--chunks would cut or join them"),
        ("-o out.parquet", "parquet holds values"),
        ("-o -", "arrow holds values"),
    ],
)
def test_options_that_would_cut_a_field_are_refused(inbox, monkeypatch, flags, reason):
    monkeypatch.chdir(inbox)
    result = cli("run", m.write(inbox, m.message()), "--compression", "grib", *flags.split(), status=2)
    assert "copies each field whole" in result.stderr
    assert reason in result.stderr
    assert len(list(inbox.iterdir())) == 1


def test_workers_write_what_a_run_writes(inbox, store, tmp_path):
    m.write(inbox, sharing(THIRDS)[0], "a")
    deliver(inbox / "b", variables=["wind_u", "wind_v"])
    make(inbox, tmp_path / "run.zarr", chunks="maps")
    cli("plan", inbox, "-o", store, "--compression", "grib")
    for part in ("0/2", "1/2"):
        cli("worker", store, "--part", part)
    cli("status", store, "--verify")
    written, expected = ([path.read_bytes() for path in data_objects(out)] for out in (store, tmp_path / "run.zarr"))
    assert len(written) == 3
    assert written == expected


def test_a_flipped_bit_is_found_by_readers_and_by_status_and_is_repaired(inbox, store):
    fields = deliver(inbox / "a", variables=["temperature"])
    make(inbox, store)
    (path,) = data_objects(store)
    path.write_bytes(m.patched(path.read_bytes(), 40, bytes([path.read_bytes()[40] ^ 1])))
    with pytest.raises(ValueError, match="checksum"):
        stock_tree(store).load()
    cli("status", store, "--verify", status=1)
    assert make(inbox, store).ok
    assert_holds(store, fields)


def test_a_sort_moves_the_chunks_as_they_are(inbox, store):
    days = [sharing(THIRDS, day=day, start=day) for day in range(3)]
    for day in (2, 0, 1):
        make(m.write(inbox, days[day][0], str(day)), store)
        (inbox / str(day)).unlink()
    sizes = [path.stat().st_size for path in data_objects(store)]
    cli("sort", store)
    cli("status", store, "--verify")
    np.testing.assert_array_equal(stock_tree(store)["surface"].temperature, [values for _, values in days])
    assert [path.stat().st_size for path in data_objects(store)] == sizes
