"""gpudecode deletes or replaces only what it has written, and never what the job reads."""

import json
import shutil
import stat

import h5py
import netCDF4
import pandas as pd
import pytest
import xarray as xr

import gpudecode
from tests.support.archives import make
from tests.support.command import cli
from tests.support.forecasts import assert_holds, deliver, forecast, objects
from tests.support.released import STORED


@pytest.mark.parametrize("command", ["run", "plan", "index"])
@pytest.mark.parametrize("content", [forecast(), b'{"format_version": 1, "ok": true, "mine": 1}', b"notes"])
def test_a_report_replaces_nothing_but_a_report(inbox, tmp_path, command, content):
    deliver(inbox / "b")
    (inbox / "a").write_bytes(content)
    output = tmp_path / ("out.icechunk" if command == "index" else "out.zarr")
    result = cli(command, "--report", inbox / "a", inbox / "b", "-o", output, "--overwrite", status=2)
    assert f"--report {inbox / 'a'} exists, and is no report" in result.stderr
    assert ((inbox / "a").read_bytes(), output.exists()) == (content, False)


def test_a_report_replaces_an_empty_file_and_an_earlier_report(inbox, output, tmp_path):
    deliver(inbox / "a")
    (tmp_path / "report").touch()
    for scanned in (1, 0):
        cli("run", inbox, "-o", output, "--report", tmp_path / "report")
        assert json.loads((tmp_path / "report").read_text())["files_scanned"] == scanned


def test_a_remote_report_replaces_nothing_but_a_report(inbox, flaky, tmp_path):
    deliver(inbox / "a")
    flaky.put("a.bin", b"GRIB")
    cli("run", inbox, "-o", tmp_path / "out.zarr", "--report", f"{flaky.url}/a.bin", status=2)
    assert flaky.files == {"a.bin": b"GRIB"}


@pytest.mark.parametrize(
    ("source", "output"), [("current.zarr", "p.zarr"), ("p.zarr", "current.zarr"), ("c*.zarr", "p.zarr")]
)
@pytest.mark.posix
def test_a_store_is_not_erased_through_a_link_to_it(inbox, tmp_path, source, output):
    fields = deliver(inbox / "a")
    make(inbox, tmp_path / "p.zarr")
    (tmp_path / "current.zarr").symlink_to("p.zarr")
    assert (
        "lies in the output" in cli("run", tmp_path / source, "-o", tmp_path / output, "--overwrite", status=2).stderr
    )
    assert_holds(tmp_path / "p.zarr", fields)


@pytest.mark.parametrize("way", ["linked folder", "linked file", "index"])
@pytest.mark.posix
def test_sources_that_lie_in_the_output_are_found_by_any_way(inbox, output, tmp_path, way):
    deliver(inbox / "a")
    gpudecode.run(inbox, output)
    deliver(output / "raw/b", run=1)
    source = tmp_path / "source.icechunk"
    if way == "index":
        make(output / "raw/b", source)
    elif way == "linked folder":
        source.symlink_to(output / "raw")
    else:
        source.mkdir()
        (source / "b").symlink_to(output / "raw/b")
    before = objects(output)
    assert "lies in the output" in cli("run", source, "-o", output, "--overwrite", status=2).stderr
    assert objects(output) == before


@pytest.mark.parametrize("source", ["s3a://bucket/p.zarr", "simplecache::s3://bucket/p.zarr/a"])
def test_another_spelling_of_a_bucket_is_the_same_place(source):
    assert "lies in the output" in cli("run", source, "-o", "s3://bucket/p.zarr", "--overwrite", status=2).stderr


@pytest.mark.parametrize("ledger", ["sound", "damaged"])
def test_overwriting_deletes_only_the_earlier_output(inbox, output, tmp_path, ledger):
    deliver(inbox / "a", levels=[None, 850])
    gpudecode.run(inbox, output)
    for inner in ("other.zarr", "surface_2"):
        gpudecode.run(inbox, output / inner, format="zarr")
    mine = ["notes.txt", "raw/a.bin", "surface/notes.txt", "surface/20260714T000000/mine.parquet", "_gpudecode/notes"]
    for name in mine:
        (output / name).parent.mkdir(exist_ok=True)
        (output / name).write_text(name)
    if ledger == "damaged":
        (output / "_gpudecode/ledger.json").write_text("{")

    fields = deliver(inbox / "a", variables=["wind_v"])
    assert "left in the output" in cli("run", inbox, "-o", output, "--overwrite").stderr
    cli("run", inbox, "-o", output)  # which clears the ledger's folder of leftovers
    for inner in ("other.zarr", "surface_2"):
        cli("status", output / inner, "--verify")
        shutil.rmtree(output / inner)
    for name in mine:
        assert (output / name).read_text() == name
        (output / name).unlink()
    gpudecode.run(inbox, tmp_path / "fresh" / output.name)
    assert objects(output).keys() == objects(tmp_path / "fresh" / output.name).keys()
    assert_holds(output, fields)


@pytest.mark.parametrize("stored", sorted(STORED.glob("v*/*/_gpudecode/ledger.json")), ids=lambda path: str(path)[-50:])
def test_nothing_of_an_earlier_release_is_left_by_overwriting(stored, inbox, tmp_path):
    output = shutil.copytree(stored.parents[1], tmp_path / "out.zarr")
    (output / "_gpudecode/ledger.json").write_text("{")
    deliver(inbox / "a")
    assert gpudecode.run(inbox, output, overwrite=True).notices == []


