"""Brings the weather from its mesh to a grid, and makes it as rough as a model's output."""

import zlib

import numpy as np
from numpy.typing import NDArray

from gpudecode.samples.quantities import QUANTITIES, Air
from gpudecode.samples.schema import Grid, Run, SampleField
from gpudecode.samples.weather import Floats, Weather

_NOISE_OFFSETS = 1 << 16


class Painter:
    """Makes the values of the fields of one run on one grid."""

    def __init__(self, run: Run, grid: Grid, roughness: float) -> None:
        self._weather = Weather(run, grid)
        self._roughness = roughness
        self.shape = (grid.rows, grid.columns)
        mesh_rows, mesh_columns = self._weather.latitude.shape
        self._down = _Spline(grid.rows, mesh_rows)
        self._across = _Spline(grid.columns, mesh_columns)
        random = np.random.default_rng(run.seed)
        self._noise = random.standard_normal(grid.rows * grid.columns + _NOISE_OFFSETS, np.float32)

    def paint(self, field: SampleField) -> NDArray[np.float32]:
        """The field's values before packing, in rows and columns."""
        quantity = QUANTITIES[field.variable.quantity]
        values = quantity.values(Air(self._weather, field))
        if values.shape != self.shape:
            values = self._down(self._across(values.T).T)
        if quantity.noise:
            values = values + self._noise_of(field) * (quantity.noise * self._roughness)
        if quantity.relative_noise:
            values = values * (1 + self._noise_of(field) * quantity.relative_noise)
        if quantity.limit is not None:
            values = values.clip(0, quantity.limit)
        return np.asarray(values, np.float32)

    def _noise_of(self, field: SampleField) -> Floats:
        # The same at every lead time, or accumulations could decrease.
        identity = f"{field.variable.quantity} {field.variable.level.value} {field.member}"
        start = zlib.crc32(identity.encode()) % _NOISE_OFFSETS
        rows, columns = self.shape
        return self._noise[start : start + rows * columns].reshape(self.shape)


class _Spline:
    """Cubic B-splines from the rows of a mesh to those of a grid. No weight is negative, so no rain is.

    A matrix product would be shorter, but its rounding depends on how many threads BLAS uses.
    """

    def __init__(self, rows: int, mesh_rows: int) -> None:
        position = np.linspace(0, mesh_rows - 1, rows)[:, None]
        nearest = position.astype(int) + np.arange(-1, 3)
        distance = abs(position - nearest)
        weights = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
        self._weights = weights.astype(np.float32)
        self._nearest = nearest.clip(0, mesh_rows - 1)

    def __call__(self, mesh: Floats) -> Floats:
        neighbours = np.ascontiguousarray(mesh)[self._nearest]  # four rows of the mesh for each row of the grid
        return np.asarray(np.einsum("rk,rkc->rc", self._weights, neighbours))
