"""A ledger that says more than this version knows is refused, and a damaged one is named."""

import gzip
import json
import re
import shutil
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpudecode
from gpudecode.ledger import format_v3
from gpudecode.request.conversion import ContentOptions, EncodingOptions
from tests.support.command import cli
from tests.support.ledgers import REFUSALS, decoded_and_encoded, stored_records
from tests.support.released import FEED, PENDING_FLAGS, STORED, fill_feed


@pytest.fixture(params=["v1", "v2"])
def output(request, tmp_path):
    fill_feed("step3", "step3.gz", "step6")
    yield Path(shutil.copytree(STORED / f"{request.param}-pending/out.zarr", tmp_path / "out.zarr"))
    fill_feed()


def edit(output, pattern, path, value):
    file = next(output.glob(f"_gpudecode/{pattern}"))
    is_compressed = file.suffix == ".gz"
    record = parent = json.loads(gzip.decompress(file.read_bytes()) if is_compressed else file.read_bytes())
    is_v1 = record["format_version"] == 1
    paths = {
        "summary": ["blocks", 0, 2] if is_v1 else ["blocks", "entries", 0, 1],
        "shards": ["parts" if is_v1 else "shards"],
    }
    path = paths.get(path[0], path[:1]) + path[1:]
    for step in path[:-1]:
        parent = parent[next(iter(parent)) if step is ... else step]
    parent[path[-1]] = value
    if "check" in record:
        record["check"] = format_v3.root_check(record)
    text = json.dumps(record).encode()
    file.write_bytes(gzip.compress(text) if is_compressed else text)
    return file


def everything(output):
    return {path: path.read_bytes() for path in output.rglob("*") if path.is_file() and path.name != "lock"}


@pytest.mark.parametrize(
    ("pattern", "path", "value", "named"),
    [
        ("ledger.json", ["options", "smooth"], 0.02, "the option 'smooth'"),
        ("ledger.json", ["options", "compression"], "brotli", "'brotli'"),
        ("ledger.json", ["novelty"], 1, "the key 'novelty'"),
        ("index/*", ["novelty"], 1, "the key 'novelty'"),
        ("index/*", ["groups", 0, "novelty"], 1, "the key 'novelty'"),
        ("index/*", ["groups", 0, "series", ..., "novelty"], 1, "the key 'novelty'"),
        ("index/*", ["groups", 0, "arrays", 0, "novelty"], 1, "the key 'novelty'"),
        ("index/*", ["summary", "novelty"], 1, "the key 'novelty'"),
        ("blocks/*", ["deliveries", 0, "novelty"], 1, "the key 'novelty'"),
        ("blocks/*", ["deliveries", 0, "source", "novelty"], 1, "the key 'novelty'"),
        ("blocks/*", ["shards", ..., "novelty"], 1, "the key 'novelty'"),
        ("receipts/*/*", ["novelty"], 1, "the key 'novelty'"),
    ],
)
def test_what_is_unknown_is_refused_by_name_and_nothing_is_erased(output, pattern, path, value, named):
    file = edit(output, pattern, path, value)
    before = everything(output)
    for command in (["run", FEED, "-o", output, *PENDING_FLAGS["out.zarr"]], ["worker", output], ["status", output]):
        message = cli(*command, status=2).stderr
        assert file.as_posix() in message
        assert named in message
    assert everything(output) == before


@pytest.mark.parametrize("points", ["sites.csv", ["sites.csv"]])
def test_stored_sites_are_never_taken_for_the_path_of_a_file(output, points):
    edit(output, "ledger.json", ["options", "points"], points)
    assert "ledger.json is missing or damaged" in cli("status", output, status=1).stderr


def test_every_option_that_decides_the_content_can_be_stored():
    assert set(format_v3.OPTIONS.split()) == {*ContentOptions.__annotations__, *EncodingOptions.__annotations__}


@pytest.mark.parametrize(("kind", "text"), stored_records(), ids=lambda value: value if isinstance(value, str) else "")
def test_a_stored_record_is_written_back_as_it_was_or_in_the_newer_format(kind, text):
    written = decoded_and_encoded(kind, text)
    assert decoded_and_encoded(kind, written) == written
    by_this_release = re.sub(rb'"gpudecode [\d.]+"', f'"gpudecode {gpudecode.__version__}"'.encode(), text)
    assert written == by_this_release or json.loads(text)["format_version"] < format_v3.FORMAT


@settings(max_examples=300)
@given(st.sampled_from(stored_records()), st.data())
def test_a_changed_record_is_decoded_or_refused(record, data):
    kind, text = record
    start = data.draw(st.integers(0, len(text)))
    insert = data.draw(st.sampled_from([b"", b"0", b"null", b"[]", b"{}", b'"', b",", b"-", b" ", b"1e999"]))
    changed = text[:start] + insert + text[start + data.draw(st.integers(0, 8)) :]
    with suppress(*REFUSALS):
        written = decoded_and_encoded(kind, changed)
        assert decoded_and_encoded(kind, written) == written
