"""How jobs scale with the number of files and with the latency of a store: `python -m bench.scale`.

Every job is a `gpudecode` process of its own. Times are its report's total, which leaves out only the start of
the interpreter. The S3 servers run on loopback, and share the machine's cores with the job.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import fsspec

from gpudecode.archive.new_fields import FIELDS_IN_MEMORY
from gpudecode.parallel import usable_cores
from gpudecode.phrases import counted

LATENCY = 0.030
STEPS_A_RUN = 20
QUANTITIES = (0, 0), (0, 6), (1, 0), (1, 1), (2, 2), (2, 3), (3, 0), (6, 1), (6, 3), (6, 4)  # category and number
DUMMY_KEYS = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy", "AWS_EC2_METADATA_DISABLED": "true"}


class Job(NamedTuple):
    report: dict[str, Any]
    peak_mib: float

    @property
    def seconds(self) -> float:
        return float(self.report["seconds"]["total"])


def job(folder: Path, *arguments: object) -> Job:
    report, log = folder / "report.json", folder / "log"
    command = [sys.executable, "-m", "gpudecode", *map(str, arguments), "--backend", "cpu", "--report", str(report)]
    with log.open("w") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file)
        _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        sys.exit(log.read_text())
    return Job(json.loads(report.read_text()), usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


@cache
def _small_sections() -> tuple[bytes, bytes]:
    """The grid, and the sections 5 to 7 of a field. Planning reads only headers, so their size does not matter."""
    import numpy as np

    from gpudecode.samples import sections
    from gpudecode.samples.packers import pack_simple
    from gpudecode.samples.schema import LatLonGrid

    packing, octets = pack_simple(np.arange(32 * 32, dtype=np.float32), 12)
    grid = sections.grid_definition(LatLonGrid(32, 32, 40_000_000, 135_000_000, 10_000, 10_000))
    return grid, sections.data_representation(packing) + sections.no_bitmap() + sections.data(octets)


def write_small_file(path: Path, run_number: int, step: int) -> None:
    """One step of one run."""
    from gpudecode.samples import sections
    from gpudecode.samples.schema import GROUND, HOUR, Level, Model, Run, SampleField, Variable

    grid, data = _small_sections()
    run = Run(Model(1, HOUR, HOUR), datetime(2020, 1, 1) + timedelta(hours=6) * run_number, False, 0)
    field = SampleField(Variable("", Level(GROUND)), HOUR * step, None)
    fields = b"".join(sections.product_definition(run, field, *code) + data for code in QUANTITIES)
    body = sections.identification(run) + grid + fields + sections.END
    path.write_bytes(sections.indicator(0, 16 + len(body)) + body)


def write_small_files(folder: Path, count: int) -> None:
    folder.mkdir()
    for number in range(count):
        write_small_file(folder / f"{number:06}.grib2", *divmod(number, STEPS_A_RUN))


def many_files(folder: Path, counts: Sequence[int]) -> None:
    print(f"Local files of {len(QUANTITIES)} small fields each, to Zarr.")
    print(f"A plan holds up to {FIELDS_IN_MEMORY:,} fields in memory, and the rest on disk.\n")
    print("| Files | Plan | Plan, a file | Peak memory | Unchanged rerun | Rerun, a file | Peak memory |")
    print("|--:|--:|--:|--:|--:|--:|--:|")
    for count in counts:
        sources, output = folder / f"files-{count}", folder / f"files-{count}.zarr"
        write_small_files(sources, count)
        plan = job(folder, "plan", sources, "-o", output)
        job(folder, "run", sources, "-o", output)
        rerun = job(folder, "run", sources, "-o", output)
        if rerun.report["files_unchanged"] != count or rerun.report["tasks_done"]:
            sys.exit("the rerun had work to do")
        cells = (f"{j.seconds:.2f} s | {j.seconds / count * 1e6:.0f} µs | {j.peak_mib:.0f} MiB" for j in (plan, rerun))
        print(f"| {count:,} | {' | '.join(cells)} |", flush=True)


@contextmanager
def server(kind: str) -> Iterator[str]:
    with subprocess.Popen([sys.executable, "-m", "bench.servers", kind], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout
            yield f"http://127.0.0.1:{int(process.stdout.readline())}"
        finally:
            process.kill()


def set_delay(endpoint: str, seconds: float) -> int:
    """Returns the number of requests since the last call."""
    with urllib.request.urlopen(f"{endpoint}/_delay/{seconds}") as response:
        return int(response.read())


def latency_cells(folder: Path, endpoint: str, suffix: str, repeats: int) -> str:
    system, url = fsspec.filesystem("s3", endpoint_url=endpoint, use_listings_cache=False), f"s3://bench/out.{suffix}"
    times: dict[float, list[float]] = {0: [], LATENCY: []}
    for delay in [0, LATENCY] * repeats:  # in turns, so that both meet the same noise
        set_delay(endpoint, delay)
        done = job(folder, "run", "s3://bench/in", "-o", url, "--storage-option", f"endpoint_url={endpoint}")
        times[delay].append(done.seconds)
        requests = set_delay(endpoint, 0)
        for path in system.find(url):
            system.rm_file(path)
    quick, slow = map(statistics.median, times.values())
    return f"{suffix} | {repeats} | {requests} | {quick:.2f} s | {slow:.2f} s | {slow / quick:.2f} |"


def latency(folder: Path, steps: int, repeats: int, kinds: Sequence[str]) -> None:
    from gpudecode.samples import write_sample

    lead_times = [timedelta(hours=3 * step) for step in range(1, steps + 1)]
    paths = write_sample("leps", folder / "leps", full_size=True, lead_times=lead_times)
    print("\nFull-size LEPS sample files of 126 fields each, from and to S3. Times are medians.\n")
    print(f"| Server | Input | Output | Repeats | Requests | No delay | {LATENCY * 1000:.0f} ms a request | Ratio |")
    print("|---|---|---|--:|--:|--:|--:|--:|")
    for kind in kinds:
        sent = paths if kind == "light" else paths[:1]  # moto reads a whole object for every range of it
        label = f"{counted(len(sent), 'file')}, {sum(path.stat().st_size for path in sent) / 1e6:.0f} MB"
        with server(kind) as endpoint:
            system = fsspec.filesystem("s3", endpoint_url=endpoint)
            system.call_s3("create_bucket", Bucket="bench")
            for path in sent:
                system.call_s3("put_object", Bucket="bench", Key=f"in/{path.name}", Body=path.read_bytes())
            for suffix, times in [("zarr", repeats), ("parquet", 1)] if kind == "light" else [("zarr", 1)]:
                print(f"| {kind} | {label} | {latency_cells(folder, endpoint, suffix, times)}", flush=True)
    if "moto" in kinds:
        print("\nmoto's own work hides the delay, so the light server is the harder test.")


def use_dummy_keys() -> None:
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(DUMMY_KEYS, AWS_DEFAULT_REGION="us-east-1", no_proxy="127.0.0.1")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, nargs="*", default=[1000, 2500, 5000, 10_000], help="counts to plan")
    parser.add_argument("--steps", type=int, default=3, help="LEPS files of 100 MB to send through S3")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--servers", nargs="*", choices=["light", "moto"], default=["light", "moto"])
    options = parser.parse_args()
    use_dummy_keys()
    print(f"{usable_cores()} cores, Python {sys.version.split()[0]}\n")
    with tempfile.TemporaryDirectory() as folder:
        if options.files:
            many_files(Path(folder), options.files)
        if options.servers:
            latency(Path(folder), options.steps, options.repeats, options.servers)


if __name__ == "__main__":
    main()
