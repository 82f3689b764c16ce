"""`gpudecode doctor --benchmark`: checks and times each back end on one made-up ensemble.

The packed fields are in memory before any clock starts, and one thread of the host does the work. NumPy's
results are the reference.
"""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from gpudecode.backends.cuda.backend import Chunk, CudaBackend
from gpudecode.backends.cuda.frames import Cut
from gpudecode.backends.cuda.quantities import Points, Quantity
from gpudecode.backends.cuda.timing import timed_kernels
from gpudecode.backends.numpy import NumpyBackend
from gpudecode.backends.protocol import Backend, FieldSum, Packed, Reducer
from gpudecode.jobs.scan import scan
from gpudecode.model import codec
from gpudecode.samples.plan import Request, plan_files
from gpudecode.samples.writer import write_files
from gpudecode.statistics import Kind, Statistic, Values, agree, summarise
from gpudecode.values.loading import load_all

VALUES = "Values, on the host"
STATISTICS = "Mean, spread and three percentiles"
CHUNKS = "Compressed Zarr chunks"
ON_DEVICE = "Values, left on the GPU"
KERNELS = "The same, its kernels alone"
WORKS = (VALUES, STATISTICS, CHUNKS, ON_DEVICE, KERNELS)

FIVE_STATISTICS = [Statistic(Kind.MEAN), Statistic(Kind.SPREAD), *(Statistic(Kind.PERCENTILE, p) for p in (10, 50, 90))]
_SECONDS_A_WORK = 1.0  # after which it is not repeated
_MOST_TURNS = 9


class Sample:
    """The members of one variable of LEPS, and what the results should be."""

    def __init__(self, *, full_size: bool = True) -> None:
        (file,) = plan_files(Request("leps", full_size))
        (part,) = file.parts
        members = [field for field in part.fields if field.variable.quantity == "temperature"]
        with tempfile.TemporaryDirectory() as folder:
            (path,) = write_files([file._replace(parts=[part._replace(fields=members)])], Path(folder))
            fields = list(scan(path))
            self.fields: list[Packed] = load_all(fields)
        self.points = fields[0].grid.points
        self.values = np.empty((len(fields), self.points), np.float32)
        NumpyBackend().decode(self.fields, self.values)
        self.statistics = summarise(self.values, FIVE_STATISTICS)


class Measurement(NamedTuple):
    """How one back end has done at one work."""

    work: str
    is_right: bool
    values_a_second: float


class _Trial(NamedTuple):
    work: str
    run: Callable[[], Any]
    is_right: Callable[[Any], bool]  # given what `run` has returned
    gpu: CudaBackend | None = None  # on whose own clock only the kernels are timed


def measure(backend: Backend, sample: Sample) -> Iterator[Measurement]:
    """Each work's median, over as many turns as its time allows. Only the first turn's result is checked."""
    for trial in _trials(backend, sample):
        seconds: list[float] = []
        verdict = False
        while sum(seconds) < _SECONDS_A_WORK and len(seconds) < _MOST_TURNS:
            result, spent = _timed(trial)
            seconds.append(spent)
            if len(seconds) == 1:
                verdict = trial.is_right(result)
        yield Measurement(trial.work, verdict, sample.values.size / median(seconds))


def _timed(trial: _Trial) -> tuple[Any, float]:
    if trial.gpu:
        with timed_kernels(trial.gpu.device) as of_kernels:
            result = trial.run()
        return result, sum(of_kernels.values())
    start = time.perf_counter()
    return trial.run(), time.perf_counter() - start


def _trials(backend: Backend, sample: Sample) -> Iterator[_Trial]:
    fields = sample.fields
    members = [FieldSum([field]) for field in fields]
    out = np.zeros_like(sample.values)

    def has_values(values: Any) -> bool:
        return np.array_equal(values, sample.values, equal_nan=True)

    def have_values(frames: list[bytes]) -> bool:
        try:
            return has_values([codec.decode(frame, "fast", sample.points) for frame in frames])
        except (ValueError, RuntimeError):
            return False

    def decode() -> Values:
        backend.decode(fields, out)
        return out

    def take_statistics() -> Values:
        if not isinstance(backend, Reducer):
            return summarise(decode(), FIVE_STATISTICS)
        rows = np.zeros_like(sample.statistics)
        backend.reduce(members, FIVE_STATISTICS, rows)
        return rows

    def compress() -> Sequence[bytes | memoryview]:
        if isinstance(backend, CudaBackend):
            chunks = [Chunk([Quantity([member])], [0]) for member in members]
            results = backend.compress(chunks, Points(sample.points), Cut(1, (sample.points,), (sample.points,)))
            return [frame for frames in results for frame in frames or ()]
        encoded = []
        for field in fields:
            backend.decode([field], out[:1])
            encoded.append(codec.encode(out[0], "fast"))
        return encoded

    yield _Trial(VALUES, decode, has_values)
    yield _Trial(STATISTICS, take_statistics, lambda rows: agree(rows, sample.statistics))
    yield _Trial(CHUNKS, compress, have_values)
    if isinstance(backend, CudaBackend):
        yield from _trials_on_device(backend, sample, has_values)


def _trials_on_device(gpu: CudaBackend, sample: Sample, has_values: Callable[[Any], bool]) -> Iterator[_Trial]:
    def is_right(values: Any) -> bool:
        with gpu.on_callers_stream():
            return has_values(values.get())

    def decode() -> Any:
        return gpu.decode_on_device(sample.fields, sample.points, np.float32)[0]

    yield _Trial(ON_DEVICE, decode, is_right)
    yield _Trial(KERNELS, decode, is_right, gpu)
