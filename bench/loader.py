"""The loaders against PyTorch datasets on ecCodes and on Zarr: `make bench-loader [ARGS=PART...]`. It needs PyTorch.

Each peer is timed in a DataLoader with a worker for each core, and in the main process, and gets the better of the two.
"""

import os
import shutil
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, timedelta
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import eccodes
import numpy as np
import torch
import zarr
from torch.utils.data import DataLoader, Dataset

import gpudecode
from bench import inputs
from bench.timing import print_table, race, times
from gpudecode.samples import write_sample

CHANNELS = ["temperature_1p5m", "wind_u_10m", "wind_v_10m", "pressure_msl", "precipitation_accum", "shortwave_down_avg"]
CORES = sorted(os.sched_getaffinity(0))[:2]
WITH_FORMULA = [CHANNELS[0], "wind_speed_10m", *CHANNELS[3:]]
SIDE = 256
CROPS_AN_EPOCH = 336
ROUNDS = 3
WORK = inputs.DATA / "loader"

_PEAK = """
import sys, gpudecode
def mebibytes(name):
    return int(next(line for line in open("/proc/self/status") if line.startswith(name)).split()[1]) // 1024
loader = gpudecode.Loader(sys.argv[2:], {channels}, crop=eval(sys.argv[1]), batch_size=4, shuffle=True, cache="64MiB")
before = mebibytes("VmRSS")
for epoch in range(3):
    for batch in loader:
        pass
print(before, mebibytes("VmHWM"), batch.values[0].nbytes * 4 >> 20)
"""

_SET_UP = """
import sys, time, gpudecode
start = time.perf_counter()
channels = ["t2m", "u10", "v10", "msl"]
loader = gpudecode.Loader(sys.argv[1], channels, along="valid_time", steps=4, batch_size=8, shuffle=True)
made = time.perf_counter()
next(iter(loader))
started = time.perf_counter()
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(made - start, started - made, int(peak) / 1024)
"""

Label = tuple[int, int, int, int]  # the index of a lead time and of a member, and the corner of a crop


class Archive(NamedTuple):
    name: str
    files: list[Path]  # of one run, a lead time each
    whole_batch: int


class EccodesFields(Dataset[Any]):
    """It gets each field as a message of its own, and knows where that lies; ecCodes cannot seek within JMA's."""

    def __init__(self, archive: Archive, labels: list[Label]) -> None:
        self.labels = labels
        self.path = WORK / "split.grib2"
        self.places = {}
        with self.path.open("wb") as file:
            for step, source in enumerate(archive.files):
                fields = gpudecode.scan(source)
                members = sorted({field.member or 0 for field in fields})
                for field, message in zip(fields, inputs.split(source.read_bytes()), strict=True):
                    self.places[step, members.index(field.member or 0), field.variable] = file.tell(), len(message)
                    file.write(message)
        self.shape = fields[0].shape

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> Any:
        step, member, _, _ = self.labels[index]
        sample = np.empty((1, len(CHANNELS), *self.shape), np.float32)
        with self.path.open("rb") as file:
            for out, name in zip(sample[0], CHANNELS, strict=True):
                offset, length = self.places[step, member, name]
                handle = eccodes.codes_new_from_message(os.pread(file.fileno(), length, offset))
                eccodes.codes_set(handle, "missingValue", float("nan"))
                out[:] = eccodes.codes_get_values(handle).reshape(self.shape)
                eccodes.codes_release(handle)
        return sample


class EccodesFormula(EccodesFields):
    """The same fields, with the speed of the wind in place of its two components."""

    def __getitem__(self, index: int) -> Any:
        sample = super().__getitem__(index)
        u, v = sample[0, 1:3].astype(np.float64)
        sample[0, 1] = np.sqrt(u * u + v * v)
        return sample[:, [0, 1, 3, 4, 5]]


class ZarrFields(Dataset[Any]):
    """Whole fields or crops through zarr-python."""

    def __init__(self, store: Path, labels: list[Label], side: int | None) -> None:
        self.store, self.labels, self.side = store, labels, side

    @cached_property
    def arrays(self) -> list[Any]:
        return [zarr.open_array(self.store / "surface" / name, mode="r") for name in CHANNELS]

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> Any:
        step, member, row, column = self.labels[index]
        slot = (0, step, member)[: self.arrays[0].ndim - 2]
        window = (slice(row, row + self.side), slice(column, column + self.side)) if self.side else ()
        return np.stack([array[*slot, *window] for array in self.arrays])[np.newaxis]


