"""What programs may rely on. A later release may add to these lists, and must never take from them."""

import dataclasses
import inspect

import pytest
import typer

import gpudecode
from gpudecode.cli.app import app
from gpudecode.engine import GribBackend
from gpudecode.loader.options import SourceOptions
from gpudecode.request.request import RunOptions, StreamOptions

SIGNATURES = {
    "scan": "sources, *, storage_options=None",
    "decode": "fields, backend='auto', threads=None, dtype='float32', out=None, *, device=False",
    "run": "sources, output, **options",
    "open": "source=None, *, chunks=None, allow=None, output=None, **options",
    "to_arrow": "sources, **options",
    "model_level_heights": "terrain_height, levels=None",
    "earth_relative_winds": "dataset",
    "latest_forecast": "dataset",
    "lagged_ensemble": "dataset, runs=2, *, init_time=None",
}
ERRORS = {
    "GpudecodeError": Exception,
    "UsageError": ValueError,
    "BackendError": gpudecode.UsageError,
    "InputError": gpudecode.GpudecodeError,
    "OutputError": gpudecode.GpudecodeError,
}
SELECTION = "variable level member lead_time init_time model"
GROUPS = f"{SELECTION} group mirror"
LABELS = "plain_as_control join_models join_codes"
PRODUCTS = f"bbox points interpolate accumulate ensemble probability keep_members earth_winds {LABELS}"
PRODUCTS += " derive units regrid timezone areas neighbourhood height grid"
OUTPUT = "format chunks compression reserve expect keep extra_columns overwrite"
BACKEND = "backend device threads max_memory"
JOB = f"sources o output {GROUPS} {PRODUCTS} {OUTPUT} {BACKEND} storage_option report"
VALID_TIME = "latest valid_time every daily prefer"
PICTURE = "all_members caption site overlay colour_levels"
COMMANDS = {
    "run": f"{JOB} scheduler watch {VALID_TIME}",
    "plan": JOB,
    "index": f"sources o output {GROUPS} {LABELS} reserve expect overwrite storage_option report",
    "worker": f"output part parts {BACKEND} storage_option report",
    "status": "output json verify max_age complete storage_option",
    "drop": "output init_time storage_option",
    "sort": "output storage_option",
    "inspect": f"sources fields json {GROUPS} storage_option",
    "plot": f"sources o output {PICTURE} {VALID_TIME} {GROUPS} {PRODUCTS} storage_option",
    "sample": "product o output full_size init_time lead_time absent_member test_product seed",
    "sources": "name",
    "doctor": "benchmark device",
}


def spelled(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([item.replace(annotation=item.empty) for item in parameters]))[1:-1]


def test_names():
    assert set(gpudecode.__all__) == {
        *SIGNATURES,
        *ERRORS,
        "Catalog",
        "Field",
        "Failure",
        "Loader",
        "PairedLoader",
        "Report",
    } - {"open"}
    assert all(getattr(gpudecode, name).__doc__ for name in gpudecode.__all__)
    assert all(issubclass(getattr(gpudecode, name), base) for name, base in ERRORS.items())


def test_importing_everything_does_not_hide_the_built_in_open():
    names = {}
    exec("from gpudecode import *", names)
    assert "open" not in names


@pytest.mark.parametrize("name", SIGNATURES)
def test_functions(name):
    assert spelled(getattr(gpudecode, name)) == SIGNATURES[name]


def test_keyword_options():
    stream = f"{GROUPS} {PRODUCTS} {BACKEND} {VALID_TIME} storage_options"
    assert set(StreamOptions.__annotations__) == set(stream.split())
    assert set(RunOptions.__annotations__) == set(f"{stream} {OUTPUT} scheduler report".split())
    assert list(inspect.signature(gpudecode.Catalog.select).parameters) == ["self", *SELECTION.split()]
    assert {"group", "backend", "storage_options"} <= set(inspect.signature(GribBackend.open_dataset).parameters)


def test_the_loader(sample):
    assert spelled(gpudecode.Loader) == (
        "sources, channels, *, batch_size=1, steps=1, crop=None, shuffle=False, seed=0, normalize=None, "
        "dtype='float32', device=False, cache='4GiB', rank=0, world_size=1, interval=None, crops=None, "
        "avoid_nan=False, threads=None, backend='auto', along='lead_time', static=(), **options"
    )
    shared = f"{GROUPS} {LABELS} bbox accumulate derive earth_winds units storage_options valid_time regrid interpolate"
    assert set(SourceOptions.__annotations__) == set(shared.split())
    loader = gpudecode.Loader(sample("gsm"), "pressure_msl")
    assert " ".join(name for name in dir(loader) if name[0] != "_") == (
        "channels crops failures interval left_out load_state_dict samples set_epoch state_dict statistics"
    )
    assert " ".join(name for name in dir(loader[0]) if name[0] != "_") == (
        "column init_time latitude lead_time longitude member row to valid_time values"
    )
    assert spelled(gpudecode.PairedLoader) == (
        "coarse, fine, *, batch_size=1, crop=None, shuffle=False, seed=0, rank=0, world_size=1, crops=None, "
        "avoid_nan=False"
    )
    assert " ".join(name for name in dir(gpudecode.PairedLoader(loader, loader)) if name[0] != "_") == (
        "crops left_out load_state_dict samples set_epoch state_dict"
    )
    assert list(inspect.signature(gpudecode.Catalog.sorted).parameters) == ["self"]


def test_records(sample):
    def fields(record):
        return " ".join(field.name for field in dataclasses.fields(record))

    assert fields(gpudecode.Failure) == "source offset cause"
    assert fields(gpudecode.Report) == (
        "output backend files_scanned files_unchanged side_files tasks_planned tasks_done fields_decoded "
        "fields_decoded_on_host fields_written objects_written bytes_read bytes_written seconds absent_members "
        "notices failures time backend_reason"
    )
    # The table has a column for each public attribute of a field.
    assert " ".join(gpudecode.scan(sample("gsm")).to_arrow().column_names) == (
        "group variable units init_time lead_time valid_time window member level shape source offset model"
    )


def test_commands():
    found = {
        name: {flag.lstrip("-").replace("-", "_") for parameter in command.params for flag in parameter.opts}
        for name, command in typer.main.get_command(app).commands.items()
    }
    assert found == {name: set(flags.split()) for name, flags in COMMANDS.items()}