def test_an_array_that_the_user_has_added_stops_overwriting(inbox, tmp_path):
    deliver(inbox / "a")
    output = tmp_path / "out.zarr"
    gpudecode.run(inbox, output)
    xr.Dataset({"mine": ("n", [1, 2])}).to_zarr(output, group="surface", mode="a", consolidated=False)
    before = objects(output)
    assert "surface/mine/zarr.json, which" in cli("run", inbox, "-o", output, "--overwrite", status=2).stderr
    assert objects(output) == before


def copied_with_attributes(path):
    xr.load_dataset(path).to_netcdf(path)


def copied_undecoded(path):
    xr.load_dataset(path, decode_cf=False).to_netcdf(path)


def annotated_in_place(path):
    with netCDF4.Dataset(path, "a") as file:
        file.title = "mine"


def corrected_in_place(path):
    with h5py.File(path, "r+") as file:
        file["temperature"][...] = 0


def saved_by_pandas(path):
    pd.read_csv(path).assign(mine=1.0).to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def given_a_remark(path):
    path.write_bytes(path.read_bytes() + b"checked by me\r\n")


@pytest.mark.parametrize(
    ("ending", "change"),
    [
        *(("nc", change) for change in (copied_with_attributes, copied_undecoded)),
        *(("nc", change) for change in (annotated_in_place, corrected_in_place)),
        *(("csv", change) for change in (saved_by_pandas, given_a_remark)),
    ],
)
def test_a_file_that_the_user_has_made_from_ours_needs_overwrite(inbox, tmp_path, ending, change):
    deliver(inbox / "a")
    output = tmp_path / f"out.{ending}"
    for _ in range(2):
        cli("run", inbox, "-o", output, "--compression", "none")
    change(output)
    before = output.read_bytes()
    assert "--overwrite replaces it" in cli("run", inbox, "-o", output, status=2).stderr
    assert output.read_bytes() == before
    cli("run", inbox, "-o", output, "--overwrite")


def test_a_copy_of_a_netcdf_file_of_an_earlier_release_needs_overwrite(inbox, tmp_path):
    output = shutil.copy(STORED / "v2-computed/out.nc", tmp_path)
    copied_with_attributes(output)
    deliver(inbox / "a")
    cli("run", inbox, "-o", output, status=2)


@pytest.mark.parametrize("ending", ["csv", "nc"])
def test_a_large_file_of_ours_is_replaced(sample, tmp_path, ending):
    for _ in range(2):
        cli("run", *sample("leps", (3,)), "-o", tmp_path / f"out.{ending}", "--member", "0..5", "--compression", "none")
    assert (tmp_path / f"out.{ending}").stat().st_size > 2 << 20


def test_not_even_overwrite_replaces_a_grib_file(inbox):
    deliver(inbox / "a")
    deliver(inbox / "b", run=1)
    assert "is a GRIB file" in cli("run", inbox, "-o", inbox / "a", "--format", "csv", "--overwrite", status=2).stderr
    assert (inbox / "a").read_bytes() == forecast()


@pytest.mark.posix
def test_the_list_of_sites_is_not_replaced_through_a_link(inbox, tmp_path):
    deliver(inbox / "a")
    (tmp_path / "sites.csv").write_text("name,lat,lon\nA,40,135\n")
    (tmp_path / "out.csv").symlink_to("sites.csv")
    result = cli("run", inbox, "-o", tmp_path / "out.csv", "--points", tmp_path / "sites.csv", "--overwrite", status=2)
    assert "is the list of sites" in result.stderr


@pytest.mark.posix
def test_a_picture_replaces_nothing_but_a_picture(inbox, tmp_path):
    deliver(inbox / "a")
    (tmp_path / "map.png").symlink_to(inbox / "a")
    assert "is no picture" in cli("plot", inbox, "-o", tmp_path / "map.png", status=2).stderr
    assert (inbox / "a").read_bytes() == forecast()


def test_a_sample_replaces_nothing_but_a_sample(tmp_path):
    for seed in (0, 1):
        path = tmp_path / cli("sample", "gsm", "--lead-time", "6h", "-o", tmp_path, "--seed", seed).stdout.split()[0]
    path.write_bytes(forecast())
    assert "may be a real forecast" in cli("sample", "gsm", "--lead-time", "6h", "-o", tmp_path, status=2).stderr
    assert path.read_bytes() == forecast()


@pytest.mark.parametrize("mode", [0o600, 0o664])
@pytest.mark.posix
def test_what_is_replaced_keeps_its_mode(inbox, tmp_path, mode):
    def write_all():
        for name in ("out.csv", "out.nc", "out.parquet"):
            cli("run", inbox, "-o", tmp_path / name, "--report", tmp_path / "report.json")
        cli("plot", inbox, "-o", tmp_path / "map.png")

    deliver(inbox / "a")
    write_all()
    paths = [path for path in tmp_path.glob("*.*") if path.is_file()] + list(tmp_path.rglob("part-*"))
    for path in paths:
        path.chmod(mode)
    deliver(inbox / "a", seed=1)
    write_all()
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [mode] * 5
