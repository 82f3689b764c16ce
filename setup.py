"""The C extensions. Everything else is in pyproject.toml."""

import os
import subprocess
import sys
import sysconfig
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

FLAGS = [
    "-std=c11",
    "-O3",
    "-fvisibility=hidden",
    "-ffp-contract=off",  # a fused multiply-add rounds once where the reference rounds twice
    "-fno-math-errno",  # these two change no result, and let square roots and selections be vectorised
    "-fno-trapping-math",
]
# Intel's Skylake to Cascade Lake decode a loop anew in every turn if one of its jumps crosses a 32-byte boundary.
ALIGN_JUMPS = "-Wa,-mbranches-within-32B-boundaries"

# With the limited API, one wheel serves Python 3.11 and all later ones. Free-threaded Python has no such API.
IS_LIMITED = not sysconfig.get_config_var("Py_GIL_DISABLED")
MACROS = [("Py_LIMITED_API", "0x030B0000")] if IS_LIMITED else [("Py_GIL_DISABLED", "1")]


class BuildExtensions(build_ext):
    def build_extension(self, extension: Extension) -> None:
        if sys.platform == "win32":
            self._build_with_zig(extension)
            return
        if sys.platform == "linux" and self._accepts(ALIGN_JUMPS):
            extension.extra_compile_args.append(ALIGN_JUMPS)
        super().build_extension(extension)

    def _accepts(self, flag: str) -> bool:
        command = [*self.compiler.compiler_so, flag, "-x", "c", "-c", "-", "-o", os.devnull]
        try:
            return subprocess.run(command, input=b"", capture_output=True, check=False).returncode == 0
        except OSError:
            return False

    def _build_with_zig(self, extension: Extension) -> None:
        target = self.get_ext_fullpath(extension.name)
        os.makedirs(os.path.dirname(target), exist_ok=True)
        os.makedirs(self.build_temp, exist_ok=True)
        machine = "aarch64" if sysconfig.get_platform() == "win-arm64" else "x86_64"
        if subprocess.run(zig_command(extension, machine, sys.base_prefix, self.build_temp, target)).returncode:
            raise CompileError(f"Zig could not build {extension.name}")


def zig_command(extension: Extension, machine: str, python_home: str, scratch: str, target: str) -> list[str]:
    """Builds for Windows. Microsoft's compiler lacks the kernels' vector types. Zig's is Clang, and pip fetches it."""
    library = "python3" if IS_LIMITED else f"python3{sys.version_info.minor}t"
    return [
        *(sys.executable, "-m", "ziglang", "cc", "-target", f"{machine}-windows-gnu", "-shared", "-s", *FLAGS),
        *(f"-D{name}={value}" for name, value in MACROS),
        f"-I{python_home}/include",
        *extension.sources,
        f"{python_home}/libs/{library}.lib",
        f"-Wl,--out-implib,{scratch}/unused.lib",  # or it would lie beside the target, and get into the wheel
        *("-o", target),
    ]


def extension(name: str, folder: str) -> Extension:
    return Extension(
        name,
        sources=sorted(glob(f"{folder}/*.c")),
        depends=sorted({*glob(f"{folder}/*.h"), *glob("kernels/headers/*")}),
        define_macros=MACROS,
        extra_compile_args=[*FLAGS, "-pthread"],
        extra_link_args=["-pthread"],
        libraries=["m"],
        py_limited_api=IS_LIMITED,
        optional=True,  # with no compiler, NumPy decodes and Python scans
    )


EXTENSIONS = [
    extension("gpudecode.backends._cpu", "kernels/cpu"),
    extension("gpudecode.sources._walk", "kernels/headers"),
]

if __name__ == "__main__":  # tools/windows.py imports this file
    setup(
        ext_modules=EXTENSIONS,
        cmdclass={"build_ext": BuildExtensions},
        options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_LIMITED else {},
    )
