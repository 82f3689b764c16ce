"""What a loader gives."""

from dataclasses import InitVar, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Floats, Geometry, LatLon
from gpudecode.loader.frameworks import is_called_by

_SLOT = "_locator"


class Locator:
    """Gives the coordinates of crops."""

    def __init__(self, area: Geometry, crop: tuple[int, ...]) -> None:
        self._area = area
        self._crop = crop

    def coordinates(self, first_rows: NDArray[np.int64], first_columns: NDArray[np.int64]) -> tuple[Floats, Floats]:
        if len(self._crop) == 1:
            return self._area.positions(np.tile(np.arange(*self._crop), (len(first_rows), 1)))
        height, width = self._crop
        rows = first_rows[:, None] + np.arange(height)
        columns = first_columns[:, None] + np.arange(width)
        if isinstance(self._area, LatLon):
            latitudes, longitudes = self._area.axes
            return latitudes.values[rows], longitudes.values[columns]
        points = rows[:, :, None] * self._area.shape[1] + columns[:, None, :]
        latitude, longitude = self._area.positions(points.ravel())
        return latitude.reshape(points.shape), longitude.reshape(points.shape)


class _Located:
    """Keeps the locator out of `vars(batch)` and `asdict(batch)`, which users save as arrays."""

    __slots__ = (_SLOT,)


@dataclass(eq=False)  # Lightning refuses a frozen one
class Batch(_Located):
    """Some samples, with the labels of each. Times are UTC."""

    values: Any  # (sample, step, channel, y, x); NumPy, or CuPy
    init_time: NDArray[np.datetime64]  # of the first step
    lead_time: NDArray[np.timedelta64]  # of the first step
    member: NDArray[np.int64]  # 0 where the model has no members
    row: NDArray[np.int64]  # of the crop's first point
    column: NDArray[np.int64]
    valid_time: NDArray[np.datetime64]  # (sample, step)
    _locator: InitVar[Any] = None  # with a default, so that `replace` passes it on

    def __post_init__(self, locator: Locator) -> None:
        setattr(self, _SLOT, locator)

    @property
    def latitude(self) -> Floats:
        """(sample, y) on a grid of latitudes and longitudes. On any other grid, each point has its own."""
        return self._coordinates()[0]

    @property
    def longitude(self) -> Floats:
        """(sample, x) on a grid of latitudes and longitudes. On any other grid, each point has its own."""
        return self._coordinates()[1]

    def _coordinates(self) -> tuple[Floats, Floats]:
        locator: Locator = getattr(self, _SLOT)
        return locator.coordinates(self.row, self.column)

    def to(self, device: Any, *, non_blocking: bool = False) -> "Batch":
        """The batch with `values` as a PyTorch tensor on a device. Lightning calls this by itself."""
        if is_called_by("accelerate"):  # which passed batches on as they were in release 1.1.0
            return self
        import torch

        return replace(self, values=torch.from_dlpack(self.values).to(device, non_blocking=non_blocking))


delattr(Batch, _SLOT)  # the default would hide the slot
