"""Times the CUDA back end on a real device: kernels, transfers, and from packed bytes to values.

    python bench/gpu.py [SOURCE...] [--device N]

With no source, it writes one step of full-size LEPS to a temporary folder. Packed bytes are in host
memory before any clock starts, and each figure is the median of several runs after one to warm up.
"""

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpudecode.backends.cpu import CpuBackend
from gpudecode.backends.cuda import CudaBackend, open_backend
from gpudecode.backends.cuda.launches import DeviceBatch, Download
from gpudecode.backends.cuda.staging import MAX_FIELDS, TEMPLATES
from gpudecode.backends.protocol import Member, Packed
from gpudecode.errors import GpudecodeError, UsageError
from gpudecode.execute.loading import load_all
from gpudecode.jobs.scan import scan
from gpudecode.samples import write_sample
from gpudecode.statistics import Kind, Statistic

MOST_VALUES = 1 << 27  # 512 MB of float32, far more than any cache
MEMBERS = 21
STATISTICS = [Statistic(Kind.MEAN), Statistic(Kind.SPREAD), Statistic(Kind.MAX), Statistic(Kind.GE, 50)]


class Step(NamedTuple):
    name: str
    run: Callable[[], object]
    values: int
    size: int  # bytes that go in and come out


def load(sources: Sequence[str]) -> tuple[list[Packed], int]:
    """Fields that the kernels take and that have as many points as the first of them."""
    fields = [field for field in scan(list(sources)) if field.packing.template in TEMPLATES]
    if not fields:
        raise UsageError("the sources hold no field in packing 5.0, 5.2 or 5.3")
    points = fields[0].grid.points
    fields = [field for field in fields if field.grid.points == points]
    fields = fields[: min(max(MOST_VALUES // points, 1), MAX_FIELDS)]
    return load_all(fields), points


def device_steps(backend: CudaBackend, batch: list[Packed], points: int) -> Iterator[Step]:
    """Each stage alone, on one stream, with the whole batch as one piece."""
    with backend.current(), backend.device.cupy.cuda.Stream(non_blocking=True) as stream:
        fields = DeviceBatch(backend.device, batch, points)
        out = Download(backend.device, (len(batch), points), np.dtype(np.float32))
        values, packed = out.rows.size, fields.layout.size

        def waited(*stages: Callable[[], object]) -> Callable[[], object]:
            return lambda: [stage() for stage in (*stages, stream.synchronize)]

        yield Step("upload", waited(fields.upload), values, packed)
        yield Step("kernels", waited(fields.index, lambda: fields.write(out.rows)), values, packed + 4 * values)
        yield Step("download", waited(out.start), values, 4 * values)


def whole_steps(backend: CudaBackend, batch: list[Packed], points: int) -> Iterator[Step]:
    """The back end's own calls, staging included, and the cpu back end beside them."""
    out, expected = (np.empty((len(batch), points), np.float32) for _ in range(2))
    size = sum(len(field.data) for field in batch) + out.nbytes
    yield Step("end to end, to the device", lambda: backend.decode_on_device(batch, points, "f4"), out.size, size)
    yield Step("end to end, to the host", lambda: backend.decode(batch, out), out.size, size)

    members, result = batch[:MEMBERS], np.empty((len(STATISTICS), points), np.float32)
    yield Step(
        f"end to end, {len(STATISTICS)} statistics of {len(members)} members",
        lambda: backend.reduce([Member([field]) for field in members], STATISTICS, result),
        len(members) * points,
        sum(len(field.data) for field in members) + result.nbytes,
    )

    cpu, threads = CpuBackend(), os.cpu_count() or 1
    with ThreadPoolExecutor(threads) as pool:

        def decode(rows: slice) -> object:
            return cpu.decode(batch[rows], expected[rows])

        shares = [slice(len(batch) * n // threads, len(batch) * (n + 1) // threads) for n in range(threads)]
        yield Step(
            f"cpu back end, {threads} threads",
            lambda: list(pool.map(decode, shares)),
            out.size,
            size,
        )
    if not np.array_equal(out, expected, equal_nan=True):
        sys.exit("the cuda and cpu back ends disagree, or a field is damaged")


def seconds(run: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sources", nargs="*", metavar="SOURCE")
    parser.add_argument("--device", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args(arguments)

    backend = open_backend(options.device)
    with tempfile.TemporaryDirectory() as folder:
        sources = options.sources or [str(path) for path in write_sample("leps", Path(folder), full_size=True)]
        batch, points = load(sources)
        bits = 8 * sum(len(field.data) for field in batch) / (len(batch) * points)
        print(f"{backend.description}\n{len(batch)} fields of {points:,} points, {bits:.1f} bits a point\n")
        print(f"{'':42}{'ms':>10}{'G values/s':>12}{'GB/s':>10}")
        for steps in (device_steps, whole_steps):
            for name, run, values, size in steps(backend, batch, points):
                taken = seconds(run, options.repeats)
                print(f"{name:42}{1e3 * taken:10.2f}{values / taken / 1e9:12.2f}{size / taken / 1e9:10.1f}")


if __name__ == "__main__":
    try:
        main()
    except GpudecodeError as error:
        sys.exit(str(error))
