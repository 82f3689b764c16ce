"""What the newly scanned fields ask of the layout, gathered in one pass and without keeping them."""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache

from gpudecode.errors import Failure
from gpudecode.grib.field import Field
from gpudecode.grib.grid import Grid
from gpudecode.grib.parameters import JMA
from gpudecode.grib.variable import Variable
from gpudecode.ledger.format_v1 import grid_digest
from gpudecode.model.layout import Origin
from gpudecode.products.extraction import UnplacedError
from gpudecode.request.conversion import Conversion
from gpudecode.sources.selection import Inventory

MAX_GRIDS = 64  # in one file
_MAX_JMA_MEMBERS = 254  # in one octet, where 255 means unknown; a larger size lays out no members

Step = tuple[timedelta, timedelta | None]  # a lead time, and the length of the interval that ends there


def origin_of(field: Field) -> Origin:
    return _origin(field.group, field.product.model, field.grid.section)


@lru_cache(maxsize=1024)
def _origin(kind: str, model: str, grid: bytes) -> Origin:
    return Origin(kind, model, grid_digest(grid))


@dataclass
class Facts:
    """What is known of the new fields of one origin."""

    grid: Grid
    vertical: str
    centre: int
    init_times: set[datetime] = field(default_factory=set)
    members: set[int | None] = field(default_factory=set)
    levels: set[float | None] = field(default_factory=set)
    ensemble_sizes: set[int] = field(default_factory=set)
    files_with_terms: set[str] = field(default_factory=set)  # which may hold nothing but terms of later windows
    # By variable, and by whether its fields have members.
    steps: dict[tuple[Variable, bool], set[Step]] = field(default_factory=lambda: defaultdict(set))

    @property
    def variables(self) -> list[Variable]:
        return [variable for variable, _ in self.steps]

    @property
    def whole_ensemble(self) -> range:
        """The members that there should be. JMA's are the control and pairs around it, so their number tells."""
        size = max((size for size in self.ensemble_sizes if size <= _MAX_JMA_MEMBERS), default=0)
        if self.centre != JMA or size % 2 == 0:
            return range(0)
        pairs = size // 2
        return range(-pairs, pairs + 1)


class Survey:
    """Sorts scanned fields into those that the output needs and the rest, and notes the labels of the first."""

    def __init__(self, conversion: Conversion) -> None:
        self.conversion = conversion
        self.facts: dict[Origin, Facts] = {}
        self.inventory = Inventory()  # of all fields, needed or not
        self.grids_outside_box: set[str] = set()
        self.oddly_scaled = 0  # constant fields with a decimal scale

    def admit(self, fields: list[Field]) -> tuple[dict[tuple[Origin, datetime], list[Field]], list[Failure]]:
        """The fields of one file that the output needs, by origin and initial time, and why it cannot take others."""
        grids = {item.grid for item in fields}
        if len(grids) > MAX_GRIDS:
            return {}, [_too_many_grids(fields[0], len(grids))]
        self.inventory.add(fields)

        needed = defaultdict(list)
        for item in filter(self.conversion.needs, fields):
            needed[origin_of(item), item.init_time].append(item)

        admitted = {}
        refusals = []
        for (origin, init_time), found in needed.items():
            first = found[0]
            try:
                extraction = self.conversion.extraction(first.grid.section)
            except UnplacedError as error:
                refusals.append(Failure(first.source, first.offset, f"{first.grid}: {error}"))
                continue
            if extraction is None:
                self.grids_outside_box.add(str(first.grid))
                continue
            admitted[origin, init_time] = found
            self._note(origin, found)
        return admitted, refusals

    def discard(self, init_times: set[datetime]) -> None:
        """Forget these runs, and the origins that have no other."""
        for origin, facts in list(self.facts.items()):
            facts.init_times -= init_times
            if not facts.init_times:
                del self.facts[origin]

    def _note(self, origin: Origin, fields: list[Field]) -> None:
        """Note the labels of fields that share a file, an origin and an initial time."""
        first = fields[0]
        facts = self.facts.setdefault(origin, Facts(first.grid, first.product.level.axis, first.message.centre))
        facts.init_times.add(first.init_time)
        if self.conversion.derivation.accumulate and self.conversion.selection.lead_time:
            facts.files_with_terms.add(first.file.url)
        for item in fields:
            product = item.product
            has_members = product.member is not None
            facts.members.add(product.member)
            facts.levels.add(product.level.value)
            facts.ensemble_sizes.add(product.ensemble_size)
            facts.steps[product.variable, has_members].add((product.lead_time, product.window))
            if item.packing.ignores_decimal_scale:
                self.oddly_scaled += 1


def _too_many_grids(first: Field, grids: int) -> Failure:
    cause = (
        f"the file has {grids:,} different grids, as JMA's 250 m radar has tiles, and an output takes "
        f"at most {MAX_GRIDS} from one file. Read it field by field with gpudecode.scan() and "
        "gpudecode.decode(), or convert the 1 km product"
    )
    return Failure(first.source, first.offset, cause)
