"""A file's name can hold any bytes. Wherever it is shown or stored, it stays one name."""

import json
import logging
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpudecode
from gpudecode.errors import encodable, printable
from tests.support.command import cli
from tests.support.forecasts import assert_holds, deliver

pytestmark = pytest.mark.posix

NAME = "東京".encode("shift_jis").decode(errors="surrogateescape") + "\nfailed: forged\r\x1b(0\u2028$^$ 雨"
SHOWN = r"\x93\x8c\x8b\x9e\nfailed: forged\r\x1b(0\u2028$^$ 雨"


def assert_is_shown(text):
    assert SHOWN in text
    assert text.count("forged") == text.count(SHOWN)


@given(st.text(st.characters(exclude_categories=())))
def test_any_text_becomes_one_harmless_line_and_stays_so(text):
    shown = printable(text)
    assert shown.replace("\u3000", "").isprintable()
    assert printable(shown) == shown
    assert printable(encodable(text).encode().decode()) == shown


@pytest.mark.parametrize("text", ["東京\u3000都", "[red]a\\b", "é"])
def test_ordinary_text_is_left_as_it_is(text):
    assert printable(text) == encodable(text) == text


def test_a_file_is_converted_and_known_again(inbox, output):
    fields = deliver(inbox / NAME)
    assert gpudecode.run(inbox, output).ok
    assert_holds(output, fields)
    assert gpudecode.run(inbox, output).files_unchanged == 1
    assert_is_shown(repr(gpudecode.scan(inbox)[0]))


def test_a_site_may_be_named_after_a_file(inbox):
    deliver(inbox / "good")
    table = gpudecode.to_arrow(inbox, points=[(NAME, 40, 135)]).read_all()
    assert table["site"].to_pylist() == [encodable(NAME)]


def test_an_error_of_several_lines_keeps_its_own_and_gains_none(inbox, tmp_path):
    deliver(inbox / "good")
    message = cli("run", inbox, "-o", tmp_path / "out.zarr", "--variable", "a\nb", status=2).stderr
    assert "--variable a\\nb. The sources have\n  variables: temperature, wind_u\n" in message


def test_a_catalog_goes_to_arrow(inbox):
    deliver(inbox / NAME)
    (source,) = set(gpudecode.scan(inbox).to_arrow()["source"].to_pylist())
    assert source == rf"{inbox}/\x93\x8c\x8b\x9e{NAME[4:]}"


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["inspect", "in", "--fields"], 0),
        (["inspect", f"absent{NAME}"], 1),
        (["run", f"absent{NAME}", "-o", "out.zarr"], 1),
        (["run", "in", "-o", "out.zarr", "--points", NAME], 2),
        (["status", NAME], 2),
        (["sample", "gsm", "-o", NAME], 0),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else None,
)
def test_commands_show_a_name_on_one_line(arguments, status, inbox, monkeypatch):
    deliver(inbox / NAME)
    monkeypatch.chdir(inbox.parent)
    result = cli(*arguments, status=status)
    assert_is_shown(result.stdout + result.stderr)


def test_the_ledger_and_json_keep_a_name_exact_and_the_summary_keeps_it_on_one_line(inbox, tmp_path):
    deliver(inbox / "good")
    (inbox / NAME).write_bytes(b"GRIB")
    output = tmp_path / f"{NAME}.parquet"
    report = tmp_path / "report.json"

    run = cli("run", inbox, "-o", output, "--report", report, status=1)
    for text in (run.stdout, run.stderr, cli("status", output, status=1).stdout):
        assert_is_shown(text)
    for text in (report.read_text("ascii"), cli("status", output, "--json", status=1).stdout):
        assert [failure["source"] for failure in json.loads(text)["failures"]] == [str(inbox / NAME)]


def test_the_library_shows_a_name_on_one_line_and_keeps_it_exact_in_a_failure(inbox, tmp_path):
    (inbox / NAME).write_bytes(b"GRIB")
    with pytest.raises(gpudecode.InputError) as refusal:
        gpudecode.scan(inbox)
    assert_is_shown(str(refusal.value))
    assert refusal.value.failures[0].source == str(inbox / NAME)

    deliver(tmp_path / "good")
    with pytest.warns(UserWarning, match="left out") as warnings:
        gpudecode.scan([inbox, tmp_path / "good"])
    assert_is_shown(str(warnings[0].message))


def test_a_notice_is_one_line_of_the_log(inbox, tmp_path, caplog):
    deliver(inbox / "good")
    with caplog.at_level(logging.WARNING, "gpudecode"):
        gpudecode.run(inbox, tmp_path / "out.zarr", points=[("in", 40, 135), ("far\naway", 0, 0)])
    (message,) = caplog.messages
    assert message.endswith(r"far\naway")


def test_a_picture_has_the_name_as_its_caption(inbox, tmp_path):
    deliver(inbox / NAME)
    cli("plot", inbox / NAME, "-o", tmp_path / "map.svg")
    ElementTree.parse(tmp_path / "map.svg")  # XML allows no control characters
    assert_is_shown((tmp_path / "map.svg").read_text())
