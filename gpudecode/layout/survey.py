"""What the newly scanned fields ask of the layout, gathered in one pass and without keeping them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from gpudecode.errors import Failure
from gpudecode.grib.doubts import Doubts
from gpudecode.grib.field import Field, shares_bitmap
from gpudecode.grib.grid import Grid
from gpudecode.grib.hybrid import coefficients_of
from gpudecode.grib.variable import Variable
from gpudecode.layout.members import Ensemble
from gpudecode.layout.origins import Origins
from gpudecode.model.layout import Group, Origin, seconds
from gpudecode.products.extraction import UnplacedError
from gpudecode.request.conversion import Conversion
from gpudecode.sources.selection import Inventory

MAX_GRIDS = 64  # in one file

Step = tuple[timedelta, timedelta | None]  # a lead time, and the length of the interval that ends there
Steps = dict[Step, int]  # each interval with the runs that have it, as `RunSets` writes them


class RunSets:
    """Writes sets of runs as the bits of an integer, so that one for every step of a large archive stays small."""

    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}
        self._runs: list[int] = []

    def of(self, run: int) -> int:
        """The set of this one run."""
        if run not in self._numbers:
            self._numbers[run] = len(self._runs)
            self._runs.append(run)
        return 1 << self._numbers[run]

    def runs_in(self, bits: int) -> Iterator[int]:
        for run, bit in zip(self._runs, reversed(f"{bits:b}"), strict=False):
            if bit == "1":
                yield run


@dataclass
class Facts:
    """What is known of the new fields of one origin."""

    grid: Grid
    vertical: str
    centre: int
    coefficients: tuple[float, ...]
    init_times: set[datetime] = field(default_factory=set)
    members: set[int | None] = field(default_factory=set)
    levels: set[float | None] = field(default_factory=set)
    ensemble_sizes: set[int] = field(default_factory=set)
    model_versions: dict[int, int] = field(default_factory=dict)  # as in `Group`
    files_with_terms: set[str] = field(default_factory=set)  # which may hold nothing but inputs of later cells
    # By variable, and by whether its fields have members.
    steps: dict[tuple[Variable, bool], Steps] = field(default_factory=lambda: defaultdict(dict))
    # By the same, with the variable's key: the first field that shares its bitmap.
    sharing_bitmaps: dict[tuple[str, bool], Field] = field(default_factory=dict)

    @property
    def variables(self) -> list[Variable]:
        return [variable for variable, _ in self.steps]


class Survey:
    """Sorts scanned fields into those that the output needs and the rest, and notes the labels of the first."""

    def __init__(self, conversion: Conversion, groups: list[Group]) -> None:
        self.conversion = conversion
        self.facts: dict[Origin, Facts] = {}
        self.run_sets = RunSets()
        self.inventory = Inventory()  # of all fields, needed or not
        self.ensembles: dict[str, Ensemble] = defaultdict(Ensemble)  # likewise, by model
        self.doubts = Doubts()
        self.grids_outside_box: set[str] = set()
        self.has_refused_grids = False
        self.oddly_scaled = 0  # constant fields with a decimal scale
        self._origins = Origins(groups, joins_models=conversion.labelling.join_models)

    def admit(self, fields: list[Field]) -> tuple[dict[tuple[Origin, datetime], list[Field]], list[Failure]]:
        """The fields of one file that the output needs, by origin and initial time, and why it cannot take others."""
        grids = {item.grid for item in fields}
        if len(grids) > MAX_GRIDS:
            return {}, [_too_many_grids(fields[0], len(grids))]
        fields = self.conversion.labelling.relabel(fields)
        self.inventory.add(fields)
        for item in fields:
            if item.product.member is not None:
                self.ensembles[item.product.model].add(item)

        needed = defaultdict(list)
        for item in filter(self.conversion.needs, fields):
            needed[self._origins.of(item), item.init_time].append(item)

        admitted = {}
        refusals = []
        for (origin, init_time), found in needed.items():
            first = found[0]
            try:
                extraction = self.conversion.extraction(first.grid)
            except UnplacedError as error:
                refusals.append(Failure(first.source, first.offset, f"{first.grid}: {error}"))
                self.has_refused_grids = True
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
        if origin not in self.facts:
            vertical = first.product.level.axis
            self.facts[origin] = Facts(first.grid, vertical, first.message.centre, coefficients_of(first.product))
        facts = self.facts[origin]
        run = seconds(first.init_time)
        this_run = self.run_sets.of(run)
        facts.init_times.add(first.init_time)
        if self.conversion.takes_unstored_inputs:
            facts.files_with_terms.add(first.file.url)
        self.doubts.add(fields)
        if self.conversion.keeps_fields_packed:
            for item in filter(shares_bitmap, fields):
                facts.sharing_bitmaps.setdefault((item.product.variable.key, item.member is not None), item)
        for item in fields:
            product = item.product
            facts.members.add(product.member)
            facts.levels.add(product.level.value)
            facts.ensemble_sizes.add(product.ensemble_size)
            steps = facts.steps[product.variable, product.member is not None]
            step = (product.lead_time, product.window)
            steps[step] = 0 if product.window is None else steps.get(step, 0) | this_run
            if product.model_version:
                facts.model_versions[run] = seconds(product.model_version)
            if item.packing.ignores_decimal_scale:
                self.oddly_scaled += 1


def _too_many_grids(first: Field, grids: int) -> Failure:
    cause = (
        f"the file has {grids:,} different grids, as JMA's 250 m radar has tiles, and an output takes "
        f"at most {MAX_GRIDS} from one file. Read it field by field with gpudecode.scan() and "
        "gpudecode.decode(), or convert the 1 km product"
    )
    return Failure(first.source, first.offset, cause)
