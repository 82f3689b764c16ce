"""Builds CUDA C++ into a shared library with g++, and launches its kernels."""

import ctypes
import functools
import hashlib
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest

from tests.emulator import nvrtc

HERE = Path(__file__).parent
RUNTIME = ("cuda.h", "runtime.h", "scheduler.cpp", "sanitizer.cpp")
FLAGS = ("-std=c++17", "-O2", "-fPIC", "-fvisibility=hidden", "-ffp-contract=off", "-fcf-protection=none")
WARNINGS = ("-Wall", "-Wextra", "-Wno-unknown-pragmas", "-Wno-builtin-declaration-mismatch")
SANITIZERS = (
    "-fsanitize=thread,undefined,float-cast-overflow,bounds-strict",
    "-fno-sanitize=vptr,return,unreachable,nonnull-attribute",
    "--param=tsan-instrument-func-entry-exit=0",
)


class EmulatorError(AssertionError):
    """Something that could go wrong on a device."""


class Kernel(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("parameters", ctypes.c_char_p), ("call", ctypes.c_void_p))


class Region(ctypes.Structure):
    _fields_ = (("begin", ctypes.c_void_p), ("size", ctypes.c_uint64), ("shadow", ctypes.c_void_p))


class Launch(ctypes.Structure):
    _fields_ = (
        ("kernel", ctypes.POINTER(Kernel)),
        ("regions", ctypes.POINTER(Region)),
        *((name, ctypes.c_uint32) for name in ("region_count", "grid_x", "grid_y", "threads")),
        ("seed", ctypes.c_uint64),
        ("skipped_file", ctypes.c_char_p),
        ("skipped_line", ctypes.c_int64),
        ("bytes_per_launch", ctypes.c_uint64),
        ("bytes_per_block", ctypes.c_uint64),
        ("trace_requests", ctypes.c_uint64),
        ("widest_request", ctypes.c_uint64),
        ("arguments", ctypes.c_uint64 * 16),
    )


class Library:
    def __init__(self, path, ptx):
        self._library = ctypes.CDLL(str(path))
        self._library.run_launch.restype = ctypes.c_char_p
        self._running = threading.Lock()
        self.ptx_types = nvrtc.parameter_types(ptx)

    def kernel(self, name):
        return Kernel.in_dll(self._library, f"kernel_{name}")

    def run(self, launch):
        with self._running:
            if failure := self._library.run_launch(ctypes.byref(launch)):
                raise EmulatorError(failure.decode())


def require_tools():
    if sys.platform != "linux" or not shutil.which("g++") or not importlib.util.find_spec("cupy"):
        pytest.skip("the CUDA emulator needs Linux, g++, and CuPy with NVRTC")


@functools.cache
def load(source, options, sanitize):
    """Builds once for all processes that ask for the same thing."""
    inputs = [Path(__file__), Path(nvrtc.__file__), *(HERE / name for name in RUNTIME)]
    key = hashlib.sha256(repr((source, options, sanitize, [path.read_bytes() for path in inputs])).encode())
    cache = Path(tempfile.gettempdir()) / f"gpudecode-emulator-{os.getuid()}"
    cache.mkdir(mode=0o700, exist_ok=True)
    folder = cache / key.hexdigest()[:20]
    folder.mkdir(exist_ok=True)
    import fcntl  # the emulator runs on Linux only

    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "kernels.so").exists():
            _build(source, options, sanitize, folder)
    return Library(folder / "kernels.so", (folder / "kernels.ptx").read_text())


def _build(source, options, sanitize, folder):
    ptx = nvrtc.ptx(source, options)
    (folder / "kernels.ptx").write_text(ptx)
    exports = "".join(f"EXPORT_KERNEL({name})\n" for name in nvrtc.parameter_types(ptx))
    (folder / "kernels.cpp").write_text(f'#include "cuda.h"\n{source}\n{exports}')
    runtime = [HERE / name for name in RUNTIME if name.endswith(".cpp")]
    for arguments in (
        ["-c", "kernels.cpp", f"-I{HERE}", *(SANITIZERS if sanitize else ())],
        ["-shared", "kernels.o", *runtime, "-Wl,--no-undefined", "-o", "partial.so"],
    ):
        done = subprocess.run(["g++", *FLAGS, *WARNINGS, *arguments], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise EmulatorError(re.sub(r"\n\s*\|.*", "", done.stderr))
    (folder / "partial.so").rename(folder / "kernels.so")
