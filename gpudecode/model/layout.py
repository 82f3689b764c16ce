"""The shape of an output: its groups, their axes and their arrays."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from math import prod
from typing import Any, NamedTuple

from gpudecode.arithmetic import ceil_div
from gpudecode.attachment import Attachment
from gpudecode.grib.grid import Grid, parse_grid
from gpudecode.grib.grids_of_format_1 import grid_in_format_1
from gpudecode.grib.labels import time_label
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.grib.variable import Variable
from gpudecode.statistics import COMPARISONS, Statistic
from gpudecode.version import FORMAT_VERSION

AXES = ("init_time", "lead_time", "member", "level")
MODEL = "model"  # the series that says which models of --prefer a value comes from
MODEL_OF_MEMBERS = "model of members"  # the same, for the rows of a table that have a member
# Two kinds of origin feed the groups of --height: the fields on levels, and those near the ground.
HEIGHT = "height"
GROUND = "ground"
VALUE_BYTES = 4  # every array is float32

_EPOCH = datetime(1970, 1, 1)
_SECOND = timedelta(seconds=1)


class Shape(NamedTuple):
    """The size of a chunk or a shard, in slots along each axis. An axis that does not apply has the size 1."""

    init_time: int = 1
    lead_time: int = 1
    member: int = 1
    level: int = 1

    @property
    def slots(self) -> int:
        return prod(self)

    def along(self, axes: Iterable[str]) -> list[int]:
        return [getattr(self, axis) for axis in axes]

    def counted_in(self, unit: "Shape") -> "Shape":
        """How many of `unit` it takes along each axis to cover this shape."""
        return Shape(*map(ceil_div, self, unit))

    def times(self, unit: "Shape") -> "Shape":
        return Shape(*(count * size for count, size in zip(self, unit, strict=True)))


class Slot(NamedTuple):
    """The place of one field in an array, as an index along each axis. An axis that does not apply has the index 0.

    The position of a chunk or a shard is a Slot too, counted in chunks or in shards.
    """

    init_time: int
    lead_time: int
    member: int
    level: int

    def along(self, axes: Iterable[str]) -> list[int]:
        return [getattr(self, axis) for axis in axes]

    def divided_by(self, shape: Shape) -> "Slot":
        """The position of the chunk or shard of that shape which holds this slot."""
        return Slot(
            self.init_time // shape.init_time,
            self.lead_time // shape.lead_time,
            self.member // shape.member,
            self.level // shape.level,
        )

    def number_within(self, shape: Shape) -> int:
        """Where this slot comes, in C order, among those of the chunk or shard of that shape which holds it."""
        number = self.init_time % shape.init_time
        number = number * shape.lead_time + self.lead_time % shape.lead_time
        number = number * shape.member + self.member % shape.member
        return number * shape.level + self.level % shape.level


class BlockKey(NamedTuple):
    """Names a block: the runs of one group that share their shards."""

    group: str
    number: int


class Origin(NamedTuple):
    """All that decides which group a field goes to. A group takes the origins that mean the same."""

    kind: str  # the kind of level, and whether it is a test product
    model: str  # empty where a template is unknown
    grid: str  # a digest of section 3
    has_vectors: bool = False  # on a projected grid, whose flag for winds then matters
    coefficients: str = ""  # a digest of those of hybrid levels
    version_rank: int = 0  # how many other versions of the model had made the same run before

    @property
    def is_test(self) -> bool:
        return self.kind.endswith("_test")

    @property
    def is_ground(self) -> bool:
        """Whether its fields only serve a group of --height, which may lie on another grid."""
        return self.kind.startswith(GROUND)


class Array(NamedTuple):
    """A variable of the output: the members of a series, or one statistic of them."""

    name: str
    series: str
    has_members: bool
    statistic: Statistic | None
    attributes: dict[str, Any]

    @property
    def is_statistic(self) -> bool:
        return self.statistic is not None

    @property
    def is_of_models(self) -> bool:
        return self.name in (MODEL, MODEL_OF_MEMBERS)

    @property
    def is_probability(self) -> bool:
        return self.statistic is not None and self.statistic.kind in COMPARISONS


class Subject(NamedTuple):
    """What a series is about, before any statistic over its members."""

    variable: Variable
    attributes: dict[str, Any]
    is_selected: bool  # false if it is only there because something is made of it


@dataclass
class Series:
    """The fields of one quantity, its amounts over one window, or the values of a formula. Arrays are made from it."""

    key: str  # of its variable, in GRIB's numbers
    has_members: bool
    windows: dict[int, int] | None  # lead time to the length of its interval, both in seconds; None for instants
    summed_over: int | None = None  # seconds, where the series is computed from other intervals
    suffix: str = ""  # of a further series for intervals that end together; it holds only those that it describes
    other_windows: dict[tuple[int, int], int] = field(default_factory=dict)  # by run and lead time, where they differ
    is_turned: bool = False  # a component of a vector, from the grid's axes to east or north
    deflated_bitmap: bytes | None = None  # the one that its packed chunks share
    is_averaged: bool = False  # its intervals hold means, which are weighted by their lengths where they are summed
    derived: str = ""  # the formula that computes it, as --derive names it. The key is then that of its first input
    units: str = ""  # as --units names them, where they are not those of the files
    kind: ValueKind = ValueKind.CONTINUOUS  # always so in a group without `follows_kinds`
    floor: float | None = None  # the numbers below it in the files are codes for "no value"
    rate_seconds: int = 0  # where it sums mean rates to amounts: the length of their unit of time
    radius: float = 0  # km, where it is the maximum in a neighbourhood of what the other attributes describe

    @property
    def is_added(self) -> bool:
        """Whether an option has added it to the series that the files have."""
        return bool(self.summed_over or self.derived)

    @property
    def is_as_delivered(self) -> bool:
        """Whether each of its members is a field as it came, and not computed from some."""
        return not (self.is_added or self.is_turned or self.units or self.radius)

    def window_at(self, run: int, lead_time: int) -> int | None:
        """The length of the interval that a run has in this series at a lead time, in seconds."""
        return self.other_windows.get((run, lead_time), (self.windows or {}).get(lead_time))


@dataclass
class Group:
    """The arrays of one grid, model and kind of level, and the axes that they share.

    A group only ever grows. Its axes are in order of arrival, so that nothing stored has to move.
    """

    name: str
    origins: list[Origin]
    grid: bytes  # section 3
    vertical: str
    init_time: list[int] = field(default_factory=list)  # seconds since 1970
    lead_time: list[int] = field(default_factory=list)  # seconds
    member: list[int] = field(default_factory=list)
    level: list[float] = field(default_factory=list)
    series: dict[str, Series] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    shard: Shape = field(default_factory=Shape)  # a whole number of chunks
    chunk: Shape = field(default_factory=Shape)
    tile: tuple[int, ...] = ()  # Zarr cuts the grid of each chunk into tiles of this size
    format_version: int = FORMAT_VERSION  # that it was laid out in, and keeps
    # Of its hybrid levels, as in the files. None where format version 1 has put levels with different ones together.
    coefficients: list[float] | None = field(default_factory=list)
    model_versions: dict[int, int] = field(default_factory=dict)  # of reforecasts by run, both in seconds since 1970
    # The variables that have arrived as inputs of --derive, by key and by whether they have members.
    inputs: set[tuple[str, bool]] = field(default_factory=set)
    # Whether its places are taken after the recipes. No stored cell can then stand in for a field.
    is_pooled: bool = False
    coordinates: Attachment | None = None  # of an unstructured grid
    # Of the series that this process has laid out. No ledger stores them.
    subjects: dict[str, Subject] = field(default_factory=dict, compare=False, repr=False)

    @property
    def parsed_grid(self) -> Grid:
        """Its grid. One that format version 1 could not locate keeps the shape and the indices that it got."""
        if self.coordinates:
            return replace(parse_grid(self.grid), coordinates=self.coordinates)
        return grid_in_format_1(self.grid) if self.format_version == 1 else parse_grid(self.grid)

    @property
    def is_of_heights(self) -> bool:
        """Whether its arrays are those of --height."""
        return self.origins[0].kind.startswith(HEIGHT)

    @property
    def has_checksums(self) -> bool:
        """Whether its Zarr chunks have one each."""
        return self.format_version >= 2

    @property
    def follows_kinds(self) -> bool:
        """Whether its values are treated by their kinds. A group of an earlier release goes on as it was made."""
        return self.format_version >= 3

    @property
    def has_members(self) -> bool:
        return any(array.has_members for array in self.arrays.values())

    @property
    def block_count(self) -> int:
        return ceil_div(len(self.init_time), self.shard.init_time)

    @property
    def is_test(self) -> bool:
        return self.origins[0].is_test

    @property
    def unordered_axes(self) -> list[str]:
        return [axis for axis in AXES if getattr(self, axis) != sorted(getattr(self, axis))]

    def blocks_of(self, runs: Collection[int]) -> set[BlockKey]:
        """The blocks that hold these initial times, as far as the group has them."""
        if not runs:
            return set()
        indices = (index for index, run in enumerate(self.init_time) if run in runs)
        return {BlockKey(self.name, index // self.shard.init_time) for index in indices}

    def runs_of(self, block: int) -> dict[int, int]:
        """The initial times of a block, each with its index on the axis."""
        first = block * self.shard.init_time
        times = self.init_time[first : first + self.shard.init_time]
        return {time: index for index, time in enumerate(times, first)}

    def input_keys(self, has_members: bool) -> set[str]:
        return {key for key, with_members in self.inputs if with_members == has_members}

    def plain_series_of(self, series: Series) -> Series:
        """The first series of the same variable, if this is a further one for intervals that end together."""
        if not series.suffix:
            return series
        kind = (series.key, series.has_members, series.radius)
        delivered = (other for other in self.series.values() if not other.is_added)
        return next(other for other in delivered if (other.key, other.has_members, other.radius) == kind)

    def has_fields_in(self, array: Array) -> bool:
        """Whether an array holds fields as they came, and so can keep them packed."""
        return not (array.is_statistic or self.is_of_heights) and self.series[array.series].is_as_delivered

    def axes_of(self, array: Array) -> list[str]:
        """Which of AXES an array has."""
        axes = ["init_time", "lead_time"]
        if array.has_members:
            axes.append("member")
        if self.level:
            axes.append("level")
        return axes

    def shard_of(self, array: Array) -> Shape:
        return self.shard if array.has_members else self.shard._replace(member=1)

    def chunk_of(self, array: Array) -> Shape:
        return self.chunk if array.has_members else self.chunk._replace(member=1)

    def arrays_by_series(self) -> dict[tuple[str, bool], list[Array]]:
        """The arrays that one cell fills, by the name of its series and by whether they are statistics."""
        arrays = defaultdict(list)
        for array in self.arrays.values():
            arrays[array.series, array.is_statistic].append(array)
        return dict(arrays)


@dataclass
class LatestGroup(Group):
    """The newest forecast of a group for each valid time. It is never stored.

    It is laid out as one run that starts in 1970, so its lead times are the valid times.
    """

    runs: list[int] = field(default_factory=list)  # the true initial time at each of those
    models: list[str] = field(default_factory=list)  # of --prefer. The series MODEL has a bit for each
    runs_by_model: list[list[int]] = field(default_factory=list)
    dates: list[int] = field(default_factory=list)  # of --daily, in days since 1970. The valid times are their ends
    timezone: str = ""  # of those dates


def models_of(group: Group) -> list[str]:
    """The models that --prefer has joined in a group, if any."""
    return group.models if isinstance(group, LatestGroup) else []


def is_daily(group: Group) -> bool:
    return isinstance(group, LatestGroup) and bool(group.dates)


def seconds(value: datetime | timedelta) -> int:
    """A time or a duration as the layout counts it: in whole seconds, and times from 1970."""
    duration = value - _EPOCH if isinstance(value, datetime) else value
    return duration // _SECOND


def from_seconds(value: int) -> datetime:
    return _EPOCH + value * _SECOND


def run_label(run: int) -> str:
    """An initial time as messages show it, and as --init-time takes it."""
    return time_label(from_seconds(run))
