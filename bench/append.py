"""What one more file costs in a small and in a large archive: `python -m bench.append`.

An archive is begun with one step, as a feed is, and its sources are deleted. Then ten more runs arrive, one file each,
and a process of its own converts each. Ten is the most runs that share a shard, so the mean covers every place in one.

CPU time is taken around the job, without the start of Python, which would hide any difference. Bytes are those that
are read from, written to and listed in the output, less the time axes themselves.
"""

import argparse
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bench.scale import server, use_dummy_keys, write_small_file

APPENDS = 10
STEPS = 2
SITES = [(f"site {number}", 39.8, 135 + number / 400) for number in range(100)]
OUTPUTS = {
    "Zarr": ("out.zarr", {}),
    "Zarr, 100 sites": ("sites.zarr", {"points": SITES}),
    "Parquet, 100 sites": ("sites.parquet", {"points": SITES}),
}
AXES = ("/init_time/", "/valid_time/")
LISTED_BYTES = 100  # beside its key, for each object in a listing


def measure(source: str, output: str, options: dict[str, Any]) -> dict[str, float]:
    """Convert one file in this process, and return what that has cost."""
    import gpudecode
    from gpudecode.storage.store import Store

    moved = []
    read, write, draft, sizes = Store.read, Store.write, Store.draft, Store.sizes

    def counted_read(store: Store, key: str) -> bytes | None:
        data = read(store, key)
        moved.append((key, len(data or b"")))
        return data

    def counted_write(store: Store, key: str, data: bytes) -> None:
        if store.remote:  # a local write is a draft
            moved.append((key, len(data)))
        write(store, key, data)

    @contextmanager
    def counted_draft(store: Store, key: str) -> Iterator[Any]:
        with draft(store, key) as opened:
            publish = opened.publish

            def counted_publish() -> int:
                moved.append((key, size := publish()))
                return size

            opened.publish = counted_publish
            yield opened

    def counted_sizes(store: Store, prefix: str = "") -> Iterator[tuple[str, int]]:
        for key, size in sizes(store, prefix):
            moved.append(("listing", len(key) + LISTED_BYTES))
            yield key, size

    with tempfile.TemporaryDirectory() as folder:  # loads every library that the job needs
        gpudecode.run(source, f"{folder}/{os.path.basename(output)}", **options)
        Store(output, options.get("storage_options", {})).children()
    Store.read, Store.write, Store.draft, Store.sizes = counted_read, counted_write, counted_draft, counted_sizes
    start = time.process_time()
    report = gpudecode.run(source, output, **options)
    seconds = time.process_time() - start
    if not report.ok or not report.fields_written:
        sys.exit(f"the append did not work: {report}")
    return {
        "cpu": seconds,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
        "bytes": sum(size for key, size in moved if not any(axis in key for axis in AXES)),
    }


def in_new_process(*arguments: object) -> dict[str, float]:
    command = [sys.executable, "-m", "bench.append", "--measure", json.dumps(arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def build(folder: Path, runs: int) -> None:
    """Write each of the outputs with so many runs. That is done in other processes, to keep this one small."""
    inbox = folder / "inbox"
    files = [(run, step) for run in range(runs) for step in range(STEPS)]
    for batch in (files[:1], files[1:]):
        inbox.mkdir(parents=True)
        for run, step in batch:
            write_small_file(inbox / f"{run:06}-{step}.grib2", run, step)
        for name, options in OUTPUTS.values():
            program = f"import gpudecode; assert gpudecode.run({str(inbox)!r}, {str(folder / name)!r}, **{options}).ok"
            subprocess.run([sys.executable, "-c", program], check=True)
        shutil.rmtree(inbox)


def upload(folder: Path, url: str, endpoint: str) -> None:
    program = (
        f"import fsspec; fsspec.filesystem('s3', endpoint_url={endpoint!r}).put({f'{folder}/'!r}, {url!r}, True);"
        f"fsspec.filesystem('s3', endpoint_url={endpoint!r}).rm_file({f'{url}/_gpudecode/lock'!r})"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def row(folder: Path, outputs: dict[int, str], options: dict[str, Any]) -> str:
    costs: dict[int, list[dict[str, float]]] = {runs: [] for runs in outputs}
    for turn in range(APPENDS):
        for runs, output in outputs.items():  # in turns, so that both meet the same noise
            source = folder / str(runs) / "inbox" / f"{runs + turn:06}-0.grib2"
            source.parent.mkdir(exist_ok=True)
            write_small_file(source, runs + turn, 0)
            costs[runs].append(in_new_process(str(source), output, options))
            source.unlink()
    cells = []
    for name, scale in (("cpu", 1000), ("memory", 1), ("bytes", 1 / 1000)):
        small, large = (scale * statistics.mean(cost[name] for cost in found) for found in costs.values())
        cells.append(f"{small:.0f} / {large:.0f} ({large / small:.2f}x)")
    return " | ".join(cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, nargs=2, default=[300, 3000], help="in the small and the large archive")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    use_dummy_keys()
    if arguments.measure:
        print(json.dumps(measure(*json.loads(arguments.measure))))
        return

    print("Means of one append to {:,} runs / to {:,} runs.\n".format(*arguments.runs))
    print("| Output | Store | CPU, ms | Peak memory, MiB | kB moved |\n|---|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as temporary, server("light") as endpoint:
        folder = Path(temporary)
        for runs in arguments.runs:
            build(folder / str(runs), runs)
        for title, (name, options) in OUTPUTS.items():
            local = {runs: str(folder / str(runs) / name) for runs in arguments.runs}
            remote = {runs: f"s3://bench/{runs}/{name}" for runs in arguments.runs}
            for runs in arguments.runs:
                upload(Path(local[runs]), remote[runs], endpoint)
            print(f"| {title} | local | {row(folder, local, options)} |", flush=True)
            options = options | {"storage_options": {"endpoint_url": endpoint}}
            print(f"| {title} | S3 | {row(folder, remote, options)} |", flush=True)


if __name__ == "__main__":
    main()
