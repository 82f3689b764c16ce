"""The kernels as NVIDIA's compiler sees them, and our calls as the installed CuPy sees them."""

import ast
import functools
import inspect
import re
import struct
from pathlib import Path

import gpudecode_kernels
import numpy as np
import pytest

from gpudecode.backends import cuda
from gpudecode.backends.cuda import compiler, driver
from gpudecode.backends.cuda.routes import Route
from gpudecode.backends.numpy import amounts
from gpudecode.backends.protocol import Fault
from gpudecode.jobs import benchmark
from gpudecode.loader import device_side, on_device
from gpudecode.products import thermodynamics, units, winds
from gpudecode.statistics import KINDS_IN_KERNELS
from tests.emulator import nvrtc

pytestmark = pytest.mark.slow

cupy = pytest.importorskip("cupy")

SOURCE = gpudecode_kernels.source()
HOST_CODE = [
    *Path(cuda.__file__).parent.glob("*.py"),
    *(Path(module.__file__) for module in (benchmark, device_side, on_device)),
]

# Methods of CuPy's objects that the host code calls, by name.
METHODS = {
    "compile": [cupy.RawModule.compile],
    "get_function": [cupy.RawModule.get_function],
    "set": [cupy.ndarray.set],
    "get": [cupy.ndarray.get],
    "record": [cupy.cuda.Stream.record],
    "use": [cupy.cuda.Stream.use],
    "wait_event": [cupy.cuda.Stream.wait_event],
    "launch_host_func": [cupy.cuda.Stream.launch_host_func],
    "synchronize": [cupy.cuda.Stream.synchronize, cupy.cuda.Event.synchronize],
    "free_all_blocks": [cupy.cuda.PinnedMemoryPool.free_all_blocks, cupy.cuda.MemoryPool.free_all_blocks],
    "free_bytes": [cupy.cuda.MemoryPool.free_bytes],
}


@pytest.mark.parametrize("architecture", nvrtc.ARCHITECTURES)
def test_the_kernels_compile_without_warnings_spills_or_local_memory(architecture):
    kernels, warnings = nvrtc.usage(SOURCE, compiler.OPTIONS, architecture)
    assert not warnings
    assert set(kernels) == set(re.findall(r"^KERNEL\w* (\w+)", SOURCE, re.M))
    for name, usage in kernels.items():
        assert (usage.local_bytes, usage.spilled_bytes) == (0, 0), name
        assert usage.registers <= 80, name
        assert usage.shared_bytes <= 24 * 1024, name


def test_no_instruction_flushes_subnormals_approximates_or_may_be_fused():
    ptx = nvrtc.ptx(SOURCE, compiler.OPTIONS)
    floating = set(re.findall(r"\b([a-z]+(?:\.\w+)*\.f(?:32|64))\b", ptx))
    assert {"cvt.rn.f32.f64", "cvt.f64.f32", "mul.rn.f64", "add.rn.f64"} <= floating
    # Without a rounding mode, the assembler is free to fuse a product with a sum.
    assert not [name for name in floating if re.search(r"ftz|mad|approx|^(mul|add|sub)\.f", name)]
    assert {name for name in floating if "fma" in name} == {"fma.rn.f32", "fma.rn.f64"}  # those that we ask for


def test_cupy_adds_only_include_paths_to_our_options():
    from cupy._core.core import assemble_cupy_compiler_options

    try:
        options = assemble_cupy_compiler_options(compiler.OPTIONS)
    except RuntimeError as error:
        pytest.skip(f"CuPy finds no CUDA headers: {error}")
    assert [option for option in options if not option.startswith("-I")] == list(compiler.OPTIONS)
    assert "#include" not in SOURCE


