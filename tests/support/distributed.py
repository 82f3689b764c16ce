"""One of two ranks, which use a Loader under Lightning and Accelerate in right and wrong ways.

torchrun --nproc-per-node=2 -m tests.support.distributed FOLDER SOURCE...
"""

import json
import logging.handlers
import operator
import os
import sys
from pathlib import Path

import accelerate
import lightning
import torch
from torch.utils.data import DataLoader

from gpudecode import Loader, UsageError

QUIET = {"accelerator": "cpu"} | dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


def names_of(batch):
    return [f"{time} {member}" for time, member in zip(batch.valid_time[:, 0], batch.member, strict=True)]


class Recorder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(1))
        self.seen = []

    def training_step(self, batch):
        batch = batch[0] if isinstance(batch, tuple) else batch
        self.seen += names_of(batch)
        assert batch.latitude.shape == (len(batch.values), 4)
        return (self.weight * batch.values.nan_to_num()).mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0)


class SettingEpochs(Recorder):
    def on_train_epoch_end(self):
        self.trainer.train_dataloader.dataset.set_epoch(self.current_epoch + 1)


def main(folder, *sources):
    rank = int(os.environ["RANK"])
    logged = logging.handlers.BufferingHandler(100)
    logging.getLogger("gpudecode").addHandler(logged)

    def loader(*, ranks=True):
        own = {"rank": rank, "world_size": 2} if ranks else {}
        return Loader(sources, "pressure_msl", batch_size=4, crop=4, shuffle=True, **own)

    def fit(batches, kind=Recorder, **options):
        model = kind()
        lightning.Trainer(max_epochs=2, devices=2, strategy="ddp", **QUIET, **options).fit(model, batches)
        return model.seen

    def accelerated(batches):
        accelerator = accelerate.Accelerator(cpu=True)
        batches = accelerator.prepare(batches)
        return [name for _ in range(2) for batch in batches for name in names_of(batch.to(accelerator.device))]

    uses = {
        "lightning": lambda: fit(loader()),
        "lightning, own split": lambda: fit(DataLoader(loader(), None), SettingEpochs, use_distributed_sampler=False),
        "lightning, split twice": lambda: fit(DataLoader(loader(), None)),
        "lightning, no ranks": lambda: fit(loader(ranks=False)),
        "accelerate": lambda: accelerated(loader()),
        "accelerate, split twice": lambda: accelerated(DataLoader(loader(), collate_fn=operator.itemgetter(0))),
        "accelerate, no batch size": lambda: accelerated(DataLoader(loader(ranks=False), None)),
    }
    results = {}
    for name, use in uses.items():
        try:
            results[name] = use()
        except UsageError as error:
            results[name] = str(error)
        if logged.buffer:
            results[name] = logged.buffer[0].getMessage()
        logged.flush()
    Path(folder, f"{rank}.json").write_text(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
