"""Arrays for xarray whose values are computed when they are asked for, and only as far as they are."""

import warnings
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from gpudecode.backends.choice import open_backend
from gpudecode.backends.protocol import Backend
from gpudecode.errors import InputError
from gpudecode.grib.geometry import Indices
from gpudecode.model.cell import Cell
from gpudecode.model.layout import Array, Group
from gpudecode.request.conversion import Conversion
from gpudecode.request.resources import Resources
from gpudecode.statistics import Values
from gpudecode.values.batches import Reading, read_in_batches
from gpudecode.values.loading import warn_of_scales
from gpudecode.values.reader import CellReader
from gpudecode.view.latest import LatestCells
from gpudecode.view.timeline import Timeline
from gpudecode.view.timeline_reader import Box, TimelineReader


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


class _LazyFields(LazyArray):
    """A variable of a view."""

    def __init__(self, group: Group, array: Array, conversion: Conversion, resources: Resources) -> None:
        self._axes = group.axes_of(array)
        self._grid = conversion.extraction_of(group).geometry.shape
        self.shape = (*(len(getattr(group, axis)) for axis in self._axes), *self._grid)
        self.dtype = np.dtype(np.float32)
        self._group = group
        self._array = array
        self._conversion = conversion
        self._resources = resources

    def _read(self, indices: list[Indices]) -> NDArray[Any]:
        along_axes, window = indices[: len(self._axes)], indices[len(self._axes) :]
        is_whole = tuple(index.size for index in window) == self._grid
        places = None if is_whole else np.ravel_multi_index(np.ix_(*window), self._grid).ravel()
        backend, warning = open_backend(self._resources.backend, self._resources.device)
        if warning:
            warnings.warn(warning, stacklevel=2)

        out = np.empty([index.size for index in indices], np.float32)
        reading = self._fill([index.tolist() for index in along_axes], places, backend, out)
        if reading.failures:
            raise InputError(*sorted(set(reading.failures), key=str))
        for notice in reading.findings.notices():
            warnings.warn(notice, stacklevel=2)
        return out

    def _fill(self, indices: list[list[int]], places: Indices | None, backend: Backend, out: Values) -> Reading:
        raise NotImplementedError


class LazyCells(_LazyFields):
    """A variable whose fields are cells. `cells` are by their indices along its axes, or are made when asked."""

    def __init__(
        self,
        group: Group,
        array: Array,
        cells: dict[tuple[int, ...], Cell] | LatestCells,
        conversion: Conversion,
        resources: Resources,
    ) -> None:
        super().__init__(group, array, conversion, resources)
        self._cells = cells

    def _fill(self, indices: list[list[int]], places: Indices | None, backend: Backend, out: Values) -> Reading:
        group, array, resources = self._group, self._array, self._resources
        cells = self._cells
        if isinstance(cells, LatestCells):
            own = (cell for step in indices[1] for cell in cells.cells_at(step, array.series))
            cells = by_slot([cell for cell in own if cell.key.is_statistic == array.is_statistic], self._axes)
        slots = list(product(*indices))
        found = [(row, cells[slot]) for row, slot in enumerate(slots) if slot in cells]
        warn_of_scales([first for _, cell in found for first, *_ in cell.inputs])

        extraction = self._conversion.extraction_of(group)
        extraction = extraction if places is None else extraction.part(places)
        reader = CellReader(
            group, extraction, backend, arrays=[array], memory=resources.task_memory // resources.threads
        )
        reading = Reading()
        read_in_batches(reader, group, found, out.reshape(len(slots), -1), resources.threads, reading)
        return reading


def by_slot(cells: list[Cell], axes: list[str]) -> dict[tuple[int, ...], Cell]:
    return {tuple(cell.key.slot.along(axes)): cell for cell in cells}


class LazyTimeline(_LazyFields):
    """A variable that is computed along valid time."""

    def __init__(self, timeline: Timeline, array: Array, conversion: Conversion, resources: Resources) -> None:
        super().__init__(timeline.group, array, conversion, resources)
        self._timeline = timeline

    def _fill(self, indices: list[list[int]], places: Indices | None, backend: Backend, out: Values) -> Reading:
        along = dict(zip(self._axes, indices, strict=True))
        steps = [run * len(self._group.lead_time) + step for run, step in product(*indices[:2])]
        box = Box(steps, along.get("member", [0]), along.get("level", [0]))
        reader = TimelineReader(self._timeline, self._conversion, self._resources, backend, places)
        reader.read([self._array], box, [out.reshape(*box.shape_for(self._array), -1)])
        return reader.take_reading()


class LazyWords(LazyArray):
    """The words for the codes of a category, which count from 1. A missing value has an empty text."""

    def __init__(self, codes: LazyArray, words: list[str]) -> None:
        self._codes = codes
        self._words = np.array(["", *words])
        self.shape = codes.shape
        self.dtype = self._words.dtype

    def _read(self, indices: list[Indices]) -> NDArray[Any]:
        words: NDArray[Any] = self._words[np.nan_to_num(self._codes._read(indices)).astype(np.intp)]
        return words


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
