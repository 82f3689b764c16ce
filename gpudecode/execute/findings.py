"""What the new values of a chunk give cause to tell the user."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gpudecode.model.layout import Array
from gpudecode.model.task import Shard
from gpudecode.products.extraction import Extraction
from gpudecode.products.thresholds import Extremes
from gpudecode.statistics import Values


@dataclass
class Findings:
    masked_sites: set[str] = field(default_factory=set)  # inside the grid, where a new field has no value
    probabilities: list[tuple[str, Extremes]] = field(default_factory=list)  # each behind its description

    def note(self, shard: Shard, extraction: Extraction, values: Values, is_new: NDArray[np.bool_]) -> None:
        """Look at a chunk, which is (arrays, slots, points). `is_new` tells the arrays and slots to look at."""
        if extraction.is_sites:
            is_masked = np.isnan(values[is_new]).any(axis=0)
            self.masked_sites.update(extraction.site_names(is_masked & ~extraction.outside))
        for array, fields, are_new in zip(shard.arrays, values, is_new, strict=True):
            if array.is_probability and are_new.any():
                self.note_probability(shard, array, Extremes.of(fields[are_new]))

    def note_probability(self, shard: Shard, array: Array, extremes: Extremes) -> None:
        """A notice names a probability with its event, which has the units."""
        self.probabilities.append((f"{shard.group.name}: {array.name} ({array.attributes['long_name']})", extremes))
