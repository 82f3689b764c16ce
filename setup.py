"""The C extensions. Everything else is in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

FLAGS = [
    "-std=c11",
    "-O3",
    "-pthread",
    "-fvisibility=hidden",
    "-ffp-contract=off",  # a fused multiply-add rounds once where the reference rounds twice
    "-fno-math-errno",  # these two change no result, and let square roots and selections be vectorised
    "-fno-trapping-math",
]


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
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
