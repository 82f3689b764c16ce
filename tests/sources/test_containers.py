import bz2
import gzip
import io
import lzma
import random
import tarfile
import tracemalloc
import warnings
import zipfile
from unittest import mock

import fsspec
import pytest

import gpudecode
from gpudecode.grib import scanner, tally
from gpudecode.sources import containers
from tests.support import messages as m

CASES = [m.counting(1000 * step, 400) for step in range(3)]
A, B, C = (m.message(m.field(m.product(time=n), case), grid=m.latlon(20, 20)) for n, case in enumerate(CASES))
COMPRESSORS = pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress], ids=["gz", "bz2", "xz"])


def tar(*members, form=tarfile.PAX_FORMAT):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=form) as tape:
        for name, data in members:
            item = tarfile.TarInfo(name)
            item.size, item.type = len(data or b""), tarfile.SYMTYPE if data is None else tarfile.REGTYPE
            tape.addfile(item, io.BytesIO(data or b""))
    return buffer.getvalue()


def zipped(*members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a name that is used twice
        for name, data in members:
            archive.writestr(name, data)
    return buffer.getvalue()


def flipped(data, offset):
    return m.patched(data, offset, bytes([data[offset] ^ 1]))


def read(folder, data):
    """The steps that are found, each with its right values, and the causes of failure."""
    fields, failures = m.scan_quietly(m.write(folder, data, f"input{len(list(folder.iterdir()))}"))
    steps = [field.lead_time.seconds // 3600 for field in fields]
    if fields:
        m.assert_decodes_to(fields, [CASES[step] for step in steps])
    return steps, " ".join(failure.cause for failure in failures)


@COMPRESSORS
def test_a_compressed_file_is_known_by_its_content_and_may_have_many_streams(tmp_path, compress):
    assert read(tmp_path, compress(A + B + C)) == ([0, 1, 2], "")
    assert read(tmp_path, compress(A + B[:99]) + compress(B[99:]) + bytes(8) + compress(C) + bytes(4)) == (
        [0, 1, 2],
        "",
    )


@COMPRESSORS
def test_a_stream_longer_than_any_buffer_is_read_whole(tmp_path, compress):
    padding = bytes(random.Random(0).choices(b"0123456789 abcdef", k=200_000)) + bytes(2_200_000)
    assert read(tmp_path, compress(A + padding + B)) == ([0, 1], "")


@pytest.mark.parametrize(
    "data",
    [
        tar(("a", A), ("link", None), ("d/" * 80 + "b", B + C)),
        tar(("a", A), ("b\udcff", B), ("c", C), form=tarfile.GNU_FORMAT),
        tar(("same", A), ("same", B), ("same", C)),
        zipped(("d/", b""), ("d/a", A), ("same", B), ("same", C)),
        zipped(("a", A + B + C), method=zipfile.ZIP_BZIP2),
        gzip.compress(tar(("a.bz2", bz2.compress(A)), ("b.xz", lzma.compress(B)), ("c", C))),
        gzip.compress(zipped(("a.gz", gzip.compress(A)), ("bc.tar", tar(("b", B), ("c", C))))),
    ],
    ids=["tar", "odd name", "a name thrice", "zip", "zip of bzip2", "tar.gz of bz2", "nested zip"],
)
def test_archives_give_every_member(tmp_path, data):
    assert read(tmp_path, data) == ([0, 1, 2], "")


def test_a_container_is_read_from_a_remote_store(tmp_path):
    url = f"memory://{tmp_path.name}/input.tar.gz"
    fsspec.filesystem("memory").pipe(url, gzip.compress(tar(("a", A), ("b", B))))
    catalog = gpudecode.scan(url)
    assert catalog[1].source.endswith("input.tar.gz::b")
    m.assert_decodes_to(catalog, CASES[:2])


@pytest.mark.parametrize("pack", [tar, zipped])
def test_side_files_in_an_archive_are_counted(tmp_path, pack):
    path = m.write(tmp_path, pack(("a", A), ("a.idx", b"1:0:"), ("__MACOSX/._a", b"\0\5"), ("MD5SUMS", b"0")))
    report = gpudecode.run(path, tmp_path / "out.zarr")
    assert (report.ok, report.fields_written, report.side_files) == (True, 1, 3)


@pytest.mark.parametrize(
    ("data", "cause"),
    [(zipped(), "no GRIB file"), (tar(("a.idx", b"1")), "no GRIB file"), (gzip.compress(b""), "empty")],
    ids=["zip", "tar", "gz"],
)
def test_a_container_without_grib_is_a_failure(tmp_path, data, cause):
    assert cause in read(tmp_path, data)[1]


@pytest.mark.parametrize(
    ("data", "steps"),
    [
        (gzip.compress(A + B + C)[:-200], [0, 1]),
        (gzip.compress(A + B + C)[:-3], [0, 1, 2]),
        (bz2.compress(A + B + C)[:-200], []),
        (bz2.compress(A) + bz2.compress(B)[:50], [0]),
        (lzma.compress(A + B + C)[:-100], [0, 1]),
        (tar(("a", A), ("b", B))[:2300], [0]),
        (tar(("a", A), ("b", B))[:1536], [0]),
        (gzip.compress(tar(("a", A), ("b", B)))[:-300], [0]),
        (zipped(("a", A), ("b", B))[:-30], []),
    ],
    ids=["gz", "gz trailer", "bz2", "second bz2", "xz", "tar", "tar between members", "tar.gz", "zip"],
)
def test_a_truncated_container_gives_what_came_before_the_cut(tmp_path, data, steps):
    found, causes = read(tmp_path, data)
    assert found == steps
    assert "truncated" in causes


@COMPRESSORS
def test_a_damaged_stream_after_a_sound_one_is_not_taken_for_the_end(tmp_path, compress):
    for offset in (1, 12, 200):
        steps, causes = read(tmp_path, compress(A) + flipped(compress(B), offset))
        assert steps == [0]
        assert causes


def test_nothing_is_taken_from_a_stream_whose_checksum_fails(tmp_path):
    stored = gzip.compress(tar(("a", A), ("b", B)), compresslevel=0)
    spoilt = flipped(flipped(stored, stored.index(A) + 500), stored.index(B) - 500)  # a value, and the next header
    steps, causes = read(tmp_path, spoilt)
    assert steps == []
    assert "damaged" in causes


def test_a_bad_member_costs_only_itself(tmp_path):
    stored = zipped(("a", A), ("b", B), ("c", C), method=zipfile.ZIP_STORED)
    flags = stored.index(b"PK\1\2", stored.index(b"PK\1\2") + 1) + 8
    for data, cause in [
        (flipped(stored, stored.index(B) + 500), "CRC"),
        (flipped(stored, flags), "encrypted"),
        (tar(("a", A), ("b.gz", flipped(gzip.compress(B), -6)), ("c", C)), "damaged"),
        (tar(("a", A), ("b", gzip.compress(gzip.compress(gzip.compress(B)))), ("c", C)), "nested"),
    ]:
        steps, causes = read(tmp_path, data)
        assert steps == [0, 2]
        assert cause in causes


def test_a_damaged_tar_header_is_not_taken_for_the_end(tmp_path):
    steps, causes = read(tmp_path, flipped(tar(("a", A), ("b", B)), 1536))
    assert steps == [0]
    assert "damaged" in causes


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda data: gzip.compress(gzip.compress(data)),
        lambda data: bz2.compress(tar(("a", A), ("skipped.idx", data))),
        lambda data: zipped(*((str(n), data[:100_000]) for n in range(30))),
    ],
    ids=["gz", "gz of gz", "in a side file", "in many members"],
)
def test_a_bomb_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(containers, "UNPACKED_FLOOR", 1 << 20)
    steps, causes = read(tmp_path, pack(bytes(3 << 20)))
    assert steps == []
    assert "unpacks to more than its limit" in causes


