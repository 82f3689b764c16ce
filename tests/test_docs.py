import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.command import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A line of which bash would only split the words, and take off their quotes and a comment.
PLAIN_COMMAND = re.compile(r"gpudecode( +([\w.,:/=@+-]+|'[^']*'))+( +#.*)?")
LONE_COMMAND = re.compile(r"(printf|rm) .*[^\\]")  # leaves nothing in the shell for the next line


def run_in_bash(code):
    result = subprocess.run(["bash", "-eo", "pipefail", "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, code + result.stderr


def run_mostly_here(code):
    """Saves the start of a process for each command, unless the block needs a shell as a whole."""
    lines = code.splitlines()
    if not all(PLAIN_COMMAND.fullmatch(line) or LONE_COMMAND.fullmatch(line) for line in lines):
        run_in_bash(code)
        return
    for line in lines:
        if PLAIN_COMMAND.fullmatch(line):
            cli(*shlex.split(line, comments=True)[1:])
        else:
            run_in_bash(line)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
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


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])