def labels_of(batches: Iterable[Any]) -> list[Label]:
    rows = np.concatenate([np.stack([b.lead_time.astype(int), b.member, b.row, b.column], axis=1) for b in batches])
    for column in (0, 1):
        rows[:, column] = np.unique(rows[:, column], return_inverse=True)[1]
    return [tuple(row) for row in rows.tolist()]


def ours(archive: Archive, channels: list[str] = CHANNELS, **options: Any) -> tuple[gpudecode.Loader, list[Label]]:
    """A loader, and the samples and corners of its first epoch, which the peers then take too."""
    loader = gpudecode.Loader(archive.files, channels, shuffle=True, backend="cpu", **options)
    return loader, labels_of(loader)


def an_epoch_of(loader: Any) -> Callable[[], None]:
    def take() -> None:
        if isinstance(loader, gpudecode.Loader):
            loader.set_epoch(0)
            for batch in loader:
                torch.from_dlpack(batch.values)
        else:
            for _ in loader:
                pass

    return take


def compare(loader: gpudecode.Loader, dataset: Dataset[Any]) -> None:
    loader.set_epoch(0)
    samples = (sample for batch in loader for sample in batch.values)
    if not all(np.array_equal(sample, dataset[index], equal_nan=True) for index, sample in enumerate(samples)):
        sys.exit(f"the loader differs from {type(dataset).__name__}")


def rates(loaders: dict[str, gpudecode.Loader], peers: dict[str, Any], batch_size: int) -> dict[str, float]:
    """Samples a second. Workers are started, and caches filled, before the clock is."""
    contenders = {name: an_epoch_of(loader) for name, loader in loaders.items()}
    for name, dataset in peers.items():
        for loader in loaders.values():
            compare(loader, dataset)
        in_workers = DataLoader(dataset, batch_size, num_workers=len(CORES), persistent_workers=True)
        contenders[f"{name} in workers"] = an_epoch_of(in_workers)
        contenders[f"{name} alone"] = an_epoch_of(DataLoader(dataset, batch_size))
        contenders[f"{name} in workers"]()
    spent = race(contenders, ROUNDS)
    spent |= {name: min(spent[f"{name} in workers"], spent[f"{name} alone"]) for name in peers}
    samples = len(next(iter(peers.values())))
    return {name: samples / seconds for name, seconds in spent.items()}


def converted(archive: Archive, **options: Any) -> Path:
    gpudecode.run(archive.files, WORK / "fields.zarr", variable=CHANNELS, overwrite=True, **options)
    return WORK / "fields.zarr"


def whole_fields(archives: list[Archive]) -> Iterator[list[str]]:
    for archive in archives:
        uncached, labels = ours(archive, batch_size=archive.whole_batch, cache=0)
        cached, _ = ours(archive, batch_size=archive.whole_batch)
        peers = {"ecCodes": EccodesFields(archive, labels), "Zarr": ZarrFields(converted(archive), labels, None)}
        rate = rates({"uncached": uncached, "cached": cached}, peers, archive.whole_batch)
        yield [
            archive.name,
            *(f"{rate[name]:.1f}" for name in ("ecCodes", "Zarr", "uncached", "cached")),
            *(" / ".join(times(rate[own] / rate[peer]) for own in ("uncached", "cached")) for peer in peers),
        ]


