"""What every store of docs/stores.md must do, as a source and as an output."""

import gzip
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import unquote

import numpy as np
import pytest

import gpudecode
from gpudecode.ledger import lock
from gpudecode.sources.listing import current_version, list_sources
from gpudecode.storage.store import LEDGER, Store
from tests.support.forecasts import assert_holds, deliver, forecast
from tests.support.servers.places import KINDS, WRITABLE

NAMES = ["d/2025/a.bin", "d/2025/a.bin.idx", "d/2026/07/b.bin", "d/2026/c.grib2", "d/e.bin", "d/.hidden/f.bin", "d2/g"]
PATTERNS = {
    "d": "a.bin b.bin c.grib2 e.bin",
    "d/": "a.bin b.bin c.grib2 e.bin",
    "d/e.bin": "e.bin",
    "d/*.bin": "e.bin",
    "d/?.bin": "e.bin",
    "d/[a-e].bin": "e.bin",
    "d/202[0-5]/*": "a.bin",
    "d/202?/0?/?.bin": "b.bin",
    "d/*/*.bin": "a.bin",
    "d/**/*.bin": "a.bin b.bin e.bin",
    "d/202*": "a.bin b.bin c.grib2",
    "d/2*6/07/*": "b.bin",
    "d/*/none/*": "",
    "d/e.bin/*": "",
    "d/?.none": "",
    "none": "",
    "none/": "",
    "*2": "g",
}
ODD_NAMES = ["T00:00.bin", "a b.bin", "it's.bin", "r&d+1.bin", "run1.bin", "run[1].bin", "予報/気温.bin"]


@pytest.fixture(params=KINDS)
def source(request, places):
    return places(request.param)


@pytest.fixture(params=WRITABLE)
def target(request, places, monkeypatch):
    if "ftp" in request.param and os.name != "posix":
        pytest.skip("on Windows, these servers cannot rename a file over another")
    monkeypatch.setattr(lock, "_settle", lambda: None)
    return places(request.param)


@pytest.fixture
def no_file_is_small(monkeypatch):
    monkeypatch.setattr("gpudecode.sources.readers.SMALL_FILE", 0)


def listed(place, pattern):
    listing = list_sources(f"{place.url}/{pattern}", place.options)
    assert listing.failures == []
    assert bool(listing.files) != bool(listing.unmatched)
    return listing.files


def scan(place, pattern):
    return gpudecode.scan(f"{place.url}/{pattern}", storage_options=place.options)


def assert_decodes_to(catalog, fields):
    np.testing.assert_array_equal(gpudecode.decode(catalog).reshape(len(fields), -1), list(fields.values()))


def test_files_folders_and_globs_stand_for_the_same_files(source):
    if source.url.startswith("sftp") and os.name != "posix":
        pytest.skip("on Windows, this server fails at a name with a question mark")
    for name in NAMES:
        source.put(name, b"12345")
    for pattern, expected in PATTERNS.items():
        assert " ".join(file.url.rpartition("/")[2] for file in listed(source, pattern)) == expected, pattern


def test_a_file_has_one_name_and_version_however_it_is_found_and_another_when_it_is_replaced(source):
    source.put("d/e.bin", b"12345")
    (file,) = listed(source, "d/e.bin")
    assert (file.url, file.size) == (f"{source.url}/d/e.bin", 5)
    for pattern in ("d/", "d/e*", "*/*.bin"):
        assert listed(source, pattern) == [file], pattern
    assert current_version(file.access) == (5, file.version)

    source.put("d/e.bin", b"54321")
    assert current_version(file.access) not in [(5, file.version), None]
    source.delete("d/e.bin")
    assert current_version(file.access) is None


@pytest.mark.posix
def test_odd_names_are_listed_matched_and_read(source):
    for day, name in enumerate(ODD_NAMES):
        source.put(f"d/{name}", forecast(day, variables=["wind_u"]))

    def found(pattern):
        """The names, as the content of each file gives them."""
        catalog = scan(source, pattern)
        names = [ODD_NAMES[field.init_time.day - 14] for field in catalog]
        assert [unquote(field.source) for field in catalog] == [f"{source.url}/d/{name}" for name in names]
        return sorted(names)

    assert found("d/") == ODD_NAMES
    for name in ODD_NAMES:
        assert found(f"d/{name}") == [name]
    assert found("d/予*/気?.bin") == ["予報/気温.bin"]
    assert found("d/run[0-9].bin") == ["run1.bin"]
    assert found("d/* *") == ["a b.bin"]


def test_a_folder_with_brackets_in_its_name_is_no_pattern(source):
    source.put("run1/a.bin", b"1")
    source.put("run[1]/b.bin", b"22")
    for pattern in ("run[1]", "run[1]/"):
        assert [file.size for file in listed(source, pattern)] == [2]


def test_hadoops_folder_markers_are_side_files(source):
    for name in ("d/2026_$folder$", "d/2026/07_$folder$", "d/2026/07/a.bin"):
        source.put(name, b"")
    assert [file.url for file in listed(source, "d/")] == [f"{source.url}/d/2026/07/a.bin"]


@pytest.mark.parametrize("kind", ["s3", "gcs", "azure"])
@pytest.mark.parametrize("pattern", ["d", "d/", "d/*", "d/*/a", "*/**/a"])
def test_the_empty_objects_that_stand_for_folders_hide_nothing(places, kind, pattern):
    bucket = places(kind)
    for name in ("d/", "d/2026/", "d/2026/a", "d/empty/"):
        bucket.put(name, b"")
    assert [file.url for file in listed(bucket, pattern)] == [f"{bucket.url}/d/2026/a"]


