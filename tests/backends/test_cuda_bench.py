"""The benchmark must work the first time that it meets a device. Its figures mean nothing here."""

import runpy
from pathlib import Path

from gpudecode.samples import write_sample
from tests.emulator import emulated_cupy


def test_the_benchmark_prints_kernel_transfer_and_end_to_end_rates(tmp_path, capsys):
    bench = runpy.run_path(str(Path(__file__).parents[2] / "bench" / "gpu.py"))
    files = write_sample("lfm-surface", tmp_path)
    with emulated_cupy(devices=2):
        bench["main"]([*map(str, files), "--device", "1", "--repeats", "1"])
    printed = capsys.readouterr().out
    for name in ("device 1", "upload", "kernels", "download", "to the device", "to the host", "statistics"):
        assert name in printed
