"""Everyday jobs against wgrib2, as whole processes on two cores. wgrib2 gets a process a file, and one a core."""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bench import inputs, peers
from bench.converting import CORES, OUT, clear, peak_of, pinned
from bench.timing import print_table, race, times

LATITUDE, LONGITUDE = 35.693, 139.752  # not halfway between two points of any grid
_POINTS = ("--points", f"{LATITUDE},{LONGITUDE}")
_COMMAND = str(Path(sys.executable).with_name("gpudecode"))
_SHAPE = (161, 201)  # of the new grid


class Job(NamedTuple):
    """One job for both tools. wgrib2's is a line of the shell, for the file $0 and the output $1."""

    label: str
    files: list[Path]
    output: str
    flags: tuple[str, ...]
    theirs: str
    agree: Callable[[Path, list[Path]], bool]


def site_job(label: str, files: list[Path]) -> Job:
    return Job(
        f"One site from {label}",
        files,
        "ours.csv",
        _POINTS,
        f'wgrib2 "$0" -lon {LONGITUDE} {LATITUDE} > "$1"',
        _sites_agree,
    )


def site_jobs(real: dict[Path, int]) -> Iterator[Job]:
    for path, runs in real.items():
        yield site_job(f"{runs:,} runs of {inputs.title_of(path)}", inputs.as_runs(path, runs))
    yield site_job("10 LEPS files", inputs.leps(10))
    yield site_job("10 runs of the weekly ensemble", inputs.weekly(10))


def jobs(real: dict[Path, int]) -> Iterator[Job]:
    yield from site_jobs(real)
    plain = ("--compression", "none")
    flags = ("--ensemble", "min,max,mean,spread,p10,p25,median,p75,p90", *plain)
    in_order = 'wgrib2 "$0" | sort -t: -k4,6'
    theirs = f'{in_order} | wgrib2 -i "$0" -set_grib_type simple -ens_processing "$1" 1'
    yield Job("Nine statistics of 6 MEPS files", inputs.meps(6), "ours.nc", flags, theirs, _statistics_agree)

    if "NCEPLIBS-ip" not in subprocess.run(["wgrib2", "-config"], capture_output=True, text=True, check=False).stdout:
        print("this wgrib2 was built without NCEPLIBS-ip, so it cannot regrid", file=sys.stderr)
        return
    flags = ("--regrid", "0.1", "--bbox", "125.1,27,145.1,43", "--interpolate", "bilinear", *plain)
    options = "-new_grid_vectors none -new_grid_winds grid -new_grid_format bin -no_header"
    theirs = f'wgrib2 "$0" {options} -new_grid latlon 125.1:{_SHAPE[1]}:0.1 27:{_SHAPE[0]}:0.1 "$1"'
    yield Job("6 MEPS files onto 0.1°", inputs.meps(6), "ours.nc", flags, theirs, _grids_agree)


def against_wgrib2(real: dict[Path, int], rounds: int) -> dict[str, float]:
    """Prints the times, and returns the ratio of each job."""
    ratios = {}

    def row(job: Job) -> list[str]:
        outputs = [OUT / f"theirs-{number}" for number in range(len(job.files))]
        turns = {"theirs": partial(_run_wgrib2, job, outputs), "ours": _ours(job.files, job.output, job.flags)}
        _make_room()
        for turn in turns.values():
            turn()
        if not job.agree(OUT / job.output, outputs):
            raise SystemExit(f"{job.label}: gpudecode and wgrib2 disagree")
        spent = race(turns, rounds, _make_room)
        ratios[job.label] = spent["theirs"] / spent["ours"]
        stored = ""
        if job.flags == _POINTS:
            seconds = race({"ours": _ours(job.files, "ours.parquet", job.flags)}, 1, _make_room)["ours"]
            stored = f"{seconds:.1f} s, {times(spent['theirs'] / seconds)}"
        return [job.label, f"{spent['theirs']:.2f}", f"{spent['ours']:.2f}", times(ratios[job.label]), stored]

    header = ["Job", "wgrib2's seconds", "gpudecode's", "Ratio", "Into Parquet, one turn"]
    print_table(f"Against wgrib2 on {len(CORES)} cores", header, map(row, jobs(real)))
    clear()
    return ratios


