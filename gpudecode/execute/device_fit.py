"""What a GPU can do of a task, as far as the headers of its fields tell. The host does the rest."""

from gpudecode.backends.cuda.frames import Cut
from gpudecode.backends.cuda.staging import MAX_FIELDS, TILE, takes
from gpudecode.grib.field import Field
from gpudecode.grib.grid import Grid
from gpudecode.model.cell import Cell
from gpudecode.model.task import Shard
from gpudecode.products.extraction import Extraction
from gpudecode.sinks.protocol import Sink
from gpudecode.values.arrangement import has_order_of
from gpudecode.values.reader import kernels_give

MOST_CHUNK_POINTS = 1 << 25  # of a chunk that is compressed on the device, where all of it lies at once
_MOST_GRID_POINTS = 1 << 26  # the host keeps a larger field on disk, which pinned memory cannot be


def field_fits(field: Field, grid: Grid) -> bool:
    """Whether the device can decode a field of the group that has this grid."""
    return takes(field.packing) and grid.points <= _MOST_GRID_POINTS and has_order_of(grid, field.grid)


def cell_fits(cell: Cell, shard: Shard) -> bool:
    """Whether the device can compute all of a cell. It compares no duplicates, has no formulas, weights no means."""
    inputs = cell.inputs
    if len(inputs) > MAX_FIELDS or not all(recipe.is_plain_sum for recipe in cell.members):
        return False
    if not kernels_give(shard.group, cell.key, shard.statistics_of(cell.key.series) if cell.key.is_statistic else []):
        return False
    grid = shard.group.parsed_grid
    return all(len(copies) == 1 and field_fits(copies[0], grid) for copies in inputs)


def cut_for(shard: Shard, extraction: Extraction, sink: Sink) -> Cut | None:
    """How the device cuts the chunks of a shard into frames, or None if it cannot encode them."""
    changes_units = any(shard.group.series[array.series].units for array in shard.arrays)
    if not sink.stores_lz4_frames or extraction.is_resampled or changes_units:
        return None
    cut = Cut(shard.chunk_shape.slots, extraction.geometry.shape, shard.group.tile)
    values = len(shard.arrays) * cut.tiles * cut.frame_values
    return cut if values <= MOST_CHUNK_POINTS else None


def downloaded_values(shard: Shard, extraction: Extraction, cells: list[Cell]) -> int:
    """How many values come back for some cells, before any compression. To be resampled, every input does."""
    if extraction.is_resampled:
        assert extraction.points is not None
        return max(extraction.points.size, extraction.size) * sum(len(cell.inputs) for cell in cells)
    return extraction.size * sum(len(shard.rows_of(cell.key)) for cell in cells)


def fields_within(points: int, grid: Grid) -> int:
    """How many fields of a grid fit in so many points. A field that is smaller than a tile takes a whole one."""
    return points // max(grid.points, TILE)