def test_the_kernels_number_faults_and_statistics_as_python_does():
    faults = dict(re.findall(r"FAULT_(\w+) = (\d+)", SOURCE))
    assert faults == {name: str(Fault[name].value) for name in ("BITMAP", "WIDTH", "LENGTHS", "SHORT")}
    kinds = re.search(r"enum Kind : u32 \{ (.*) \}", SOURCE)[1].replace("IMUM", "").split(", ")
    assert kinds == [kind.name for kind in KINDS_IN_KERNELS]
    assert re.search(r"enum Route : u32 \{ (.*) \}", SOURCE)[1].split(", ") == [route.name for route in sorted(Route)]


def test_machine_code_is_compiled_ahead_without_a_device():
    code = compiler.machine_code('extern "C" __global__ void nothing() {}', 90)
    assert code.startswith(b"\x7fELF")
    assert b".text.nothing" in code
    program_headers, section_headers = struct.unpack_from("<2Q", code, 32)
    program_size, programs, section_size, sections = struct.unpack_from("<4H", code, 54)
    assert len(code) >= max(program_headers + program_size * programs, section_headers + section_size * sections)


def signature(function):
    """Much of CuPy is compiled, and states its signature only at the head of its docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        parameters = re.match(r"[\w.]+\((.*?)\)( ->.*)?$", function.__doc__.splitlines()[0])[1]
        untyped = re.sub(r"\b\w+ (?=\w)", "", parameters)
        return inspect.signature(eval(f"lambda {untyped}: None"))


def in_cupy(node):
    """The object that an expression such as `self.cupy.cuda.Event` names, if it is CuPy's."""
    if path := re.fullmatch(r"(?:\w+\.)*cupy\.([\w.]+)|(cuda\.[\w.]+)", ast.unparse(node)):
        return functools.reduce(getattr, (path[1] or path[2]).split("."), cupy)
    return None


def test_every_name_and_call_fits_the_installed_cupy():
    checked = set()
    for node in (node for path in HOST_CODE for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Attribute):
            in_cupy(node)
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
            continue
        keywords = {keyword.arg: None for keyword in node.keywords}
        if function := in_cupy(node.func):
            signature(function).bind(*node.args, **keywords)
            checked.add(node.func.attr)
        is_pythons = (node.func.attr, bool(node.args)) in {("get", True), ("set", False)}  # of a dict, or of an Event
        for method in () if is_pythons else METHODS.get(node.func.attr, ()):
            signature(method).bind("self", *node.args, **keywords)
            checked.add(node.func.attr)
    assert checked >= {*METHODS, "RawModule", "Stream", "Event", "empty", "alloc_pinned_memory", "ctxSetCurrent"}
    signature(cupy.RawKernel.__call__).bind("self", "grid", "block", "arguments")


def test_cupy_takes_over_each_function_of_numpy_that_a_formula_calls():
    code = [thermodynamics, winds.speed_of, winds.direction_of, amounts.combine, units.Unit.convert]
    names = set(re.findall(r"\bnp\.(\w+)\(", "".join(map(inspect.getsource, code)))) - {"errstate", "float32"}
    assert {name for name in names if not isinstance(getattr(np, name), np.ufunc)} == {"clip", "where"}
    assert all(hasattr(cupy, getattr(np, name).__name__) for name in names)


def test_cupy_reports_errors_and_lends_pinned_memory_as_we_expect():
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    for status, name in [
        (driver.OUT_OF_MEMORY, "cudaErrorMemoryAllocation"),
        (driver.OLD_OR_NO_DRIVER, "cudaErrorInsufficientDriver"),
        (driver.NO_DEVICE, "cudaErrorNoDevice"),
        (driver.NOT_READY, "cudaErrorSystemNotReady"),
        (driver.MISMATCHED_DRIVER, "cudaErrorSystemDriverMismatch"),
    ]:
        error = cupy.cuda.runtime.CUDARuntimeError(status)
        assert (error.status, str(error).partition(":")[0]) == (status, name)

    class Ordinary:
        block = np.zeros(64, np.uint8)
        ptr, size = block.ctypes.data, block.size

    np.frombuffer(cupy.cuda.PinnedMemoryPointer(Ordinary, 0), np.uint8, 3)[:] = 7
    assert Ordinary.block[:4].tolist() == [7, 7, 7, 0]
