"""How an index grows from 100,000 to 1,000,000 fields: `python -m bench.index`.

The files have LEPS's shape: 126 fields that share a bitmap, and 8 files a run. Their grid is tiny, since an index reads
no values. Each figure is taken in a process of its own, and leaves out the start of Python.
"""

import argparse
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

import gpudecode.packed.codec
from bench.timing import print_table, times
from gpudecode.jobs.index import index
from gpudecode.jobs.open import open as open_index
from gpudecode.report import Observer
from gpudecode.request.request import Request
from gpudecode.samples import sections
from gpudecode.samples.packers import pack_differenced
from gpudecode.samples.schema import GROUND, HOUR, LatLonGrid, Level, Model, Run, SampleField, Variable

FIELDS_A_FILE = 126
STEPS = 8
APPENDS = 12  # runs, which is as many as share a manifest
KINDS_OF_WEATHER = 37  # more than runs share a block or a manifest, so that compression finds no repeats
CODES = [(0, 0), (1, 1), (2, 2), (2, 3), (3, 0), (3, 1)]
ROWS, COLUMNS = 8, 16


@cache
def _fields(step: int, weather: int) -> bytes:
    """Sections 3 to 7 of one file."""
    random = np.random.default_rng([step, weather])
    present = np.arange(ROWS * COLUMNS) % 5 > 0
    parts = [sections.grid_definition(LatLonGrid(ROWS, COLUMNS, 40_000_000, 135_000_000, 10_000, 10_000))]
    bitmap = sections.bitmap(np.packbits(present).tobytes())
    packing, octets = pack_differenced(random.normal(280, 5, present.sum()).astype(np.float32))
    for member in range(-10, 11):
        for code in CODES:
            field = SampleField(Variable("", Level(GROUND)), 3 * step * HOUR, member)
            packing = packing._replace(reference=float(np.float32(random.normal(260, 5))))
            padding = bytes(int(random.integers(0, 64)))  # so that lengths and offsets vary, as real ones do
            parts += [sections.product_definition(_run(0), field, *code), sections.data_representation(packing)]
            parts += [bitmap, sections.data(octets + padding)]
            bitmap = sections.earlier_bitmap()
    return b"".join(parts)


def _run(number: int) -> Run:
    model = Model(process=1, time_unit=HOUR, time_step=HOUR, pairs=10)
    return Run(model, datetime(2020, 1, 1) + timedelta(hours=6) * number, False, 0)


def write_file(folder: Path, run: int, step: int) -> Path:
    start = _run(run)
    body = sections.identification(start) + _fields(step, run % KINDS_OF_WEATHER) + sections.END
    path = folder / f"Z__C_RJTD_{start.init_time:%Y%m%d%H%M%S}_LEPS_GPV_Rjp_Lsurf_FH{3 * step:02}_grib2.bin"
    path.write_bytes(sections.indicator(0, 16 + len(body)) + body)
    return path


def measure(job: str, source: str, output: str) -> dict[str, float]:
    """Do one job in this process, and return what it has cost."""
    if job == "open":
        xr.DataArray([0])[0]  # xarray imports Dask, if that is installed, when it first indexes
    start = time.perf_counter()
    if job == "open":
        values = open_index(output, allow=source)["surface"].temperature[-1, 0, 3].values
        if np.isnan(values).all():
            sys.exit("the field is missing")
    else:
        observer = Observer()
        index(Request.for_index(source, output, {}), observer)
        if not observer.report.ok:
            raise gpudecode.InputError(*observer.report.failures)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "memory": _peak_mib()}


def _peak_mib() -> float:
    """Linux passes `ru_maxrss` on from the parent, so its own count is asked where there is one."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_new_process(*arguments: object) -> dict[str, float]:
    command = [sys.executable, "-m", "bench.index", "--measure", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def size_of(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def costs_of(folder: Path, fields: int) -> dict[str, float]:
    sources, output = folder / "leps", folder / "leps.icechunk"
    sources.mkdir()
    runs = round(fields / FIELDS_A_FILE / STEPS)
    for run in range(runs):
        for step in range(STEPS):
            write_file(sources, run, step)

    first = in_new_process("index", sources, output)
    size = size_of(output)
    rerun = in_new_process("index", sources, output)
    appends = [in_new_process("index", write_file(sources, runs + turn, 0), output) for turn in range(APPENDS)]
    opens = [in_new_process("open", sources, output) for _ in range(5)]
    return {
        "Fields": runs * STEPS * FIELDS_A_FILE,
        "First index, s": first["seconds"],
        "Its peak memory, MiB": first["memory"],
        "Bytes a field": size / (runs * STEPS * FIELDS_A_FILE),
        "Unchanged rerun, s": rerun["seconds"],
        "One more file, s": statistics.mean(cost["seconds"] for cost in appends),
        "Its peak memory, MiB ": statistics.mean(cost["memory"] for cost in appends),
        "What it adds, kB": (size_of(output) - size) / APPENDS / 1000,
        "Open and read one field, s": statistics.median(cost["seconds"] for cost in opens),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, nargs=2, default=[100_000, 1_000_000])
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(*arguments.measure)))
        return

    results = []
    for fields in arguments.fields:
        with tempfile.TemporaryDirectory() as folder:
            results.append(costs_of(Path(folder), fields))
    small, large = results

    def shown(value: float) -> str:
        return f"{value:,.0f}" if value >= 20 else f"{value:.2f}"

    rows = ([name, shown(small[name]), shown(large[name]), times(large[name] / small[name])] for name in small)
    print_table("A small and a large index", ["", "Small", "Large", "Ratio"], rows)


if __name__ == "__main__":
    main()