def start_up(path: Path, rounds: int) -> None:
    """One site of one small file, against the least that a command on NumPy and Typer can take."""
    turns = {
        "`import numpy, typer`": pinned([sys.executable, "-c", "import numpy, typer"]),
        "gpudecode": _ours([path], "ours.csv", _POINTS),
    }
    if peers.has_wgrib2():
        turns["wgrib2"] = pinned(["wgrib2", str(path), "-lon", str(LONGITUDE), str(LATITUDE)])
    spent = race(turns, 8 * rounds, _make_room)
    floor, ours, *_ = spent.values()
    row = [*(f"{seconds:.3f}" for seconds in spent.values()), times(ours / floor)]
    print_table(f"One site of {inputs.title_of(path)}, in seconds", [*spent, "gpudecode / the imports"], [row])
    clear()


def peak_memory(real: dict[Path, int]) -> None:
    def peak(files: list[Path]) -> str:
        _make_room()
        return peak_of(_command(files, "ours.csv", _POINTS))

    def row(job: Job) -> list[str]:
        return [job.label, *(peak(job.files[: max(len(job.files) // part, 1)]) for part in (10, 2, 1))]

    rows = (row(job) for job in site_jobs(real))
    print_table("Peak resident memory, in MiB", ["Job", "A tenth of the files", "Half", "All"], rows)
    clear()


def _make_room() -> None:
    clear()
    OUT.mkdir()


def _ours(files: list[Path], output: str, flags: tuple[str, ...]) -> Callable[[], object]:
    return pinned(_command(files, output, flags))


def _command(files: list[Path], output: str, flags: tuple[str, ...]) -> list[str]:
    return [_COMMAND, "run", *map(str, files), "-o", str(OUT / output), "--backend", "cpu", *flags]


def _run_wgrib2(job: Job, outputs: list[Path]) -> None:
    """One shell a core goes through its share of the files, so that a file costs only wgrib2's own processes."""
    lines = [
        job.theirs.replace('"$0"', shlex.quote(str(file))).replace('"$1"', shlex.quote(str(output)))
        for file, output in zip(job.files, outputs, strict=True)
    ]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    shells = []
    for number, core in enumerate(CORES):
        script = OUT / f"script-{number}"
        script.write_text("\n".join(lines[number :: len(CORES)]))
        command = ["taskset", "--cpu-list", str(core), "sh", "-e", script]
        shells.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment))
    statuses = [shell.wait() for shell in shells]
    if any(statuses):
        raise SystemExit(f"{job.label}: wgrib2 has failed")


def _sites_agree(ours: Path, theirs: list[Path]) -> bool:
    """The same values, to the six digits that wgrib2 prints."""
    table = pd.read_csv(ours)
    values = table.iloc[:, table.columns.get_loc("longitude") + 1 :].to_numpy().ravel()
    printed = np.array([float(value) for path in theirs for value in re.findall(r"val=(\S+)", path.read_text())])
    values, printed = np.sort(values[~np.isnan(values)]), np.sort(printed[printed != peers.WGRIB2_MISSING])
    return len(values) == len(printed) and np.allclose(values, printed, 1e-5, 1e-6)


def _grids_agree(ours: Path, theirs: list[Path]) -> bool:
    others = np.fromfile(theirs[-1], np.float32).reshape(-1, *_SHAPE)[:, ::-1]  # it begins in the south
    return _are_among(_last_step(ours), others, 1e-4)


def _statistics_agree(ours: Path, theirs: list[Path]) -> bool:
    """Where the two define a statistic alike, and to the packing of wgrib2's output."""
    split = peers.Split(list(inputs.split(theirs[-1].read_bytes())), theirs[-1])
    return _are_among(_last_step(ours, ("_min", "_max", "_mean")), list(peers.with_eccodes(split)), 2e-3)


def _last_step(path: Path, endings: tuple[str, ...] = ("",)) -> list[Any]:
    """Its maps, with their rows from north to south."""
    step = xr.load_dataset(path).isel(time=-1).sortby("latitude", ascending=False)
    arrays = [array.values for name, array in step.data_vars.items() if array.ndim > 1 and str(name).endswith(endings)]
    return [values for array in arrays for values in array.reshape(-1, *array.shape[-2:])]


def _are_among(maps: list[Any], others: Any, tolerance: float) -> bool:
    """Whether each map is one of the others, to within a share of its range."""
    return bool(maps) and all(
        any(np.allclose(values.ravel(), other.ravel(), 1e-6, tolerance * np.ptp(values)) for other in others)
        for values in maps
    )
