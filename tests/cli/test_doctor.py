"""`gpudecode doctor --benchmark`, on a coarse sample."""

from functools import partial

import pytest

from gpudecode.backends.cpu import CpuBackend
from gpudecode.backends.cuda import open_backend
from gpudecode.jobs import benchmark
from tests.emulator import emulated_cupy
from tests.support.command import cli


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(benchmark, "Sample", partial(benchmark.Sample, full_size=False))
    monkeypatch.setattr(benchmark, "_MOST_TURNS", 1)


def table_of(text):
    rows = [
        [cell.strip() for cell in line.strip("|").split("|")] for line in text.splitlines() if line.startswith("| ")
    ]
    (_, *names), _, *body = rows
    return {title: dict(zip(names, cells, strict=True)) for title, *cells in body}


def test_each_back_end_gets_a_figure_for_each_work_that_it_does():
    with emulated_cupy(devices=2) as cupy:
        text = cli("doctor", "--benchmark", "--device", 1).stdout
    assert cupy.contexts == {1}
    assert "auto takes cuda for long jobs whose results shrink on the GPU, and otherwise cpu" in text
    table = table_of(text)
    for work in benchmark.WORKS:
        names = {name for name, cell in table[work].items() if cell[:1].isdigit()}
        assert names == ({"cuda"} if work in (benchmark.ON_DEVICE, benchmark.KERNELS) else {"cuda", "cpu", "numpy"})


@pytest.mark.parametrize(
    ("method", "works"), [("decode", {benchmark.VALUES, benchmark.CHUNKS}), ("reduce", {benchmark.STATISTICS})]
)
def test_a_wrong_result_gets_no_figure(monkeypatch, method, works):
    right = getattr(CpuBackend, method)

    def wrong(self, *arguments):
        result = right(self, *arguments)
        arguments[-1][0, -7] = 1
        return result

    monkeypatch.setattr(CpuBackend, method, wrong)
    table = table_of(cli("doctor", "--benchmark", status=1).stdout)
    assert {work for work, cells in table.items() if cells["cpu"] == "WRONG"} == works


def test_a_gpu_that_fails_its_self_check_fails_the_benchmark():
    with emulated_cupy(faulty=True):
        assert "the self-check failed" in cli("doctor", "--benchmark", status=1).stdout


def test_a_gpu_that_fails_in_the_middle_leaves_the_other_figures():
    with emulated_cupy() as cupy:
        open_backend()
        cupy.fails_after = len(cupy.log) + 20
        text = cli("doctor", "--benchmark", status=1).stdout
    table = table_of(text)
    assert table[benchmark.VALUES]["cuda"][0].isdigit()
    assert table[benchmark.STATISTICS]["cuda"] == "FAILED"
    assert table[benchmark.CHUNKS]["cpu"][0].isdigit()
    assert f"{benchmark.STATISTICS}: CUDA device 0 has failed" in text
