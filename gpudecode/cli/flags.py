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
        help="GRIB files, folders or globs, here or at a URL. Or a public archive such as public:msm, a packed store "
        "or an index.",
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


_COMMON = "Options"  # the first panel of the help, which has the output and the seven flags that most jobs need
_FIELDS = "Choose fields (repeat an option, or use commas)"
_PLACES = "Areas and grids"
_FEEDS = "Feeds and archives"
_RESOURCES = "Machine and storage"

SELECTION = _panel(
    _COMMON,
    _Flag("variable", Texts, "NAME", "Only these variables, by the names that inspect shows: t2m,precipitation_accum."),
    _Flag("init-time", Texts, "TIME", "Only these runs, in UTC: 2026-07-14T12, FIRST..LAST, FIRST..LAST/24h, latest."),
    _Flag("lead-time", Texts, "TIME", "Only these steps of each run: 3h, 30min, 0h..6h, or 0h..6h/1h for whole hours."),
) + _panel(
    _FIELDS,
    _Flag("level", Texts, "LEVEL", "Only these levels, in hPa or by their numbers: 850, or 500..850."),
    _Flag("member", Texts, "N", "Only these members of an ensemble: 0 (the control), -3, or 1..10."),
    _Flag("model", Texts, "NAME", "Only these models, as inspect names them: MSM, MEPS, GFS."),
    _Flag("group", Text, "NAME", "Only this group, as inspect names it: surface, isobaric_2."),
    _Flag("mirror", Text, "ROOT", "Read a public archive, such as public:msm, from this folder or URL."),
)
PRODUCTS = [
    *_panel(
        _COMMON,
        _Flag(
            "points",
            Texts,
            "SITES",
            "Only these sites: 35.69,139.75 (latitude first), or a CSV, Excel or GeoJSON file.",
        ),
        _Flag("bbox", Text, "W,S,E,N", "Only this region: west, south, east and north, in degrees."),
        _Flag("units", Texts, "UNIT", "Convert to these units: degC, degF, hPa, knots, km/h, mm, mm/h, W/m2, ug/m3."),
        _Flag("timezone", Text, "ZONE", "The zone of days, tables and plots: Asia/Tokyo, or +09:00. By default, UTC."),
    ),
    *_panel(
        _PLACES,
        _Flag("areas", Text, "FILE", "Take the mean over each polygon of a GeoJSON file, a Shapefile or a GeoPackage."),
        _Flag(
            "regrid", Text, "STEP", "Regrid to latitudes and longitudes this many degrees apart: 0.02, or 0.02,0.025."
        ),
        _Flag(
            "interpolate",
            Text,
            "METHOD",
            "For sites: nearest, bilinear or nearest-valid. For --regrid: nearest, bilinear, mean or max. "
            "For --areas: mean or max.",
        ),
        _Flag("grid", Texts, "FILE", "Take the coordinates of ICON's grid from its grid file, or its CLAT and CLON."),
    ),
    *_panel(
        "Compute more variables",
        _Flag("accumulate", Texts, "WINDOW", "Add rain and mean radiation over a window: 3h gives precipitation_3h."),
        _Flag("derive", Texts, "NAME", "Add a formula: wind_speed, wind_direction, dewpoint and others."),
        _Flag(
            "neighbourhood", Texts, "RADIUS", "Add the maximum within a radius: 20km gives precipitation_3h_max_20km."
        ),
        _Flag("height", Texts, "HEIGHT", "Add wind and temperature above the ground: 100m gives wind_speed_100m."),
        _Flag("earth-winds", bool, "", "Turn winds that follow the grid's axes to east and north."),
    ),
    *_panel(
        "Ensembles",
        _Flag(
            "ensemble", Texts, "STATISTIC", "Replace the members by their mean, spread, min, max, median, p90 or mode."
        ),
        _Flag("probability", Texts, "EVENT", 'Give the probability of an event, in quotes: "precipitation_3h>=50".'),
        _Flag("keep-members", bool, "", "Keep the members beside their statistics."),
    ),
]
VALID_TIME = _panel(
    "By the clock (not for .zarr, .parquet or .arrow)",
    _Flag("valid-time", Texts, "TIME", "Only these times, in --timezone: 2026-07-15, today, tomorrow, or FIRST..LAST."),
    _Flag("latest", bool, "", "Keep only the newest forecast for each valid time."),
    _Flag("every", Text, "STEP", "Give the newest forecast at a regular step, such as 30min."),
    _Flag("daily", Texts, "STATISTIC", "Give each day's sum, mean, min or max of the newest forecast."),
    _Flag("prefer", Texts, "MODEL", "Join models into one series, from the first that has a value: LFM,MSM."),
)
PICTURE = _panel(
    "Picture",
    _Flag("site", Texts, "NAME", "Draw only this site, or this area as a time series. Repeat the option for more."),
    _Flag("overlay", Texts, "FILE", "Draw the borders, rivers or places of a GeoJSON file, Shapefile or GeoPackage."),
    _Flag("colour-levels", Text, "LEVELS", "The values at which the colours change: 50,100,200,300."),
)
LABELS = _panel(
    "Join what the files label in two ways",
    _Flag("plain-as-control", bool, "", "Take the fields that have no member as member 0."),
    _Flag("join-models", bool, "", "Put the models that share a grid into one group."),
    _Flag("join-codes", bool, "", "Make one variable of a quantity that comes under two codes."),
)
OVERWRITE = _panel("Output", _Flag("overwrite", bool, "", "Replace an earlier output instead of adding to it."))
OUTPUT = OVERWRITE + _panel(
    "Output",
    _Flag("format", Text, "FORMAT", f"{format_names()}. By default, the ending of OUT decides."),
    _Flag("chunks", Text, "SIZES", "For Zarr and NetCDF: maps (default), timeseries, or lead_time=all,y=64,x=64."),
    _Flag(
        "compression", Text, "LEVEL", "fast (default), small, none, or grib for a packed Zarr store. All are lossless."
    ),
    _Flag("extra-columns", bool, "", "For CSV: add the model, and the other columns of your list of sites."),
)
AXES = _panel(
    _FEEDS,
    _Flag("expect", Texts, "STEPS", "The steps of a whole run, so that late files stay in order: 0h..21h/3h."),
    _Flag("reserve", Texts, "RANGE", "The runs that are to come, for the same purpose: 2025-01-01..2025-12-31T18/6h."),
)
KEEP = _panel(_FEEDS, _Flag("keep", Text, "AGE", "Drop the runs that are this much older than the newest: 30d."))
WATCH = _panel(_FEEDS, _Flag("watch", float | None, "SECONDS", "Keep running, and look for new files this often."))
BACKEND = _panel(
    _RESOURCES,
    _Flag("backend", Text, "NAME", "What decodes: auto (default), cuda, cpu or numpy."),
    _Flag("device", int | None, "N", "The GPU to use, from 0."),
    _Flag("threads", int | None, "N", "The number of threads. By default, one for each core."),
    _Flag("max-memory", Text, "SIZE", "The memory for decoding, such as 4GiB. By default, 256MiB for each thread."),
)
SCHEDULER = _panel(_RESOURCES, _Flag("scheduler", Text, "ADDRESS", "Run the tasks on this Dask cluster."))
STORAGE = _panel(
    _RESOURCES,
    _Flag(
        "storage-option",
        Texts,
        "KEY=VALUE",
        "An option for a remote store, such as anon=true. With source: or output: in front, it holds for that side.",
    ),
)
REPORT = _panel(_RESOURCES, _Flag("report", Text, "FILE", "Write counts, times and failures to this file, as JSON."))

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
