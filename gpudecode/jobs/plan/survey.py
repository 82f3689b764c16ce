"""What the newly scanned fields ask of the layout, gathered in one pass and without keeping them."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache

from gpudecode.errors import Failure
from gpudecode.grib.field import Field
from gpudecode.grib.grid import Grid
from gpudecode.grib.parameters import JMA
from gpudecode.grib.variable import Variable
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.products.extraction import UnplacedError
from gpudecode.sinks.layout import Origin
from gpudecode.sources.selection import Inventory

MAX_GRIDS = 64  # in one file


def origin_of(field: Field) -> Origin:
    return _origin(field.group, field.product.model, field.grid.section)


@lru_cache(maxsize=1024)
def _origin(group: str, model: str, grid: bytes) -> Origin:
    return Origin(group, model, hashlib.sha256(grid).hexdigest()[:16])


@dataclass
class Facts:
    """What is known of the fields of one origin."""

    grid: Grid
    vertical: str
    centre: int
    init_time: set[datetime] = field(default_factory=set)
    member: set[int | None] = field(default_factory=set)
    level: set[float | None] = field(default_factory=set)
    ensemble_sizes: set[int] = field(default_factory=set)
    files_with_terms: set[str] = field(default_factory=set)  # which may hold nothing but terms of later windows
    # For a variable with or without members: each lead time, with the length of its interval.
    steps: dict[tuple[Variable, bool], set[tuple[timedelta, timedelta | None]]] = field(
        default_factory=lambda: defaultdict(set)
    )

    @property
    def whole_ensemble(self) -> range:
        """JMA's members are the control and pairs around it, so their number tells which there should be."""
        size = max((size for size in self.ensemble_sizes if size < 255 and self.centre == JMA), default=0)
        return range(-(size // 2), size // 2 + 1) if size % 2 else range(0)


class Survey:
    def __init__(self, conversion: Conversion) -> None:
        self.conversion = conversion
        self.facts: dict[Origin, Facts] = {}
        self.inventory = Inventory()
        self.outside_box: set[str] = set()
        self.oddly_scaled = 0

    def admit(self, fields: list[Field]) -> tuple[dict[tuple[Origin, datetime], list[Field]], list[Failure]]:
        """The fields of one file that the output needs, by origin and initial time, and those it cannot take."""
        grids = {item.grid for item in fields}
        if len(grids) > MAX_GRIDS:
            cause = (
                f"the file has {len(grids):,} different grids, as JMA's 250 m radar has tiles, and an output takes "
                f"at most {MAX_GRIDS} from one file. Read it field by field with gpudecode.scan() and "
                "gpudecode.decode(), or convert the 1 km product"
            )
            return {}, [Failure(fields[0].source, fields[0].offset, cause)]
        self.inventory.add(fields)
        needed = defaultdict(list)
        for item in filter(self.conversion.needs, fields):
            needed[origin_of(item), item.init_time].append(item)
        admitted, failures = {}, []
        for (origin, init_time), found in needed.items():
            first = found[0]
            try:
                if self.conversion.extraction(first.grid.section) is None:
                    self.outside_box.add(str(first.grid))
                    continue
            except UnplacedError as error:
                failures.append(Failure(first.source, first.offset, f"{first.grid}: {error}"))
                continue
            admitted[origin, init_time] = found
            facts = self.facts.setdefault(origin, Facts(first.grid, first.product.level.axis, first.message.centre))
            facts.init_time.add(init_time)
            if self.conversion.derivation.accumulate and self.conversion.selection.lead_time:
                facts.files_with_terms.add(first.file.url)
            self._note(facts, found)
        return admitted, failures

    def _note(self, facts: Facts, fields: list[Field]) -> None:
        for item in fields:
            product, packing = item.product, item.packing
            facts.member.add(product.member)
            facts.level.add(product.level.value)
            facts.ensemble_sizes.add(product.ensemble_size)
            facts.steps[product.variable, product.member is not None].add((product.lead_time, product.window))
            self.oddly_scaled += packing.ignores_decimal_scale