def crops(archives: list[Archive]) -> Iterator[list[str]]:
    for archive in archives:
        samples = gpudecode.Loader(archive.files, CHANNELS).samples
        loader, labels = ours(archive, batch_size=16, crop=SIDE, crops=CROPS_AN_EPOCH // samples, avoid_nan=True)
        store = converted(archive, chunks={"member": 1, "latitude": SIDE, "longitude": SIDE})
        rate = rates({"ours": loader}, {"Zarr": ZarrFields(store, labels, SIDE)}, 16)
        yield [archive.name, f"{rate['Zarr']:,.0f}", f"{rate['ours']:,.0f}", times(rate["ours"] / rate["Zarr"])]


def formula(archives: list[Archive]) -> Iterator[list[str]]:
    for archive in archives:
        loader, labels = ours(archive, WITH_FORMULA, batch_size=archive.whole_batch, cache=0)
        rate = rates({"ours": loader}, {"ecCodes": EccodesFormula(archive, labels)}, archive.whole_batch)
        yield [archive.name, f"{rate['ecCodes']:.1f}", f"{rate['ours']:.1f}", times(rate["ours"] / rate["ecCodes"])]


def seconds_a_sample(loaders: dict[str, Any]) -> dict[str, float]:
    """After an epoch that fills the caches."""
    epochs = {name: partial(deque, loader, 0) for name, loader in loaders.items()}
    race(epochs, 1)
    return {name: spent / (loaders[name].samples * loaders[name].crops) for name, spent in race(epochs, 5).items()}


def pairs_and_sequences() -> Iterator[list[str]]:
    """Each against plain loaders that give the same fields, in crops of the same sizes."""
    coarse, fine = inputs.meps(2), inputs.leps(2)
    runs = [inputs.full_size("meps-surface", 3, datetime(2026, 7, 14, 6 * run)) for run in range(4)]
    for state, cache, crops in (("cached", "4GiB", 16), ("with cache=0", 0, 1)):
        drawing = {"batch_size": 8, "shuffle": True, "crops": crops}
        plain = partial(gpudecode.Loader, channels=CHANNELS, cache=cache)
        pairs = gpudecode.PairedLoader(plain(coarse), plain(fine), crop=64, **drawing)
        sides = {"inputs": plain(coarse, crop=64, **drawing), "targets": plain(fine, crop=160, **drawing)}
        spent = seconds_a_sample({"pairs": pairs, **sides})
        yield cost_row(f"MEPS crops of 64 with their LEPS targets, {state}", spent["pairs"], sum(map(spent.get, sides)))
        sequences = plain(runs, along="valid_time", steps=3, crop=128, **drawing)
        spent = seconds_a_sample({"sequences": sequences, "steps": plain(runs, crop=128, **drawing)})
        yield cost_row(f"MEPS crops of 128 from three runs, {state}", spent["sequences"], 3 * spent["steps"])


def cost_row(title: str, together: float, apart: float) -> list[str]:
    return [title, f"{1e6 * apart:,.0f}", f"{1e6 * together:,.0f}", times(together / apart)]


def set_up() -> Iterator[list[str]]:
    """Each size in a process of its own."""
    (first,) = write_sample("msm", WORK / "analysis", lead_times=[timedelta(0)])
    for years in (1, 10):
        folder = inputs.as_runs(first, years * 365 * 24, hours=1)[0].parent
        made, started, peak = map(float, subprocess.check_output([sys.executable, "-c", _SET_UP, folder]).split())
        files = years * 365 * 24
        yield [f"{files:,}", f"{made:.1f}", f"{1e6 * made / files:.0f}", f"{1e3 * started:.0f}", f"{peak:.0f}"]


def memory() -> Iterator[list[str]]:
    for title, crop in (("Whole fields", None), (f"Crops of {SIDE}", SIDE)):
        for files in (1, 10):
            command = [sys.executable, "-c", _PEAK.format(channels=CHANNELS), str(crop), *map(str, inputs.leps(files))]
            before, peak, batch = map(int, subprocess.check_output(command).split())
            yield [title, str(files), str(batch), str(before), str(peak), str(peak - before)]


def main() -> None:
    os.sched_setaffinity(0, CORES)
    torch.set_num_threads(1)  # or its idle threads spin on the cores that the peers need
    WORK.mkdir(parents=True, exist_ok=True)
    lfm = [inputs.full_size("lfm-surface", hours) for hours in range(8, 16)]
    archives = [Archive("LEPS", inputs.leps(2), whole_batch=2), Archive("LFM 1 km", lfm, whole_batch=1)]
    about = f"samples of {len(CHANNELS)} channels a second, on {len(CORES)} cores"
    peers = ["ecCodes", "Zarr", "Loader, cache=0", "Cached", "Against ecCodes", "Against Zarr"]
    tables = {
        "whole": (f"Whole fields: {about}", ["Input", *peers], whole_fields(archives)),
        "crops": (
            f"Crops of {SIDE} without NaN: {about}",
            ["Input", "Tiled Zarr", "Loader, cached", "Ratio"],
            crops(archives),
        ),
        "formula": (
            "The same fields, with the wind's speed for its components: samples a second",
            ["Input", "ecCodes", "Loader, cache=0", "Ratio"],
            formula(archives),
        ),
        "pairs": ("Microseconds a sample", ["Work", "Its fields alone", "Together", "Ratio"], pairs_and_sequences()),
        "set-up": (
            "Hourly analyses",
            ["Files", "To make the loader, s", "A file, us", "First batch, ms", "Peak MiB"],
            set_up(),
        ),
        "memory": (
            "Resident MiB with a cache of 64 MiB",
            ["Work", "LEPS files", "One batch", "Before the epoch", "Peak", "Growth"],
            memory(),
        ),
    }
    for part in sys.argv[1:] or tables:
        print_table(*tables[part])
    shutil.rmtree(WORK)


if __name__ == "__main__":
    main()
