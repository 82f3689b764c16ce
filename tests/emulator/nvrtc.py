"""Compiles CUDA C++ with NVIDIA's own compiler, which needs no device, and reads what it reports."""

import io
import re
from typing import NamedTuple

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)


class Usage(NamedTuple):
    registers: int
    shared_bytes: int
    local_bytes: int
    spilled_bytes: int


def _compile(source, options, method):
    from cupy.cuda import compiler

    # What CuPy adds to every RawModule, less its include paths: the kernels include nothing.
    options = (*options, "-ftz=true", "--device-as-default-execution-space")
    log = io.StringIO()
    code, _ = compiler._NVRTCProgram(source, "kernels.cu", method=method).compile(options, log)
    return code, log.getvalue()


def ptx(source, options):
    return _compile(source, (*options, f"-arch=compute_{ARCHITECTURES[0]}"), "ptx")[0].decode()


def parameter_types(ptx):
    """The PTX types of each kernel's parameters, such as u32."""
    entries = re.findall(r"\.entry (\w+)\((.*?)\)", ptx, re.S)
    return {name: re.findall(r"\.param \.(\w+)", parameters) for name, parameters in entries}


def usage(source, options, architecture):
    """What each kernel takes of a multiprocessor, and the compiler's warnings."""
    # With a driver present, NVRTC would answer from its cache and report nothing.
    report = ("--ptxas-options=-v", "--no-cache", f"-arch=sm_{architecture}")
    _, log = _compile(source, (*options, *report), "cubin")
    kernels = {}
    for name, text in re.findall(r"entry function '(\w+)'(.*?Used[^\n]*)", log, re.S):
        counts = {what: int(count) for count, what in re.findall(r"(\d+) (?:bytes )?([a-z ]+)", text)}
        spilled = counts["spill stores"] + counts["spill loads"]
        kernels[name] = Usage(counts["registers"], counts.get("smem", 0), counts["stack frame"], spilled)
    return kernels, [line for line in log.splitlines() if "warning" in line]
