"""The public class: it joins the samples, their order and the making of batches."""

import hashlib
import logging
import operator
import os
import warnings
from collections.abc import Container, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import astuple, replace
from datetime import timedelta
from functools import partial, reduce
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import DTypeLike

from gpudecode.backends.choice import open_backend
from gpudecode.backends.cuda.backend import CudaBackend
from gpudecode.errors import UsageError, warn_of
from gpudecode.grib.labels import duration_label
from gpudecode.loader.batches import Batch, BatchMaker
from gpudecode.loader.crops import Crops
from gpudecode.loader.moments import Moments, moments_of
from gpudecode.loader.options import Settings, SourceOptions, whole_number
from gpudecode.loader.order import Draws, order_for
from gpudecode.loader.position import Position, Worker, pytorch_worker
from gpudecode.loader.samples import find_samples
from gpudecode.loader.steps import expected_bytes
from gpudecode.loader.survey import survey
from gpudecode.parallel import map_threads, usable_cores
from gpudecode.phrases import brief_list, counted
from gpudecode.request.request import check_names
from gpudecode.sources.listing import Sources

STATE_VERSION = 1

_MOST_LOCAL_THREADS = 8  # by default; each has a sample in hand, and a node runs a loader for each of its GPUs
_REMOTE_THREADS = 16  # most of them wait
_ALONE = Worker(0, 1)
_POOR_MIXING = "the cache holds so few samples that a batch has many crops of the same; raise cache, or pass crops=1"

_logger = logging.getLogger("gpudecode")


class _InProcess(NamedTuple):
    """What a process has of its own. Neither a fork nor a pickle takes it along."""

    process: int
    maker: BatchMaker


