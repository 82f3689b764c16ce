"""What the cuda back end costs the host, and how large its chunks are: `python -m bench.gpu_host [FILE...]`.

No GPU is used, and none is timed. The emulator converts a full-size LEPS file once, which takes some minutes, and a
device that replays those results then stands in for an infinitely fast GPU. The job's files are that one, under
several initial times. Each FILE is a further input for the sizes.

CPU time is that of the whole process, user and system, within `gpudecode.run`. It leaves out imports,
the start of the GPU, and CuPy's own time for each launch.
"""

import argparse
import hashlib
import inspect
import json
import shutil
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import gpudecode_kernels
import numpy as np
import xarray as xr

import gpudecode
from bench.inputs import DATA, leps
from bench.replay import recording, replaying
from bench.timing import print_table
from gpudecode.backends.cuda.backend import PIECE_POINTS
from gpudecode.execute import device_run
from gpudecode.jobs.run import run
from gpudecode.parallel import usable_cores
from gpudecode.tuning import tune_process

_DATE = struct.Struct(">HBB")
_SECTIONS_WITH_DATES = (1, 4)


def recorded_for(file: Path) -> Path:
    """The emulator's results for a file. They are kept for as long as the kernels and the cut into pieces stay."""
    inputs = (file.name, gpudecode_kernels.source(), PIECE_POINTS, inspect.getsource(device_run), usable_cores())
    digest = hashlib.sha256(repr(inputs).encode()).hexdigest()
    path = DATA / f"recording-{digest[:12]}.npz"
    if not path.exists():
        with tempfile.TemporaryDirectory() as folder, recording() as recorded:
            run(file, Path(folder, "out.zarr"), backend="cuda")
        np.savez(path, **recorded)
    return path


def on_day(message: bytes, day: int) -> bytes:
    """The sample, on another day of its month."""
    parts = [message[:16]]
    start = 16
    while start < len(message) - 4:
        length, number = struct.unpack_from(">IB", message, start)
        section = message[start : start + length]
        if number in _SECTIONS_WITH_DATES:
            section = section.replace(_DATE.pack(2026, 7, 14), _DATE.pack(2026, 7, day))
        parts.append(section)
        start += length
    return b"".join(parts) + message[-4:]


def measure(backend: str, source: str, output: str, recorded: str) -> dict[str, float]:
    """Convert in this process, which is set up as the command line's is."""
    tune_process()
    with ExitStack() as stack:
        copy_seconds: list[float] = []
        if backend == "cuda":
            copy_seconds = stack.enter_context(replaying(dict(np.load(recorded)))).copy_seconds
        start = time.process_time()
        report = run(source, output, backend=backend)
        seconds = time.process_time() - start
    if not report.ok:
        raise gpudecode.InputError(*report.failures)
    return {"seconds": seconds - sum(copy_seconds), "fields": report.fields_written, "bytes": report.bytes_written}


def in_new_process(*arguments: object) -> dict[str, float]:
    command = [sys.executable, "-m", "bench.gpu_host", "--measure", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def require_same_values(one: Path, other: Path) -> None:
    ours, theirs = (xr.open_groups(path, engine="zarr", cache=False) for path in (one, other))
    for group, dataset in ours.items():
        for name, array in dataset.data_vars.items():
            if not array.identical(theirs[group][name]):
                sys.exit(f"the back ends differ in {name}")


def turns(count: int, rounds: int, folder: Path) -> Iterator[dict[str, dict[str, float]]]:
    (file,) = leps(1)
    recorded = recorded_for(file)
    (folder / "leps").mkdir()
    for day in range(1, count + 1):
        (folder / f"leps/{day}.bin").write_bytes(on_day(file.read_bytes(), day))
    for turn in range(rounds):
        outputs = {name: folder / f"{name}.zarr" for name in ("cpu", "cuda")}
        yield {name: in_new_process(name, folder / "leps", output, recorded) for name, output in outputs.items()}
        if turn == 0:
            require_same_values(*outputs.values())
        for output in outputs.values():
            shutil.rmtree(output)


def sizes_of(file: Path, folder: Path) -> list[float]:
    with recording():
        reports = [run(file, folder / f"{name}.zarr", backend=name, overwrite=True) for name in ("cpu", "cuda")]
    require_same_values(folder / "cpu.zarr", folder / "cuda.zarr")
    return [report.bytes_written for report in reports]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument(
        "--leps", type=int, default=18, help="the number of full-size files; `auto` takes a GPU from 17"
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(*arguments.measure)))
        return

    with tempfile.TemporaryDirectory() as folder:
        results = list(turns(arguments.leps, arguments.rounds, Path(folder)))
        first = results[0]
        sizes = {"LEPS": [first["cpu"]["bytes"], first["cuda"]["bytes"]]}
        sizes |= {file.name: sizes_of(file, Path(folder)) for file in arguments.files}

    def row(title: str, on_cpu: float, on_gpu: float) -> list[str]:
        return [title, f"{on_cpu:,.2f}", f"{on_gpu:,.2f}", f"{on_gpu / on_cpu:.2f}"]

    seconds = [statistics.median(result[name]["seconds"] for result in results) for name in ("cpu", "cuda")]
    header = ["Input", "cpu", "cuda", "Ratio"]
    print_table("CPU seconds of the host, to Zarr", header, [row(f"LEPS, {first['cpu']['fields']} fields", *seconds)])
    print_table(
        "MB stored", header, (row(title, on_cpu / 1e6, on_gpu / 1e6) for title, (on_cpu, on_gpu) in sizes.items())
    )


if __name__ == "__main__":
    main()
