"""Trains a small network to forecast the next half hour of LFM's surface fields, straight from GRIB files.

    python examples/train.py                    on made-up samples, which it writes to ./train-samples
    python examples/train.py 's3://gpv/lfm/*'   on your own files

It needs PyTorch, and uses a GPU if you pass --device. It fails if the loss has not fallen.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import torch

import gpudecode

CHANNELS = ["temperature_1p5m", "wind_u_10m", "wind_v_10m", "pressure_msl", "relative_humidity_1p5m"]
EPOCHS = 8


def made_up_samples() -> Path:
    folder = Path("train-samples")
    if not folder.exists():
        command = ["gpudecode", "sample", "lfm-surface", "--lead-time", "30min..6h", "-o", str(folder)]
        subprocess.run([sys.executable, "-m", *command], check=True)
    return folder


def network() -> torch.nn.Module:
    """From the fields at one time to their change by the next. It starts out by forecasting no change."""
    last = torch.nn.Conv2d(32, len(CHANNELS), 3, padding=1, padding_mode="replicate")
    torch.nn.init.zeros_(last.weight)
    torch.nn.init.zeros_(last.bias)
    first = torch.nn.Conv2d(len(CHANNELS), 32, 5, padding=2, padding_mode="replicate")
    return torch.nn.Sequential(first, torch.nn.GELU(), last)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sources", nargs="*")
    parser.add_argument("--device", action="store_true", help="decode and train on the first GPU")
    arguments = parser.parse_args()
    sources = arguments.sources or made_up_samples()

    loader = gpudecode.Loader(
        sources,
        CHANNELS,
        steps=2,
        crop=48,
        crops=16,
        avoid_nan=True,
        batch_size=8,
        shuffle=True,
        normalize=gpudecode.Loader(sources, CHANNELS).statistics(),
        device=arguments.device,
    )
    print(loader)

    torch.manual_seed(0)
    model = network().to("cuda" if arguments.device else "cpu")
    optimiser = torch.optim.Adam(model.parameters(), lr=2e-3)
    losses = []
    for epoch in range(EPOCHS):
        total = unchanged = 0.0
        for batch in loader:
            now, later = torch.from_dlpack(batch.values).unbind(dim=1)
            loss = torch.nn.functional.mse_loss(now + model(now), later)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            total += loss.item()
            unchanged += torch.nn.functional.mse_loss(now, later).item()
        losses.append(total / unchanged)
        print(f"epoch {epoch}: loss {total / len(loader):.5f}, {losses[-1]:.0%} of that of forecasting no change")
    if not losses[-1] < 0.9 * losses[0]:
        sys.exit("the loss has not fallen by a tenth")


if __name__ == "__main__":
    main()
