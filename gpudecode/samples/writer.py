"""Writes planned files, each as one message, a field at a time."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path

import numpy as np

from gpudecode.errors import OutputError
from gpudecode.samples import sections
from gpudecode.samples.geometry import present_points
from gpudecode.samples.packers import pack_differenced, pack_simple
from gpudecode.samples.painter import Painter
from gpudecode.samples.quantities import QUANTITIES
from gpudecode.samples.schema import Grid, Run, SampleFile

Painters = Callable[[Run, Grid, float], Painter]


def write_files(files: Iterable[SampleFile], folder: Path) -> list[Path]:
    painters = cache(Painter)  # a later step's rain builds on an earlier one's
    paths = []
    for file in files:
        path = folder / file.name
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _write_message(path, _discipline(file), _sections(file, painters))
        except OSError as error:
            raise OutputError(f"cannot write {path}: {error.strerror}") from error
        paths.append(path)
    return paths


def _write_message(path: Path, discipline: int, body: Iterable[bytes]) -> None:
    """Write one message as a file. It has a hidden name until it is whole, because a job may be watching the folder."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as stream:
            stream.write(sections.indicator(discipline, 0))
            stream.writelines(body)
            length = stream.tell()
            stream.seek(0)
            stream.write(sections.indicator(discipline, length))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _discipline(file: SampleFile) -> int:
    """The discipline of the file's one message, which all its fields must share."""
    disciplines = set()
    for part in file.parts:
        for field in part.fields:
            discipline, _, _ = QUANTITIES[field.variable.quantity].code
            disciplines.add(discipline)
    (shared,) = disciplines
    return shared


def _sections(file: SampleFile, painters: Painters) -> Iterator[bytes]:
    yield sections.identification(file.run)
    for grid, roughness, fields in file.parts:
        painter = painters(file.run, grid, roughness)
        present = present_points(grid)
        yield sections.grid_definition(grid)
        for index, field in enumerate(fields):
            painted = painter.paint(field)
            values = painted.ravel() if present is None else painted[present]
            bits = file.simple_bits
            packing, octets = pack_simple(values, bits) if bits else pack_differenced(values)
            _, category, number = QUANTITIES[field.variable.quantity].code
            yield sections.product_definition(file.run, field, category, number)
            yield sections.data_representation(packing)
            if present is None:
                yield sections.no_bitmap()
            elif index == 0:
                yield sections.bitmap(np.packbits(present).tobytes())
            else:
                yield sections.earlier_bitmap()
            yield sections.data(octets)
    yield sections.END
