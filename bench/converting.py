"""Whole processes, from full-size files to an output, on two cores."""

import os
import shutil
import subprocess
import sys
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.dataset as ds
import xarray as xr
import zarr

import gpudecode
from bench import inputs
from bench.timing import print_table, race, times
from gpudecode.model import codec

OUT, SITES = inputs.DATA / "out", inputs.DATA / "sites.csv"
# A baseline has one process a file, so with more cores than files it would leave some idle.
CORES = sorted(os.sched_getaffinity(0))[:2]
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Job(NamedTuple):
    label: str
    baseline: str
    files: int
    suffix: str
    flags: tuple[str, ...] = ()
    sources: Callable[[int], list[Path]] = inputs.leps


_PRODUCTS = ("--accumulate", "3h", "--ensemble", "mean,spread,max", "--probability", "precipitation_3h>=50")
_WIND = ("--derive", "wind_speed", "--variable", "wind_speed_10m", "--ensemble", "mean,max")
JOBS = {
    "zarr": Job("Zarr", "ecCodes, zarr-python", 6, "zarr"),
    "meps": Job("MEPS to Zarr", "ecCodes, zarr-python", 6, "zarr", sources=inputs.meps),
    "weekly": Job("Weekly ensemble to Zarr", "ecCodes, zarr-python", 2, "zarr", sources=inputs.weekly),
    "parquet": Job("Parquet", "ecCodes, pyarrow", 2, "parquet"),
    "netcdf": Job("NetCDF", "ecCodes, netCDF4", 2, "nc"),
    "sites": Job("1,000 sites", "ecCodes, NumPy indexing", 6, "parquet", ("--points", str(SITES))),
    "ensemble": Job("Ensemble products", "ecCodes, NumPy, zarr-python", 6, "zarr", _PRODUCTS),
    "wind": Job("Wind speed's statistics", "ecCodes, NumPy, zarr-python", 6, "zarr", _WIND),
}


def against_baselines(names: list[str], rounds: int) -> None:
    def rows() -> Iterator[list[str]]:
        for name in names:
            job, files = JOBS[name], JOBS[name].sources(JOBS[name].files)
            baseline = [sys.executable, "-m", "bench.baselines", name, str(OUT / "theirs"), *map(str, files)]
            turns = {"theirs": pinned(baseline), "ours": pinned(command_of(job, files))}
            clear()
            for turn in turns.values():
                turn()
            _compare(job)
            sizes = [_size_of(OUT / side) for side in turns]
            turns["disk"] = _disk_alone(sizes[1])
            if name == "zarr":
                turns["codec"] = _codec_alone(files)
            spent = race(turns, rounds, clear)
            codec = f"{spent['codec']:.2f} s, {spent['codec'] / spent['ours']:.0%}" if "codec" in spent else ""
            yield [
                job.label,
                str(job.files),
                job.baseline,
                f"{spent['theirs']:.1f}",
                f"{spent['ours']:.2f}",
                times(spent["theirs"] / spent["ours"]),
                " / ".join(f"{size / 1e6:,.0f}" for size in sizes),
                codec,
                f"{spent['disk']:.2f}",
            ]

    header = [
        "Job",
        "Files",
        "Baseline",
        "Its seconds",
        "gpudecode's",
        "Ratio",
        "MB written, baseline / ours",
        "Codec alone, and our share of its rate",
        "Seconds to write and sync our bytes alone",
    ]
    print_table(f"Whole processes on {len(CORES)} cores", header, rows())
    clear()


def peak_of(command: list[str]) -> str:
    """In MiB. It runs from a small parent, since a child's peak starts at the size of the process that forks it."""
    return f"{int(subprocess.check_output([sys.executable, '-c', _PEAK, *command])) / 1024:.0f}"


def peak_memory() -> None:
    def peak(job: Job, files: int) -> str:
        clear()
        return peak_of(command_of(job, inputs.leps(files)))

    rows = ([job.label, peak(job, 1), peak(job, 10)] for job in JOBS.values() if job.sources is inputs.leps)
    print_table("Peak resident memory at the default settings, in MiB", ["Job", "One LEPS file", "Ten"], rows)
    clear()


