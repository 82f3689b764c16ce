"""What the newly scanned fields ask of the layout, gathered in one pass and without keeping them."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.attachment import Attachment
from gpudecode.errors import Failure
from gpudecode.grib.coordinates.unstructured import GridName, name_of
from gpudecode.grib.doubts import Doubts
from gpudecode.grib.field import Field, Source, shares_bitmap
from gpudecode.grib.grid import Grid
from gpudecode.grib.models import model_name
from gpudecode.grib.variable import Variable
from gpudecode.layout.grouping import MAX_GRIDS, Frame, name_groups, no_such_group
from gpudecode.layout.members import Ensemble
from gpudecode.layout.origins import Origins
from gpudecode.model.layout import HEIGHT, Group, Origin, seconds
from gpudecode.phrases import brief_list
from gpudecode.products.extraction import UnplacedError
from gpudecode.products.formulas import FORMULAS
from gpudecode.products.heights import ALOFT, Role
from gpudecode.request.conversion import Conversion
from gpudecode.sources.selection import Inventory, matches_model
from gpudecode.sources.table import Fields, FieldTable

Step = tuple[timedelta, timedelta | None]  # a lead time, and the length of the interval that ends there
Steps = dict[Step, int]  # each interval with the runs that have it, as `RunSets` writes them
Admitted = Mapping[tuple[Origin, datetime], Fields]

_MOST_REMEMBERED_FIELDS = 1 << 23  # in all precedents, each of which takes a byte for each field of its file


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

    frame: Frame
    centre: int
    init_times: set[datetime] = field(default_factory=set)
    members: set[int | None] = field(default_factory=set)
    levels: set[float | None] = field(default_factory=set)
    ensemble_sizes: set[int] = field(default_factory=set)
    input_levels: dict[str, set[float | None]] = field(default_factory=dict)  # by key, for the inputs of --derive
    model_versions: dict[int, int] = field(default_factory=dict)  # as in `Group`
    files_with_terms: set[str] = field(default_factory=set)  # which may hold nothing but inputs of later cells
    roles: set[Role] = field(default_factory=set)  # of the fields that serve --height
    # By variable, and by whether its fields have members.
    steps: dict[tuple[Variable, bool], Steps] = field(default_factory=lambda: defaultdict(dict))
    # By the same, with the variable's key: the first field that shares its bitmap.
    sharing_bitmaps: dict[tuple[str, bool], Field] = field(default_factory=dict)

    @property
    def variables(self) -> list[Variable]:
        return [variable for variable, _ in self.steps]


class _Precedent(NamedTuple):
    """The fields of one origin that were admitted from a table, for the tables of the same signature."""

    origin: Origin
    is_admitted: NDArray[np.bool_]  # by rank
    intervals: list[tuple[tuple[Variable, bool], Step]]  # as in `Facts.steps`
    doubts: Doubts

    @classmethod
    def of(cls, origin: Origin, fields: Fields, table: FieldTable) -> "_Precedent":
        products = (item.product for item in fields if item.product.window is not None)
        intervals = {((each.variable, each.member is not None), (each.lead_time, each.window)) for each in products}
        offsets = {item.offset for item in fields}
        is_admitted = np.array([item.offset in offsets for item in table])[table.by_rank]
        return cls(origin, is_admitted, list(intervals), Doubts().add(fields))

    def part_of(self, table: FieldTable) -> FieldTable:
        rows = self.is_admitted.take(table.records["rank"]).nonzero()[0]
        return table.take(rows.tolist(), (table.signature, self.origin))


class Survey:
    """Sorts scanned fields into those that the output needs and the rest, and notes the labels of the needed."""

    def __init__(
        self,
        conversion: Conversion,
        groups: list[Group],
        archived_groups: Sequence[Group],
        coordinates: Mapping[GridName, Attachment],
        *,
        names_as_inspect: bool,
    ) -> None:
        """`groups` are the output's, and `archived_groups` those of the packed stores and indexes among the sources.

        The `coordinates` of unstructured grids may grow while the survey is under way.
        """
        self._coordinates = coordinates
        self.conversion = conversion
        self.archived_groups = archived_groups
        self.group_names: dict[Origin, str] = {}  # as `inspect` has them, where the groups are to have those names
        self.left_out_groups: list[str] = []  # by --group, though the other options choose some of their fields
        self._all_frames: dict[Origin, Frame] | None = {} if names_as_inspect or conversion.group else None
        self.facts: dict[Origin, Facts] = {}
        self.run_sets = RunSets()
        self.inventory = Inventory()  # of all fields, needed or not
        self.ensembles: dict[str, Ensemble] = defaultdict(Ensemble)  # likewise, by model
        self.doubts = Doubts()
        self.grids_outside_box: set[str] = set()
        self.has_refused_grids = False
        self.idle_labelling = conversion.labelling.idle_flags([])  # the flags that have relabelled no field so far
        self.oddly_scaled = 0  # constant fields with a decimal scale
        self._origins = Origins(groups or archived_groups, joins_models=conversion.labelling.join_models)
        self._precedents: dict[tuple[Hashable, bool], list[_Precedent]] = {}  # by signature, and if the run is wanted
        self._remembered_fields = 0

    def admit(self, fields: Fields) -> tuple[Admitted, list[Failure]]:
        """The fields of one file that the output needs, by origin and initial time, and why it cannot take others.

        A file that differs from an earlier one only in its run is admitted as that was, and no field is built.
        """
        relabel = self.conversion.labelling.relabel
        # Which fields share a bitmap is no part of a signature, and only a packed store needs to know.
        if not isinstance(fields, FieldTable) or fields.signature is None or self.conversion.keeps_fields_packed:
            self._note_labelling(fields)
            return self._admit_each(relabel(list(fields)))

        key = fields.signature, self.conversion.selection.wants_label("init_time", fields.init_time)
        precedents = self._precedents.get(key)
        if precedents is None:
            self._note_labelling(fields)
        table = replace(fields, relabel=relabel, built=fields.built and relabel(fields.built))
        if precedents is not None:
            return self._admit_as_before(table, precedents), []

        admitted, refusals = self._admit_each(table.fields)
        if refusals or self._remembered_fields > _MOST_REMEMBERED_FIELDS:
            return admitted, refusals
        self._remembered_fields += len(table) * len(admitted)
        precedents = [_Precedent.of(origin, found, table) for (origin, _), found in admitted.items()]
        self._precedents[key] = precedents
        return {(each.origin, table.init_time): each.part_of(table) for each in precedents}, []

    def coordinates_of(self, grid: Grid) -> Attachment | None:
        name = name_of(grid)
        return self._coordinates.get(name) if name else None

    def _note_labelling(self, fields: Fields) -> None:
        """Forget the idle flags that change any of these fields, which have the labels of their headers."""
        if self.idle_labelling:
            self.idle_labelling &= self.conversion.labelling.idle_flags(list(fields))

    def _admit_as_before(self, table: FieldTable, precedents: list[_Precedent]) -> Admitted:
        """Note only what `_admit_each` would note differently for another run."""
        init_time = table.init_time
        self.inventory.init_time.add(init_time)
        admitted: dict[tuple[Origin, datetime], Fields] = {}
        for precedent in precedents:
            part = admitted[precedent.origin, init_time] = precedent.part_of(table)
            facts = self.facts[precedent.origin]
            this_run = self._note_run(facts, init_time, table.source)
            for kind, step in precedent.intervals:
                facts.steps[kind][step] |= this_run
            self.doubts.repeat(precedent.doubts)
            self.oddly_scaled += part.oddly_scaled
        return admitted

    def _admit_each(self, fields: list[Field]) -> tuple[Admitted, list[Failure]]:
        grids = {item.grid for item in fields}
        if len(grids) > MAX_GRIDS:
            return {}, [_too_many_grids(fields[0], len(grids))]
        self.inventory.add(fields)
        for item in fields:
            if item.product.member is not None:
                self.ensembles[item.product.model].add(item)

        if self._all_frames is not None:
            for item in fields:
                origin = self._origins.of(item)
                if origin not in self._all_frames:
                    self._all_frames[origin] = Frame.of(item)

        needed = defaultdict(list)
        for item in filter(self.conversion.needs, fields):
            needed[self._origins.of(item), item.init_time].append(item)
        for item in fields if self.conversion.derivation.height else ():
            role = self.conversion.role_for_heights(item)
            if role and role is not Role.TERRAIN:  # which serves every run
                needed[self._origins.for_heights(item, role), item.init_time].append(item)

        admitted = {}
        refusals = []
        for (origin, init_time), found in needed.items():
            first = found[0]
            try:
                is_placed = origin.is_ground or self.conversion.extraction(self._located(first.grid))
            except UnplacedError as error:
                refusals.append(Failure(first.source, first.offset, f"{first.grid}: {error}"))
                self.has_refused_grids = True
                continue
            if not is_placed:
                self.grids_outside_box.add(str(first.grid))
                continue
            admitted[origin, init_time] = found
            self._note(origin, found)
        return admitted, refusals

    def _located(self, grid: Grid) -> Grid:
        coordinates = self.coordinates_of(grid)
        return replace(grid, coordinates=coordinates) if coordinates else grid

    def discard(self, init_times: set[datetime]) -> None:
        """Forget these runs, and the origins that have no other."""
        for origin, facts in list(self.facts.items()):
            facts.init_times -= init_times
            if not facts.init_times:
                del self.facts[origin]

    def choose_group(self, groups: list[Group]) -> list[str]:
        """Name the groups of the sources, and forget the origins that --group leaves out. Returns a notice or none.

        Once an output has its group, later files join that group if they fit it, whatever they are called alone.
        """
        if not self._all_frames:
            return []
        chosen = self.conversion.group
        joins_models = self.conversion.labelling.join_models
        names = name_groups(self._all_frames, groups or self.archived_groups, joins_models=joins_models)
        self.group_names = names
        if not chosen:
            return []
        if not groups and chosen not in names.values():
            raise no_such_group(chosen, names.values())

        kind = re.sub(r"_\d+$", "", chosen)
        left_out = [origin for origin in self.facts if not origin.is_ground and names[origin] != chosen]
        idle = [origin for origin in self.facts if origin.is_ground and not chosen.startswith(HEIGHT)]
        for origin in left_out + idle:
            del self.facts[origin]
        self.left_out_groups = list(dict.fromkeys(names[origin] for origin in left_out))
        alike = dict.fromkeys(
            f"{names[origin]} ({model_name(origin.model) or 'unknown model'}, {self._all_frames[origin].grid})"
            for origin in left_out
            if origin.kind == kind
        )
        return [f"{chosen} leaves out the fields of another grid or model: {brief_list(alike, 5)}"] if alike else []

    def leave_out_tests(self) -> list[str]:
        """Forget the test products that lie beside operational ones. Returns a notice or none.

        A model stays if --model names it and it has nothing but tests.
        """
        operational = {origin.model for origin in self.facts if not origin.is_test}
        names = self.conversion.selection.model

        def is_asked_for(model: str) -> bool:
            return model not in operational and any(matches_model(model, name) for name in names if "*" not in name)

        tests = [origin for origin in self.facts if origin.is_test and not is_asked_for(origin.model)]
        if not (operational and tests):
            return []
        for origin in tests:
            del self.facts[origin]
        groups = sorted({self.group_names.get(origin, origin.kind) for origin in tests if not origin.is_ground})
        return [
            f"--latest leaves out the test products in {brief_list(groups)}; --group {name} takes them"
            for name in groups[:1]
        ]

    def _note_levels(self, facts: Facts, fields: list[Field]) -> None:
        """Note the levels that the axis needs. An input of a formula that lies at another level needs that level."""
        conversion = self.conversion
        if not conversion.derivation.derive:
            facts.levels.update(item.product.level.value for item in fields)
            return
        has_fixed_levels = any(FORMULAS[name].level for name in conversion.derivation.derive)
        for item in fields:
            facts.input_levels.setdefault(item.product.variable.key, set()).add(item.level)
            if not has_fixed_levels or conversion.needs_at_its_level(item):
                facts.levels.add(item.level)
            else:
                facts.levels.update(FORMULAS[derived.formula].level for derived in conversion.formulas_fed_by(item))

    def _note_run(self, facts: Facts, init_time: datetime, file: Source) -> int:
        """Note that a file has fields of a run. Returns the run as `RunSets` writes it."""
        facts.init_times.add(init_time)
        if self.conversion.takes_unstored_inputs:
            facts.files_with_terms.add(file.url)
        return self.run_sets.of(seconds(init_time))

    def _note_heights(self, origin: Origin, facts: Facts, fields: list[Field]) -> None:
        """Note the results of --height as if they had been delivered, at the steps of the fields on levels."""
        if self._all_frames is not None and not origin.is_ground:
            self._all_frames.setdefault(origin, facts.frame)
        for item in fields:
            role = self.conversion.role_for_heights(item)
            assert role
            facts.roles.add(role)
            if role in ALOFT:
                facts.members.add(item.member)
                facts.ensemble_sizes.add(item.product.ensemble_size)
            if role in (Role.TEMPERATURE, Role.U, Role.V):
                for variable in self.conversion.heights_fed_by(role, item):
                    facts.steps[variable, item.member is not None][item.lead_time, None] = 0

    def _note(self, origin: Origin, fields: list[Field]) -> None:
        """Note the labels of fields that share a file, an origin and an initial time."""
        first = fields[0]
        if origin not in self.facts:
            self.facts[origin] = Facts(Frame.of(first), first.message.centre)
        facts = self.facts[origin]
        run = seconds(first.init_time)
        this_run = self._note_run(facts, first.init_time, first.file)
        self.doubts.add(fields)
        if origin.is_ground or origin.kind.startswith(HEIGHT):
            self._note_heights(origin, facts, fields)
            return
        if self.conversion.keeps_fields_packed:
            for item in filter(shares_bitmap, fields):
                facts.sharing_bitmaps.setdefault((item.product.variable.key, item.member is not None), item)
        self._note_levels(facts, fields)
        for item in fields:
            product = item.product
            facts.members.add(product.member)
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
        f"the file has {grids:,} different grids, and an output takes at most {MAX_GRIDS} from one file. "
        "Read it field by field with gpudecode.scan() and gpudecode.decode()"
    )
    return Failure(first.source, first.offset, cause)
