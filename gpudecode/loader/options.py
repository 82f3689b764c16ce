"""The arguments of a Loader or a PairedLoader, checked and parsed once."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from gpudecode.backends.choice import current_gpu
from gpudecode.backends.protocol import Normalisation
from gpudecode.errors import UsageError
from gpudecode.loader.channels import Channel, parse_channels
from gpudecode.model.layout import seconds
from gpudecode.parsing import parse_duration, parse_size, parse_switch
from gpudecode.request.conversion import FieldOptions
from gpudecode.request.timing import Periods, Timing
from gpudecode.storage.options import Options

STATISTICS_VERSION = 1

_AXES = ("lead_time", "valid_time")


class SourceOptions(FieldOptions, total=False):
    """The keyword arguments that a Loader shares with `run`."""

    group: str | None
    accumulate: Any
    derive: Any
    earth_winds: bool
    units: Any
    valid_time: Any
    regrid: Any
    interpolate: str | None
    mirror: Any
    storage_options: Options | None


@dataclass(frozen=True)
class Settings:
    """What a Loader's samples hold, and where they are made. None leaves the choice to the loader."""

    channels: tuple[Channel, ...]
    static: tuple[Channel, ...]
    is_along_valid_time: bool
    periods: Periods  # of `valid_time`
    steps: int
    interval: int | None  # seconds from one step of a sample to the next
    normalisations: tuple[Normalisation, ...]  # one for each of `names`, or none
    dtype: np.dtype[Any]
    backend: str
    device: int | None
    cache: int  # bytes
    threads: int | None

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "Settings":
        channels = parse_channels(given["channels"], "channels")
        static = parse_channels(given["static"], "static")
        if not channels:
            raise UsageError("no channel is given")
        if not isinstance(given["along"], str) or given["along"] not in _AXES:
            raise UsageError(f"along is 'lead_time' or 'valid_time', not {given['along']!r}")
        settings = cls(
            channels=channels,
            static=static,
            is_along_valid_time=given["along"] == "valid_time",
            periods=Timing.parse({"valid_time": given["options"].get("valid_time")}).periods(""),
            steps=whole_number(given["steps"], "steps", least=1),
            interval=_interval(given["interval"]),
            normalisations=_normalisations(given["normalize"], channels + static),
            dtype=_dtype(given["dtype"]),
            backend=given["backend"],
            device=_device(given["device"], given["backend"]),
            cache=0 if given["cache"] in (0, "0") else parse_size(given["cache"], "cache"),
            threads=None if given["threads"] is None else whole_number(given["threads"], "threads", least=1),
        )
        if settings.backend == "cuda" and settings.device is None:
            raise UsageError("backend='cuda' leaves the batches on the GPU; ask for that with device=True")
        if twice := {channel.text for channel in channels} & {channel.text for channel in static}:
            raise UsageError(f"{', '.join(sorted(twice))}: a channel cannot be in both channels and static")
        return settings

    @property
    def names(self) -> tuple[str, ...]:
        """The channels in the order of a batch."""
        return tuple(channel.text for channel in self.channels + self.static)


@dataclass(frozen=True)
class Drawing:
    """How an epoch draws batches from the samples."""

    batch_size: int = 1
    crop: tuple[int, int] | None = None  # rows and columns
    crops: int | None = None  # that an epoch draws from each sample; None leaves the choice to the loader
    avoid_nan: bool = False
    shuffle: bool = False
    seed: int = 0
    rank: int = 0
    world_size: int = 1

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "Drawing":
        drawing = cls(
            batch_size=whole_number(given["batch_size"], "batch_size", least=1),
            crop=_crop(given["crop"]),
            crops=None if given["crops"] is None else whole_number(given["crops"], "crops", least=1),
            avoid_nan=parse_switch(given["avoid_nan"], "avoid_nan"),
            shuffle=parse_switch(given["shuffle"], "shuffle"),
            seed=whole_number(given["seed"], "seed"),
            rank=whole_number(given["rank"], "rank"),
            world_size=whole_number(given["world_size"], "world_size", least=1),
        )
        if drawing.rank >= drawing.world_size:
            raise UsageError(f"rank counts from 0, so with world_size={drawing.world_size} it cannot be {drawing.rank}")
        if drawing.crop is None and (drawing.avoid_nan or (drawing.crops or 1) > 1):
            raise UsageError("crops and avoid_nan go with crop")
        return drawing


def whole_number(value: Any, name: str, *, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UsageError(f"{name} must be a whole number from {least} up, not {value!r}")
    return int(value)


def _device(value: Any, backend: str) -> int | None:
    if value is False or value is None:  # 0 is the first GPU
        return None
    if not isinstance(value, Integral):
        raise UsageError(f"device is False for the CPU, and True or a number for a GPU, not {value!r}")
    return current_gpu(backend) if value is True else whole_number(value, "device")


def _interval(value: Any) -> int | None:
    if value is None:
        return None
    interval = seconds(parse_duration(value, "interval"))
    if interval <= 0:
        raise UsageError(f"interval must be longer than 0, not {value!r}")
    return interval


def _crop(value: Any) -> tuple[int, int] | None:
    if value is None:
        return None
    sides = list(value) if isinstance(value, Sequence | np.ndarray) and not isinstance(value, str) else [value, value]
    if len(sides) != 2:
        raise UsageError(f"crop is (rows, columns), or one number for both, not {value!r}")
    rows, columns = (whole_number(side, "crop", least=1) for side in sides)
    return rows, columns


def _dtype(value: Any) -> np.dtype[Any]:
    with suppress(TypeError):
        dtype: np.dtype[Any] = np.dtype(value)
        if dtype in (np.float32, np.float16):
            return dtype
    raise UsageError(f"dtype must be 'float32' or 'float16', not {value!r}")


def _normalisations(statistics: Any, channels: Sequence[Channel]) -> tuple[Normalisation, ...]:
    if statistics is None:
        return ()
    if not isinstance(statistics, Mapping):
        raise UsageError("normalize takes what Loader.statistics() returns: {channel: {'mean': ..., 'std': ...}}")
    absent = [channel.text for channel in channels if channel.text not in statistics]
    if absent:
        raise UsageError(f"normalize has no statistics of {', '.join(absent)}")
    return tuple(_normalisation(statistics[channel.text], channel.text) for channel in channels)


def _normalisation(entry: Any, name: str) -> Normalisation:
    """A channel that never varies is only centred."""
    if isinstance(entry, Mapping) and entry.get("version", STATISTICS_VERSION) != STATISTICS_VERSION:
        raise UsageError(f"normalize: the statistics of {name} are of version {entry['version']!r}; upgrade gpudecode")
    try:
        with np.errstate(over="ignore"):
            mean, deviation = (float(np.float32(entry[key])) for key in ("mean", "std"))
    except (LookupError, TypeError, ValueError, OverflowError):
        raise UsageError(f"normalize: {name} needs a number for each of 'mean' and 'std', and has {entry!r}") from None
    if not (math.isfinite(mean) and 0 <= deviation < math.inf):
        raise UsageError(f"normalize: {name} cannot be normalised by a mean of {mean} and a deviation of {deviation}")
    return Normalisation(mean, deviation or 1.0)
