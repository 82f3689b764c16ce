"""Whole processes, from full-size LEPS files to an output, on two cores."""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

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


_PRODUCTS = ("--accumulate", "3h", "--ensemble", "mean,spread,max", "--probability", "precipitation_3h>=50")
JOBS = {
    "zarr": Job("Zarr", "ecCodes, zarr-python", 6, "zarr"),
    "parquet": Job("Parquet", "ecCodes, pyarrow", 2, "parquet"),
    "sites": Job("1,000 sites", "ecCodes, NumPy indexing", 6, "parquet", ("--points", str(SITES))),
    "ensemble": Job("Ensemble products", "ecCodes, NumPy, zarr-python", 6, "zarr", _PRODUCTS),
}


def against_baselines(names: list[str], rounds: int) -> dict[str, float]:
    """Prints the times, and returns the ratio of each job."""
    ratios = {}

    def rows() -> Iterator[list[str]]:
        for name in names:
            job, files = JOBS[name], inputs.leps(JOBS[name].files)
            baseline = [sys.executable, "-m", "bench.baselines", name, str(OUT / "theirs"), *map(str, files)]
            turns = {"theirs": _process(baseline), "ours": _process(_command(job, files))}
            _clear()
            for turn in turns.values():
                turn()
            _compare(job)
            sizes = [
                f"{sum(path.stat().st_size for path in (OUT / side).rglob('*') if path.is_file()) / 1e6:,.0f}"
                for side in turns
            ]
            if name == "zarr":
                turns["codec"] = _codec_alone(files)
            spent = race(turns, rounds, _clear)
            ratios[job.label] = spent["theirs"] / spent["ours"]
            codec = f"{spent['codec']:.2f} s, {spent['codec'] / spent['ours']:.0%}" if "codec" in spent else ""
            yield [
                job.label,
                str(job.files),
                job.baseline,
                f"{spent['theirs']:.1f}",
                f"{spent['ours']:.2f}",
                times(ratios[job.label]),
                " / ".join(sizes),
                codec,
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
    ]
    print_table(f"Whole processes on {len(CORES)} cores", header, rows())
    _clear()
    return ratios


def peak_memory() -> None:
    def peak(job: Job, files: int) -> str:
        _clear()
        # From a small parent, since a child's peak starts at the size of the process that forks it.
        command = [sys.executable, "-c", _PEAK, *_command(job, inputs.leps(files))]
        return f"{int(subprocess.check_output(command)) / 1024:.0f}"

    rows = ([job.label, peak(job, 1), peak(job, 10)] for job in JOBS.values())
    print_table("Peak resident memory at the default settings, in MiB", ["Job", "One LEPS file", "Ten"], rows)
    _clear()


def _command(job: Job, files: list[Path]) -> list[str]:
    if not SITES.exists():
        places = np.random.default_rng(0).uniform((26, 124), (44, 146), (1000, 2))
        SITES.write_text("name,lat,lon\n" + "".join(f"s{n:03},{lat},{lon}\n" for n, (lat, lon) in enumerate(places)))
    output = ["-o", str(OUT / "ours"), "--format", job.suffix, "--backend", "cpu"]
    return [sys.executable, "-m", "gpudecode", "run", *map(str, files), *output, *job.flags]


def _process(command: list[str]) -> Callable[[], object]:
    pinned = ["taskset", "--cpu-list", ",".join(map(str, CORES)), *command]
    return lambda: subprocess.run(pinned, check=True, capture_output=True, env=os.environ | {"SITES": str(SITES)})


def _clear() -> None:
    shutil.rmtree(OUT, ignore_errors=True)
    os.sync()


def _codec_alone(files: list[Path]) -> Callable[[], object]:
    """Compresses every field of the files, already decoded, on as many threads, and writes nothing."""
    fields = [values for path in files for values in gpudecode.decode(gpudecode.scan(path), "cpu")]

    def compress() -> int:
        with ThreadPoolExecutor(len(CORES)) as pool:
            return sum(pool.map(lambda values: len(codec.encode(values, "fast")), fields))

    return compress


def _compare(job: Job) -> None:
    if job.suffix == "zarr":
        ours = xr.open_zarr(OUT / "ours", group="surface", chunks=None).isel(init_time=0)
        for name, theirs in zarr.open_group(OUT / "theirs", mode="r").arrays():
            for step in range(job.files):
                if not np.allclose(ours[name][step], theirs[step], 2e-7 * bool(job.flags), 0, equal_nan=True):
                    raise SystemExit(f"{job.label}: {name} differs from the baseline")
        return
    tables = [ds.dataset(OUT / side) for side in ("ours", "theirs")]
    for minutes in range(180, 180 * job.files + 1, 180):
        for name in set(tables[1].schema.names) - {"init_time", "valid_time"}:
            a, b = (table.to_table([name], ds.field("lead_minutes") == minutes)[name].to_numpy() for table in tables)
            if not (np.array_equal(a, b) if a.dtype.kind != "f" else np.allclose(a, b, 0, 1e-9, equal_nan=True)):
                raise SystemExit(f"{job.label}: {name} differs from the baseline")
