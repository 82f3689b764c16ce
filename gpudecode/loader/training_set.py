"""All that a Loader has found in its sources, and the way from one of its steps to packed fields."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpudecode.backends.dispatch import host_for
from gpudecode.backends.protocol import Backend
from gpudecode.loader.area import area_of, regridding_of
from gpudecode.loader.homes import Home, groups_of, models_in
from gpudecode.loader.options import Settings
from gpudecode.loader.samples import find_samples
from gpudecode.loader.static import find_static
from gpudecode.loader.steps import Keeping, PackedStep, expected_bytes, fetch_step, float_bytes, regrid_step
from gpudecode.loader.survey import Integers, survey
from gpudecode.model.cell import Cell, CellKey
from gpudecode.model.layout import Slot
from gpudecode.values.reader import CellReader

STATIC = -1  # in place of the row of a step: the static channels, which all samples share


class TrainingSet:
    """Scans the sources when it is made. `options` are the `SourceOptions`."""

    def __init__(self, sources: list[str], settings: Settings, options: Mapping[str, Any], backend: Backend) -> None:
        size_of = partial(expected_bytes, backend, len(settings.channels))
        found = survey(sources, settings, options, size_of)
        self.settings = settings
        self.area = area_of(found.homes[0].group, found.conversion)
        self.models = models_in(found.homes[0].group)
        self.is_remote = found.is_remote
        self.failures = list(found.failures)
        self.homes = list(found.homes)  # of all channels
        self._records = found.records
        self._static_records: list[int] = []
        self._static_size = 0
        self._regridding = found.conversion if found.conversion.regrid else None

        if settings.static:
            statics, failures = find_static(sources, settings.static, options, found)
            self.failures += [failure for failure in failures if failure not in self.failures]
            self.homes += [static.home for static in statics]
            self._static_records = [self._records.add(static.recipe) for static in statics]
            self._static_size = sum(size_of(static.recipe) for static in statics)
            # A short name such as `z` selects a static field too, whose date is no run that lacks channels.
            idle = {static.run for static in statics}.difference(*(each.run.tolist() for each in found.found))
            found.runs = [run for run in found.runs if run not in idle] or found.runs

        self.samples = find_samples(found, settings)
        if self._regridding:
            self.samples.sizes[:] = len(settings.channels) * float_bytes(self.area.grid)
            self._static_size = len(settings.static) * float_bytes(self.area.grid)

    @property
    def room(self) -> int | None:
        """How many samples fit in the cache, or None if all do."""
        sizes, cache = self.samples.sizes, max(self.settings.cache - self._static_size, 0)
        return None if int(sizes.sum()) <= cache else cache // (self.settings.steps * int(sizes.mean()))

    @property
    def slots(self) -> list[tuple[int, slice]]:
        """For each of a sample's `rows`: the step, and the channels, that it fills."""
        count, steps = len(self.settings.channels), range(self.settings.steps)
        static = [(step, slice(count, len(self.homes))) for step in steps if self._static_records]
        return [(step, slice(0, count)) for step in steps] + static

    def rows(self, samples: Integers) -> list[list[int]]:
        """What is fetched and cached for each of some samples."""
        rows: list[list[int]] = self.samples.steps[samples].tolist()
        return [own + [STATIC] * len(own) for own in rows] if self._static_records else rows

    def expected_size(self, row: int) -> int:
        return self._static_size if row == STATIC else int(self.samples.sizes[row])

    def records_of(self, channel: int) -> list[int]:
        """The keys of a channel's recipes, each once: members may share a field."""
        if channel >= len(self.settings.channels):
            return [self._static_records[channel - len(self.settings.channels)]]
        keys = self.samples.records[:, channel]
        _, firsts = np.unique(keys, return_index=True)
        return list(keys[np.sort(firsts)].tolist())

    def fetch(self, keeping: Keeping, row: int) -> PackedStep:
        count = len(self.settings.channels)
        if row == STATIC:
            return self.fetch_channels(keeping, self.homes[count:], self._static_records)
        return self.fetch_channels(keeping, self.homes[:count], self.samples.records[row].tolist())

    def fetch_channels(self, keeping: Keeping, homes: Sequence[Home], records: Sequence[int]) -> PackedStep:
        recipes = [self._records[key] for key in records]
        if self._regridding is None:
            return fetch_step(keeping, recipes, [home.series.units for home in homes])
        backend = host_for(keeping.backend)
        regridding = partial(regridding_of, conversion=self._regridding)
        readers = {group.name: CellReader(group, regridding(group), backend) for group in groups_of(homes)}
        keys = (CellKey(home.name, is_statistic=False, slot=Slot(0, 0, 0, home.level)) for home in homes)
        cells = [Cell(key, (recipe,)) for key, recipe in zip(keys, recipes, strict=True)]
        return regrid_step(keeping, [readers[home.group.name] for home in homes], cells, self.area.grid)
