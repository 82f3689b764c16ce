"""A whole request, parsed from the options that the Python API and the command line both take.

Nothing outside this package reads the raw options.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, NamedTuple

from gpudecode.errors import UsageError
from gpudecode.model.codec import PACKED
from gpudecode.parsing import parse_switch
from gpudecode.phrases import flag_of
from gpudecode.request.conversion import ContentOptions, Conversion, EncodingOptions, TimeOptions
from gpudecode.request.places import site_files
from gpudecode.request.resources import ResourceOptions, Resources
from gpudecode.request.times import parse_age, parse_expected, parse_reserved
from gpudecode.sinks.formats import FORMATS, OTHER_NAMES, format_names
from gpudecode.sources.listing import Sources, as_patterns
from gpudecode.storage.urls import display_name, is_http, leading_into, redact
from gpudecode.system import refuse_foreign_path

STDOUT = "-"

_INDEX_ENDING = "icechunk"
_MAX_WATCH_SECONDS = 1e7
_EXTRA_COLUMNS = "--extra-columns is for a .csv file; a workbook always has them"


class StreamOptions(ContentOptions, TimeOptions, ResourceOptions, total=False):
    """The keyword arguments of `to_arrow`. Each takes what its flag takes, or the natural Python value."""

    grid: Any
    mirror: Any


class RunOptions(StreamOptions, EncodingOptions, total=False):
    """The keyword arguments of `run`."""

    reserve: Any
    expect: Any
    keep: Any
    overwrite: bool
    extra_columns: bool
    scheduler: str | None
    report: str | os.PathLike[str] | None


class Cluster(NamedTuple):
    """The Dask cluster that is to run the tasks."""

    address: str
    threads_a_task: int


@dataclass(frozen=True)
class OutputRequest:
    """What a job on an existing output needs, such as a worker or `status`. The ledger has the rest."""

    output: str  # as the user gave it, with any secrets
    resources: Resources
    report: str | None  # where to write the report

    @classmethod
    def for_output(cls, output: str, options: Mapping[str, Any]) -> "OutputRequest":
        _check_writable(output)
        return cls(output, Resources.parse(options), _report(options, output))

    @property
    def output_name(self) -> str:
        """The output as messages and reports name it."""
        return "stdout" if self.output == STDOUT else display_name(self.output)


@dataclass(frozen=True)
class Request(OutputRequest):
    """All that the user asks of a conversion."""

    sources: list[str]
    conversion: Conversion
    reserved: frozenset[int] = frozenset()  # initial times to keep room for, in seconds since 1970
    expected: frozenset[int] = frozenset()  # the lead times of a whole run, in seconds
    keep: int | None = None  # the seconds by which a run may be older than the newest
    overwrite: bool = False
    cluster: Cluster | None = None
    latest: bool = False  # whether to give only the newest forecast for each valid time
    extra_columns: bool = False  # whether a CSV file gets the model, and the other columns of the list of sites

    @property
    def is_whole_file(self) -> bool:
        return FORMATS[self.conversion.format].whole_file is not None

    @classmethod
    def parse(cls, sources: Sources, output: str, options: Mapping[str, Any]) -> "Request":
        """The request for a stored output."""
        if output == STDOUT:
            raise UsageError("only gpudecode run streams to stdout; in Python, use to_arrow")
        _check_watch(options.get("watch"))
        request = cls(
            conversion=Conversion.parse({**options, "format": _format(output, options.get("format"))}),
            resources=Resources.parse(options),
            sources=as_patterns(sources),
            reserved=parse_reserved(options.get("reserve")),
            expected=parse_expected(options.get("expect")),
            keep=parse_age(options.get("keep"), "--keep"),
            overwrite=parse_switch(options.get("overwrite"), "overwrite"),
            cluster=_cluster(options),
            latest=parse_switch(options.get("latest"), "latest"),
            extra_columns=parse_switch(options.get("extra_columns"), "extra_columns"),
            output=output,
            report=_report(options, output),
        )
        if request.extra_columns and request.conversion.format not in ("csv", "xlsx"):
            raise UsageError(_EXTRA_COLUMNS)
        if request.is_whole_file:
            _refuse_options_of_stores(options, f"a .{request.conversion.format} file, which is written whole")
        elif request.latest:
            raise UsageError(
                "--latest goes with .csv, .xlsx, .nc, .tif and -o -, which are written whole. A store keeps every run: "
                "read its newest forecast with gpudecode.latest_forecast()"
            )
        elif timing := request.conversion.timing.describe():
            flags = " and ".join(flag_of(name) for name in timing)
            raise UsageError(
                f"{flags}: {request.output_name} is added to run by run, and cannot go by valid time. Write a .csv, "
                ".xlsx or .nc file, which is written whole, or read the sources with gpudecode.open"
            )
        _check_writable(output)
        if request.is_whole_file and any(leading_into(site_files(options.get("points")), output)):
            raise UsageError(f"{request.output_name} is the list of sites; give the output another name")
        if not request.sources:
            raise UsageError("no source is given")
        request.refuse_sources_in_output(request.sources)
        return request

    def refuse_sources_in_output(self, sources: Iterable[str]) -> None:
        """A job never replaces what it reads."""
        for source in leading_into(sources, self.output):
            raise UsageError(f"the source {redact(source)} lies in the output")

    @classmethod
    def for_index(cls, sources: Sources, output: str, options: Mapping[str, Any]) -> "Request":
        """The request for an index, which has the layout of a packed store."""
        if output == STDOUT:
            raise UsageError("an index needs a folder, such as OUT.icechunk")
        ending = _ending(output)
        if ending in FORMATS:
            raise UsageError(f"{redact(output)}: end an index in .{_INDEX_ENDING}; gpudecode run writes .{ending}")
        return cls.parse(sources, output, {**options, "format": "zarr", "compression": PACKED})

    @classmethod
    def for_stream(cls, sources: Sources, options: Mapping[str, Any]) -> "Request":
        """The request for a stream of Arrow batches, which is compressed only if that is asked for."""
        _check_watch(options.get("watch"))
        _refuse_options_of_stores(options, "-o -", "watch", "overwrite")
        if options.get("extra_columns"):
            raise UsageError(_EXTRA_COLUMNS)
        if options.get("format") not in (None, "arrow"):
            raise UsageError(f"-o - streams Arrow; {options['format']} needs a path")
        encoding = {"format": "arrow", "compression": options.get("compression") or "none"}
        return cls(
            conversion=Conversion.parse({**options, **encoding}),
            resources=Resources.parse(options),
            sources=as_patterns(sources),
            latest=parse_switch(options.get("latest"), "latest"),
            output=STDOUT,
            report=_report(options, STDOUT),
        )


def check_names(options: Mapping[str, Any], known: Mapping[str, Any], function: str) -> None:
    """Refuse an unknown keyword as Python would, and suggest the nearest."""
    for name in options.keys() - known.keys():
        suggestion = "".join(f"; did you mean {match!r}?" for match in get_close_matches(name, known, 1))
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}{suggestion}")


def given_options(options: Mapping[str, Any]) -> list[str]:
    """The names of the options that are set. Member 0 and level 0 are."""
    return [name for name, value in options.items() if value is not None and value is not False]


def _refuse_options_of_stores(options: Mapping[str, Any], output: str, *others: str) -> None:
    for name in ("scheduler", *others, "reserve", "expect", "keep"):
        if options.get(name):
            raise UsageError(f"--{name} needs a stored output, and does not go with {output}")


def _format(output: str, stated: str | None) -> str:
    if stated:
        return OTHER_NAMES.get(stated, stated)
    ending = _ending(output)
    if ending == _INDEX_ENDING:
        raise UsageError(f"{redact(output)}: an index is written by gpudecode index")
    if ending == "xls":
        raise UsageError(f"{redact(output)}: for Excel, end the output in .xlsx or .csv")
    if ending not in FORMATS:
        raise UsageError(f"{redact(output)}: end the output in {format_names('.')}, or give --format")
    return ending


def _ending(output: str) -> str:
    _, extension = os.path.splitext(output.rstrip("/"))
    ending = extension.removeprefix(".").lower()
    return OTHER_NAMES.get(ending, ending)


def _check_writable(output: str) -> None:
    refuse_foreign_path(output)
    if is_http(output):
        raise UsageError(f"{redact(output)}: plain HTTP can only be read; write to a store such as s3:// or sftp://")


def _report(options: Mapping[str, Any], output: str) -> str | None:
    if not options.get("report"):
        return None
    url: str = os.fspath(options["report"])
    if output != STDOUT and any(leading_into([url], output)):
        raise UsageError(f"--report {redact(url)} lies in the output; give a path outside the output")
    return url


def _check_watch(pause: float | None) -> None:
    if pause is not None and not 0 < pause < _MAX_WATCH_SECONDS:
        raise UsageError(f"--watch takes a positive number of seconds, not {pause:g}")


def _cluster(options: Mapping[str, Any]) -> Cluster | None:
    if not options.get("scheduler"):
        return None
    return Cluster(options["scheduler"], threads_a_task=options.get("threads") or 1)  # Dask has a thread a core
