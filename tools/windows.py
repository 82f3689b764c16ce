"""Runs tests on the Windows build of Python under Wine, with the C kernels that a Windows wheel has.

    python -m tools.windows [ARGUMENTS OF PYTEST]

It needs Wine and micromamba. Python comes from conda-forge and the packages from PyPI, into build/windows.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import setup

ROOT = Path(__file__).parents[1]
FOLDER = Path(os.environ.get("GPUDECODE_WINDOWS", ROOT / "build" / "windows"))
PYTHON = FOLDER / "python"
PACKAGES = PYTHON / "Lib" / "site-packages"
VERSION = "3.12"
WINE = {
    "WINEPREFIX": str(FOLDER / "wine"),
    "WINEDEBUG": "-all",
    # Wine's own C runtime lacks functions that NumPy calls. The other three would open a window.
    "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree=;mshtml=;winedbg.exe=",
    "PYTHONUTF8": "1",  # for the tests' own files; tests/test_system.py starts the command without it
}
# Under Wine 8, WMI and CopyFile2 crash. And an idle event loop now and then misses its wake-up, so it has to poll.
SITE_CUSTOMIZE = """
import _winapi, asyncio, sys
sys.modules["_wmi"] = None
del _winapi.CopyFile2
select = asyncio.IocpProactor.select
asyncio.IocpProactor.select = lambda self, timeout=None: select(self, 0.1 if timeout is None else min(timeout, 0.1))
"""
# Packages that are written in Rust, such as Icechunk, call a function that Wine 8 lacks.
RANDOM_BYTES = """
#include <windows.h>
#include <ntsecapi.h>
__declspec(dllexport) BOOL ProcessPrng(void *bytes, size_t size) { return RtlGenRandom(bytes, (ULONG)size); }
"""
PYTEST = [PYTHON / "python.exe", "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "not gpu and not frameworks"]


def call(*command: str | Path) -> None:
    subprocess.run(command, cwd=ROOT, check=True)


def in_wine(*command: str | Path) -> int:
    """Windows programs take a pipe for their output, but no file that the shell has opened."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(["wine", *command], cwd=ROOT, env=os.environ | WINE, bufsize=0, **pipes) as process:
        while output := process.stdout.read(1 << 16):
            os.write(sys.stdout.fileno(), output)
    return process.returncode


def prepare() -> None:
    if not PYTHON.exists():
        call("micromamba", "create", "-qy", "-p", PYTHON, "--platform=win-64", "-c", "conda-forge", f"python={VERSION}")
        in_wine("winecfg", "-v", "win10")
    platform = ["--python-platform", "x86_64-pc-windows-msvc", "--python-version", VERSION]
    requirements = ["--requirements", "pyproject.toml", "--extra", "test"]
    call(sys.executable, "-m", "uv", "pip", "install", "--quiet", "--target", PACKAGES, *platform, *requirements)
    (PACKAGES / "sitecustomize.py").write_text(SITE_CUSTOMIZE)
    (source := FOLDER / "random.c").write_text(RANDOM_BYTES)
    compiler = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-windows-gnu", "-shared", "-O2", "-s"]
    call(*compiler, source, "-o", PYTHON / "bcryptprimitives.dll")


def install_checkout() -> None:
    """Build the extensions into the checkout, where Git ignores them, and point Python at it."""
    for extension in setup.EXTENSIONS:
        target = f"{extension.name.replace('.', '/')}.pyd"
        call(*setup.zig_command(extension, "x86_64", str(PYTHON), str(FOLDER), target))
    (PACKAGES / "gpudecode.pth").write_text(f"Z:{ROOT}\n")
    shutil.copytree(ROOT / "kernels" / "cuda", PACKAGES / "gpudecode_kernels", dirs_exist_ok=True)


def main() -> int:
    missing = [program for program in ("wine", "micromamba") if not shutil.which(program)]
    if missing:
        sys.exit(f"install {' and '.join(missing)} first")
    prepare()
    install_checkout()
    if sys.argv[1:]:
        return in_wine(*PYTEST, *sys.argv[1:])
    # Each folder gets new processes. Under Wine, one that has run thousands of tests may fail to start a thread.
    folders: dict[Path, list[Path]] = {}
    for path in sorted(ROOT.glob("tests/**/test_*.py")):
        if path.name != "test_dask.py":  # Dask's scheduler waits for ever for Wine's clock
            folders.setdefault(path.parent, []).append(path.relative_to(ROOT))
    statuses = [in_wine(*PYTEST, "-n", "auto", "--dist", "worksteal", *files) for files in folders.values()]
    return int(any(statuses))


if __name__ == "__main__":
    sys.exit(main())
