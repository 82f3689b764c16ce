"""One side of a loader's batches in one process: its cache, and the labels and warnings of its batches."""

import warnings
from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpudecode.backends.choice import open_backend
from gpudecode.loader.batch import Batch, Locator
from gpudecode.loader.cache import StepCache
from gpudecode.loader.crops import Corner, Crops
from gpudecode.loader.steps import Keeping
from gpudecode.loader.survey import Integers
from gpudecode.loader.training_set import TrainingSet


class Side(NamedTuple):
    """A Loader's samples, or the inputs or the targets of a PairedLoader."""

    training_set: TrainingSet
    crops: Crops
    samples: Integers  # for each of the loader's samples, that of the training set
    avoids_nan: bool

    @property
    def sample_shape(self) -> tuple[int, ...]:
        settings = self.training_set.settings
        return settings.steps, len(settings.names), *self.crops.shape


class OpenSide:
    """A side with the back end and the cache of one process, which is one of so many `workers`."""

    def __init__(self, side: Side, workers: int) -> None:
        self.training_set, self.crops, self.samples, avoids_nan = side
        self.settings = settings = side.training_set.settings
        self.backend, _ = open_backend(settings.backend, settings.device)
        keeping = Keeping(self.backend, not self.crops.is_whole_grid, settings.cache > 0, avoids_nan)
        self.cache = StepCache(settings.cache // workers)
        self.fetch = partial(self.training_set.fetch, keeping)
        self.slots = self.training_set.slots
        self.sample_shape = side.sample_shape
        self.sample_bytes = prod(self.sample_shape) * settings.dtype.itemsize
        self.overflowing: set[int] = set()  # the channels that have had a value too large for float16
        self._warned_of: set[int] = set()
        self._locator = Locator(self.crops.area.geometry, self.crops.shape)
        self._offsets = np.arange(settings.steps) * (self.training_set.samples.interval or 0)

    def batch(self, values: Any, drawn: Integers, corners: Sequence[Corner]) -> Batch:
        """Label the values of some of the loader's samples."""
        if len(self.overflowing) > len(self._warned_of):
            self._warn_of_overflow()
        samples, chosen = self.training_set.samples, self.samples[drawn]
        runs, lead_times = samples.run[chosen], samples.lead_time[chosen]
        rows, columns = zip(*corners, strict=True)
        return Batch(
            values=values,
            init_time=runs.view("datetime64[s]"),
            lead_time=lead_times.view("timedelta64[s]"),
            member=samples.member[chosen],
            row=np.array(rows, np.int64),
            column=np.array(columns, np.int64),
            valid_time=((runs + lead_times)[:, None] + self._offsets).view("datetime64[s]"),
            _locator=self._locator,
        )

    def _warn_of_overflow(self) -> None:
        for channel in sorted(self.overflowing.copy() - self._warned_of):
            self._warned_of.add(channel)
            name = self.settings.names[channel]
            message = f"{name} has values beyond 65504, which are infinite in float16; pass normalize, or use float32"
            warnings.warn(message, RuntimeWarning, stacklevel=6)
