"""The C extensions. Everything else is in pyproject.toml."""

import platform
import subprocess
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FLAGS = [
    "-std=c11",
    "-O3",
    "-pthread",
    "-fvisibility=hidden",
    "-ffp-contract=off",  # a fused multiply-add rounds once where the reference rounds twice
    "-fno-math-errno",  # these two change no result, and let square roots and selections be vectorised
    "-fno-trapping-math",
]
# Intel's Skylake to Cascade Lake decode a loop anew in every turn if one of its jumps crosses a 32-byte boundary.
ALIGN_JUMPS = "-Wa,-mbranches-within-32B-boundaries"


class BuildExtensions(build_ext):
    def build_extension(self, extension: Extension) -> None:
        if platform.system() == "Linux" and self._accepts(ALIGN_JUMPS):
            extension.extra_compile_args = [*FLAGS, ALIGN_JUMPS]
        super().build_extension(extension)

    def _accepts(self, flag: str) -> bool:
        command = [*self.compiler.compiler_so, flag, "-x", "c", "-c", "-", "-o", "/dev/null"]
        try:
            return subprocess.run(command, input=b"", capture_output=True, check=False).returncode == 0
        except OSError:
            return False


def extension(name: str, folder: str) -> Extension:
    return Extension(
        name,
        sources=sorted(glob(f"{folder}/*.c")),
        depends=sorted({*glob(f"{folder}/*.h"), "kernels/headers/record.h"}),
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        extra_compile_args=FLAGS,
        extra_link_args=["-pthread"],
        libraries=["m"],
        py_limited_api=True,
        optional=True,  # with no compiler, NumPy decodes and Python scans
    )


setup(
    ext_modules=[
        extension("gpudecode.backends._cpu", "kernels/cpu"),
        extension("gpudecode.sources._walk", "kernels/headers"),
    ],
    cmdclass={"build_ext": BuildExtensions},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