class Loader:
    """Batches for training, from GRIB files, a packed store or an index. Fields stay packed until they are cropped.

    A batch has `values`, and for each sample `init_time`, `member`, the `lead_time` of its first step, and the
    `row` and `column` at which its crop begins.

    sources     a path, a folder, a glob or a URL, or a list of them
    channels    in this order: a variable, one at a level (`wind_u@850`), a window (`precipitation_3h`), or a
                formula (`dewpoint_2m`); each also under a short name (`t@850`, `d2m`)
    batch_size  the samples in a batch; the last may have fewer
    steps       a sample is one run and member at so many lead times, which are `interval` apart
    interval    by default the shortest between two lead times of the sources
    crop        (rows, columns) of a random crop, or one number for both; with `avoid_nan`, of one without NaN
    crops       how many an epoch takes of each sample: by default 1, or up to 8 if the fields outgrow the cache
    shuffle     in an order that `seed` and the epoch decide; each pass is the next epoch
    normalize   what `statistics()` has returned; a value becomes (value - mean) / std
    dtype       float32 or float16
    device      True, or the number of a GPU, keeps the cache there and gives CuPy arrays
    cache       the most memory for packed fields
    rank        of `world_size` processes, which get different samples and equal numbers of batches
    threads     that work ahead; by default one a core up to 8, and 16 for remote sources
    backend     "auto", "cuda", "cpu" or "numpy"

    It also takes these keywords of `run`: `init_time`, `lead_time`, `member`, `level`, `model`, `group`, `bbox`,
    `units`, `earth_winds`, `mirror`, `storage_options`, `plain_as_control`, `join_models` and `join_codes`.

    `samples` counts the samples of all ranks, and `left_out` those that lack a field. `failures` names the input
    that could not be scanned. `channels`, `crops` and `interval` are as given, or as the loader has chosen them.
    A field that turns out to be damaged raises InputError when its batch is due.

    Example:
        channels = ["temperature_1p5m", "precipitation_3h"]
        loader = gpudecode.Loader("leps", channels, batch_size=8, crop=64, avoid_nan=True, shuffle=True)
        for batch in loader:
            batch.values  # (sample, step, channel, y, x)
    """

    def __init__(
        self,
        sources: Sources,
        channels: str | Iterable[str],
        *,
        batch_size: int = 1,
        steps: int = 1,
        crop: int | tuple[int, int] | None = None,
        shuffle: bool = False,
        seed: int = 0,
        normalize: Mapping[str, Mapping[str, Any]] | None = None,
        dtype: DTypeLike = "float32",
        device: bool | int = False,
        cache: int | str = "4GiB",
        rank: int = 0,
        world_size: int = 1,
        interval: str | timedelta | None = None,
        crops: int | None = None,
        avoid_nan: bool = False,
        threads: int | None = None,
        backend: str = "auto",
        **options: Unpack[SourceOptions],
    ) -> None:
        settings = Settings.parse(locals())
        check_names(options, SourceOptions.__annotations__, "Loader")
        engine, warning = open_backend(settings.backend, settings.device)
        if warning:
            warnings.warn(warning, stacklevel=2)

        found = survey(sources, settings.channels, options, partial(expected_bytes, engine, len(settings.channels)))
        warn_of(found.failures)
        if found.computed and isinstance(engine, CudaBackend):
            raise UsageError(f"{brief_list(found.computed)}: a GPU does not compute these channels; leave out device")
        self._records = found.records
        self._samples = find_samples(found, settings.channels, settings.steps, settings.interval)
        self._crops = Crops(found.grid, found.extraction, settings.crop)
        self._whole_area = Crops(found.grid, found.extraction, None)
        self._order = order_for(settings, self._samples.sizes, len(self._samples), self._crops.to_cover_area)
        self._settings = replace(settings, crops=self._order.crops)
        self._usual_threads = _REMOTE_THREADS if found.is_remote else min(usable_cores(), _MOST_LOCAL_THREADS)

        self._made_in = os.getpid()
        self._next = Position()
        self._reached: tuple[int, int] | None = None  # the epoch and the batch, in a pass that is not finished
        self._own: _InProcess | None = None
        self._draws: tuple[tuple[int, int], Draws] | None = None

        self.channels = tuple(channel.text for channel in settings.channels)
        self.samples = len(self._samples)
        self.left_out = self._samples.left_out
        self.crops = self._order.crops
        self.interval = None if self._samples.interval is None else timedelta(seconds=self._samples.interval)
        self.failures = tuple(found.failures)
        if self.left_out:
            total = counted(self.samples + self.left_out, "sample")
            _logger.warning("%s", f"{self.left_out:,} of {total} are left out: {self._samples.why_left_out}")

    def __repr__(self) -> str:
        shape = (self._settings.steps, len(self.channels), *self._crops.shape)
        spacing = f", steps {duration_label(self.interval)} apart" if self.interval else ""
        return f"<Loader of {counted(self.samples, 'sample')} {shape}{spacing}, {self.left_out:,} left out>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_own": None, "_draws": None}

    def __len__(self) -> int:
        """The batches of one epoch, which are as many on every rank."""
        return self._order.batches

    def __iter__(self) -> Iterator[Batch]:
        """The next epoch, or the rest of the one that `load_state_dict` has brought back."""
        epoch, first = self._next.get()
        worker = self._worker()
        if worker:
            numbers = range(first + worker.number, len(self), worker.workers)
            self._warn_of_repeat(epoch, numbers)
            return self._batches(epoch, numbers, worker)
        self._next.set(epoch + 1, 0)
        self._reached = epoch, first
        return self._counting(epoch, first)

    def __getitem__(self, number: int) -> Batch:
        """One batch of the epoch that comes next. This is how a PyTorch DataLoader takes them."""
        number = range(len(self))[operator.index(number)]
        epoch, first = self._next.get()
        if number < first:
            advice = f"give the DataLoader sampler=range({first}, {len(self)})"
            raise UsageError(f"the state that was loaded has had batch {number}; {advice}")
        self._warn_of_repeat(epoch, [number])
        (batch,) = self._batches(epoch, range(number, number + 1), self._worker())
        return batch

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch that comes next. Under a PyTorch DataLoader, call this before each.

        The epoch of a state that was just loaded goes on where it had stopped.
        """
        epoch = whole_number(epoch, "epoch")
        next_epoch, batch = self._next.get()
        self._next.set(epoch, batch if epoch == next_epoch else 0)
        self._reached = None

    def state_dict(self) -> dict[str, Any]:
        """The epoch, and how many of its batches have been taken, for a checkpoint. It is the same on every rank."""
        epoch, batch = self._reached or self._next.get()
        return {"version": STATE_VERSION, "epoch": epoch, "batch": batch, "order": self._digest()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on where `state_dict` was taken. Raises UsageError if the samples or their order would differ."""
        if not isinstance(state, Mapping) or state.get("version") != STATE_VERSION:
            raise UsageError("this is no state from Loader.state_dict(), or one from a later release of gpudecode")
        if state.get("order") != self._digest():
            raise UsageError(
                "the state is of a loader with other samples, or with another batch_size, seed, shuffle, world_size, "
                "crops, cache or device. To go on from the start of its epoch, use set_epoch(state['epoch'])"
            )
        batch = whole_number(state.get("batch"), "the state's batch")
        if batch >= len(self):
            raise UsageError(f"the state is at batch {batch}, and an epoch has {len(self)}")
        self._next.set(whole_number(state.get("epoch"), "the state's epoch"), batch)
        self._reached = None

    def statistics(self) -> dict[str, dict[str, Any]]:
        """Each channel's `mean`, `std`, `min` and `max`, and the `count` of its values, as plain numbers for JSON.

        They are taken on the CPU, over the uncropped fields of all ranks' samples, and before any normalising.
        Each channel also has the `version` of this form.
        """
        backend, _ = open_backend("auto" if self._settings.device is not None else self._settings.backend)

        def of_record(units: str, key: int) -> Moments:
            return moments_of(backend, self._records[key], units, self._whole_area)

        threads = self._settings.threads or self._usual_threads
        statistics = {}
        for name, units, keys in zip(self.channels, self._samples.units, self._samples.records.T, strict=True):
            _, firsts = np.unique(keys, return_index=True)  # members may share a field
            each = map_threads(partial(of_record, units), keys[np.sort(firsts)].tolist(), threads)
            statistics[name] = reduce(Moments.joined, each).describe()
        return statistics

    def _worker(self) -> Worker | None:
        """Which worker of a DataLoader this is. A loader that was made in one is that worker's alone."""
        return pytorch_worker() if os.getpid() != self._made_in else None

    def _warn_of_repeat(self, epoch: int, numbers: Container[int]) -> None:
        """Warn if an epoch repeats because `set_epoch` was not called. Check batch 1: users often peek at batch 0."""
        is_random = self._settings.shuffle or not self._crops.is_whole_area
        if is_random and min(1, len(self) - 1) in numbers and self._next.note_use():
            _logger.warning("%s", f"epoch {epoch} comes again, in the same order; call set_epoch before each epoch")

    def _counting(self, epoch: int, first: int) -> Iterator[Batch]:
        """The batches from `first` on. A process that is forked in mid-pass goes on with threads of its own."""
        number = first
        while number < len(self):
            process = os.getpid()
            with closing(self._batches(epoch, range(number, len(self)), None)) as batches:
                while number < len(self) and os.getpid() == process:
                    self._reached = (epoch, number)
                    batch = next(batches)
                    number += 1
                    self._reached = (epoch, number) if number < len(self) else None
                    yield batch

    def _batches(self, epoch: int, numbers: range, worker: Worker | None) -> Generator[Batch, None, None]:
        settings = self._settings
        if worker and settings.device is not None:
            raise UsageError("a loader with device=True has threads of its own; give the DataLoader num_workers=0")

        workers = (worker or _ALONE).workers
        if self._own is None or self._own.process != os.getpid():
            maker = BatchMaker(settings, self._samples, self._records, self._crops, settings.cache // workers)
            self._own = _InProcess(os.getpid(), maker)
            if self._order.mixes_poorly(workers) and (worker or _ALONE).number == 0:
                _logger.warning(_POOR_MIXING)
        known = self._draws
        if known is None or known[0] != (epoch, workers):
            known = self._draws = (epoch, workers), self._order.draws(settings.rank, epoch, workers)
        _, draws = known
        threads = settings.threads or max(self._usual_threads // workers, 1)
        return self._own.maker.make((self._order.batch(draws, number, workers) for number in numbers), threads)

    def _digest(self) -> str:
        return hashlib.sha256(repr((self._samples.digest(), astuple(self._order))).encode()).hexdigest()[:16]