@pytest.mark.usefixtures("no_file_is_small")
def test_many_threads_read_ranges_of_many_files(source, tmp_path):
    fields = {}
    for day in range(4):
        fields |= deliver(tmp_path / "a", run=day, steps=[1, 2], shape=(170, 170))
        source.put(f"d/{day}", (tmp_path / "a").read_bytes())
    catalog = scan(source, "d/")
    assert_decodes_to(catalog, fields)
    assert_decodes_to(catalog[1::3], dict(list(fields.items())[1::3]))


def test_a_compressed_file_is_read(source, tmp_path):
    fields = deliver(tmp_path / "a")
    source.put("a.gz", gzip.compress((tmp_path / "a").read_bytes()))
    assert_decodes_to(scan(source, "a.gz"), fields)


@pytest.mark.parametrize("small", [0, 1 << 20], ids=["in ranges", "whole"])
def test_a_file_that_changes_after_its_scan_fails(source, monkeypatch, small):
    monkeypatch.setattr("gpudecode.sources.readers.SMALL_FILE", small)
    for new in (forecast(seed=1), b"GRIB"):
        source.put("d/a", forecast())
        catalog = scan(source, "d/")
        source.put("d/a", new)
        with pytest.raises(gpudecode.InputError, match="changed since it was scanned"):
            gpudecode.decode(catalog)


@pytest.mark.parametrize("cache", ["", "simplecache::"])
def test_a_correction_replaces_the_stored_values_with_or_without_a_lasting_cache(source, tmp_path, cache):
    url, options = f"{source.url}/d/", source.options
    if cache:
        url = cache + (url if "://" in url else f"file://{url}")
        protocol = url.removeprefix(cache).partition(":")[0]
        options = {protocol: options, "simplecache": {"cache_storage": str(tmp_path / "cache")}}
    for seed in (0, 1):
        fields = deliver(tmp_path / "a", seed=seed)
        source.put("d/a", (tmp_path / "a").read_bytes())
        assert gpudecode.run(url, tmp_path / "out.parquet", storage_options=options).ok
        assert_holds(tmp_path / "out.parquet", fields)
    assert gpudecode.run(url, tmp_path / "out.parquet", storage_options=options).files_unchanged == 1


@pytest.mark.parametrize(
    ("target", "name"),
    [*((kind, "out.zarr") for kind in WRITABLE), ("azure", "out.parquet"), ("sftp", "out.parquet")],
    indirect=["target"],
)
def test_an_output_is_written_appended_to_and_corrected(target, name, inbox, tmp_path):
    output, options = f"{target.url}/{name}", {"storage_options": target.options}
    for marker in (f"{name}_$folder$", f"{name}/surface_$folder$"):  # Hadoop's, which are no contents
        target.put(marker, b"")
    fields = deliver(inbox / "a", variables=["wind_u"])
    assert gpudecode.run(inbox, output, **options).ok
    fields |= deliver(inbox / "a", variables=["wind_u"], seed=1)
    fields |= deliver(inbox / "b", steps=[2], variables=["wind_u"])
    assert gpudecode.run(inbox, output, **options).ok
    assert_holds(target.download(name, tmp_path), fields)
    again = gpudecode.run(inbox, output, **options)
    assert (again.ok, again.objects_written) == (True, 0)


def test_objects_are_read_listed_replaced_and_deleted(target):
    store = Store(f"{target.url}/out", target.options)
    assert (store.children(), store.read("a/b"), list(store.sizes())) == ([], None, [])
    store.write("a/b", b"old")
    store.write("a/b", b"0123456789")
    store.write("c", b"")
    target.put("out/a_$folder$", b"")
    assert (store.read("a/b"), store.read("c"), store.read("c/below")) == (b"0123456789", b"", None)
    assert (store.read_range("a/b", 2, 3), store.read_range("a/b", 8, 5)) == (b"234", b"89")
    assert dict(store.sizes()) == store.sizes_of(["a/b", "c", "none"]) == {"a/b": 10, "c": 0}
    assert sorted(store.children()) in (["a", "c"], [LEDGER, "a", "c"])  # where drafts are written
    assert Store(f"{target.url}/out/c", target.options).children() is None
    store.delete(["a/b", "none"])
    assert dict(store.sizes()) == {"c": 0}


def test_of_planners_that_start_at_once_one_gets_the_lock_and_it_is_free_afterwards(target, monkeypatch):
    monkeypatch.setattr(lock, "RENEWAL", 0.03)
    monkeypatch.setattr(lock, "EXPIRY", 120)
    read = Store.read
    start, written, refused = threading.Barrier(2), threading.Barrier(2), threading.Event()

    def absent_for_both(store, key):
        """On FTP both find no lock and write theirs, which is the worst that can happen there."""
        data = read(store, key)
        if not hasattr(store, "has_looked"):
            store.has_looked = start.wait(60)
        return data

    if target.url.startswith("ftp"):
        monkeypatch.setattr(Store, "read", absent_for_both)
        monkeypatch.setattr(lock, "_settle", lambda: written.wait(60))

    def plan(_):
        store = Store(f"{target.url}/out.zarr", target.options)
        start.wait(60)
        try:
            with lock.planner_lock(store, print):
                return "held" if refused.wait(60) else "held, but not alone"
        except gpudecode.UsageError as error:
            refused.set()
            return "locked" if "is locked" in str(error) else error

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(plan, range(2))) == ["held", "locked"]
    monkeypatch.setattr(Store, "read", read)
    monkeypatch.setattr(lock, "_settle", lambda: None)
    with lock.planner_lock(Store(f"{target.url}/out.zarr", target.options), pytest.fail) as check:
        check()


def test_a_missing_container_is_named_in_one_line(places):
    with pytest.raises(gpudecode.OutputError, match=r"^az://absent/out/a: cannot write: no such bucket$"):
        Store("az://absent/out", places("azure").options).write("a", b"")
