"""Where the crops of a sample may lie: one on each side, and all over the same ground."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Indices
from gpudecode.loader.crops import Corner, Crops, Domain

Starts = tuple[Indices, Indices]  # the rows, and the columns, at which a side's crops may begin
Domains = tuple[frozenset[Domain], ...]  # for each side, those that its crop must lie within


class Corners:
    """The sides have equally many starts, and those with the same index belong together."""

    def __init__(self, crops: Sequence[Crops], starts: Sequence[Starts]) -> None:
        self.crops = crops
        self.starts = starts
        self._lists = [(rows.tolist(), columns.tolist()) for rows, columns in starts]  # quicker to index

    @classmethod
    def anywhere(cls, *crops: Crops) -> "Corners":
        """For one side, or for several that are not cropped."""
        return cls(crops, list(map(all_starts, crops)))

    def choose(self, chance: float, domains: Domains) -> list[Corner] | None:
        """A corner for each side. Every choice within the domains is as likely as another. None if there is none."""
        height, width = map(len, self._lists[0])
        number = int(chance * height * width)
        if any(domains):
            ends, counts = _choices_within(self, domains)
            if counts.size == 0:
                return None
            chosen = int(chance * counts[-1])
            stretch = counts.searchsorted(chosen, "right")
            number = int(ends[stretch] - counts[stretch]) + chosen
        row, column = divmod(number, width)
        return [(rows[row], columns[column]) for rows, columns in self._lists]


def all_starts(crops: Crops) -> Starts:
    counts = [whole - side + 1 for side, whole in zip(crops.shape, crops.area_shape, strict=True)]
    return np.arange(counts[0]), np.arange(counts[-1])  # a list of points has one crop


@lru_cache(maxsize=16)
def _choices_within(corners: Corners, domains: Domains) -> tuple[Indices, Indices]:
    """The choices without NaN, as stretches: where each ends, and how many choices there are up to there."""
    sides = zip(corners.crops, corners.starts, domains, strict=True)
    fits = np.logical_and.reduce([_fits(crops, own)[np.ix_(*starts)] for crops, starts, own in sides if own])
    starts, ends = np.flatnonzero(np.diff(fits.ravel(), prepend=False, append=False)).reshape(-1, 2).T
    return ends, np.cumsum(ends - starts)


def _fits(crops: Crops, domains: frozenset[Domain]) -> NDArray[np.bool_]:
    """For each corner, whether its crop lies within all the domains."""
    fits: NDArray[np.bool_] = np.logical_and.reduce([crops.has_values(domain) for domain in domains])
    for axis, side in enumerate(crops.shape):
        gaps_before = np.insert(np.cumsum(~fits, axis, np.int32), 0, 0, axis).swapaxes(0, axis)
        fits = (gaps_before[side:] == gaps_before[:-side]).swapaxes(0, axis)
    return fits
