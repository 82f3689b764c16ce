"""Notices a threshold of --probability that lies outside every value, as one in the wrong units does."""

import math
from typing import NamedTuple

import numpy as np

from gpudecode.statistics import Values


class Extremes(NamedTuple):
    """The least and the greatest share of members in the fields of one probability. Without values they cross."""

    least: float = math.inf
    greatest: float = -math.inf

    @classmethod
    def of(cls, shares: Values) -> "Extremes":
        least = np.fmin.reduce(shares, axis=None, initial=math.inf)
        greatest = np.fmax.reduce(shares, axis=None, initial=-math.inf)
        return cls(float(least), float(greatest))

    def with_those_of(self, other: "Extremes") -> "Extremes":
        return Extremes(min(self.least, other.least), max(self.greatest, other.greatest))

    @property
    def is_trivial(self) -> bool:
        """Whether the event happens always, or never."""
        return self.least == self.greatest and self.least in (0, 1)
