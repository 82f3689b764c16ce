"""The flags that several commands share, each declared once."""

import inspect
import json
from collections.abc import Callable
from typing import Annotated, Any

import typer

from gpudecode.errors import UsageError

Sources = Annotated[
    list[str],
    typer.Argument(
        metavar="SOURCE...", help="Files, folders or globs, local or at any fsspec URL.", show_default=False
    ),
]
Stored = Annotated[str, typer.Argument(metavar="OUT", help="An output of run or plan.", show_default=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]

Texts = list[str] | None
Text = str | None


def _panel(title: str, *flags: tuple[str, Any, str, str]) -> list[inspect.Parameter]:
    """From each flag's name, type, placeholder and help."""
    return [
        inspect.Parameter(
            name.replace("-", "_"),
            inspect.Parameter.KEYWORD_ONLY,
            default=False if kind is bool else None,
            annotation=Annotated[
                kind,
                typer.Option(
                    f"--{name}", metavar=placeholder or None, help=text, rich_help_panel=title, show_default=False
                ),
            ],
        )
        for name, kind, placeholder, text in flags
    ]


SELECTION = _panel(
    "Selection (repeat a flag, or use commas)",
    ("variable", Texts, "NAME", "A name as inspect shows it, or a pattern such as 'wind_*'."),
    ("level", Texts, "LEVEL", "hPa or the level's number: 850, or 500..850."),
    ("member", Texts, "N", "0 is the control: 0, -3 or 1..10."),
    ("lead-time", Texts, "TIME", "3h, 30min or 0h..6h."),
    ("init-time", Texts, "TIME", "UTC: 2026-07-14T12, or FIRST..LAST."),
)
PRODUCTS = _panel(
    "Products",
    ("bbox", Text, "W,S,E,N", "Only this region, in degrees."),
    ("points", Text, "FILE", "Only these sites: a CSV file with a name, a latitude and a longitude."),
    ("interpolate", Text, "METHOD", "To the sites: nearest (default) or bilinear."),
    ("accumulate", Texts, "WINDOW", "Add amounts over this window: 3h gives precipitation_3h."),
    ("ensemble", Texts, "STATISTIC", "mean, spread, min, max, median or a percentile such as p90."),
    ("probability", Texts, "EVENT", "The share of members with, say, 'precipitation_3h>=50'."),
    ("keep-members", bool, "", "Store the members beside their statistics."),
)
OUTPUT = _panel(
    "Output",
    ("format", Text, "FORMAT", "zarr, parquet or arrow. By default, the ending of OUT."),
    ("chunks", Text, "SIZES", "Zarr: maps (default), timeseries, or sizes such as lead_time=all,y=64,x=64."),
    ("compression", Text, "LEVEL", "fast (default), small or none. All are lossless."),
    ("reserve", Texts, "RANGE", "Keep room for runs to come: 2025-01-01..2025-12-31T18/6h."),
    ("overwrite", bool, "", "Replace an earlier output instead of adding to it."),
)
BACKEND = _panel(
    "Resources",
    ("backend", Text, "NAME", "auto (default), cuda, cpu or numpy."),
    ("device", int | None, "N", "The GPU to use, from 0."),
    ("threads", int | None, "N", "By default, one a core."),
    ("max-memory", Text, "SIZE", "By default, 1GiB."),
)
STORAGE = _panel(
    "Resources",
    ("storage-option", Texts, "KEY=VALUE", "For fsspec, such as anon=true. Prefix source: or output: for one side."),
)
REPORT = _panel("Resources", ("report", Text, "FILE", "Write counts, times and failures there as JSON."))

_ALWAYS_TEXT = ("key", "secret", "token", "password", "username", "user", "profile")


def with_flags(*panels: list[inspect.Parameter]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Put these flags in place of a command's `**options`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = [item for item in inspect.signature(command).parameters.values() if item.kind != item.VAR_KEYWORD]
        parameters = own + [flag for panel in panels for flag in panel]

        def call(**arguments: Any) -> None:
            from gpudecode.cli.ending import orderly_ending

            with orderly_ending():
                arguments = {name: None if value in ([], ()) else value for name, value in arguments.items()}
                if "storage_option" in arguments:
                    arguments["storage_options"] = parse_storage_options(arguments.pop("storage_option") or [])
                command(**arguments)

        call.__name__, call.__doc__ = command.__name__, command.__doc__
        call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {item.name: item.annotation for item in parameters}
        return call

    return decorate


def parse_storage_options(pairs: list[str]) -> dict[str, Any]:
    """A value is JSON where it can be, and a dotted key reaches into a nested option."""
    options: dict[str, Any] = {}
    for number, pair in enumerate(pairs, 1):
        key, equals, text = pair.partition("=")
        if not (key and equals):  # it may be a secret, so it is not repeated
            raise UsageError(f"--storage-option number {number} is not of the form KEY=VALUE")
        *parents, name = key.split(".")
        try:
            value = json.loads(text.lower() if text.lower() in ("true", "false") else text)
        except ValueError:
            value = text
        target = options
        for parent in parents:
            if not isinstance(target := target.setdefault(parent, {}), dict):
                raise UsageError(f"--storage-option {parent} is given both a value and keys of its own")
        target[name] = text if name.lower().endswith(_ALWAYS_TEXT) or "headers" in parents else value
    return options
