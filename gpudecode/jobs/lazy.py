"""GRIB files as lazy xarray datasets, from the same layout and description as a Zarr store."""

from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from gpudecode.backends.choice import open_backend
from gpudecode.errors import InputError, warn_of
from gpudecode.grib.field import Field
from gpudecode.grib.grid import parse_grid
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.jobs.decode import decode
from gpudecode.jobs.plan.intake import survey_blocks
from gpudecode.jobs.record.cells import Copies, cells_of
from gpudecode.jobs.report import Observer
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.jobs.work.evaluate import conflict
from gpudecode.sinks import cf
from gpudecode.sinks.layout import Group
from gpudecode.sources.listing import Sources
from gpudecode.storage.options import Options

_POINTS_AT_ONCE = 1 << 24


class _Lazy(BackendArray):
    shape: tuple[int, ...]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        def read(selectors: tuple[Any, ...]) -> NDArray[Any]:
            indices = [np.arange(size)[selector] for size, selector in zip(self.shape, selectors, strict=True)]
            values = self._read([np.atleast_1d(index) for index in indices])
            return values.reshape([index.size for index in indices if index.ndim])

        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, read)

    def _read(self, indices: list[NDArray[np.intp]]) -> NDArray[Any]:
        raise NotImplementedError


class _Fields(_Lazy):
    def __init__(self, shape: tuple[int, ...], slots: dict[tuple[int, ...], Copies], backend: str) -> None:
        self.shape, self.dtype, self._slots, self._backend = shape, np.dtype(np.float32), slots, backend

    def _read(self, indices: list[NDArray[np.intp]]) -> NDArray[Any]:
        out = np.full([index.size for index in indices], np.nan, np.float32)
        if not self._slots or not out.size:
            return out
        slot, (sample, *_) = next(iter(self._slots.items()))
        leading, window = indices[: len(slot)], indices[len(slot) :]
        whole = all(np.array_equal(index, np.arange(size)) for index, size in zip(window, sample.shape, strict=True))
        slots = product(*(index.tolist() for index in leading))
        found = [(row, self._slots[slot]) for row, slot in enumerate(slots) if slot in self._slots]
        rows, step = out.reshape(-1, *out.shape[len(slot) :]), max(_POINTS_AT_ONCE // sample.grid.points, 1)
        for start in range(0, len(found), step):
            batch = found[start : start + step]
            for (row, copies), values in zip(batch, self._decode([copies[0] for _, copies in batch]), strict=True):
                for copy in copies[1:]:
                    if not np.array_equal(values, self._decode([copy])[0], equal_nan=True):
                        raise InputError(conflict(copy, copies[0]))
                rows[row] = values if whole else values[np.ix_(*window)]
        return out

    def _decode(self, fields: list[Field]) -> Any:
        return decode(fields, self._backend, threads=1 if len(fields) == 1 else None)


class _Positions(_Lazy):
    def __init__(self, grid: bytes, which: int) -> None:
        self.shape, self.dtype, self._grid, self._which = (parse_grid(grid).shape, np.dtype(np.float64), grid, which)

    def _read(self, indices: list[NDArray[np.intp]]) -> NDArray[Any]:
        points = np.ravel_multi_index(np.ix_(*indices), self.shape)
        return geometry_of(parse_grid(self._grid)).positions(points)[self._which]


class _Quiet(Observer):
    def show(self, level: int, text: str) -> None:
        """Failures come as one warning, and the notices are about storing."""


def open_groups(sources: Sources, backend: str, storage: Options) -> dict[str, xr.Dataset]:
    """Each group, as it would be stored: not yet decoded by CF's conventions."""
    if backend != "auto":  # a named one that cannot run is an error now, not at the first read
        open_backend(backend)
    observer = _Quiet()
    groups, blocks = survey_blocks(sources, Conversion.parse({}), storage, observer)
    fields: dict[str, list[Field]] = {group.name: [] for group in groups}
    for block in blocks:
        fields[block.group.name] += block.fields
    warn_of(observer.report.failures)
    return {group.name: _dataset(group, fields[group.name], backend) for group in groups}


def _dataset(group: Group, fields: Iterable[Field], backend: str) -> xr.Dataset:
    geometry = geometry_of(parse_grid(group.grid))
    slots: dict[str, dict[Any, Copies]] = {name: {} for name in group.series}
    for cell in cells_of(group, fields):
        slots[cell.series][cell.slot] = cell.inputs[0]

    variables = {
        name: xr.Variable(dims, values, about) for name, dims, about, values in cf.coordinates(group, geometry)
    }
    if positions := cf.positions(geometry):
        for which, (name, about) in enumerate(cf.POSITION_ATTRIBUTES.items()):
            lazy = indexing.LazilyIndexedArray(_Positions(group.grid, which))
            variables[name] = xr.Variable(positions.dimensions, lazy, about)
    for array in group.arrays.values():
        sizes, axes = cf.dimensions(group, array, geometry), group.axes_of(array)
        own = {tuple(slot[axis] for axis in axes): copies for slot, copies in slots[array.series].items()}
        lazy = indexing.LazilyIndexedArray(_Fields(tuple(sizes.values()), own, backend))
        chunks = dict(zip(sizes, [1] * len(axes) + list(geometry.shape), strict=True))
        about = cf.array_attributes(group, array, geometry)
        variables[array.name] = xr.Variable(tuple(sizes), lazy, about, {"preferred_chunks": chunks})
    return xr.Dataset(variables, attrs=cf.group_attributes(group, geometry))
