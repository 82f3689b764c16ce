"""Trains a small network to downscale MSM's surface fields to LFM's finer grid, straight from GRIB files.

    python examples/train.py                                  on made-up samples, which it writes to ./train-samples
    python examples/train.py 's3://gpv/msm/*' 's3://gpv/lfm/*'   on your own files

It needs PyTorch, and uses a GPU if you pass --device. It fails if the loss has not fallen.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import torch
from torch.nn import functional

import gpudecode

INPUTS = ["t2m", "u10", "v10", "msl", "r2"]
TARGETS = ["t2m", "u10", "v10"]
EPOCHS = 6


def made_up_samples() -> list[Path]:
    folders = [Path("train-samples", product) for product in ("msm", "lfm-surface")]
    for folder in folders:
        if not folder.exists():
            command = ["gpudecode", "sample", folder.name, "--lead-time", "1h..8h/1h", "-o", str(folder)]
            subprocess.run([sys.executable, "-m", *command], check=True, stdout=subprocess.DEVNULL)
    return folders


def normalised_loader(source: str | Path, channels: list[str], *, device: bool) -> gpudecode.Loader:
    statistics = gpudecode.Loader(source, channels).statistics()
    return gpudecode.Loader(source, channels, normalize=statistics, device=device)


class Downscaler(torch.nn.Module):
    """Interpolates the inputs to the fine grid, and learns what to add to them there."""

    def __init__(self) -> None:
        super().__init__()
        self.correction = torch.nn.Sequential(
            torch.nn.Conv2d(len(INPUTS), 32, 5, padding=2, padding_mode="replicate"),
            torch.nn.GELU(),
            torch.nn.Conv2d(32, len(TARGETS), 3, padding=1, padding_mode="replicate"),
        )

    def forward(self, coarse: torch.Tensor, shape: torch.Size) -> torch.Tensor:
        interpolated = functional.interpolate(coarse, shape, mode="bilinear")
        return interpolated[:, : len(TARGETS)] + self.correction(interpolated)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sources", nargs="*", help="those of MSM, and those of LFM")
    parser.add_argument("--device", action="store_true", help="decode and train on the current GPU")
    arguments = parser.parse_args()
    if len(arguments.sources) not in (0, 2):
        parser.error("give two sources, or none")
    if arguments.device and not torch.cuda.is_available():
        parser.error(f"PyTorch {torch.__version__} finds no GPU; install its build for your version of CUDA")
    msm, lfm = arguments.sources or made_up_samples()

    coarse = normalised_loader(msm, INPUTS, device=arguments.device)
    fine = normalised_loader(lfm, TARGETS, device=arguments.device)
    pairs = gpudecode.PairedLoader(coarse, fine, batch_size=8, crop=16, crops=16, avoid_nan=True, shuffle=True)
    print(pairs)

    torch.manual_seed(0)
    device = "cuda" if arguments.device else "cpu"
    model = Downscaler().to(device)
    optimiser = torch.optim.Adam(model.parameters(), lr=2e-3)
    losses = []
    for epoch in range(EPOCHS):
        total = 0.0
        for batches in pairs:
            inputs, targets = (batch.to(device).values[:, 0] for batch in batches)  # each sample has one step
            loss = functional.mse_loss(model(inputs, targets.shape[-2:]), targets)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            total += loss.item()
        losses.append(total / len(pairs))
        print(f"epoch {epoch}: loss {losses[-1]:.4f}")
    if not losses[-1] < 0.9 * losses[0]:
        sys.exit("the loss has not fallen by a tenth")


if __name__ == "__main__":
    main()
