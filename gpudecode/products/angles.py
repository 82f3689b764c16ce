"""Blends and summarises directions as vectors, since the plain mean of 350 and 10 degrees would be south."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.value_kinds import ValueKind
from gpudecode.model.layout import Series
from gpudecode.statistics import Kind, Statistic, Values

Summarise = Callable[[Values, Sequence[Statistic]], Values]  # gives the statistics of members that are plain numbers

_SHORTEST_VECTOR = 1e-6  # of a mean of unit vectors. Opposite directions leave a shorter one, which points nowhere
_GREATEST_ANGLE = 720  # beyond it, a number such as 999 is a code for a calm or a variable direction
_DECIMALS = 9  # so that north is 0, and not 1e-15 or 360
_OF_THE_ORDER = (Kind.MIN, Kind.MAX, Kind.PERCENTILE)


def blended_angles(angles: NDArray[Any], blend: Callable[[NDArray[np.float64]], NDArray[Any]]) -> Values:
    """Apply a weighted mean to the unit vectors of some angles. The result is at least 0 and below 360 degrees."""
    with np.errstate(invalid="ignore"):
        return direction_of(*map(blend, unit_vectors(angles)))


def unit_vectors(angles: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The components towards 90 and towards 0 degrees."""
    with np.errstate(invalid="ignore"):
        radians = np.radians(np.where(abs(angles) <= _GREATEST_ANGLE, angles, np.nan), dtype=np.float64)
    return np.sin(radians), np.cos(radians)


def direction_of(east: NDArray[Any], north: NDArray[Any]) -> Values:
    direction = np.degrees(np.arctan2(east, north))
    return _wrapped(np.where(np.hypot(east, north) < _SHORTEST_VECTOR, np.nan, direction))


def summarise_series(series: Series, members: Values, statistics: Sequence[Statistic], summarise: Summarise) -> Values:
    """The statistics over the members of any series. The mean of a derived direction is left to the caller."""
    if series.kind is ValueKind.ANGLE and not series.derived:
        return _summarise_angles(members, statistics, summarise)
    return summarise(members, statistics)


def _summarise_angles(members: Values, statistics: Sequence[Statistic], summarise: Summarise) -> Values:
    """The statistics of members that are angles.

    The mean is that of the vectors. For the spread and the order, each member counts within 180 degrees of the mean.
    """
    count = np.count_nonzero(~np.isnan(members), axis=0)
    mean = blended_angles(members, lambda parts: np.nansum(parts, axis=0) / count)
    with np.errstate(invalid="ignore"):
        turns = np.round((members - np.nan_to_num(mean, nan=180)) / 360)
        around_mean = summarise((members - 360 * turns).astype(np.float32), statistics)
    results = summarise(members, statistics)
    for row, (kind, _) in enumerate(statistics):
        if kind is Kind.MEAN:
            results[row] = mean
        elif kind is Kind.SPREAD:
            results[row] = around_mean[row]
        elif kind in _OF_THE_ORDER:
            results[row] = _wrapped(around_mean[row])
    return results


def _wrapped(angles: NDArray[Any]) -> Values:
    with np.errstate(invalid="ignore"):
        wrapped: Values = (np.round(angles.astype(np.float64), _DECIMALS) % 360).astype(np.float32)
    wrapped[wrapped == 360] = 0
    return wrapped
