"""Gives LFM's terrain to every run of a group of --height. It comes in a file of its own, which may be of any date."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from gpudecode.archive.new_fields import NewFields
from gpudecode.grib.field import Field
from gpudecode.grib.same_points import reversed_axes
from gpudecode.layout.intervals import ReadBlock
from gpudecode.ledger.manifest import Manifest
from gpudecode.model.layout import BlockKey, Group, from_seconds
from gpudecode.products.heights import is_terrain
from gpudecode.sources.scan import ScannedFile
from gpudecode.sources.table import grids_of

_LAMBERT = 30  # the grid template of LFM's model levels


class Terrains:
    """The terrains that one scan finds."""

    def __init__(self) -> None:
        self._found: list[Field] = []

    def among(self, files: Iterable[ScannedFile]) -> Iterator[ScannedFile]:
        """Collect the terrain fields as the files pass."""
        for scanned in files:
            if any(grid.template == _LAMBERT for grid in grids_of(scanned.fields)):
                known = {field.grid for field in self._found}
                self._found += [field for field in scanned.fields if field.grid not in known and is_terrain(field)][:1]
            yield scanned

    def deliver(self, manifest: Manifest, new_fields: NewFields, read_block: ReadBlock | None) -> None:
        """A new terrain goes to the runs that lack one. Without it, new runs take the terrain of a stored run."""
        hosts = [group for group in manifest.groups if group.is_of_heights and group.vertical == "hybrid"]
        for field in () if hosts else self._found:
            manifest.scan_again(field.file.url)
        for group in hosts:
            arriving = {run for origin, run in new_fields.runs if origin in group.origins}
            fitting = (each for each in self._found if reversed_axes(group.parsed_grid, each.grid) is not None)
            terrain = next(fitting, None)
            runs = arriving.union(manifest.runs.get(group.name, ()) if terrain else ())
            stored = _stored_terrains(group, runs, read_block) if runs and read_block else {}
            terrain = terrain or next(iter(stored.values()), None)
            if terrain is None:
                continue
            for run in sorted(run for run in runs if run not in stored or _corrects(terrain, stored[run])):
                product = terrain.product._replace(init_time=from_seconds(run))
                new_fields.add(group.origins[0], run, [replace(terrain, product=product)])


def _corrects(new: Field, old: Field) -> bool:
    return new.file.url == old.file.url and new.file != old.file


def _stored_terrains(group: Group, runs: set[int], read_block: ReadBlock) -> dict[int, Field]:
    """The terrain of each stored run in the blocks of these runs; if none has one, in the last block that has."""
    found: dict[int, Field] = {}
    own = sorted(key.number for key in group.blocks_of(runs))
    others = (number for number in reversed(range(group.block_count)) if number not in own)
    for number in (*own, *others):
        if found and number not in own:
            break
        deliveries = read_block(BlockKey(group.name, number)).deliveries
        found |= {delivery.run: field for delivery in deliveries for field in delivery.fields if is_terrain(field)}
    return found
