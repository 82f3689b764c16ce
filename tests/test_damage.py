"""Damaged and hostile files, through the whole product."""

import random
import struct
import tracemalloc
import warnings
from datetime import datetime

import numpy as np
import pyarrow.dataset
import pytest

import gpudecode
from gpudecode.grib.limits import MAX_POINTS
from tests.emulator import emulated_cupy
from tests.support import messages as m
from tests.support import packer, reference
from tests.support.command import cli

SOUND = m.message(m.field(m.product(code=(2, 2)), m.counting(100)))
FIELD = 16 + 21 + 72  # the offset of a message's first section 4
GRIB1 = b"GRIB\0\0\x30\1" + bytes(range(36)) + b"7777"
JMA = packer.jma(list(range(12)))


def altered(case, **changes):
    return m.message(m.field(case=case._replace(packed=packer.altered(case.packed, **changes))))


def with_data(case, **changes):
    return m.message(m.field(case=case._replace(packed=case.packed._replace(**changes))))


DAMAGE = {
    "empty": (b"", 0, "empty"),
    "html": (b"\n<!DOCTYPE html><title>404</title>", 0, "HTML"),
    "s3 error": (b'<?xml version="1.0"?><Error/>', 0, "XML"),
    "netcdf": (b"\x89HDF\r\n\x1a\n" + bytes(99), 0, "NetCDF"),
    "zstandard": (b"\x28\xb5\x2f\xfd" + bytes(99), 0, "Zstandard"),
    "noise": (random.Random(0).randbytes(5000), 0, "no GRIB message"),
    "grib1": (GRIB1, 0, "GRIB1"),
    "spectral": (m.message(grid=m.grid(50, 3, 4)), FIELD - 34, "spectral"),
    "truncated": (m.message()[:-10], FIELD + 61, "truncated"),
    "no date": (m.message(init=b"\7\xea\2\x1e\0\0\0"), FIELD, "2026-02-30"),
    "year 1": (m.message(init=datetime(1, 1, 1)), FIELD, "1678 to 2261"),
    "year 9999": (m.message(m.field(m.product(40000)), init=datetime(9999, 12, 31)), FIELD, "1678 to 2261"),
    "far lead": (m.message(m.field(m.product(time=70, unit=7))), FIELD, "out of range"),
    "long window": (m.message(m.field(m.accumulation(-300 * 8760, 0))), FIELD, "out of range"),
    "rows": (m.message(grid=m.latlon(points=13)), FIELD, "3 rows of 4 columns"),
    "short product": (m.message(m.field(m.product(8))), FIELD, "4.8 needs 58 octets"),
    "count": (m.message(m.field(case=m.counting(0, 11))), FIELD, "11 values"),
    "packing": (altered(m.counting(), template=61), FIELD, "5.61"),
    "bits": (altered(m.counting(), bits=17), FIELD, "do not fit"),
    "reference": (altered(m.counting(), reference=float("nan")), FIELD, "reference"),
    "scale": (altered(m.counting(), binary_scale=2000), FIELD, "out of range"),
    "254 first": (m.message(m.field(indicator=254)), FIELD, "254"),
    "predefined bitmap": (m.message(m.field(indicator=3)), FIELD, "predefined"),
    "short bitmap": (with_data(m.counting(), bitmap=b"\xff"), FIELD, "8 bits for 12 points"),
    "bitmap count": (with_data(m.counting(), bitmap=b"\xff\0"), FIELD, "bitmap"),
    "groups": (altered(JMA, number=2**31), FIELD, "groups"),
    "group lengths": (altered(JMA, last_length=11), FIELD, "do not add up"),
    "group table": (with_data(JMA, data=b"\0"), FIELD, "group table"),
    "runs": (with_data(packer.run_length([(1, 12)], [5]), data=b"\1\x50"), FIELD, "run lengths"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_is_named_by_file_offset_and_cause_and_the_rest_is_written(tmp_path, name):
    data, offset, cause = DAMAGE[name]
    paths = m.write(tmp_path, data, "bad.grib2"), m.write(tmp_path, SOUND, "good.grib2")
    result = cli("run", *paths, "-o", tmp_path / "out.zarr", status=1)
    (line, *_) = [line for line in result.output.splitlines() if f"bad.grib2, offset {offset}: " in line]
    assert cause in line.partition(f"offset {offset}: ")[2]
    groups = reference.open_store(tmp_path / "out.zarr")
    assert groups["surface"].wind_u.values.ravel().tolist() == list(range(100, 112))
    assert reference.count_fields(groups) == 1


def test_grib2_beside_damaged_grib1_and_spectral_fields_converts(tmp_path):
    path = m.write(tmp_path, GRIB1 + DAMAGE["spectral"][0] + SOUND + GRIB1)
    report = gpudecode.run(path, tmp_path / "out.zarr")
    assert (report.fields_written, len(report.failures)) == (1, 3)


def test_side_files_in_a_folder_are_counted_and_passed_over(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for name in ("a.grib2.idx", "a.grib2.md5", ".DS_Store", "a.grib2:Zone.Identifier", "desktop.ini", "sites.xlsx"):
        m.write(folder, b"1:0:d=2026071412", name)
    m.write(folder, SOUND, "a.grib2")
    report = gpudecode.run(folder, tmp_path / "out.zarr")
    assert (report.ok, report.fields_written, report.side_files) == (True, 1, 6)


@pytest.mark.parametrize(
    "data",
    [
        m.blank(m.latlon(65535, 65535), 65535**2),
        m.blank(m.grid(101, 1, MAX_POINTS + 1), MAX_POINTS + 1),
        m.message(
            m.field(case=packer.Case(packer.Packed(packer.Packing(0, 2**28, bits=1), b"\0"), None)),
            grid=m.latlon(2**14, 2**14),
        ),
        m.blank(m.latlon(1, MAX_POINTS), MAX_POINTS),
        m.patched(m.message(), 37, m.number(2**31, 4)),
    ],
    ids=["4 G points", "one point too many", "no data for its points", "one long row", "a section of 2 GB"],
)
def test_a_tiny_file_that_claims_too_much_is_refused_before_any_large_allocation(tmp_path, data):
    gpudecode.run(m.write(tmp_path, SOUND, "first"), tmp_path / "first.zarr")  # imports are not to be counted
    tracemalloc.start()
    report = gpudecode.run(m.write(tmp_path, data), tmp_path / "out.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(report.failures), report.fields_written) == (1, 0)
    assert peak < 20e6


def fields(*products, **options):
    return m.message(*map(m.field, products), **options)


HOSTILE = {
    "the first year": fields(m.product(), init=datetime(1678, 1, 1)),
    "the last year": fields(m.product(time=23), init=datetime(2261, 12, 31)),
    "a lead of -290 years": fields(m.product(time=-29, unit=5)),
    "a window of 290 years": fields(m.accumulation(-290 * 8760, 0)),
    "huge levels": fields(*(m.product(level=(100, factor, 2**31 - 1)) for factor in (-126, 127))),
    "huge layers": fields(m.product(level=(103, -126, 2**31 - 1), to=(106, 127, 1 - 2**31))),
    "a huge member": fields(m.product(117, after=b"\2" + m.number(2**31 - 1, 4) * 2)),
    "255 time ranges": fields(m.product(8, after=m.interval(m.INIT, *[m.time_range(2, 99999)] * 255))),
    "values beyond float32": altered(m.counting(), binary_scale=900, decimal_scale=-300),
    "one point": m.blank(m.latlon(1, 1, last=(40, 130)), 1),
    "off the edge of the map": m.message(grid=m.conic(3, 4, (-89, 0), 60, 0, 2_000_000, (60, 30))),
    "an earth of a millimetre": m.message(grid=m.conic(3, 4, (40, 0), 60, 0, 5000, shape=m.earth(1, (3, 1)))),
    "an unknown grid": m.message(grid=m.grid(65000, 3, 4)),
    "4 million points in 180 bytes": m.blank(m.latlon(2000, 2000), 4_000_000),
}


@pytest.mark.parametrize("output", ["out.zarr", "out.parquet"])
@pytest.mark.parametrize("name", HOSTILE)
def test_an_outlandish_but_well_formed_header_converts(tmp_path, name, output):
    path = m.write(tmp_path, HOSTILE[name])
    cli("inspect", path, "--fields")
    cli("run", path, "-o", tmp_path / output)
    catalog = gpudecode.scan(path)
    if output == "out.zarr":
        assert reference.count_fields(reference.open_store(tmp_path / output)) == len(catalog)
    else:
        table = pyarrow.dataset.dataset(tmp_path / output / catalog[0].group)
        assert table.count_rows() == sum(field.grid.points for field in catalog)


def mutants(data, count):
    rng = random.Random(0)
    for _ in range(count):
        mutant = data
        for _ in range(rng.choice((1, 1, 2, 5))):
            octets = rng.choice([rng.randbytes(1), b"\0", b"\xff", struct.pack(">H", rng.randrange(40))])
            mutant = m.patched(mutant, rng.randrange(len(data) - 2), octets)
        yield mutant


def outcome(field, backend):
    try:
        return gpudecode.decode(field, backend, threads=1).view(np.uint32).tolist()
    except gpudecode.InputError as error:
        return error.failures


def test_mutated_files_give_the_same_values_and_faults_on_every_back_end(tmp_path):
    data = m.every_packing()[0]
    seen, kinds = set(), []
    with emulated_cupy(sanitize=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a constant field")
        for number, mutant in enumerate(mutants(data, 600)):
            found, failures = m.scan_quietly(m.write(tmp_path, mutant, f"{number}"))
            assert found or failures
            for field in found:
                spans = (span and mutant[span.offset : sum(span)] for span in (field.data, field.bitmap))
                if field.grid.points < 10_000 and (key := (field.packing, *spans)) not in seen:
                    seen.add(key)
                    expected = outcome(field, "numpy")
                    assert outcome(field, "cpu") == outcome(field, "cuda") == expected, number
                    kinds.append(type(expected))
    assert kinds.count(list) > 50
    assert kinds.count(tuple) > 20


@pytest.mark.parametrize("suffix", ["zarr", "parquet"])
def test_mutated_files_are_written_or_reported(tmp_path, suffix):
    for number, mutant in enumerate(mutants(m.every_packing()[0], 40)):
        report = gpudecode.run(m.write(tmp_path, mutant, f"{number}"), tmp_path / f"{number}.{suffix}")
        assert report.failures or report.fields_written == 7, number
