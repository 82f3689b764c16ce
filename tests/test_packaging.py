"""What is installed works away from the checkout. Dependencies are borrowed from this environment."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tarfile
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.posix]

ROOT = Path(__file__).parents[1]
PROGRAM = """
import gpudecode, gpudecode_kernels, pathlib, sys
from gpudecode.cli.app import app
assert gpudecode.__file__.startswith(sys.argv[1]) and gpudecode_kernels.__file__.startswith(sys.argv[1])
assert list(pathlib.Path(gpudecode_kernels.__file__).parent.glob("*.cu"))
for name in ("py.typed", "products/lfm_levels.tsv"):
    assert pathlib.Path(gpudecode.__file__).parent.joinpath(name).exists()
from gpudecode.backends.cpu import instruction_sets
from gpudecode.sources.table import IS_BUILT
assert IS_BUILT == bool(instruction_sets())
app(["sample", "gsm", "-o", "in"], standalone_mode=False)
app(["run", "in", "-o", "out.zarr"], standalone_mode=False)
"""


def call(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdist")
    leave_out = shutil.ignore_patterns(
        ".*", "__pycache__", "*.so", "*.pyd", "*.egg-info", "build", "dist", "data", "demo"
    )
    shutil.copytree(ROOT, folder / "source", ignore=leave_out)
    call(sys.executable, "-m", "build", "--sdist", "--no-isolation", "-o", folder, folder / "source")
    return next(folder.glob("*.tar.gz"))


def test_the_sdist_has_all_that_its_tests_read(sdist):
    with tarfile.open(sdist) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    folders = ("tests", "tools", "kernels", "docs", "examples")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.is_file()]
    needed = {path.relative_to(ROOT).as_posix() for path in files if "__pycache__" not in path.parts}
    assert {*needed, "conftest.py", "Makefile", "Dockerfile.cuda"} - names == set()


@pytest.mark.parametrize(("compiler", "says"), [({}, "on the cpu back end"), ({"CC": "false"}, "running on NumPy")])
def test_a_wheel_from_the_sdist_runs_the_main_job_with_or_without_a_compiler(compiler, says, sdist, tmp_path):
    install = ["install", "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir", "--no-compile"]
    call(sys.executable, "-m", "pip", *install, "--target", site := tmp_path / "site", sdist, env=os.environ | compiler)
    assert "Apache License" in next(site.glob("*.dist-info/licenses/**/Apache-2.0.txt")).read_text()
    # Without `site`, the hook of an editable install is not loaded, and cannot fill in for a missing file.
    search = {"PYTHONPATH": os.pathsep.join([str(site), sysconfig.get_path("purelib")]), "CUDA_VISIBLE_DEVICES": ""}
    assert says in call(sys.executable, "-S", "-c", PROGRAM, site, cwd=tmp_path, env=os.environ | search)
