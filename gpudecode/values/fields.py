"""Decodes fields at the places that an output takes of its grid."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from math import prod
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.cpu import CpuBackend
from gpudecode.backends.dispatch import canonical, decode_batch, decode_parts, is_native
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import Backend, Fault, FieldSum, Packed
from gpudecode.errors import Failure
from gpudecode.grib.field import Field, failure
from gpudecode.grib.grid import Grid
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.grib.packing import Packing
from gpudecode.grib.same_points import reversed_axes
from gpudecode.model.cell import packing_step
from gpudecode.model.layout import Group
from gpudecode.products.extraction import Extraction, sampling_at
from gpudecode.products.pieces import Piece
from gpudecode.products.winds import North, north_at, north_of
from gpudecode.sources.readers import LocalReader, open_stored
from gpudecode.sources.table import FieldTable
from gpudecode.statistics import Values
from gpudecode.storage.retries import StorageError
from gpudecode.values.arrangement import arrange, equal_stretches, extracted_parts, has_order_of, parts_for
from gpudecode.values.loading import FieldBytes
from gpudecode.values.pooled import at_points_of
from gpudecode.values.resampling import Resampler

_SMALL_PART = 64  # times smaller than the output. North is worked out for such a part alone, and otherwise cached
_BLOCK_VALUES = 1 << 20  # of all the fields of a cell. Smaller blocks would cost more in Python than they save
_FEWEST_PLACES = 1 << 12  # in a block
_FEWEST_BLOCKS = 4  # that repay the search for the fields' waypoints


def values_in_blocks(backend: Backend, extraction: Extraction, packings: Sequence[Packing]) -> int | None:
    """How many values `decode_in_blocks` gives at a time of fields in these packings. None if it would decline."""
    at_once = _places_a_block(len(packings))
    if extraction.is_resampled or extraction.size <= _FEWEST_BLOCKS * at_once or not isinstance(backend, CpuBackend):
        return None
    return at_once * len(packings) if all(is_native(backend, packing) for packing in packings) else None


def _places_a_block(fields: int) -> int:
    return max(_BLOCK_VALUES // max(fields, 1), _FEWEST_PLACES)


@lru_cache(maxsize=16)
def _nearest_on(other: Grid, extraction: Extraction) -> tuple[Parts, NDArray[np.bool_]]:
    """The points of another grid that are nearest to those of an extraction, and which of these lie outside it."""
    places = extraction.geometry.positions(np.asarray(extraction.points))
    points, _, outside = sampling_at(geometry_of(other), *places, bilinear=False)
    return parts_for(points, other, other), outside


class FieldDecoder:
    """Decodes what one extraction takes of the fields of one group. Any thread may call it."""

    def __init__(self, group: Group, extraction: Extraction, backend: Backend) -> None:
        self.grid = group.parsed_grid
        self.extraction = extraction
        self.backend = backend
        self._parts: dict[Grid, Parts] = {}  # of a part of an extraction, which the shared cache would only clog
        self._group = group
        self._of_pieces: dict[Piece, FieldDecoder] = {}
        self._resampler = Resampler(group, extraction)
        self._keys: dict[Hashable, dict[int, str]] = {}  # of the variables of a table, by its signature and by rank

    def decode(self, fields: Sequence[Field], packed: FieldBytes, out: Values) -> dict[int, Failure]:
        """Write field i into out[i], and return the failures by row. Such a row is NaN."""
        batch = list(map(packed.to_decode, fields))
        if None not in batch:
            faults = self._decode(fields, cast(list[Packed], batch), out)
            failures = {row: failure(fields[row], fault.cause) for row, fault in faults.items()}
        else:
            found = (self._decode_alone(field, packed, out[row : row + 1]) for row, field in enumerate(fields))
            failures = {row: cause for row, cause in enumerate(found) if cause}
        if failures:
            out[list(failures)] = np.nan
        return failures

    def decode_in_blocks(self, fields: Sequence[Field], packed: FieldBytes) -> Iterator[tuple[slice, Values]] | None:
        """All the fields at one block of places after another. None if that does not pay, or if a field fails."""
        extraction, backend = self.extraction, self.backend
        at_once = _places_a_block(len(fields))
        if values_in_blocks(backend, extraction, [field.packing for field in fields]) is None:
            return None
        batch = list(filter(None, map(packed.to_decode, fields)))
        if len(batch) < len(fields) or not all(has_order_of(self.grid, field.grid) for field in fields):
            return None
        kept = backend.keep([FieldSum([canonical(field)]) for field in batch], self.grid.points)
        keys = self._resampler.keys_of(fields)

        def block_from(start: int) -> tuple[slice, Values]:
            places = np.arange(start, min(start + at_once, extraction.size))
            points = places if extraction.points is None else extraction.points[places]
            decoded = np.empty((len(fields), len(places)), np.float32)
            kept.decode(parts_for(points, self.grid, self.grid), decoded)
            self._resampler.mask(decoded, keys)
            return slice(start, start + len(places)), decoded

        return None if kept.faults else map(block_from, range(0, extraction.size, at_once))

    def decode_table(self, table: FieldTable, rows: slice, out: Values) -> bool:
        """Write some rows of a table on one grid into `out`. Returns False, with `out` undefined, if any fails.

        It needs the `cpu` back end, a local file, and an extraction that is not the whole grid.
        """
        assert isinstance(self.backend, CpuBackend)
        records, parts = table.records[rows], self.parts(table.grid)
        keys = self._keys_in(table)[rows]
        try:
            with open_stored(table.source) as reader:
                assert isinstance(reader, LocalReader)
                for some in self._portions(slice(0, len(records))):
                    with self._resampling(out[some], keys[some]) as taken:
                        if not self.backend.decode_records(reader.stretch, records[some], parts, taken):
                            return False
        except StorageError:
            return False
        return True

    def at(self, piece: Piece) -> "FieldDecoder":
        """The decoder for the points that a piece is made from."""
        if piece not in self._of_pieces:
            self._of_pieces[piece] = FieldDecoder(self._group, at_points_of(piece, self.grid), self.backend)
        return self._of_pieces[piece]

    def parts(self, own: Grid) -> Parts:
        """What to decode of a field on its `own` grid."""
        if self.extraction.places is None:
            return extracted_parts(self.extraction, self.grid, own)
        if own not in self._parts:
            assert self.extraction.points is not None
            if self._lies_elsewhere(own):
                self._parts[own], _ = _nearest_on(own, self.extraction)
            else:
                self._parts[own] = parts_for(self.extraction.points, self.grid, own)
        return self._parts[own]

    def north(self) -> North:
        """North at the extraction's places."""
        return self._north

    def north_at(self, places: slice) -> North:
        return self._north.at(places)

    def step_of(self, field: Field) -> Any:
        """The step of a field's packing: one number, or one for each place."""
        return packing_step(field)

    @cached_property
    def _north(self) -> North:
        whole = geometry_of(self.grid)
        output, places = self.extraction.geometry, self.extraction.places
        if places is None:
            return north_of(whole, output)
        places = np.asarray(places)
        is_small = places.size * _SMALL_PART < prod(output.shape)
        return north_at(whole, output, places) if is_small else north_of(whole, output).at(places)

    def _keys_in(self, table: FieldTable) -> list[str]:
        """As `Resampler.keys_of`. Only the first table of a signature has its fields built."""
        if self._resampler.is_plain:
            return []
        ranks = table.records["rank"].tolist()
        if table.signature not in self._keys:
            self._keys[table.signature] = dict(zip(ranks, self._resampler.keys_of(table.fields), strict=True))
        return [self._keys[table.signature][rank] for rank in ranks]

    def _decode_alone(self, field: Field, packed: FieldBytes, out: Values) -> Failure | None:
        if packed.to_decode(field):
            return self.decode([field], packed, out).get(0)
        values = packed.extracted(field)
        if isinstance(values, Failure):
            return values
        out[0] = values if self.extraction.places is None else values[np.asarray(self.extraction.places)]
        return None

    def _decode(self, fields: Sequence[Field], batch: list[Packed], out: Values) -> dict[int, Fault]:
        keys = self._resampler.keys_of(fields)
        if self.extraction.points is None:
            faults = decode_batch(self.backend, batch, out)
            arrange(out, fields, self.grid)
            self._resampler.mask(out, keys)
            return faults

        faults = {}
        for own, rows in equal_stretches(field.grid for field in fields):
            for some in self._portions(rows):
                with self._resampling(out[some], keys[some]) as taken:
                    found = decode_parts(self.backend, batch[some], self.parts(own), taken)
                faults |= {some.start + index: fault for index, fault in found.items()}
            if self._lies_elsewhere(own):
                out[rows, _nearest_on(own, self.extraction)[1]] = np.nan
        return faults

    def _lies_elsewhere(self, own: Grid) -> bool:
        """Whether a field has other points than its group, as those near the ground may have for --height."""
        return self._group.is_of_heights and reversed_axes(self.grid, own) is None

    def _portions(self, rows: slice) -> Iterator[slice]:
        """Cut some rows, to bound the values that wait to be resampled."""
        assert self.extraction.points is not None
        at_once = max(self.backend.batch_points // self.extraction.points.size, 1)
        return (slice(start, min(start + at_once, rows.stop)) for start in range(rows.start, rows.stop, at_once))

    @contextmanager
    def _resampling(self, out: Values, keys: Sequence[str]) -> Iterator[Values]:
        """Rows to decode the extraction's points into. When the block ends, `out` has the values at its places."""
        extraction = self.extraction
        if not extraction.is_resampled:
            yield out
            self._resampler.mask(out, keys)
            return
        assert extraction.points is not None
        taken = np.empty((len(out), extraction.points.size), np.float32)
        yield taken
        self._resampler.resample(taken, keys, out)
