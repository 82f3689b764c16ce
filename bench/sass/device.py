"""A back end whose kernels are interpreted machine code. All else is the tests' stand-in for CuPy."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest import mock

import gpudecode_kernels
import numpy as np

from bench.sass.disassembly import disassemble
from bench.sass.launch import launch
from gpudecode.backends.cuda import compiler, driver, open_backend
from gpudecode.backends.cuda.backend import CudaBackend
from tests.emulator.memory import ndarray
from tests.emulator.standin import StandIn

Counts = dict[str, Counter[str]]  # by kernel, and then by the kind of instruction


@contextmanager
def interpreted(architecture: int) -> Iterator[tuple[CudaBackend, Counts]]:
    """Yields a back end that has passed its self-check, and the counts of what it executes from then on."""
    kernels = disassemble(compiler.machine_code(gpudecode_kernels.source(), architecture))
    counts: Counts = defaultdict(Counter)
    cupy = StandIn(sanitize=False, devices=1, edit=str)

    def queue(name: str, grid: tuple[int, ...], block: tuple[int], arguments: tuple[Any, ...]) -> None:
        values = [value.as_bytes() if isinstance(value, ndarray) else int(value) for value in arguments]
        storages = [value.storage for value in arguments if not isinstance(value, np.uint32)]
        others = [storage.bytes_at(*place) for place, storage in cupy.addressed.items()]
        run = partial(launch, kernels[name], architecture, (*grid, 1)[:2], block[0], values, others)
        cupy.current_stream().queue(lambda: counts[name].update(run()), storages)

    module = SimpleNamespace(compile=lambda: None, get_function=lambda name: partial(queue, name))
    cupy.RawModule = lambda **source: module
    with mock.patch.multiple(driver, import_cupy=lambda: cupy, has_driver=lambda: True):
        backend = open_backend()
        counts.clear()
        yield backend, counts
