"""Runs the tests of the C extensions again on builds with ASan and UBSan."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
HEADERS = Path(sysconfig.get_path("include"))
SANITISERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
RUN_TESTS = """
import importlib.util, sys, pytest
name, library, tests = sys.argv[1:]
spec = importlib.util.spec_from_file_location(name, library)
sys.modules[name] = module = importlib.util.module_from_spec(spec)
spec.loader.exec_module(module)
from gpudecode.backends import cpu
from gpudecode.sources import table
assert module in (cpu._cpu, table._walk)
# ecCodes is not under test, and its libraries do not all load beside the sanitisers.
options = ["-qx", "--capture=sys", "-p", "no:cacheprovider", "-k", "not eccodes and not without_the_extension"]
sys.exit(pytest.main([*options, *tests.split()]))
"""


def run(*command, **environment):
    return subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True, check=False, timeout=600
    )


@pytest.fixture
def runtime():
    """The ASan library, which must be loaded before Python is."""
    if sys.platform != "linux" or not shutil.which("gcc"):
        pytest.skip("the sanitised build needs gcc on Linux")
    if not (HEADERS / "Python.h").exists():
        pytest.skip("Python's headers are absent")
    asan, ubsan = (run("gcc", f"-print-file-name=lib{name}.so").stdout.strip() for name in ("asan", "ubsan"))
    if not (os.path.isabs(asan) and os.path.isabs(ubsan)):
        pytest.skip("this gcc lacks libasan or libubsan")
    if run(sys.executable, "-c", "", LD_PRELOAD=asan, ASAN_OPTIONS="detect_leaks=0").returncode:
        pytest.skip("ASan cannot start on this system")
    return asan


@pytest.mark.parametrize(
    ("name", "folder", "tests"),
    [
        (
            "gpudecode.backends._cpu",
            "kernels/cpu",
            " ".join(f"tests/backends/test_{name}.py" for name in ("cpu", "ccsds", "from_file")),
        ),
        ("gpudecode.sources._walk", "kernels/headers", "tests/sources/test_table.py"),
    ],
)
def test_the_kernels_stay_within_their_buffers_and_defined_behaviour(runtime, tmp_path, name, folder, tests):
    # Not through setup.py: it is slower at -O3, and Python's flags include -fwrapv, which would blind UBSan.
    flags = [*SANITISERS, "-std=c11", "-O1", "-g1", "-ffp-contract=off", "-pthread", "-shared", "-fPIC"]
    flags += ["-DPy_LIMITED_API=0x030B0000", "-isystem", HEADERS]
    library = tmp_path / "extension.abi3.so"
    build = run("gcc", *flags, *sorted(ROOT.glob(f"{folder}/*.c")), "-lm", "-o", library)
    assert build.returncode == 0, build.stderr

    result = run(
        *(sys.executable, "-c", RUN_TESTS, name, library, tests),
        LD_PRELOAD=runtime,
        ASAN_OPTIONS="detect_leaks=0:malloc_context_size=0:quarantine_size_mb=16",
        PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",
    )
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[:6000]
