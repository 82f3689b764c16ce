"""Sidecars choose the bytes, and the result is that of the same file read whole from the disk."""

from collections import Counter

import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gpudecode
from gpudecode.finding import sidecar_scan
from gpudecode.finding.guesses import Judge
from gpudecode.finding.sidecars import parse_sidecar
from gpudecode.request.conversion import Conversion
from tests.support import mirrors
from tests.support.archives import make, stock_tree
from tests.support.command import cli
from tests.support.corpus import corpus_file
from tests.support.s3 import serving, web_pages

pytestmark = pytest.mark.filterwarnings("ignore")

STEPS = (0, 3, 6)
PATH = f"/{mirrors.gfs_path(3)}"


@pytest.fixture(autouse=True)
def ranges_of_small_files(monkeypatch):
    monkeypatch.setattr("gpudecode.sources.readers.SMALL_FILE", 0)


def compare(folder, files, **options):
    """Returns the server's front, once its files have given what their copies on the disk give."""
    names = [path for path in files if not path.endswith((".idx", ".index"))]
    mirrors.on_disk(folder / "in", files)
    gpudecode.run([folder / "in" / name[1:] for name in names], folder / "whole.nc", overwrite=True, **options)
    with serving(web_pages(files)) as front:
        report = gpudecode.run([front.url + name for name in names], folder / "a.nc", overwrite=True, **options)
    assert not report.failures
    xr.testing.assert_identical(xr.load_datatree(folder / "a.nc"), xr.load_datatree(folder / "whole.nc"))
    return front


@pytest.mark.parametrize(
    ("options", "most_requests"),
    [
        ({"variable": "temperature_2m"}, 3),
        ({"variable": "t2m"}, 3),
        ({"variable": "TMP", "level": 850}, 3),
        ({"variable": "wind_v", "level": 850}, 3),
        ({"variable": "precipitation_3h", "accumulate": "3h", "lead_time": "6h"}, 3),
        ({"variable": "tp"}, 3),
        ({"variable": "wind_speed_10m", "derive": "wind_speed"}, 3),
        ({"variable": "dewpoint_2m", "derive": "dewpoint"}, 3),
        ({"variable": "cloud_cover_total_level199"}, 3),
        ({"variable": "*_10m,pressure_msl"}, 6),
        ({"level": 500}, 5),
    ],
)
def test_only_the_needed_messages_are_fetched(tmp_path, options, most_requests):
    files = mirrors.gfs_files(STEPS)
    front = compare(tmp_path, files, **options)
    requests = Counter(request.path.removesuffix(".idx") for request in front.requests)
    assert max(requests.values()) <= most_requests
    assert front.sent < 0.35 * sum(map(len, files.values()))


def lines_changed(change):
    return b"\n".join(change(mirrors.gfs(3)[1].splitlines()))


def renumbered(lines):
    return [b"%d:%s" % (n, line.split(b":", 1)[1]) for n, line in enumerate(lines, 1)]


STRANGE = {
    "absent": None,
    "empty": b"",
    "binary": bytes(range(256)) * 9,
    "a page": b"<html>Not found</html>",
    "of another order": mirrors.gfs(3, order=lambda rows: rows[::-1])[1],
    "with two names swapped": mirrors.gfs(3, order=lambda rows: [*rows[:4], rows[5], rows[4], *rows[6:]])[1],
    "of another run": mirrors.gfs(3, mirrors.RUN.replace(day=2))[1],
    "of another step": mirrors.gfs(0)[1].replace(b"anl", b"1 hour fcst"),
    "cut short": lines_changed(lambda lines: lines[:3]),
    "cut within a line": mirrors.gfs(3)[1][:200],
    "without a line": lines_changed(lambda lines: lines[:6] + lines[7:]),
    "without a line, and renumbered": lines_changed(lambda lines: lines[:5] + renumbered(lines[1:6] + lines[7:])[4:]),
    "with another name": mirrors.gfs(3)[1].replace(b"TMP:2 m", b"DPT:2 m"),
    "with an unknown name": mirrors.gfs(3)[1].replace(b"TMP:2 m", b"NEW:2 m"),
    "with each line twice": lines_changed(lambda lines: [line for line in lines for _ in range(2)]),
    "of a longer file": mirrors.gfs(3)[1] + b"13:99999999:d=2025080100:TMP:2 m above ground:3 hour fcst:\n",
}


@pytest.mark.parametrize("kind", STRANGE)
def test_a_strange_sidecar_loses_no_field(tmp_path, kind):
    files = {PATH: mirrors.gfs(3)[0], f"{PATH}.idx": STRANGE[kind]}
    compare(tmp_path, {path: each for path, each in files.items() if each is not None}, variable="t2m,pressure_msl")


