"""The mean, deviation and range of each channel, in one pass over its fields."""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from gpudecode.backends.protocol import Backend
from gpudecode.loader.crops import Crops
from gpudecode.loader.homes import Home
from gpudecode.loader.options import STATISTICS_VERSION
from gpudecode.loader.steps import Keeping
from gpudecode.loader.training_set import TrainingSet
from gpudecode.parallel import map_threads
from gpudecode.statistics import Values

_SLAB = 1 << 16  # values at a time, so that the temporaries stay in cache


class Moments(NamedTuple):
    """What is known of some values. Each set is centred on its own mean, so that pressure keeps its deviation."""

    size: int = 0
    mean: float = 0.0
    squares: float = 0.0  # of the distances from the mean
    least: float = math.inf
    greatest: float = -math.inf

    @classmethod
    def of(cls, values: Values) -> "Moments":
        """Of the finite ones."""
        finite = values[np.isfinite(values)].astype(np.float64)
        if finite.size == 0:
            return cls()
        least = float(finite.min())
        greatest = float(finite.max())
        mean = float(finite.mean())
        finite -= mean
        return cls(finite.size, mean, float(np.square(finite, out=finite).sum()), least, greatest)

    def joined(self, other: "Moments") -> "Moments":
        if other.size == 0:
            return self
        size = self.size + other.size
        distance = other.mean - self.mean
        return Moments(
            size=size,
            mean=self.mean + distance * (other.size / size),
            squares=self.squares + other.squares + distance**2 * self.size * other.size / size,
            least=min(self.least, other.least),
            greatest=max(self.greatest, other.greatest),
        )

    def describe(self) -> dict[str, Any]:
        """As `Loader.statistics` gives them. Without any value, the figures are None."""
        deviation = math.sqrt(self.squares / max(self.size, 1))
        figures: dict[str, Any] = {"mean": self.mean, "std": deviation, "min": self.least, "max": self.greatest}
        if self.size == 0:
            figures = dict.fromkeys(figures)
        return {**figures, "count": self.size, "version": STATISTICS_VERSION}


def statistics_of(training_set: TrainingSet, backend: Backend, threads: int) -> dict[str, dict[str, Any]]:
    """As `Loader.statistics` gives them."""
    whole_area = Crops(training_set.area, None)

    def moments_of(home: Home, record: int) -> Moments:
        step = training_set.fetch_channels(Keeping(backend), [home], [record])
        parts = whole_area.parts((0, 0), step.grid)
        values = np.empty((1, parts.size), np.float32)
        step.decode(parts, lambda: whole_area.north((0, 0)), values)
        slabs = (values[0, start : start + _SLAB] for start in range(0, parts.size, _SLAB))
        return reduce(Moments.joined, map(Moments.of, slabs))

    statistics = {}
    for channel, (name, home) in enumerate(zip(training_set.settings.names, training_set.homes, strict=True)):
        each = map_threads(partial(moments_of, home), training_set.records_of(channel), threads)
        statistics[name] = reduce(Moments.joined, each).describe()
    return statistics
