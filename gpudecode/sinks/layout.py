"""The shape of an output: its groups, their axes and their variables. It only ever grows."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from gpudecode.statistics import Kind, Statistic

AXES = ("init_time", "lead_time", "member", "level")

# Indices or sizes along AXES. Where an axis does not apply, the index is 0 and the size 1.
Index = tuple[int, int, int, int]

_EPOCH, _SECOND = datetime(1970, 1, 1), timedelta(seconds=1)


class Origin(NamedTuple):
    """What the fields of one group share."""

    group: str  # the kind of level, and whether it is a test
    model: str  # empty where a template is unknown
    grid: str  # a digest


class Array(NamedTuple):
    """A variable of the output."""

    name: str
    series: str
    has_members: bool
    statistic: Statistic | None
    attributes: dict[str, Any]


@dataclass
class Series:
    """The fields of one quantity, or its amounts over one window, from which arrays are made."""

    key: str  # of its variable
    has_members: bool
    windows: dict[int, int] | None  # lead time to the length of its interval, both in seconds
    summed_over: int | None = None  # seconds, where the series is computed from other intervals
    label: str = ""  # the suffix of a further series for intervals that end together, which then holds only such


@dataclass
class Group:
    """One grid, model and kind of level. Axes are in order of arrival, so that nothing stored ever moves."""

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
    box: Index = (1, 1, 1, 1)  # the fields of one object
    stack: Index = (1, 1, 1, 1)  # the fields that are encoded together; it divides `box`
    tile: tuple[int, ...] = ()  # the part of the grid in one Zarr chunk

    def axes_of(self, array: Array) -> list[int]:
        """Which of AXES the array has."""
        return [axis for axis, applies in enumerate((True, True, array.has_members, self.level)) if applies]

    def box_of(self, has_members: bool) -> Index:
        return self.box if has_members else (*self.box[:2], 1, self.box[3])

    def stack_of(self, has_members: bool) -> Index:
        return self.stack if has_members else (*self.stack[:2], 1, self.stack[3])

    def to_record(self) -> dict[str, Any]:
        series = {
            name: vars(item) | {"windows": None if item.windows is None else list(item.windows.items())}
            for name, item in self.series.items()
        }
        arrays = [array._asdict() for array in self.arrays.values()]
        return vars(self) | {"grid": self.grid.hex(), "series": series, "arrays": arrays}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Group":
        shapes: dict[str, Any] = {name: tuple(record[name]) for name in ("box", "stack", "tile")}
        group = cls(**record | shapes)
        group.origins = [Origin(*origin) for origin in record["origins"]]
        group.grid = bytes.fromhex(record["grid"])
        group.series = {
            name: Series(**item | {"windows": None if item["windows"] is None else dict(item["windows"])})
            for name, item in record["series"].items()
        }
        group.arrays = {}
        for item in record["arrays"]:
            statistic = item["statistic"] and Statistic(Kind(item["statistic"][0]), item["statistic"][1])
            group.arrays[item["name"]] = Array(**item | {"statistic": statistic})
        return group


def seconds(value: datetime | timedelta) -> int:
    """The layout counts in whole seconds, and times from 1970."""
    return (value - _EPOCH if isinstance(value, datetime) else value) // _SECOND


def from_seconds(value: int) -> datetime:
    return _EPOCH + value * _SECOND


def divide(index: Index, sizes: Index) -> Index:
    return index[0] // sizes[0], index[1] // sizes[1], index[2] // sizes[2], index[3] // sizes[3]


def position(index: Index, sizes: Index) -> int:
    """Where an index comes, in C order, within the box of `sizes` that holds it."""
    flat = (index[0] % sizes[0] * sizes[1] + index[1] % sizes[1]) * sizes[2] + index[2] % sizes[2]
    return flat * sizes[3] + index[3] % sizes[3]
