"""`gpudecode run`: plan a conversion and carry it out."""

import os
from contextlib import closing
from typing import Unpack

from gpudecode.report import Observer, Report
from gpudecode.report_file import reporting
from gpudecode.request.request import Request, RunOptions, check_names
from gpudecode.sources.listing import Sources


def run(sources: Sources, output: str | os.PathLike[str], **options: Unpack[RunOptions]) -> Report:
    """Convert GRIB files into a Zarr store, Parquet or Arrow files, or one NetCDF, GeoTIFF, CSV or Excel file.

    `sources` is a path, a folder, a glob or a URL, or a list of them. The ending of `output` chooses the format:
    .zarr, .parquet and .arrow are added to, and .nc, .tif, .csv and .xlsx are written whole. Input that fails does not
    raise: the rest is written, and the report names each failure.

    Each option takes the text that its flag takes, a list, or the natural Python value.

    Which fields:
        variable          "temperature_1p5m", a pattern such as "wind_*", or a short name such as "TMP"
        level             850, or "500..850"
        member            0 for the control, or "1..10"
        lead_time         "3h", or "0h..6h"
        init_time         "2026-07-14T12", "FIRST..LAST" or "FIRST..LAST/24h", in UTC; or "latest"
        model             "MSM"
        group             "surface", as inspect shows it
    Along valid time, for a file that is written whole:
        latest            True for only the newest forecast of each valid time
        valid_time        "2026-07-15", "today", "tomorrow" or "FIRST..LAST"; in `timezone`
        every             "30min": the newest forecast at this step
        daily             "sum", "mean", "min", "max": of the newest forecast, by calendar day
        prefer            "LFM,MSM": one series, from the first model that has a value
    Where:
        bbox              (west, south, east, north)
        points            a file of sites, (latitude, longitude), or rows of (name, latitude, longitude)
        areas             a GeoJSON file, a Shapefile or a GeoPackage: the mean over each of its polygons
        regrid            0.02: onto latitudes and longitudes that are so many degrees apart
        interpolate       "nearest" or "bilinear"; "mean" or "max" over areas or new cells; "nearest-valid" at sites
        mirror            a folder or URL in place of the root of a public archive, such as "public:msm"
        grid              the coordinates of an unstructured grid: ICON's grid file, or its CLAT and CLON files
    What to compute:
        accumulate        "3h" adds precipitation_3h, and the mean radiation shortwave_down_3h
        derive            "wind_speed", "wind_direction", "dewpoint", "wet_bulb_temperature" and other formulas
        height            "100m" adds wind_speed_100m, wind_direction_100m and temperature_100m
        neighbourhood     "20km" adds each member's maximum within that distance: precipitation_3h_max_20km
        earth_winds       True turns winds that follow the grid's axes to east and north
        units             "degC" or "degF", "hPa", "knots" or "km/h", "mm", "mm/h", "W/m2", "ug/m3"
        ensemble          "mean", "spread", "min", "max", "median", "p90"; for categories "mode"
        probability       "precipitation_3h>=50", in the units of the output, or "weather==3"
        keep_members      True stores the members beside their statistics
    Labels:
        plain_as_control  True takes the fields that have no member as member 0
        join_models       True puts the models that share a grid into one group
        join_codes        True makes one variable of a quantity that comes under two codes
    The output:
        format            "zarr", "parquet", "arrow", "csv", "xlsx", "nc" or "tif", where the ending does not say
        chunks            "maps", "timeseries" or "lead_time=all,y=64,x=64"; for Zarr and NetCDF
        compression       "fast", "small", "none", or for Zarr "grib"
        timezone          "Asia/Tokyo", for days, and the times of tables
        extra_columns     True adds the model and the other columns of the list of sites to a CSV file
        expect            "0h..21h/3h": the steps of a whole run
        reserve           "2025-01-01..2025-12-31T18/6h": runs to keep room for
        keep              "30d" drops the runs that are older than the newest by more than this
        overwrite         True replaces an earlier output
    Resources:
        backend           "auto", "cuda", "cpu" or "numpy"
        device            the number of the GPU to use
        threads           by default one a core
        max_memory        "2GiB"
        scheduler         the address of a Dask cluster
        storage_options   for fsspec, such as {"anon": True}
        report            a file to write the report to, as JSON

    Example:
        report = gpudecode.run("leps", "tokyo.csv", points=(35.69, 139.75), ensemble=["mean", "p90"], units="degC")
        assert report.ok, report.failures
    """
    check_names(options, RunOptions.__annotations__, "run")
    observer = Observer()
    convert(Request.parse(sources, os.fspath(output), options), observer)
    return observer.report


def convert(request: Request, observer: Observer) -> None:
    """Bring the output up to date with the sources. Each kind of output imports only its own modules."""
    if request.is_whole_file:
        from gpudecode.jobs.export import export

        export(request, observer)
        return
    from gpudecode.archive.planner import open_planner
    from gpudecode.execute.executors import open_executor
    from gpudecode.products.findings import Findings

    with (
        reporting(request, observer),
        open_executor(request, observer) as executor,
        open_planner(request, observer) as planner,
    ):
        # 1. Scan the files that are new, and commit the difference from what is stored as tasks.
        is_new = not planner.ledger.manifest.groups
        weight = planner.plan(request, planner.list_sources(request))
        if not weight:
            return

        # 2. Run the tasks. Each replaces one shard, and leaves a receipt.
        observer.begin("convert", weight)
        with closing(executor.run(planner.tasks(), weight, planner.ledger)) as outcomes:
            for outcome in outcomes:
                planner.record(outcome.receipt)
                observer.enter(outcome)
        if is_new:
            observer.note_values(Findings.expecting(planner.ledger.manifest.groups))
        observer.conclude()

        # 3. Enter the receipts in the ledger.
        planner.commit()
