"""PyTorch and JAX themselves. These are skipped where they are absent; `make test-frameworks` installs them."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gpudecode import Loader
from tests.support.batches import labels_of

CHANNELS = ["temperature_1p5m", "pressure_msl"]


@pytest.fixture
def loader(sample):
    statistics = {name: {"mean": 0, "std": 1000} for name in CHANNELS}
    return Loader(sample("leps"), CHANNELS, batch_size=4, crop=16, shuffle=True, normalize=statistics, dtype="float16")


def test_the_loader_imports_no_framework(sample):
    code = f"import gpudecode, sys; list(gpudecode.Loader({str(sample('leps')[0])!r}, 'pressure_msl')); "
    code += "assert not {'torch', 'jax', 'cupy', 'xarray'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_pytorch_takes_a_batch_without_a_copy_and_may_keep_it(loader):
    torch = pytest.importorskip("torch")
    batch = loader[0]
    tensor = torch.from_dlpack(batch.values)
    assert (tensor.data_ptr(), tensor.dtype) == (batch.values.ctypes.data, torch.float16)
    expected = batch.values.copy()
    del batch
    list(loader)
    np.testing.assert_array_equal(tensor.numpy(), expected)


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes).*")
@pytest.mark.parametrize(("start", "persistent"), [("fork", False), ("fork", True), ("spawn", True)])
def test_a_dataloader_with_workers_gives_the_same_batches(loader, start, persistent):
    data = pytest.importorskip("torch.utils.data")
    options = {"multiprocessing_context": start, "persistent_workers": persistent}
    in_workers = data.DataLoader(loader, batch_size=None, num_workers=2, **options)
    for epoch in (0, 1):
        loader.set_epoch(epoch)
        batches, expected = list(in_workers), list(loader)
        assert labels_of(batches, corners=True) == labels_of(expected, corners=True)
        np.testing.assert_array_equal(batches[-1].values, expected[-1].values)


def test_the_example_trains_until_its_loss_falls(tmp_path):
    pytest.importorskip("torch")
    example = Path(__file__).parents[2] / "examples" / "train.py"
    subprocess.run([sys.executable, example], cwd=tmp_path, check=True)


def test_jax_takes_a_batch_without_a_copy(loader):
    jax = pytest.importorskip("jax")
    values = loader[0].values
    assert jax.dlpack.from_dlpack(values).unsafe_buffer_pointer() == values.ctypes.data
