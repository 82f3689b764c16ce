"""The terms in which a sample product is described."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import NamedTuple, Self

from gpudecode.arithmetic import ceil_div

# Code table 4.5
GROUND = 1
ISOBARIC = 100
SEA_LEVEL = 101
HEIGHT = 103
HYBRID = 105

# Code table 4.10
AVERAGE = 0
ACCUMULATION = 1

MINUTE = timedelta(minutes=1)
HOUR = timedelta(hours=1)


@dataclass(frozen=True)
class LatLonGrid:
    """A latitude/longitude grid (template 3.0), from the north-west corner. Angles are in millionths of a degree."""

    rows: int
    columns: int
    north: int
    west: int
    row_step: int
    column_step: int
    present: int | None = None  # the points that the bitmap keeps; None for no bitmap

    def coarser(self, factor: int) -> Self:
        """Every `factor`-th row and column, with the same share of points present."""
        rows = ceil_div(self.rows, factor)
        columns = ceil_div(self.columns, factor)
        present = self.present
        if present is not None:
            present = present * rows * columns // (self.rows * self.columns)
        return replace(
            self,
            rows=rows,
            columns=columns,
            row_step=self.row_step * factor,
            column_step=self.column_step * factor,
            present=present,
        )


@dataclass(frozen=True)
class LambertGrid:
    """A Lambert conformal grid (template 3.30), from the north-west corner. Angles are in millionths of a degree."""

    rows: int
    columns: int
    first_latitude: int
    first_longitude: int
    spacing_m: int
    parallels: tuple[int, int]  # the spacing is true at the second
    meridian: int
    earth_radius_m: int

    def coarser(self, factor: int) -> Self:
        """Every `factor`-th row and column."""
        rows = ceil_div(self.rows, factor)
        columns = ceil_div(self.columns, factor)
        return replace(self, rows=rows, columns=columns, spacing_m=self.spacing_m * factor)


Grid = LatLonGrid | LambertGrid


class Level(NamedTuple):
    """A surface at value * 10^-scale, in the unit of its type."""

    type: int
    scale: int | None = None
    value: int | None = None


class Variable(NamedTuple):
    """A quantity at one level, either at an instant or as a statistic over time."""

    quantity: str  # a key of quantities.QUANTITIES
    level: Level
    statistic: int | None = None  # None for an instant
    window: timedelta | None = None  # of the statistic; None for all the time since the initial time


@dataclass(frozen=True)
class Model:
    """A forecast model: how its files identify it and count time, and which members it has."""

    process: int  # section 4 octet 13
    time_unit: timedelta
    time_step: timedelta  # at which the made-up rain is summed; divides every step of its products
    pairs: int = 0  # of positive and negative perturbations
    control_type: int = 0  # code table 4.6
    cycle: timedelta = 6 * HOUR  # from one run to the next

    @property
    def members(self) -> range:
        """The members' signed numbers, with 0 for the control; empty unless the model is an ensemble."""
        return range(-self.pairs, self.pairs + 1) if self.pairs else range(0)


@dataclass(frozen=True)
class Block:
    """Variables that follow one section 3."""

    grid: Grid
    coarsening: int  # of the small sample
    variables: tuple[Variable, ...]
    roughness: float = 1.0  # of the weather from point to point, which sets the bits a value in 5.3


@dataclass(frozen=True)
class Product:
    """One of JMA's products: what its files hold, at which steps, and how they are packed."""

    description: str
    model: Model
    series: dict[str, tuple[Block, ...]]  # the middle of a file's name, and what such a file holds
    step: timedelta
    last_step: timedelta
    steps_per_file: int = 1
    simple_bits: int | None = None  # of packing 5.0; None for 5.3
    small_last_step: timedelta | None = None  # where a whole file is too long to make a small sample
    full_size_series: int | None = None  # how many to write, where all of them would take gigabytes

    @property
    def lead_times(self) -> list[timedelta]:
        return [index * self.step for index in range(self.last_step // self.step + 1)]


class SampleField(NamedTuple):
    """One field to write: a variable at one step, for one member."""

    variable: Variable
    lead_time: timedelta  # of an interval, its end
    member: int | None

    @property
    def start(self) -> timedelta:
        """The forecast time of section 4."""
        if self.variable.statistic is None:
            return self.lead_time
        return self.lead_time - (self.variable.window or self.lead_time)


class Run(NamedTuple):
    """What the files of one forecast have in common."""

    model: Model
    init_time: datetime
    test_product: bool
    seed: int


class Part(NamedTuple):
    """The fields that follow one section 3, in file order."""

    grid: Grid
    roughness: float
    fields: list[SampleField]


class SampleFile(NamedTuple):
    """One file to write, with all its fields in order."""

    name: str
    run: Run
    simple_bits: int | None
    parts: list[Part]
