"""Reads outputs with Spark and GDAL, which are too heavy for `make test`, and compares what they see with ours.

Run it with `make check-readers`. Spark needs Java 17. The calls are those of docs/readers.md.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import rasterio
import xarray as xr
from pyspark.sql import SparkSession, functions

import gpudecode
from gpudecode.samples import write_sample

ROOT = Path(__file__).parents[1]
TABLES = {
    "fast": {},
    "small": {"compression": "small"},
    "none": {"compression": "none"},
    "statistics": {"ensemble": "mean", "keep_members": True},
    "sites": {"points": [("007", 35, 135), ("東京", 35.7, 139.7)]},
}


def start_spark(folder: Path) -> SparkSession:
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.master": "local[1]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
    }
    return SparkSession.builder.config(map=settings).getOrCreate()


def check_spark(spark: SparkSession, group: Path) -> None:
    """Compare every row of a group, as Spark and as pyarrow read it."""
    frame = spark.read.option("recursiveFileLookup", True).option("mergeSchema", True).parquet(str(group))
    times = {name: functions.unix_micros(name) for name in ("init_time", "valid_time")}  # Python would make them local
    rows = [row.asDict() for row in frame.withColumns(times).collect()]

    expected = ds.dataset(group).to_table()
    found = pa.Table.from_pylist(rows, expected.schema)
    keys = ("init_time", "valid_time", "member", "level", "latitude", "longitude")
    order = [(key, "ascending") for key in keys]
    same = bool(rows) and found.sort_by(order).equals(expected.sort_by(order))
    conclude(same, f"Spark {spark.version}, {group.parent.name}/{group.name}, {len(rows):,} rows")


def check_gdal(sources: list[Path], folder: Path) -> None:
    """Compare the values that GDAL finds at some places of a NetCDF copy with those in the store."""
    store = folder / "out.zarr"
    copy = folder / "copy.nc"
    gpudecode.run(sources, store)
    surface = xr.open_zarr(store, group="surface", decode_coords="all")
    field = surface["temperature_1p5m"].isel(init_time=0, lead_time=0, drop=True)
    field.to_netcdf(copy)

    places = [(139.75, 35.6), (130.5, 31.0), (141.25, 43.0)]
    expected = [field.sel(longitude=east, latitude=north, method="nearest").values for east, north in places]
    with rasterio.open(f"netcdf:{copy}:temperature_1p5m") as raster:
        same = raster.crs.is_geographic and np.array_equal(list(raster.sample(places)), expected)
    conclude(same, f"GDAL {rasterio.__gdal_version__}, {copy.name}")


def conclude(same: bool, what: str) -> None:
    if not same:
        sys.exit(f"differs: {what}")
    print(f"agrees: {what}")


def main(folder: Path) -> None:
    ensemble = write_sample("leps", folder / "leps")
    check_gdal(ensemble, folder)

    with start_spark(folder) as spark:
        for name, options in TABLES.items():
            output = folder / f"{name}.parquet"
            gpudecode.run(ensemble, output, member="0..1", **options)
            check_spark(spark, output / "surface")
        gpudecode.run(write_sample("gsm", folder / "gsm"), folder / "levels.parquet")
        check_spark(spark, folder / "levels.parquet/isobaric")

        spark.conf.set("spark.sql.parquet.enableVectorizedReader", False)
        released = shutil.copytree(ROOT / "tests/stored/v1/out.parquet", folder / "released.parquet")
        check_spark(spark, released / "surface")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
