"""Turns the kernels into machine code: on first use, or ahead of time for a container image.

CuPy keeps what it has compiled in a cache, but a container that is thrown away loses that.
"""

import hashlib
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import gpudecode_kernels

from gpudecode.backends.cuda.driver import load_cupy

OPTIONS = ("--std=c++17", "--fmad=false")  # a fused multiply-add would round once where NumPy rounds twice
OLDEST_ARCHITECTURE = 75
AHEAD_FOLDER = Path(sys.prefix, "share", "gpudecode", "kernels")

_ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")


def load_kernels(cupy: Any, architecture: int) -> dict[str, Any]:
    """Each kernel by its name, for the current device."""
    source = gpudecode_kernels.source()
    names = re.findall(r"^KERNEL\w* (\w+)", source, re.M)
    ahead = _path_for(source, architecture)
    if ahead.exists():
        with suppress(cupy.cuda.driver.CUDADriverError):  # the source is still there
            return _kernels_of(cupy.RawModule(path=str(ahead)), names)
    return _kernels_of(cupy.RawModule(code=source, options=OPTIONS), names)


def compile_ahead() -> None:
    """Store the machine code for every architecture that NVRTC knows in this environment. It needs no device."""
    source = gpudecode_kernels.source()
    AHEAD_FOLDER.mkdir(parents=True, exist_ok=True)
    for architecture in load_cupy().cuda.nvrtc.getSupportedArchs():
        if architecture >= OLDEST_ARCHITECTURE:
            _path_for(source, architecture).write_bytes(machine_code(source, architecture))


def machine_code(source: str, architecture: int) -> bytes:
    """The cubin that CuPy would make of a source."""
    nvrtc = load_cupy().cuda.nvrtc
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*OPTIONS, *_ADDED_BY_CUPY, f"-arch=sm_{architecture}"])
        return bytes(nvrtc.getCUBIN(program)) + b"\0"  # CuPy takes it for a C string, and drops the last byte
    finally:
        nvrtc.destroyProgram(program)


def _path_for(source: str, architecture: int) -> Path:
    """The name depends on the source, so that an upgrade never meets the code of the release before."""
    digest = hashlib.sha256(repr((source, OPTIONS)).encode()).hexdigest()
    return AHEAD_FOLDER / f"{digest[:16]}.sm_{architecture}.cubin"


def _kernels_of(module: Any, names: list[str]) -> dict[str, Any]:
    module.compile()
    return {name: module.get_function(name) for name in names}
