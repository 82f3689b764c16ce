"""Writes planned files, each as one message, a field at a time."""

import filecmp
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np

from gpudecode.samples import sections
from gpudecode.samples.geometry import present_points
from gpudecode.samples.packers import pack_differenced, pack_simple
from gpudecode.samples.painter import Painter
from gpudecode.samples.products import PRODUCTS
from gpudecode.samples.quantities import QUANTITIES
from gpudecode.samples.schema import Grid, Run, SampleFile
from gpudecode.storage.one_file import FileEnds, OneFile

Painters = Callable[[Run, Grid, float], Painter]

_HEADER_BYTES = 256  # up to the end of the first grid
_NO_SAMPLE = "may be a real forecast, so it is not replaced; choose another folder, or remove the file yourself"


def write_files(files: Iterable[SampleFile], folder: Path) -> list[Path]:
    painters = cache(Painter)  # a later step's rain builds on an earlier one's
    paths = []
    for file in files:
        path = folder / file.name
        target = OneFile(str(path), {})
        with target.draft() as draft:  # hidden until it is whole, because a job may be watching the folder
            _write_message(draft, _discipline(file), _sections(file, painters))
            target.check_replaceable(partial(_is_sample, path, draft), _NO_SAMPLE)
        paths.append(path)
    return paths


def _write_message(path: str, discipline: int, body: Iterable[bytes]) -> None:
    with open(path, "wb") as stream:
        stream.write(sections.indicator(discipline, 0))
        stream.writelines(body)
        length = stream.tell()
        stream.seek(0)
        stream.write(sections.indicator(discipline, length))


def _is_sample(path: Path, draft: str, file: FileEnds) -> bool:
    """Whether an earlier file is surely made up. A full-size sample has the name and the headers of a real forecast."""
    blocks = (block for product in PRODUCTS.values() for blocks in product.series.values() for block in blocks)
    small_grids = (block.grid.coarser(block.coarsening) for block in blocks if block.coarsening > 1)
    is_small = any(sections.grid_definition(grid) in file.head[:_HEADER_BYTES] for grid in small_grids)
    return is_small or filecmp.cmp(path, draft, shallow=False)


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