def command_of(job: Job, files: list[Path]) -> list[str]:
    if not SITES.exists():
        places = np.random.default_rng(0).uniform((26, 124), (44, 146), (1000, 2))
        SITES.write_text("name,lat,lon\n" + "".join(f"s{n:03},{lat},{lon}\n" for n, (lat, lon) in enumerate(places)))
    output = ["-o", str(OUT / "ours"), "--format", job.suffix, "--backend", "cpu"]
    return [sys.executable, "-m", "gpudecode", "run", *map(str, files), *output, *job.flags]


def pinned(command: list[str]) -> Callable[[], object]:
    on_cores = ["taskset", "--cpu-list", ",".join(map(str, CORES)), *command]
    return lambda: subprocess.run(on_cores, check=True, capture_output=True, env=os.environ | {"SITES": str(SITES)})


def _size_of(output: Path) -> int:
    return sum(path.stat().st_size for path in (output, *output.rglob("*")) if path.is_file())


def clear() -> None:
    shutil.rmtree(OUT, ignore_errors=True)
    os.sync()


def _codec_alone(files: list[Path]) -> Callable[[], object]:
    """Compresses every field of the files, already decoded, on as many threads, and writes nothing."""
    fields = [values for path in files for values in gpudecode.decode(gpudecode.scan(path), "cpu")]

    def compress() -> int:
        with ThreadPoolExecutor(len(CORES)) as pool:
            return sum(pool.map(lambda values: len(codec.encode(values, "fast")), fields))

    return compress


def _disk_alone(size: int) -> Callable[[], object]:
    block = np.random.default_rng(0).bytes(1 << 20)

    def write() -> None:
        OUT.mkdir()
        with (OUT / "plain").open("wb", buffering=0) as file:
            for _ in range(0, size, len(block)):
                file.write(block)
            os.fsync(file.fileno())

    return write


def _checksums(fields: Any) -> Counter[int]:
    maps = np.nan_to_num(fields, nan=np.inf).reshape(-1, *fields.shape[-2:])
    return Counter(zlib.crc32(values) for values in maps if not np.isinf(values).all())


def _compare(job: Job) -> None:
    if job.sources is not inputs.leps:  # that baseline has no labels
        groups = xr.open_datatree(OUT / "ours", engine="zarr", chunks=None).children.values()
        stored = (_checksums(array.values) for group in groups for array in group.data_vars.values() if array.ndim > 2)
        arrays = (zarr.open_array(path, mode="r") for path in (OUT / "theirs").iterdir())
        if sum(stored, Counter()) != sum((_checksums(array[: array.attrs["fields"]]) for array in arrays), Counter()):
            raise SystemExit(f"{job.label}: the fields differ from the baseline's")
        return
    if job.suffix == "zarr":
        ours = xr.open_zarr(OUT / "ours", group="surface", chunks=None).isel(init_time=0)
        for name, theirs in zarr.open_group(OUT / "theirs", mode="r").arrays():
            for step in range(job.files):
                if not np.allclose(ours[name][step], theirs[step], 2e-7 * bool(job.flags), 0, equal_nan=True):
                    raise SystemExit(f"{job.label}: {name} differs from the baseline")
        return
    if job.suffix == "nc":
        for step in range(job.files):
            with xr.open_dataset(OUT / "ours") as ours, xr.open_dataset(OUT / f"theirs/{step}.nc") as theirs:
                if not all(np.array_equal(ours[name][step], theirs[name], equal_nan=True) for name in theirs.data_vars):
                    raise SystemExit(f"{job.label}: the fields differ from the baseline's")
        return
    tables = [ds.dataset(OUT / side) for side in ("ours", "theirs")]
    for minutes in range(180, 180 * job.files + 1, 180):
        for name in set(tables[1].schema.names) - {"init_time", "valid_time"}:
            a, b = (table.to_table([name], ds.field("lead_minutes") == minutes)[name].to_numpy() for table in tables)
            if not (np.array_equal(a, b) if a.dtype.kind != "f" else np.allclose(a, b, 0, 1e-9, equal_nan=True)):
                raise SystemExit(f"{job.label}: {name} differs from the baseline")
