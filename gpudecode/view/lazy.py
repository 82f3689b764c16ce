"""The xarray engine's work: GRIB files as lazy datasets, with the layout and description of a Zarr store."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from itertools import groupby, product
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.choice import open_backend
from gpudecode.backends.dispatch import decode_parts
from gpudecode.errors import Failure, InputError
from gpudecode.grib.doubts import Doubts
from gpudecode.grib.field import Field, failure
from gpudecode.grib.grid import Grid, parse_grid
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.jobs.decode import decode, warn_of_scales
from gpudecode.layout.cells import cells_of
from gpudecode.model.cell import Copies
from gpudecode.model.layout import Group, Slot
from gpudecode.parallel import share_out, usable_cores
from gpudecode.request.conversion import Conversion
from gpudecode.sinks import cf
from gpudecode.sources.listing import Sources
from gpudecode.storage.options import Options, options_for
from gpudecode.values.arrangement import flipped_for, parts_for, runs_of_one_grid
from gpudecode.values.duplicates import check_duplicates
from gpudecode.values.loading import load_all
from gpudecode.view.cells import QuietObserver, survey_blocks

_POINTS_AT_ONCE = 1 << 24

_FieldsBySeries = dict[str, dict[Slot, Copies]]


class _LazyArray(BackendArray):
    """An array whose values are computed when xarray asks for them, by a list of indices along each dimension."""

    shape: tuple[int, ...]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        def read(selectors: tuple[Any, ...]) -> NDArray[Any]:
            indices = [np.arange(size)[selector] for size, selector in zip(self.shape, selectors, strict=True)]
            values = self._read([np.atleast_1d(index) for index in indices])
            return values.reshape([index.size for index in indices if index.ndim])

        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, read)

    def _read(self, indices: list[NDArray[np.intp]]) -> NDArray[Any]:
        raise NotImplementedError


class _LazyFields(_LazyArray):
    """A variable that decodes the fields that are asked for, and no others."""

    def __init__(self, shape: tuple[int, ...], grid: Grid, slots: dict[tuple[int, ...], Copies], backend: str) -> None:
        self.shape = shape
        self.dtype = np.dtype(np.float32)
        self._grid = grid
        self._fields_at_once = max(_POINTS_AT_ONCE // grid.points, 1)
        self._slots = slots
        self._backend = backend

    def _read(self, indices: list[NDArray[np.intp]]) -> NDArray[Any]:
        out = np.full([index.size for index in indices], np.nan, np.float32)
        if not out.size:
            return out
        axes = len(indices) - len(self._grid.shape)
        window = indices[axes:]
        is_whole_grid = all(map(np.array_equal, window, map(np.arange, self._grid.shape)))
        rows = out.reshape(-1, *out.shape[axes:])
        decode = self._decode if is_whole_grid else self._decoder_of(window)

        slots = product(*(index.tolist() for index in indices[:axes]))
        found = [(row, self._slots[slot]) for row, slot in enumerate(slots) if slot in self._slots]
        for start in range(0, len(found), self._fields_at_once):
            batch = found[start : start + self._fields_at_once]
            decoded = decode([copies[0] for _, copies in batch])
            for (row, copies), values in zip(batch, decoded, strict=True):
                check_duplicates(copies, self._grid)
                rows[row] = values
        return out

    def _decoder_of(self, window: list[NDArray[np.intp]]) -> Callable[[list[Field]], list[NDArray[Any]]]:
        """A function that decodes a window of some fields, and not the rest of them."""
        points = np.ravel_multi_index(np.ix_(*window), self._grid.shape)
        parts_of = cache(lambda own: parts_for(points, self._grid, own))
        backend, warning = open_backend(self._backend)
        if warning:
            warnings.warn(warning, stacklevel=2)

        def decode_window(fields: list[Field]) -> list[NDArray[Any]]:
            out = np.empty((len(fields), points.size), np.float32)

            def decode_some(rows: slice) -> None:
                some = fields[rows]
                faults = decode_parts(backend, load_all(some), parts_of(some[0].grid), out[rows])
                if faults:
                    raise InputError(*(failure(some[index], fault.cause) for index, fault in faults.items()))

            threads = usable_cores()
            share = ceil_div(len(fields), threads)
            shares = [
                slice(start, min(start + share, rows.stop))
                for _, rows in runs_of_one_grid(fields)
                for start in range(rows.start, rows.stop, share)
            ]
            warn_of_scales(fields)
            share_out(decode_some, shares, threads)
            return list(out.reshape(len(fields), *points.shape))

        return decode_window

    def _decode(self, fields: list[Field]) -> list[NDArray[Any]]:
        values: list[NDArray[Any]] = []
        for grid, on_one_grid in groupby(fields, lambda field: field.grid):
            decoded = decode(list(on_one_grid), self._backend, threads=1 if len(fields) == 1 else None)
            values += [flipped_for(self._grid, grid, field) for field in decoded]
        return values


class _LazyPositions(_LazyArray):
    """The latitudes or the longitudes of a projected grid, computed for the points that are asked for."""

    def __init__(self, grid: bytes, name: str) -> None:
        self.shape = parse_grid(grid).shape
        self.dtype = np.dtype(np.float64)
        self._grid = grid
        self._name = name

    def _read(self, indices: list[NDArray[np.intp]]) -> NDArray[Any]:
        points = np.ravel_multi_index(np.ix_(*indices), self.shape)
        latitude, longitude = geometry_of(parse_grid(self._grid)).positions(points)
        return latitude if self._name == "latitude" else longitude


def open_groups(sources: Sources, backend: str, storage: Options) -> tuple[dict[str, xr.Dataset], list[Failure]]:
    """Each group as it would be stored, not yet decoded by CF's conventions, and the input that was left out."""
    if backend != "auto":  # a named one that cannot run is an error now, not at the first read
        open_backend(backend)
    observer = QuietObserver()
    groups, blocks = survey_blocks(sources, Conversion.parse({}), options_for("source", storage), observer)
    fields: dict[str, _FieldsBySeries] = {group.name: defaultdict(dict) for group in groups}
    doubts = Doubts()
    for block in blocks:
        doubts.add(block.fields)
        for cell in cells_of(block):
            (copies,) = cell.inputs
            fields[block.group.name][cell.key.series][cell.key.slot] = copies
    doubts.log()
    datasets = {group.name: _dataset(group, fields[group.name], backend) for group in groups}
    return datasets, observer.report.failures


