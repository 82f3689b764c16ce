"""What the extras and the container image give a machine with a GPU."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from gpudecode.backends.cuda import driver

ROOT = Path(__file__).parents[1]


def test_the_extras_bring_one_cupy_and_only_the_parts_of_cuda_that_are_used():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    for name, requirements in extras.items():
        of_cuda = [re.match(r"[^<>=;]+", item)[0] for item in requirements if re.search("cupy|cuda|nvidia", item)]
        assert of_cuda == ([f"cupy-{name}x", "cuda-toolkit[cudart,nvrtc]"] if name.startswith("cuda") else [])


def test_the_image_finds_a_driver_that_is_mounted_as_on_gke(tmp_path):
    if driver.has_driver() or sys.platform != "linux" or not shutil.which("gcc"):
        pytest.skip("this needs Linux and gcc, and no real driver")
    mounted = tmp_path / "usr/local/nvidia/lib64"
    mounted.mkdir(parents=True)
    subprocess.run(["gcc", "-shared", "-x", "c", os.devnull, "-o", mounted / "libcuda.so.1"], check=True)

    folders = re.search(r"LD_LIBRARY_PATH=(\S+)", (ROOT / "Dockerfile.cuda").read_text())[1].split(":")
    environment = os.environ | {"LD_LIBRARY_PATH": ":".join(f"{tmp_path}{folder}" for folder in folders)}
    code = "from gpudecode.backends.cuda.driver import has_driver; print(has_driver())"
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "True\n"
