"""Arrays for xarray whose values are computed when they are asked for, and only as far as they are."""

import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.choice import open_backend
from gpudecode.errors import Failure, InputError
from gpudecode.grib.geometry import Indices
from gpudecode.model.cell import Cell, CellKey
from gpudecode.model.layout import Array, Group
from gpudecode.parallel import share_out
from gpudecode.products.findings import Findings
from gpudecode.request.conversion import Conversion
from gpudecode.request.resources import Resources
from gpudecode.values.loading import warn_of_scales
from gpudecode.values.reader import CellReader

_POINTS_AT_ONCE = 1 << 24  # whose packed bytes a thread holds
_POINTS_FOR_THREADS = 1 << 15  # of a grid. For smaller fields Python is most of the work, and threads fight for the GIL


class LazyArray(BackendArray):
    """An array that `_read` gives parts of, by ascending indices along each dimension."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._select)

    def _select(self, selectors: tuple[Any, ...]) -> NDArray[Any]:
        asked = [np.arange(size)[selector] for size, selector in zip(self.shape, selectors, strict=True)]
        if not all(index.size for index in asked):
            return np.empty([index.size for index in asked if index.ndim], self.dtype)

        distinct = [np.unique(index) for index in asked]
        values = self._read(distinct)
        for axis, (index, ascending) in enumerate(zip(asked, distinct, strict=True)):
            if not np.array_equal(index.ravel(), ascending):
                values = values.take(ascending.searchsorted(index), axis)
        return values.reshape([index.size for index in asked if index.ndim])

    def _read(self, indices: list[Indices]) -> NDArray[Any]:
        raise NotImplementedError


class LazyCells(LazyArray):
    """A variable of a view. `cells` are by their indices along the array's axes."""

    def __init__(
        self,
        group: Group,
        array: Array,
        cells: dict[tuple[int, ...], Cell],
        conversion: Conversion,
        resources: Resources,
    ) -> None:
        self._axes = len(group.axes_of(array))
        grid = conversion.extraction_of(group).geometry.shape
        self.shape = (*(len(getattr(group, axis)) for axis in group.axes_of(array)), *grid)
        self.dtype = np.dtype(np.float32)
        self._group = group
        self._array = array
        self._cells = cells
        self._conversion = conversion
        self._resources = resources
        self._threads = resources.threads if group.parsed_grid.points >= _POINTS_FOR_THREADS else 1

    def _read(self, indices: list[Indices]) -> NDArray[Any]:
        reader = self._reader_at(indices[self._axes :])
        slots = list(product(*(index.tolist() for index in indices[: self._axes])))
        out = np.empty([index.size for index in indices], np.float32)
        rows = out.reshape(len(slots), -1)
        rows[[row for row, slot in enumerate(slots) if slot not in self._cells]] = np.nan

        found = [(row, self._cells[slot]) for row, slot in enumerate(slots) if slot in self._cells]
        warn_of_scales([first for _, cell in found for first, *_ in cell.inputs])
        failures: list[Failure] = []
        falls: list[tuple[CellKey, float]] = []

        def read(batch: list[tuple[int, Cell]]) -> None:
            results = reader.read([cell for _, cell in batch], rows, [[row] for row, _ in batch])
            failures.extend(failure for result in results for failure in result.failures)
            falls.extend(
                (cell.key, result.least) for (_, cell), result in zip(batch, results, strict=True) if result.least
            )

        share_out(read, self._batches(found), self._threads)
        if failures:
            raise InputError(*sorted(set(failures), key=str))
        findings = Findings()
        for key, least in falls:
            findings.note_fall(self._group, key, least)
        for notice in findings.notices():
            warnings.warn(notice, stacklevel=2)
        return out

    def _reader_at(self, window: list[Indices]) -> CellReader:
        """A reader of some rows and columns, or of some points."""
        resources = self._resources
        extraction = self._conversion.extraction_of(self._group)
        shape = extraction.geometry.shape
        if tuple(index.size for index in window) != shape:
            extraction = extraction.part(np.ravel_multi_index(np.ix_(*window), shape).ravel())
        backend, warning = open_backend(resources.backend, resources.device)
        if warning:
            warnings.warn(warning, stacklevel=2)
        memory = resources.task_memory // resources.threads
        return CellReader(self._group, extraction, backend, arrays=[self._array], memory=memory)

    def _batches(self, found: list[tuple[int, Cell]]) -> Iterator[list[tuple[int, Cell]]]:
        """As many cells at a time as give every thread some, and bound the packed bytes."""
        if found:
            points = len(found[0][1].inputs) * self._group.parsed_grid.points
            at_once = max(min(_POINTS_AT_ONCE // points, ceil_div(len(found), self._threads)), 1)
            yield from (found[start : start + at_once] for start in range(0, len(found), at_once))


class LazyPositions(LazyArray):
    """The latitudes or the longitudes of a grid that has no such axes."""

    def __init__(self, group: Group, conversion: Conversion, name: str) -> None:
        self.shape = conversion.extraction_of(group).geometry.shape
        self.dtype = np.dtype(np.float64)
        self._group = group
        self._conversion = conversion
        self._name = name

    def _read(self, indices: list[Indices]) -> NDArray[Any]:
        points = np.ravel_multi_index(np.ix_(*indices), self.shape)
        latitude, longitude = self._conversion.extraction_of(self._group).geometry.positions(points)
        return latitude if self._name == "latitude" else longitude