def _dataset(group: Group, fields: _FieldsBySeries, backend: str) -> xr.Dataset:
    grid = group.parsed_grid
    geometry = geometry_of(grid)
    variables = {
        coordinate.name: xr.Variable(coordinate.dimensions, coordinate.values, coordinate.attributes)
        for coordinate in cf.coordinates(group, geometry)
    }
    positions = cf.positions(geometry)
    if positions:
        for name, attributes in cf.POSITION_ATTRIBUTES.items():
            lazy = indexing.LazilyIndexedArray(_LazyPositions(group.grid, name))
            variables[name] = xr.Variable(positions.dimensions, lazy, attributes)

    for array in group.arrays.values():
        sizes = cf.dimensions(group, array, geometry)
        axes = group.axes_of(array)
        slots = {tuple(slot.along(axes)): copies for slot, copies in fields[array.series].items()}
        lazy = indexing.LazilyIndexedArray(_LazyFields(tuple(sizes.values()), grid, slots, backend))
        one_field = sizes | dict.fromkeys(axes, 1)
        attributes = cf.array_attributes(group, array, geometry)
        variables[array.name] = xr.Variable(tuple(sizes), lazy, attributes, {"preferred_chunks": one_field})
    return xr.Dataset(variables, attrs=cf.group_attributes(group, geometry))
