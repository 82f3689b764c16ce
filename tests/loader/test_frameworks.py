"""PyTorch, the libraries around it, and JAX. `make test-frameworks` installs them, and runs these tests."""

import json
import os
import subprocess
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from gpudecode import Loader, PairedLoader
from tests.support.batches import labels_of

pytestmark = [pytest.mark.frameworks, pytest.mark.filterwarnings("ignore:.*(fork|worker processes|set_vital).*")]

CHANNELS = ["temperature_1p5m", "pressure_msl"]


@pytest.fixture
def loader(sample):
    statistics = {name: {"mean": 0, "std": 1000} for name in CHANNELS}
    return Loader(sample("leps"), CHANNELS, batch_size=4, crop=16, shuffle=True, normalize=statistics, dtype="float16")


def test_pytorch_takes_a_batch_without_a_copy_and_may_keep_it(loader):
    torch = pytest.importorskip("torch")
    batch = loader[0]
    tensor = torch.from_dlpack(batch.values)
    assert (tensor.data_ptr(), tensor.dtype) == (batch.values.ctypes.data, torch.float16)
    expected = batch.values.copy()
    del batch
    list(loader)
    np.testing.assert_array_equal(tensor.numpy(), expected)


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


@pytest.mark.parametrize("options", [{}, {"num_workers": 2}, {"num_workers": 2, "persistent_workers": True}], ids=str)
@pytest.mark.parametrize("taken", [2, None])
def test_a_stateful_dataloader_resumes_and_goes_on_to_new_epochs(sample, options, taken):
    stateful = pytest.importorskip("torchdata.stateful_dataloader")

    def make():
        loader = Loader(sample("leps"), CHANNELS, batch_size=4, crop=4, shuffle=True)
        return loader, stateful.StatefulDataLoader(loader, batch_size=None, **options)

    plain, _ = make()
    expected = [batch for _ in range(4) for batch in plain]
    loader, batches = make()
    loader.set_epoch(1)
    done = len(loader) + len(list(islice(batches, taken)))

    loader, resumed = make()
    resumed.load_state_dict(batches.state_dict())
    rest = []
    for epoch in range(done // len(loader), 4):
        loader.set_epoch(epoch)
        rest += resumed
    assert labels_of(rest, corners=True) == labels_of(expected[done:], corners=True)


def test_lightning_trains_on_pairs_and_resumes_in_mid_epoch(sample, tmp_path):
    lightning = pytest.importorskip("lightning")
    from tests.support.distributed import QUIET, Recorder

    def fit(steps, **options):
        loaders = (Loader(sample("leps"), name) for name in CHANNELS)
        trainer, model = lightning.Trainer(max_steps=steps, precision="64-true", **QUIET), Recorder()
        trainer.fit(model, PairedLoader(*loaders, batch_size=4, crop=4, shuffle=True), **options)
        return trainer, model.seen

    _, expected = fit(15)
    trainer, seen = fit(8)
    trainer.save_checkpoint(tmp_path / "saved.ckpt")
    assert seen + fit(15, ckpt_path=tmp_path / "saved.ckpt")[1] == expected


@pytest.fixture(scope="module")
def on_two_ranks(sample, tmp_path_factory):
    """For each use in tests/support/distributed.py, what each rank has seen, or its error."""
    pytest.importorskip("lightning")
    pytest.importorskip("accelerate")
    folder = tmp_path_factory.mktemp("ranks")
    launch = ["torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    launch += ["--local-addr=127.0.0.1", "-m", "tests.support.distributed"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, "-m", *launch, folder, *sample("leps", (3, 6))]
    subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, check=True, timeout=300)
    ranks = [json.loads((folder / f"{rank}.json").read_text()) for rank in (0, 1)]
    return {use: [rank[use] for rank in ranks] for use in ranks[0]}


@pytest.mark.parametrize("use", ["lightning", "lightning, own split", "accelerate"])
def test_two_ranks_see_every_sample_once_in_each_epoch(on_two_ranks, use):
    one, other = on_two_ranks[use]
    assert len(one) == len(other) == 42
    for epoch in (slice(0, 21), slice(21, 42)):
        assert len(set(one[epoch] + other[epoch])) == 42
    assert one[:21] != one[21:]


@pytest.mark.parametrize(
    ("use", "message"),
    [
        ("lightning, split twice", "DistributedSampler would split those among the ranks again"),
        ("lightning, no ranks", "the job has 2 ranks, and this loader gives all samples"),
        ("accelerate, split twice", "BatchSamplerShard would split those among the ranks again"),
        ("accelerate, no batch size", "Accelerate cannot share out a DataLoader that has batch_size=None"),
    ],
)
def test_a_use_that_would_lose_or_repeat_samples_is_told(on_two_ranks, use, message):
    assert all(message in told for told in on_two_ranks[use])


def test_accelerate_alone_passes_batches_on_as_they_are(loader):
    accelerate, data = pytest.importorskip("accelerate"), pytest.importorskip("torch.utils.data")
    batch = next(iter(accelerate.Accelerator(cpu=True).prepare(data.DataLoader(loader, batch_size=None))))
    assert isinstance(batch.values, np.ndarray)


def test_the_example_trains_until_its_loss_falls(tmp_path):
    pytest.importorskip("torch")
    example = Path(__file__).parents[2] / "examples" / "train.py"
    subprocess.run([sys.executable, example], cwd=tmp_path, check=True)


def test_jax_takes_a_batch_without_a_copy(loader):
    jax = pytest.importorskip("jax")
    values = loader[0].values
    assert jax.dlpack.from_dlpack(values).unsafe_buffer_pointer() == values.ctypes.data
