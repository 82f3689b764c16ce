"""The commands."""

import os
import sys
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpudecode.cli import flags
from gpudecode.cli.commands import Command, Commands
from gpudecode.cli.ending import FAILED
from gpudecode.cli.flags import with_flags
from gpudecode.cli.signals import Signalled
from gpudecode.errors import printable, printable_lines
from gpudecode.sinks.formats import format_names
from gpudecode.version import VERSION

if TYPE_CHECKING:
    from gpudecode.report import Report

app = typer.Typer(
    cls=Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)

Output = Annotated[
    str,
    typer.Option(
        "--output",
        "-o",
        metavar="OUT",
        help=f"A path or URL that ends in {format_names('.')}.",
        show_default=False,
    ),
]
_CHOOSING_FLAGS = (flags.SELECTION, flags.PRODUCTS)
_JOB_FLAGS = (flags.OUTPUT, flags.AXES, flags.KEEP, flags.LABELS, flags.BACKEND, flags.STORAGE, flags.REPORT)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gpudecode {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Turn GRIB weather forecasts into tables, arrays and maps: CSV, Excel, NetCDF, GeoTIFF, Zarr, Parquet or Arrow.

    Exit status: 0 all done; 1 some input failed, and the rest is written; 2 wrong usage.

    Example, on made-up weather:

    ```
    gpudecode sample msm -o msm
    gpudecode inspect msm
    gpudecode run msm -o tokyo.csv --points 35.69,139.75 --units degC
    ```
    """


@app.command(cls=Command)
@with_flags(*_CHOOSING_FLAGS, flags.VALID_TIME, *_JOB_FLAGS, flags.WATCH, flags.SCHEDULER)
def run(sources: flags.Sources, output: Output, **options: Any) -> None:
    """Convert GRIB files, or take sites, regions and statistics from them.

    The same command again adds new files to a Zarr, Parquet or Arrow output. With -o - an Arrow stream goes to stdout.

    Examples:

    ```
    gpudecode run leps -o leps.zarr
    gpudecode run leps -o rain.nc --accumulate 3h --probability "precipitation_3h>=50"
    gpudecode run msm -o tokyo.csv --points 35.69,139.75 --derive wind_speed --latest
    ```
    """
    from gpudecode.cli.progress import Display
    from gpudecode.request.request import STDOUT, Request

    watch = options["watch"]
    with closing(Display()) as display:
        if output == STDOUT:
            from gpudecode.jobs.stream import write_stream

            write_stream(Request.for_stream(sources, options), sys.stdout.buffer, display)
        elif watch is None:
            from gpudecode.jobs.run import convert

            convert(Request.parse(sources, output, options), display)
        else:
            from gpudecode.jobs.watch import watch as serve

            with suppress(Signalled):  # a signal is how a service is meant to end
                serve(Request.parse(sources, output, options), watch, display)
            return
    _conclude(display.report, to_stderr=output == STDOUT)


@app.command(cls=Command)
@with_flags(*_CHOOSING_FLAGS, *_JOB_FLAGS)
def plan(sources: flags.Sources, output: Output, **options: Any) -> None:
    """Scan files and plan the tasks, for the workers of an array job to do.

    Example:

    ```
    gpudecode plan leps -o leps.zarr
    ```
    """
    from gpudecode.cli.progress import Display
    from gpudecode.jobs.plan import plan
    from gpudecode.request.request import Request

    with closing(Display()) as display:
        plan(Request.parse(sources, output, options), display)
    _conclude(display.report, planned_only=True)


@app.command(cls=Command)
@with_flags(flags.SELECTION, flags.OVERWRITE, flags.AXES, flags.LABELS, flags.STORAGE, flags.REPORT)
def index(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE...", help="Files, folders or globs, local or on S3.", show_default=False),
    ],
    output: Annotated[
        str,
        typer.Option("--output", "-o", metavar="OUT.icechunk", help="A path or an S3 URL.", show_default=False),
    ],
    **options: Any,
) -> None:
    """Make GRIB files readable as Zarr where they lie, through an Icechunk index. Only new files are scanned.

    Example:

    ```
    gpudecode index leps -o leps.icechunk
    ```
    """
    from gpudecode.cli.progress import Display, index_summary
    from gpudecode.jobs.index import index
    from gpudecode.request.request import Request

    with closing(Display()) as display:
        index(Request.for_index(sources, output, options), display)
    print(index_summary(display.report))
    if not display.report.ok:
        raise typer.Exit(FAILED)


@app.command(cls=Command)
@with_flags(flags.BACKEND, flags.STORAGE, flags.REPORT)
def worker(
    output: flags.Stored,
    part: Annotated[str | None, typer.Option(metavar="I/N", help="Do part I of N parts. I counts from 0.")] = None,
    parts: Annotated[
        str | None, typer.Option(metavar="N", help="The size of an array job, or its elements: 8, or 0-14:2.")
    ] = None,
    **options: Any,
) -> None:
    """Do the planned tasks, or one part of them. In an array job, the part is read from the environment.

    Example:

    ```
    gpudecode worker leps.zarr --part 0/2
    ```
    """
    from gpudecode.cli.progress import Display
    from gpudecode.execute.worker_part import WorkerPart
    from gpudecode.jobs.worker import work
    from gpudecode.request.request import OutputRequest

    with closing(Display()) as display:
        work(OutputRequest.for_output(output, options), WorkerPart.parse(part, parts, os.environ), display)
    _conclude(display.report)


@app.command(cls=Command)
@with_flags(flags.STORAGE)
def status(
    output: flags.Stored,
    as_json: flags.AsJson = False,
    verify: Annotated[bool, typer.Option("--verify", help="Read every object, and test its checksums.")] = False,
    max_age: Annotated[
        str | None, typer.Option(metavar="AGE", help="Fail if the newest run is older than this, such as 3h.")
    ] = None,
    complete: Annotated[
        bool, typer.Option("--complete", help="With --max-age: judge the newest complete run of each model.")
    ] = False,
    **options: Any,
) -> None:
    """Show what is stored, pending, failed and absent. Exits with 0 only if nothing is pending or failed.

    Example:

    ```
    gpudecode status leps.zarr --verify
    ```
    """
    from gpudecode.cli.listings import status_json, status_lines
    from gpudecode.jobs.status import read_status
    from gpudecode.request.request import OutputRequest
    from gpudecode.request.times import parse_age

    request = OutputRequest.for_output(output, options)
    found = read_status(request, verify=verify, max_age=parse_age(max_age, "--max-age"), complete=complete)
    print(status_json(found) if as_json else printable_lines(status_lines(found)))
    if not found.ok:
        raise typer.Exit(FAILED)


@app.command(cls=Command)
@with_flags(flags.STORAGE)
def drop(
    output: flags.Stored,
    init_time: Annotated[
        list[str], typer.Option(metavar="TIME", help="UTC: 2026-07-14T12, or FIRST..LAST.", show_default=False)
    ],
    **options: Any,
) -> None:
    """Delete runs from an output, to free their room or to accept their loss.

    Example:

    ```
    gpudecode drop leps.zarr --init-time 2026-07-01..2026-07-13T18
    ```
    """
    from gpudecode.cli.progress import Display
    from gpudecode.jobs.drop import drop
    from gpudecode.phrases import counted
    from gpudecode.request.request import OutputRequest
    from gpudecode.request.times import parse_runs_to_drop

    with closing(Display()) as display:
        runs = drop(OutputRequest.for_output(output, options), parse_runs_to_drop(init_time), display)
    outcome = f"dropped {counted(runs, 'run')}" if runs else "it has no such run"
    print(printable(f"{display.report.output}: {outcome}"))
    if not display.report.ok:
        raise typer.Exit(FAILED)


@app.command(cls=Command)
@with_flags(flags.STORAGE)
def sort(output: flags.Stored, **options: Any) -> None:
    """Put the axes of a Zarr store in ascending order. If it is stopped, run it again.

    Example:

    ```
    gpudecode sort leps.zarr
    ```
    """
    from gpudecode.cli.progress import Display
    from gpudecode.jobs.sort import sort
    from gpudecode.request.request import OutputRequest

    with closing(Display()) as display:
        groups = sort(OutputRequest.for_output(output, options), display)
    outcome = f"sorted {', '.join(groups)}" if groups else "every axis is in order"
    print(printable(f"{display.report.output}: {outcome}"))


@app.command(cls=Command)
@with_flags(flags.SELECTION, flags.STORAGE)
def inspect(
    sources: flags.Sources,
    fields: Annotated[bool, typer.Option("--fields", help="List every field.")] = False,
    as_json: flags.AsJson = False,
    **options: Any,
) -> None:
    """Show what files hold, from their headers.

    Examples:

    ```
    gpudecode inspect leps
    gpudecode inspect leps --fields --variable TMP --member 0
    ```
    """
    from gpudecode.cli.listings import inspection, inspection_json
    from gpudecode.grib.doubts import Doubts
    from gpudecode.jobs.scan import read_catalog, select_in_groups
    from gpudecode.phrases import counted
    from gpudecode.request.conversion import Conversion

    scanned = read_catalog(sources, options.pop("storage_options"), Conversion.parse(options))
    catalog, group_of = select_in_groups(scanned, options)
    side_files = scanned.side_files
    if as_json:
        print(inspection_json(catalog, group_of, catalog.failures, side_files, each_field=fields))
    elif catalog:
        print(printable_lines(inspection(catalog, group_of, each_field=fields)))
    if side_files:
        print(f"{counted(side_files, 'side file')} passed over", file=sys.stderr)
    for notice in [*scanned.notices, *Doubts().add(catalog).notices()]:
        print(printable(f"notice: {notice}"), file=sys.stderr)
    for failure in catalog.failures:
        print(printable(f"failed: {failure}"), file=sys.stderr)
    if catalog.failures:
        raise typer.Exit(FAILED)


@app.command(cls=Command)
@with_flags(flags.SELECTION, flags.PRODUCTS, flags.PICTURE, flags.VALID_TIME, flags.LABELS, flags.STORAGE)
def plot(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE...", help="GRIB files, a Zarr store, an index or a .nc file.", show_default=False
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="PNG", help="The picture.", show_default=False)],
    all_members: Annotated[bool, typer.Option("--all-members", help="Show the members side by side.")] = False,
    caption: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The text below the picture. By default, the source's name.")
    ] = None,
    **options: Any,
) -> None:
    """Draw the first field that the selection matches as a map, or at sites as a time series.

    Examples:

    ```
    gpudecode plot leps -o rain.png --variable precipitation_accum --bbox 128,30,143,42
    gpudecode plot leps -o wind.png --derive wind_speed --ensemble max
    gpudecode plot leps -o tokyo.png --variable TMP --points 35.69,139.75 --units degC
    ```
    """
    from gpudecode.cli.progress import Display
    from gpudecode.jobs.plot import plot
    from gpudecode.request.picture import PictureRequest

    options |= {"all_members": all_members, "caption": caption}
    with closing(Display()) as display:
        drawn = plot(PictureRequest.parse(sources, output, options), display)
    print(printable(f"{output}: {drawn}"))
    if not display.report.ok:
        raise typer.Exit(FAILED)


@app.command(cls=Command)
@with_flags()
def sample(
    product: Annotated[
        str | None, typer.Argument(metavar="PRODUCT", help="Leave it out to list the products.", show_default=False)
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write into.")] = Path(),
    full_size: Annotated[bool, typer.Option("--full-size", help="Use JMA's grid in place of a coarse one.")] = False,
    init_time: Annotated[
        str, typer.Option(metavar="TIME", help="UTC. For several runs: 2026-07-14T00..2026-07-15T00, perhaps with /6h.")
    ] = "2026-07-14T12",
    lead_time: Annotated[
        flags.Texts,
        typer.Option(metavar="TIME", help="Such as 3h,6h or 0h..6h or 0h..12h/6h. By default, one file's worth."),
    ] = None,
    absent_member: Annotated[flags.Texts, typer.Option(metavar="N", help="Leave these out: 0, 1..3.")] = None,
    test_product: Annotated[bool, typer.Option("--test-product", help="Mark the file as a test run.")] = False,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Another number gives other weather.")] = 0,
) -> None:
    """Write a file shaped like one of JMA's products, with made-up weather.

    Example:

    ```
    gpudecode sample leps --lead-time 0h..6h -o leps
    ```
    """
    from gpudecode.grib.labels import duration_label
    from gpudecode.samples import PRODUCTS, ranges, write_sample
    from gpudecode.samples.plan import product_named

    if product is None:
        print("\n".join(f"{name:24}{item.description}" for name, item in PRODUCTS.items()))
        return
    schema = product_named(product)
    runs = ranges.init_times_in(init_time, schema)
    lead_times = ranges.lead_times_in(lead_time, schema)
    absent_members = ranges.members_in(absent_member)
    if ranges.reaches_past_the_end(lead_time, schema):
        print(f"notice: the sample {product} ends at the lead time {duration_label(schema.last_step)}", file=sys.stderr)
    for run in runs:
        paths = write_sample(
            product,
            output.expanduser(),
            full_size=full_size,
            init_time=run,
            lead_times=lead_times or None,
            absent_members=absent_members,
            test_product=test_product,
            seed=seed,
        )
        print(printable_lines(map(str, paths)))


@app.command(cls=Command)
@with_flags()
def sources(
    name: Annotated[str | None, typer.Argument(help="An archive whose files to show.", show_default=False)] = None,
) -> None:
    """List the public archives that a source such as public:gfs can name, with their terms.

    Examples:

    ```
    gpudecode sources
    gpudecode sources msm
    ```
    """
    from gpudecode.cli.archives import described

    print(printable_lines(described(name)))


@app.command(cls=Command)
@with_flags()
def doctor(
    benchmark: Annotated[
        bool, typer.Option("--benchmark", help="Also check and time each back end, in under a minute.")
    ] = False,
    device: Annotated[int | None, typer.Option(metavar="N", help="The GPU to try, from 0.", show_default=False)] = None,
) -> None:
    """Show which back ends work here, and why the others do not.

    Example:

    ```
    gpudecode doctor
    ```
    """
    from gpudecode.cli.doctor import show_benchmark, show_findings

    findings = show_findings(device)
    if benchmark and not show_benchmark(findings):
        raise typer.Exit(FAILED)


def _conclude(report: "Report", *, planned_only: bool = False, to_stderr: bool = False) -> None:
    from gpudecode.cli.progress import summary

    print(summary(report, planned_only=planned_only), file=sys.stderr if to_stderr else sys.stdout)
    if not report.ok:
        raise typer.Exit(FAILED)
