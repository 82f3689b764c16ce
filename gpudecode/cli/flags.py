"""The flags that several commands share, each declared once."""

import inspect
import json
from collections.abc import Callable, Iterable
from typing import Annotated, Any, NamedTuple

import typer

from gpudecode.errors import UsageError
from gpudecode.sinks.formats import format_names

Sources = Annotated[
    list[str],
    typer.Argument(
        metavar="SOURCE...",
        help="Files, folders or globs: local, or on S3, GCS, Azure, HTTP, SFTP or FTP. Or a packed store or an index.",
        show_default=False,
    ),
]
Stored = Annotated[str, typer.Argument(metavar="OUT", help="An output of run or plan.", show_default=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]

Texts = list[str] | None
Text = str | None


class _Flag(NamedTuple):
    """Declares one flag of the command line."""

    name: str  # as it is typed, without the leading dashes
    value_type: Any
    placeholder: str  # for its value in the help; empty for a switch
    help: str


def _panel(title: str, *flags: _Flag) -> list[inspect.Parameter]:
    """Turn flags into parameters for Typer, which the help shows together under a title."""
    return [_parameter(flag, title) for flag in flags]


def _parameter(flag: _Flag, panel_title: str) -> inspect.Parameter:
    option = typer.Option(
        f"--{flag.name}",
        metavar=flag.placeholder or None,
        help=flag.help,
        rich_help_panel=panel_title,
        show_default=False,
    )
    return inspect.Parameter(
        flag.name.replace("-", "_"),
        inspect.Parameter.KEYWORD_ONLY,
        default=False if flag.value_type is bool else None,
        annotation=Annotated[flag.value_type, option],
    )


SELECTION = _panel(
    "Selection (repeat a flag, or use commas)",
    _Flag("variable", Texts, "NAME", "A name or short name as inspect shows it, or a pattern: 'wind_*'."),
    _Flag("level", Texts, "LEVEL", "hPa or the level's number: 850, or 500..850."),
    _Flag("member", Texts, "N", "0 is the control: 0, -3 or 1..10."),
    _Flag("lead-time", Texts, "TIME", "3h, 30min, 0h..6h, or whole hours only: 0h..6h/1h."),
    _Flag("init-time", Texts, "TIME", "UTC: 2026-07-14T12, FIRST..LAST, FIRST..LAST/24h, or latest."),
    _Flag("model", Texts, "NAME", "As inspect shows it: MSM, MEPS, GFS."),
    _Flag("group", Text, "NAME", "Only this group, as inspect shows it: surface, isobaric_2."),
    _Flag("mirror", Text, "ROOT", "A folder or URL in place of the root of a public archive, such as public:msm."),
)
_TIMEZONE = _Flag(
    "timezone", Text, "ZONE", "For days, and the times of tables and plots: Asia/Tokyo, or +09:00. By default, UTC."
)
PRODUCTS = _panel(
    "Products",
    _Flag("bbox", Text, "W,S,E,N", "Only this region, in degrees."),
    _Flag("points", Texts, "SITES", "Only these sites: a CSV, Excel or GeoJSON file, or a place: 35.69,139.75."),
    _Flag("areas", Text, "FILE", "The mean over each polygon of a GeoJSON file, a Shapefile or a GeoPackage."),
    _Flag("regrid", Text, "STEP", "Onto latitudes and longitudes, so many degrees apart: 0.02, or 0.02,0.025."),
    _Flag(
        "interpolate",
        Text,
        "METHOD",
        "nearest, bilinear; mean or max over areas and new cells; nearest-valid for sites, within 30 km or two steps.",
    ),
    _Flag("grid", Texts, "FILE", "The coordinates of an unstructured grid: ICON's grid file, or its CLAT and CLON."),
    _Flag("accumulate", Texts, "WINDOW", "Add amounts and mean fluxes over this window: 3h gives precipitation_3h."),
    _Flag("derive", Texts, "NAME", "Add a variable for each member: wind_speed, dewpoint and others."),
    _Flag("neighbourhood", Texts, "RADIUS", "Add each member's maximum nearby: 20km gives precipitation_3h_max_20km."),
    _Flag("height", Texts, "HEIGHT", "Add wind and temperature so high above the ground: 100m gives wind_speed_100m."),
    _Flag("units", Texts, "UNIT", "degC, degF, hPa, knots, km/h, mm, mm/h, W/m2, ug/m3. Thresholds too."),
    _Flag("ensemble", Texts, "STATISTIC", "mean, spread, min, max, median, p90 and so on; mode for categories."),
    _Flag("probability", Texts, "EVENT", "The share of members with, say, 'precipitation_3h>=50'."),
    _Flag("keep-members", bool, "", "Store the members beside their statistics."),
    _Flag("earth-winds", bool, "", "Turn winds that follow the grid's axes to east and north."),
)
VALID_TIME = _panel(
    "Along valid time (for .csv, .xlsx, .nc, .tif, -o - and pictures)",
    _Flag("latest", bool, "", "Only the newest forecast for each valid time."),
    _Flag("valid-time", Texts, "TIME", "In --timezone: 2026-07-15, today, tomorrow, a time, or FIRST..LAST."),
    _Flag("every", Text, "STEP", "The newest forecast at this step, such as 30min."),
    _Flag("daily", Texts, "STATISTIC", "sum, mean, min, max: of the newest forecast, by calendar day."),
    _Flag("prefer", Texts, "MODEL", "One series from the first of these that has a value: LFM,MSM."),
)
PICTURE = _panel(
    "Picture",
    _Flag("site", Texts, "NAME", "Only this site, or this area as a time series. Repeat the flag for more."),
    _Flag("overlay", Texts, "FILE", "Draw the borders, rivers or places of a GeoJSON file, Shapefile or GeoPackage."),
    _Flag("colour-levels", Text, "LEVELS", "Where the colours change: 50,100,200,300."),
    _TIMEZONE,
)
LABELS = _panel(
    "Labels",
    _Flag("plain-as-control", bool, "", "Take the fields that have no member as member 0."),
    _Flag("join-models", bool, "", "Put the models that share a grid into one group."),
    _Flag("join-codes", bool, "", "Make one variable of a quantity that comes under two codes."),
)
_RESERVE = _Flag("reserve", Texts, "RANGE", "Keep room for runs to come: 2025-01-01..2025-12-31T18/6h.")
_EXPECT = _Flag(
    "expect", Texts, "STEPS", "The steps of a whole run, 0h..21h/3h: keeps them in order, and defines complete."
)
_OVERWRITE = _Flag("overwrite", bool, "", "Replace an earlier output instead of adding to it.")
OUTPUT = _panel(
    "Output",
    _Flag("format", Text, "FORMAT", f"{format_names()}. By default, the ending of OUT."),
    _Flag("chunks", Text, "SIZES", "Zarr, NetCDF: maps (default), timeseries, or sizes: lead_time=all,y=64,x=64."),
    _Flag("compression", Text, "LEVEL", "fast (default), small, none, or for Zarr grib: as packed. All are lossless."),
    _TIMEZONE,
    _RESERVE,
    _EXPECT,
    _Flag("keep", Text, "AGE", "Drop the runs that are older than the newest by more than this: 30d."),
    _Flag("extra-columns", bool, "", "CSV: add the model, and the other columns of the list of sites."),
    _OVERWRITE,
)
INDEX = _panel("Output", _RESERVE, _EXPECT, _OVERWRITE)
BACKEND = _panel(
    "Resources",
    _Flag("backend", Text, "NAME", "auto (default), cuda, cpu or numpy."),
    _Flag("device", int | None, "N", "The GPU to use, from 0."),
    _Flag("threads", int | None, "N", "By default, one a core."),
    _Flag("max-memory", Text, "SIZE", "By default, 256MiB a thread within half of the memory, and at least 1GiB."),
)
STORAGE = _panel(
    "Resources",
    _Flag(
        "storage-option", Texts, "KEY=VALUE", "For fsspec, such as anon=true. Prefix source: or output: for one side."
    ),
)
REPORT = _panel("Resources", _Flag("report", Text, "FILE", "Write counts, times and failures there as JSON."))

# A storage option whose name ends in one of these stays text, even if it looks like a number.
_ALWAYS_TEXT = ("key", "secret", "token", "password", "username", "user", "profile")


def with_flags(*panels: list[inspect.Parameter]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make a decorator that puts these flags in place of a command's `**options`, and ends it in an orderly way."""
    return lambda command: _add_flags(command, panels)


def _add_flags(command: Callable[..., None], panels: Iterable[list[inspect.Parameter]]) -> Callable[..., None]:
    declared = inspect.signature(command).parameters.values()
    parameters = [parameter for parameter in declared if parameter.kind != parameter.VAR_KEYWORD]
    for panel in panels:
        parameters += panel

    def call(**arguments: Any) -> None:
        from gpudecode.cli.ending import orderly_ending

        with orderly_ending():
            command(**_as_options(arguments))

    # Typer builds the command from these four attributes.
    call.__name__ = command.__name__
    call.__doc__ = command.__doc__
    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call


def _as_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Put Typer's arguments as the Python API takes them. A repeatable flag that was not given becomes None."""
    options: dict[str, Any] = {name: None if value in ([], ()) else value for name, value in arguments.items()}
    if "storage_option" in options:
        pairs = options.pop("storage_option") or []
        options["storage_options"] = parse_storage_options(pairs)
    return options


def parse_storage_options(pairs: list[str]) -> dict[str, Any]:
    """Turn KEY=VALUE pairs into options for fsspec.

    A value is read as JSON where it can be, and a dotted key reaches into a nested option.
    """
    options: dict[str, Any] = {}
    for number, pair in enumerate(pairs, 1):
        key, equals, text = pair.partition("=")
        if not (key and equals):  # it may be a secret, so it is not repeated
            raise UsageError(f"--storage-option number {number} is not of the form KEY=VALUE")
        *parents, name = key.split(".")
        value = _json_or_text(text)
        target = options
        for parent in parents:
            target = target.setdefault(parent, {})
            if not isinstance(target, dict):
                raise UsageError(f"--storage-option {parent} is given both a value and keys of its own")
        stays_text = name.lower().endswith(_ALWAYS_TEXT) or "headers" in parents
        target[name] = text if stays_text else value
    return options


def _json_or_text(text: str) -> Any:
    if text.lower() in ("true", "false"):  # JSON itself takes them only in lower case
        return text.lower() == "true"
    try:
        return json.loads(text)
    except ValueError:
        return text
