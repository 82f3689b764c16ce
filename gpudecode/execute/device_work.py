"""Has a GPU do what it can of some batches, in as few calls as possible.

| The batch                                          | What comes back                                       |
|----------------------------------------------------|-------------------------------------------------------|
| is a whole Zarr chunk, with new values only        | its compressed frames                                 |
| has a window of rain, or the like                  | the values of each cell, to be checked here           |
| is of sites, or of a new grid                      | each field around them, to be interpolated here       |
| is anything else                                   | the values of each cell                               |
| has a cell that does not fit, or a damaged field   | nothing for that cell; the host names the fault       |
"""

import threading
from collections.abc import Iterable
from typing import cast

import numpy as np

from gpudecode.backends.cuda.backend import Chunk, CudaBackend
from gpudecode.backends.cuda.frames import Cut
from gpudecode.backends.cuda.quantities import Points, Quantity
from gpudecode.backends.dispatch import canonical
from gpudecode.backends.protocol import FieldSum, Packed
from gpudecode.execute.chunks import CellBatch
from gpudecode.execute.device_fit import cell_fits, field_fits
from gpudecode.model.cell import Cell
from gpudecode.model.task import Shard
from gpudecode.products.extraction import Extraction
from gpudecode.report import Meter
from gpudecode.statistics import Values
from gpudecode.values.arrangement import extracted_parts
from gpudecode.values.loading import FieldBytes
from gpudecode.values.reader import can_fall, sums_of, with_least
from gpudecode.values.resampling import Resampler


class DeviceWork:
    """The GPU's part in one task. `cut` is None if it cannot encode the chunks. Any thread may call it."""

    def __init__(self, gpu: CudaBackend, shard: Shard, extraction: Extraction, cut: Cut | None, meter: Meter) -> None:
        self._gpu = gpu
        self._shard = shard
        self._grid = shard.group.parsed_grid
        self._extraction = extraction
        self._resampler = Resampler(shard.group, extraction)
        self._cut = cut
        self._meter = meter
        self._points: Points | None = None
        self._uploading = threading.Lock()

    def encodes(self, batch: CellBatch) -> bool:
        """Whether a batch will come back as frames, if its fields can be read and are sound."""
        chunk = batch.chunk
        if not self._cut or not batch.updates or chunk.unchanged or len(batch.updates) < len(chunk.updates):
            return False
        if any(can_fall(self._shard.group, cell) for cell in cells_in([batch])):
            return False  # the host must see the values
        return all(not update.comparison and cell_fits(update.cell, self._shard) for update in batch.updates)

    def carry_out(self, batches: list[CellBatch], packed: FieldBytes) -> list[CellBatch]:
        """The same batches, with what the device has made of them. Raises DeviceError."""
        if self._extraction.is_resampled:
            self._extract_fields(cells_in(batches), packed)
            return batches
        whole = [batch for batch in batches if self.encodes(batch) and _are_loaded(cells_in([batch]), packed)]
        frames = dict(zip((batch.chunk for batch in whole), self._compress(whole, packed), strict=True))

        others = cells_in(batch for batch in batches if batch.chunk not in frames)
        cells = [cell for cell in others if cell_fits(cell, self._shard) and _are_loaded([cell], packed)]
        results = self._compute([self._quantity_of(cell, packed) for cell in cells])
        values = {cell.key: rows for cell, rows in zip(cells, results, strict=True) if rows is not None}
        return [batch._replace(frames=frames.get(batch.chunk), values=values) for batch in batches]

    def _compress(self, batches: list[CellBatch], packed: FieldBytes) -> list[list[memoryview] | None]:
        if not batches:
            return []
        assert self._cut
        chunks = [self._chunk_of(batch, packed) for batch in batches]
        results = self._gpu.compress(chunks, self._wanted_points(), self._cut)
        decoded = (len(batch.fields) for batch, frames in zip(batches, results, strict=True) if frames)
        self._meter.count(fields_decoded=sum(decoded))
        return results

    def _compute(self, quantities: list[Quantity]) -> list[Values | None]:
        if not quantities:
            return []
        results = self._gpu.compute(quantities, self._wanted_points())
        decoded = (len(quantity.fields) for quantity, rows in zip(quantities, results, strict=True) if rows is not None)
        self._meter.count(fields_decoded=sum(decoded))
        return results

    def _extract_fields(self, cells: list[Cell], packed: FieldBytes) -> None:
        """Take each field's values at the sites or on the new grid. Sums and statistics follow, on the host."""
        assert self._extraction.points is not None
        firsts = {(first.file, first.offset): first for cell in cells for first, *_ in cell.inputs}.values()
        fields = [field for field in firsts if field_fits(field, self._grid) and isinstance(packed[field], Packed)]
        quantities = [Quantity([FieldSum([canonical(cast(Packed, packed[field]))])]) for field in fields]
        for field, row in zip(fields, self._compute(quantities), strict=True):
            if row is not None:
                values = np.empty((1, self._extraction.size), np.float32)
                self._resampler.resample(row.reshape(1, -1), self._resampler.keys_of([field]), values)
                packed.set_extracted(field, values[0])

    def _chunk_of(self, batch: CellBatch, packed: FieldBytes) -> Chunk:
        cells = cells_in([batch])
        rows: list[int | None] = [None] * (len(self._shard.arrays) * self._shard.chunk_shape.slots)
        for result, row in enumerate(row for cell in cells for row in self._shard.rows_of(cell.key)):
            rows[row] = result
        return Chunk([self._quantity_of(cell, packed) for cell in cells], rows)

    def _quantity_of(self, cell: Cell, packed: FieldBytes) -> Quantity:
        statistics = self._shard.statistics_of(cell.key.series) if cell.key.is_statistic else []
        statistics = with_least(statistics, self._shard.group, cell)
        return Quantity(sums_of(cell, packed), statistics)

    def _wanted_points(self) -> Points:
        """The points of the output, as the file numbers them. They are uploaded once."""
        with self._uploading:
            if self._points is None:
                self._points = self._gpu.points_of(extracted_parts(self._extraction, self._grid, self._grid))
            return self._points


def cells_in(batches: Iterable[CellBatch]) -> list[Cell]:
    return [update.cell for batch in batches for update in batch.updates]


def _are_loaded(cells: list[Cell], packed: FieldBytes) -> bool:
    return all(isinstance(packed[field], Packed) for cell in cells for field in cell.fields)
