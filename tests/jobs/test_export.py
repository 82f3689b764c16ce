"""What CSV and NetCDF share: they are written whole, and take the place of an earlier file only when complete."""

import os
import tracemalloc
from datetime import timedelta

import pytest

import gpudecode
from gpudecode.jobs.one_pass import OnePass
from tests.support import messages as m
from tests.support import packer
from tests.support.command import cli


@pytest.fixture(params=["out.csv", "out.nc"])
def name(request):
    return request.param


@pytest.fixture
def source(inbox):
    return m.write(inbox, m.message())


def test_it_is_one_file_which_a_rerun_replaces_and_does_not_take_for_a_source(name, source, inbox):
    cli("run", inbox, "-o", inbox / name)
    assert "has replaced the earlier file" in cli("run", inbox, "-o", inbox / name).stderr
    assert set(inbox.iterdir()) == {source, inbox / name}


def test_another_file_is_replaced_only_with_overwrite(source, output):
    output.write_text("name,lat,lon\n")
    assert "--overwrite replaces it" in cli("run", source, "-o", output, status=2).stderr
    assert output.read_text() == "name,lat,lon\n"
    cli("run", source, "-o", output, "--overwrite")
    assert b"temperature" in output.read_bytes()


def test_a_csv_that_excel_has_saved_is_the_users(source, tmp_path):
    output = tmp_path / "out.csv"
    cli("run", source, "-o", output)
    output.write_bytes(output.read_bytes().replace(b"2026-07-14 12:00:00", b"2026/7/14 12:00"))
    cli("run", source, "-o", output, status=2)


@pytest.mark.parametrize(
    ("error", "raised"), [(OSError, gpudecode.OutputError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_a_job_that_breaks_off_leaves_the_earlier_file_and_nothing_else(error, raised, source, output, monkeypatch):
    gpudecode.run(source, output)
    before = {path: path.is_file() and path.read_bytes() for path in output.parent.iterdir()}
    chunks = OnePass.chunks

    def breaking(*arguments, **options):
        yield from chunks(*arguments, **options)
        raise error

    monkeypatch.setattr(OnePass, "chunks", breaking)
    with pytest.raises(raised):
        gpudecode.run(source, output, units="degC")
    assert {path: path.is_file() and path.read_bytes() for path in output.parent.iterdir()} == before


def test_damaged_input_is_named_and_the_rest_is_written(source, inbox, output):
    m.write(inbox, m.message(m.field(m.product(time=1)))[:-30], "torn")
    assert "torn, offset" in cli("run", inbox, "-o", output, status=1).stderr
    assert b"temperature" in output.read_bytes()


def test_no_readable_input_leaves_no_file(inbox, output):
    m.write(inbox, b"not GRIB at all")
    cli("run", inbox, "-o", output, status=1)
    assert list(output.parent.iterdir()) == [inbox]


@pytest.mark.parametrize("kind", ["s3", "gcs", "azure", "sftp", pytest.param("ftp", marks=pytest.mark.posix)])
def test_a_remote_store_gets_the_same_file(kind, name, source, places, tmp_path):
    place = places(kind)
    gpudecode.run(source, tmp_path / name)
    for _ in range(2):
        report = gpudecode.run(source, f"{place.url}/new/{name}", storage_options=place.options)
    assert "has replaced" in report.notices[0]
    copy = place.download("new", tmp_path)
    assert {path.name: path.read_bytes() for path in copy.iterdir()} == {name: (tmp_path / name).read_bytes()}


def test_memory_does_not_grow_with_the_output(output, tmp_path):
    def peak(runs):
        case = packer.constant(10_000, packer.UNSCALED)
        fields = [m.field(m.product(time=hour), case) for hour in range(8)]
        grid = m.latlon(100, 100)
        data = b"".join(m.message(*fields, grid=grid, init=m.INIT + timedelta(days=day)) for day in range(runs))
        tracemalloc.start()
        assert gpudecode.run(m.write(tmp_path, data), output, threads=1).ok
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(1)  # for the imports
    assert peak(24) - peak(12) < 12 * 8 * 40_000 / 4


@pytest.mark.parametrize(
    ("command", "flags"),
    [("run", "--keep 3d"), ("run", "--expect 3h"), ("run", "--compression grib"), ("plan", "")],
)
def test_what_needs_a_ledger_is_refused(command, flags, source, output):
    cli(command, source, "-o", output, *flags.split(), status=2)
    assert not output.exists()


def test_the_draft_of_a_killed_job_goes_once_it_is_old(name, source, output):
    old, recent = (output.with_name(f".{name}.{digit * 8}.part") for digit in "0a")
    old.touch()
    recent.touch()
    os.utime(old, (0, 0))
    gpudecode.run(source, output)
    assert (old.exists(), recent.exists()) == (False, True)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("sites.csv", "is the list of sites"),
        ("a.xls", "end the output in .xlsx or .csv"),
        pytest.param(r"C:\a\b.csv", "/mnt/c/a/b.csv", marks=pytest.mark.posix),
    ],
)
def test_slips_in_the_name_of_the_output(output, message, source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sites.csv").write_text("name,lat,lon\na,40,130\n")
    assert message in cli("run", source, "-o", output, "--points", "sites.csv", "--overwrite", status=2).stderr


def test_a_folder_is_not_replaced(source, output):
    output.mkdir()
    assert "is a folder" in cli("run", source, "-o", output, "--overwrite", status=2).stderr


def test_a_missing_extra_is_named(source, tmp_path, monkeypatch):
    monkeypatch.setattr("gpudecode.sinks.formats.find_spec", lambda name: None)
    assert "install the netcdf extra" in cli("run", source, "-o", tmp_path / "out.nc", status=2).stderr


def test_if_no_field_decodes_the_earlier_file_stays(source, output):
    gpudecode.run(source, output)
    before = output.read_bytes()
    packed = m.counting().packed
    source.write_bytes(m.message(m.field(case=packer.Case(packed._replace(data=packed.data[:4]), None))))
    cli("run", source, "-o", output, status=1)
    assert output.read_bytes() == before
