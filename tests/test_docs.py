import os
import re
import shlex
import subprocess
import sys
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from tests.support.command import cli
from tools.examples import EXAMPLE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHER_PAGES = [ROOT / "CHANGELOG.md", ROOT / "bench" / "README.md", *ROOT.glob("kernels/*/README.md")]
# A line of which bash would only split the words, and take off their quotes and a comment.
PLAIN_COMMAND = re.compile(r"gpudecode( +([\w.,:/=@+-]+|'[^']*'|\"[^\"$`]*\"))+( +#.*)?")
LONE_COMMAND = re.compile(r"(printf|rm|head|grep|truncate) .*")  # leaves nothing in the shell for the next line
DAY = "mirror/gpv/original/2025/01/01"
GUIDES = ["ja.md", "wgrib2.md", "cfgrib.md", "training.md", "operating.md"]
SHOWN = r"(?:\n\n```text\n(.*?)^```)?"


def run_in_bash(code):
    result = subprocess.run(["bash", "-eo", "pipefail", "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, code + result.stderr
    return result.stdout


def run_mostly_here(code):
    """Saves the start of a process for each command, unless the block needs a shell as a whole."""
    lines = code.replace("\\\n", "").splitlines()
    if not all(PLAIN_COMMAND.fullmatch(line) or LONE_COMMAND.fullmatch(line) for line in lines):
        return run_in_bash(code)
    printed = ""
    for line in lines:
        is_plain = PLAIN_COMMAND.fullmatch(line)
        printed += cli(*shlex.split(line, comments=True)[1:]).stdout if is_plain else run_in_bash(line)
    return printed


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text()) and page.name not in GUIDES],
    ids=lambda page: page.name,
)
@pytest.mark.posix
def test_the_examples_run_in_order_in_an_empty_folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    for language, code in EXAMPLE.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif page.name == "README.md":  # one page starts the installed program
            run_in_bash(code)
        else:
            run_mostly_here(code)


@pytest.mark.parametrize("page", [*PAGES, *OTHER_PAGES], ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def without_figures(text):
    """The lines of an output, without what differs from one machine or day to the next."""
    lines = (re.sub(r"/\S*/|\d+d \d+(h|min)|\ufeff|[KM]iB|[\d.,:+-]|\s", "", line) for line in text.splitlines())
    return [line for line in lines if line]


@pytest.mark.slow
@pytest.mark.parametrize("guide", GUIDES)
@pytest.mark.posix
def test_a_guide_shows_what_its_examples_print(guide, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    for language, code, shown in re.findall(
        EXAMPLE.pattern + SHOWN, (ROOT / "docs" / guide).read_text(), EXAMPLE.flags
    ):
        if language == "python":
            exec(compile(code, guide, "exec"), names)
        printed = capsys.readouterr().out if language == "python" else run_mostly_here(code)
        assert set(without_figures(shown)) <= set(without_figures(printed))


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])


@pytest.mark.slow
def test_the_three_jobs_that_open_the_readme_run(tmp_path, monkeypatch):
    """On samples, with one day for the year, and a mirror for the public archive."""
    monkeypatch.chdir(tmp_path)
    Path("sites.csv").write_text("name,lat,lon\nTokyo,35.69,139.75\n")
    Path("basins.geojson").write_text(
        '{"type": "Polygon", "coordinates": [[[138, 35], [141, 35], [140, 37], [138, 35]]]}'
    )
    for steps in ("16h..31h", "34h..39h"):
        (path,) = cli("sample", "msm", "--init-time", "2025-01-01", "--lead-time", steps, "-o", DAY).stdout.split()
        Path(path).rename(path.replace("16-31", "16-33"))
    late_today = datetime.now(ZoneInfo("Asia/Tokyo")).replace(hour=23, minute=0, second=0, microsecond=0).isoformat()
    cli("sample", "msm", "--init-time", late_today, "--lead-time", "0h..27h", "-o", "msm")
    cli("sample", "lfm-surface", "--init-time", late_today, "--lead-time", "0h..3h", "-o", "lfm")
    cli("sample", "leps", "-o", "leps")

    year, tomorrow, basins = (
        shlex.split(line) for line in re.findall(r"^gpudecode (run .*)", PAGES[0].read_text(), re.M)[:3]
    )
    cli(*(word.replace("2025-12-31", "2025-01-01") for word in year), "--variable", "t2m", "--mirror", "mirror")
    cli(*tomorrow)
    cli(*basins)
    assert len(pd.read_parquet("year.parquet/surface")) == 22
    assert pd.read_excel("tomorrow.xlsx")["temperature_1p5m"].count() == 48
    assert pd.read_csv("basins.csv")["precipitation_3h_prob_ge_50"].between(0, 1).tolist() == [True]
