"""Runs the task of a packed array: its fields are checked and copied, and not decoded.

| A cell                                   | Its field is                               | Its chunk is       |
|------------------------------------------|--------------------------------------------|--------------------|
| is one field, delivered once             | checked for all that would stop a decoder  | a copy             |
| is a field with duplicates               | decoded, to be compared with them          | a copy             |
| keeps its stored values                  |                                            | the stored one     |
| has a damaged field                      |                                            | absent, and so NaN |
"""

from collections.abc import Generator
from typing import Any, cast

from gpudecode.backends.dispatch import find_faults
from gpudecode.backends.protocol import Packed
from gpudecode.errors import Failure
from gpudecode.execute.chunks import CellBatch, ReadStored
from gpudecode.execute.task import TaskRun
from gpudecode.grib.field import Field, failure
from gpudecode.model.layout import Slot
from gpudecode.packed.fit import Fitting
from gpudecode.sinks.protocol import Encoder
from gpudecode.sinks.zarr_packed import as_encoded
from gpudecode.values.loading import FieldBytes
from gpudecode.values.reader import SUCCESS, CellResult


class CopyRun(TaskRun):
    """One task of a packed array while it runs. A chunk is one cell, and so one batch.

    Copying waits for disks and stores more than for a core, so all of it is done on the task's own thread.
    """

    fetches_in_bulk = True
    appends_on_a_core = False

    def encoded_chunks(
        self, encoder: Encoder, read_stored: ReadStored, *, reuse: bool = True
    ) -> Generator[tuple[Slot, Any], None, None]:
        shard = self._task.shard
        fitting = Fitting(shard.group, shard.arrays[0])
        for batches in self._fetches():
            fields = [field for batch in batches for field in batch.fields]
            packed = self._load(fields)
            with self._runtime.core(), self.meter.timing("decode"):
                self._settle(batches, packed, read_stored)
            for batch in batches:
                with self.meter.timing("encode"):
                    encoded = _encoded(batch, packed, fitting, encoder)
                yield batch.chunk.position, encoded
            self._runtime.progress(sum(field.data.length + self._points for field in fields))

    def _settle(self, batches: list[CellBatch], packed: FieldBytes, read_stored: ReadStored) -> None:
        """Decide the fate of each cell that has an update."""
        unique = [batch for batch in batches if _is_one_new_field(batch)]
        results = self._check([batch.fields[0] for batch in unique], packed)
        for batch, result in zip(unique, results, strict=True):
            batch.chunk.add_results(batch, [result])

        for batch in batches:
            chunk = batch.chunk
            if batch.updates and not _is_one_new_field(batch):
                chunk.add_results(batch, self._evaluate(batch, packed))
            chunk.finish_without_encoding(read_stored)
            chunk.release(reuse_buffer=True)

    def _check(self, fields: list[Field], packed: FieldBytes) -> list[CellResult]:
        """The result that decoding each field would have."""
        results = [SUCCESS] * len(fields)
        readable: dict[int, Packed] = {}
        for number, field in enumerate(fields):
            found = packed[field]
            if isinstance(found, Failure):
                results[number] = CellResult(False, [found], is_unread=packed.is_unread(field))
            else:
                readable[number] = cast(Packed, found)  # no stored cell stands in for the field of a packed one
        numbers = list(readable)
        for index, fault in find_faults(self._runtime.backend, list(readable.values()), self._points).items():
            number = numbers[index]
            results[number] = CellResult(has_values=False, failures=[failure(fields[number], fault.cause)])
        return results


def _is_one_new_field(batch: CellBatch) -> bool:
    return len(batch.fields) == 1 and not batch.updates[0].comparison


def _encoded(batch: CellBatch, packed: FieldBytes, fitting: Fitting, encoder: Encoder) -> Any:
    """The chunk of a cell whose fate is decided, in the form that `Writer.append` takes."""
    chunk = batch.chunk
    if chunk.fields_written:
        field = batch.fields[0]
        found = cast(Packed, packed[field])
        return as_encoded(fitting.chunk_of(field, found.data, found.bitmap))
    stored = encoder.stored_encoding(chunk.position) if chunk.unchanged else None
    return stored or as_encoded(None)