@pytest.mark.parametrize("step", [0, 3])
@pytest.mark.parametrize("variable", ["TMP", "temperature_*", "t2m,temperature_tropopause"])
def test_a_sidecar_that_lacks_its_last_line_loses_no_field(tmp_path, step, variable):
    content, sidecar = mirrors.gfs(step)
    compare(tmp_path, {PATH: content, f"{PATH}.idx": b"\n".join(sidecar.splitlines()[:-1])}, variable=variable)


def test_a_message_that_is_not_what_its_line_says_leads_to_a_whole_scan(tmp_path):
    stale = mirrors.gfs(3, order=lambda rows: [rows[0], rows[2], rows[1], *rows[3:]])[1]
    compare(tmp_path, {PATH: mirrors.gfs(3)[0], f"{PATH}.idx": stale}, variable="temperature")


def test_a_server_that_ignores_ranges_gives_the_field(tmp_path):
    with serving(web_pages(mirrors.gfs_files([3]), ranges=False)) as front:
        assert gpudecode.run(front.url + PATH, tmp_path / "a.nc", variable="t2m").fields_written == 1


def test_other_variables_of_the_same_file_come_later(tmp_path):
    with serving(web_pages(mirrors.gfs_files([3]))) as front:
        url = front.url + PATH
        for name in ("temperature_2m", "pressure_msl"):
            gpudecode.run(url, tmp_path / "a.zarr", variable=name, overwrite=True)
            wanted = gpudecode.decode(gpudecode.scan(url).select(variable=name))[0]
            assert (stock_tree(tmp_path / "a.zarr")["surface"][name].values == wanted).all()


def test_past_the_room_for_messages_only_headers_are_scanned(tmp_path, monkeypatch):
    monkeypatch.setattr(sidecar_scan, "KEPT_BYTES", 0)
    files = mirrors.gfs_files(STEPS)
    assert compare(tmp_path, files, variable="t2m").sent < 0.12 * sum(map(len, files.values()))


@pytest.mark.parametrize(("options", "share"), [({"variable": "2t", "member": "0,2"}, 0.25), ({"level": 850}, 0.35)])
def test_ecmwfs_index(tmp_path, options, share):
    content, index = mirrors.ecmwf_ensemble(6)
    files = {"/20250801000000-6h-enfo-ef.grib2": content, "/20250801000000-6h-enfo-ef.index": index}
    assert compare(tmp_path, files, **options).sent < share * len(content)
    assert parse_sidecar(index.rpartition(b"\n")[0], len(content)) is None


def test_every_entry_point_takes_the_sidecar(tmp_path, bucket):
    for path, content in mirrors.gfs_files([3]).items():
        bucket.put(path[1:], content)
    url, options = bucket.url + PATH, {"storage_options": bucket.options}
    jobs = [
        lambda: cli("inspect", url, "--variable", "t2m", *bucket.flags),
        lambda: cli("plan", url, "-o", tmp_path / "a.zarr", "--variable", "t2m", *bucket.flags),
        lambda: make(url, tmp_path / "a.icechunk", variable="t2m", **options),
        lambda: gpudecode.open(url, variable="t2m", **options)["surface"].to_dataset().load(),
        lambda: list(gpudecode.Loader(url, ["temperature_2m"], **options)),
    ]
    for job in jobs:
        bucket.front.requests.clear()
        job()
        assert len([request for request in bucket.front.requests if request.path.endswith((PATH, ".idx"))]) <= 4


@pytest.mark.parametrize(
    ("name", "options", "lines"),
    [
        ("gfs.t00z.pgrb2.0p25.f007.idx", {"variable": "temperature_2m"}, 1),
        ("gfs.t00z.pgrb2.0p25.f007.idx", {"variable": "HGT", "level": 500}, 1),
        ("gfs.t00z.pgrb2.0p25.f007.idx", {"variable": "precipitation_1h", "accumulate": "1h"}, 2),
        ("hrrr.t00z.wrfsfcf24.grib2.idx", {"variable": "t2m"}, 1),
        ("hrrr.t00z.wrfsfcf24.grib2.idx", {"variable": "wind_u_10m", "earth_winds": True}, 2),
    ],
)
def test_real_sidecars_give_just_the_lines_of_a_variable(name, options, lines):
    entries = parse_sidecar(corpus_file(f"more/{name}").read_bytes(), 1 << 30).entries
    judge = Judge(Conversion.parse(options))
    assert sum(judge.wants(entry.guesses) for entry in entries) == lines


@given(st.data())
def test_a_damaged_sidecar_is_parsed_or_refused(data):
    content, sidecar = data.draw(st.sampled_from(PAIRS))
    start = data.draw(st.integers(0, len(sidecar)))
    damaged = sidecar[:start] + data.draw(st.binary(max_size=4)) + sidecar[start + data.draw(st.integers(0, 4)) :]
    found = parse_sidecar(damaged, len(content))
    assert found is None or sum(span.length for span in {entry.message for entry in found.entries}) == len(content)


PAIRS = [mirrors.gfs(3), mirrors.ecmwf_ensemble(6)]
