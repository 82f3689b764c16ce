"""--help and help(): what they show, and that their examples run."""

import inspect
import re
import shlex
import textwrap
from datetime import datetime

import pytest
import typer
import xarray

import gpudecode
from gpudecode.cli.app import app
from gpudecode.request.request import RunOptions, StreamOptions
from tests.support.command import cli

COMMANDS = typer.main.get_command(app).commands
PUBLIC = [getattr(gpudecode, name) for name in (*gpudecode.__all__, "open")]
FUNCTIONS = [*filter(inspect.isfunction, PUBLIC), gpudecode.Loader, gpudecode.Catalog.select]
KEYWORDS = {gpudecode.run: RunOptions, gpudecode.to_arrow: StreamOptions}


def examples_of(*command):
    text = cli(*command, "--help", env={"COLUMNS": "200"}).stdout
    assert not re.search(r"<\w+(\[\w+\])?>|\{[A-Z]", text)
    return [shlex.split(line)[1:] for line in text.splitlines() if re.match(r" +gpudecode \w+", line)]


def test_every_command_has_an_example_that_runs_and_shows_no_python_type(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    order = ["sample", "plan", "worker", "run"]
    for command in [(), *((name,) for name in dict.fromkeys([*order, *COMMANDS]))]:
        examples = examples_of(*command)
        assert examples, command
        for example in examples:
            cli(*example)


def test_the_help_of_run_begins_with_the_eight_options_of_most_jobs():
    text = cli("run", "--help", env={"COLUMNS": "200"}).stdout
    first_panel = text[text.index(" Options ") : text.index("--help")]
    names = re.findall(r"^\W+ --([\w-]+)", first_panel, re.MULTILINE)
    assert names == ["output", "variable", "init-time", "lead-time", "points", "bbox", "units", "timezone"]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_every_function_names_its_options(function):
    names = set(inspect.signature(function).parameters) - {"self", "options", "dataset", "sources"}
    names |= set(getattr(KEYWORDS.get(function), "__annotations__", ()))
    assert names <= set(re.findall(r"\w+", function.__doc__))


def test_every_function_has_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in (
        "sample leps -o leps",
        "sample lfm-terrain -o lfm",
        "sample lfm-model-levels --lead-time 0h -o lfm",
        "sample msm --init-time 2026-07-14T12..2026-07-14T15 --lead-time 0h..3h -o msm",
        "run leps -o leps.zarr",
        "run msm -o msm.zarr",
        "index leps -o leps.icechunk",
    ):
        cli(*command.split())
    for function in FUNCTIONS:
        _, example = function.__doc__.split("Example:\n")
        exec(textwrap.dedent(example), {"gpudecode": gpudecode, "xarray": xarray})


@pytest.mark.parametrize(
    ("flags", "runs", "hours", "members"),
    [
        ("--lead-time 1h..7h", [12], [3, 6], 21),
        ("--lead-time 0h..12h/6h,3h --absent-member -10..9", [12], [0, 3, 6, 12], 1),
        ("--lead-time 0h --init-time 2026-07-14T00..2026-07-14T06 --absent-member 1..10", [0, 6], [0], 11),
        ("--lead-time 0h --init-time 2026-07-14T00..2026-07-14T23/12h --absent-member -9..10", [0, 12], [0], 1),
    ],
)
def test_sample_takes_ranges(flags, runs, hours, members, tmp_path):
    cli("sample", "meps-surface", "-o", tmp_path, *flags.split())
    fields = gpudecode.scan(tmp_path)
    assert sorted({field.init_time for field in fields}) == [datetime(2026, 7, 14, hour) for hour in runs]
    assert sorted({field.lead_time.seconds / 3600 for field in fields}) == hours
    assert len({field.member for field in fields}) == members


@pytest.mark.parametrize(
    "flags",
    ["--lead-time 1h..2h", "--lead-time 0h..6h/0h", "--lead-time 0h..9d/1s", "--absent-member 1.5", "--init-time ,"],
)
def test_sample_refuses_a_range_that_it_cannot_fill(flags, tmp_path):
    cli("sample", "leps", "-o", tmp_path, *flags.split(), status=2)
    assert not list(tmp_path.iterdir())