def test_a_zip_that_lies_about_its_size_is_not_inflated_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "UNPACKED_FLOOR", 1 << 20)
    data = zipped(("a", bytes(20 << 20)), method=zipfile.ZIP_BZIP2)
    tracemalloc.start()
    _, causes = read(tmp_path, m.patched(data, data.index(b"PK\1\2") + 24, b"\1\0\0\0"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "limit" in causes
    assert peak < 15 << 20


def test_a_tar_header_that_claims_exabytes_allocates_nothing(tmp_path):
    item = tarfile.TarInfo("a")
    item.type, item.size = tarfile.XHDTYPE, 1 << 60
    assert read(tmp_path, item.tobuf(tarfile.GNU_FORMAT) + A)[1]


LIMIT = 300


def entries(count, name="{}"):
    """One GRIB file, and then empty members."""
    return [("a", A), *((name.format(number), b"") for number in range(count - 1))]


def zip64(*members):
    with mock.patch.object(zipfile, "ZIP_FILECOUNT_LIMIT", 1):
        return zipped(*members)


def sparse_member():
    item = tarfile.TarInfo("sparse")
    item.type = tarfile.GNUTYPE_SPARSE
    return item.tobuf(tarfile.GNU_FORMAT)


CROWDED = {
    "tar": lambda count: tar(*entries(count)),
    "tar.gz": lambda count: gzip.compress(tar(*entries(count))),
    "tar of side files": lambda count: tar(*entries(count, "{}.idx")),
    "tar of links": lambda count: tar(("a", A), *[("link", None)] * (count - 1)),
    "pax names": lambda count: tar(*entries(count, "long" * 30 + "{}")),
    "GNU names": lambda count: tar(*entries(count, "long" * 30 + "{}"), form=tarfile.GNU_FORMAT),
    "sparse member": lambda count: tar(*entries(9)[1:])[: 8 * 512] + sparse_member() + tar(*entries(count - 9)),
    "zip": lambda count: zipped(*entries(count)),
    "zip of folders": lambda count: zipped(*entries(count, "{}/")),
    "zip that claims one": lambda count: m.patched(zipped(*entries(count)), -14, b"\1\0\1\0"),
    "zip with a comment": lambda count: zipped(*entries(count))[:-2] + b"\2\0hi",
    "zip64": lambda count: zip64(*entries(count)),
    "zip in a tar": lambda count: tar(("inner", zipped(*entries(count - 1)))),
}


@pytest.mark.parametrize("pack", CROWDED.values(), ids=CROWDED)
def test_one_member_too_many_is_refused_before_most_are_listed(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(containers, "MAX_FIELDS", LIMIT)
    assert read(tmp_path, pack(LIMIT))[0] == [0]
    data = pack(LIMIT + 1)
    with (
        mock.patch.object(tarfile.TarFile, "next", autospec=True, side_effect=tarfile.TarFile.next) as tar_entries,
        mock.patch.object(zipfile, "ZipInfo", wraps=zipfile.ZipInfo) as zip_entries,
    ):
        assert read(tmp_path, data) == ([], "the archive has more members than the limit of 300; none of it is used")
    assert tar_entries.call_count + zip_entries.call_count < LIMIT // 10


def test_members_beyond_a_damaged_tar_header_do_not_count(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "MAX_FIELDS", LIMIT)
    steps, causes = read(tmp_path, flipped(tar(*entries(2 * LIMIT)), 100 * 512))
    assert steps == [0]
    assert "damaged" in causes


def test_headers_within_a_member_whose_size_is_in_an_extension_do_not_count(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "MAX_FIELDS", LIMIT)
    inner = tar(*entries(2 * LIMIT))
    item = tarfile.TarInfo("passed.idx")
    item.pax_headers = {"size": str(len(inner))}
    leading = tar(*entries(9)[1:])[: 8 * 512]
    assert read(tmp_path, leading + item.tobuf() + inner + tar(("b", B)))[0] == [1]


@pytest.mark.parametrize("pack", [tar, zipped])
def test_the_fields_of_all_members_count_together(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(tally, "MAX_FIELDS", LIMIT)
    members = [(str(number), A * 3) for number in range(LIMIT // 3)]
    assert len(gpudecode.scan(m.write(tmp_path, pack(*members)))) == LIMIT
    with mock.patch.object(scanner, "make_field", wraps=scanner.make_field) as built:
        refused = read(tmp_path, pack(*members, ("last", B)))
    assert refused == ([], "the file has more fields than the limit of 300; none of it is used")
    assert built.call_count < LIMIT // 10


def test_mutated_containers_give_right_values_or_none(tmp_path):
    rng = random.Random(0)
    members = ("a", A), ("b", B)
    for data in (zipped(*members), gzip.compress(tar(*members)), bz2.compress(A + B), lzma.compress(A + B)):
        for _ in range(60):
            steps, causes = read(tmp_path, m.patched(data, rng.randrange(len(data)), rng.randbytes(1)))
            assert steps == [0, 1] or causes
