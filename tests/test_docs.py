import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.command import cli
from tools.examples import EXAMPLE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A line of which bash would only split the words, and take off their quotes and a comment.
PLAIN_COMMAND = re.compile(r"gpudecode( +([\w.,:/=@+-]+|'[^']*'))+( +#.*)?")
LONE_COMMAND = re.compile(r"(printf|rm|head|grep|truncate) .*")  # leaves nothing in the shell for the next line
GUIDES = ["ja.md", "wgrib2.md", "training.md", "operating.md"]
SHOWN = r"(?:\n\n```text\n(.*?)^```)?"
DEPENDS_ON_THE_MACHINE = re.compile(r"gpudecode doctor|print\(xarray")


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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
        if not DEPENDS_ON_THE_MACHINE.search(code):
            assert set(without_figures(shown)) <= set(without_figures(printed))


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])
