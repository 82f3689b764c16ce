"""A sparse matrix from points to places. SciPy has one, but to import it takes longer than a job on areas does."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ranges
from gpudecode.grib.geometry import Floats, Indices
from gpudecode.statistics import Values


class Weights(NamedTuple):
    """The points of one place after another. The weights of a place add up to 1, unless it has no point."""

    counts: Indices  # of each place's points
    points: Indices
    weights: Floats

    @classmethod
    def of(cls, places: Indices, points: Indices, sizes: Floats, place_count: int) -> "Weights":
        """From pairs of a place and a point, each with the size of what the two share."""
        order = np.flatnonzero(sizes > 0)
        order = order[places[order].argsort(kind="stable")]
        totals = np.bincount(places, sizes, place_count)
        return cls(
            np.bincount(places[order], minlength=place_count), points[order], sizes[order] / totals[places[order]]
        )

    def at(self, places: Indices) -> tuple["Weights", Indices]:
        """The weights of some places, over only the points that those have; and these points, or else point 0."""
        counts = self.counts[places]
        pairs = ranges((self.counts.cumsum() - self.counts)[places], counts)
        points, numbers = np.unique(self.points[pairs], return_inverse=True)
        return Weights(counts, numbers, self.weights[pairs]), points if points.size else np.zeros(1, np.intp)

    def means(self, values: NDArray[Any], axis: int) -> NDArray[Any]:
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1 - axis))
        return self._reduce(np.add, values.take(self.points, axis) * weights, axis)

    def maxima(self, values: Values, axis: int) -> NDArray[Any]:
        """NaN is passed over."""
        return self._reduce(np.fmax, values.take(self.points, axis), axis)

    def _reduce(self, function: np.ufunc, terms: NDArray[Any], axis: int) -> NDArray[Any]:
        """A place without a point gets NaN."""
        has_points = self.counts > 0
        starts = (self.counts.cumsum() - self.counts)[has_points]
        result = np.full((*terms.shape[:axis], self.counts.size, *terms.shape[axis + 1 :]), np.nan, terms.dtype)
        if axis < terms.ndim - 1:  # where `reduceat` is slow
            for place, start in zip(np.flatnonzero(has_points), starts, strict=True):
                function.reduce(terms[:, start : start + self.counts[place]], axis, out=result[:, place])
        else:
            result[..., has_points] = function.reduceat(terms, starts, axis)
        return result
