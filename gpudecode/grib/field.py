"""The unit of all work: what one field is, and where its bytes lie."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from gpudecode.errors import Failure, printable
from gpudecode.grib.grid import Grid
from gpudecode.grib.labels import duration_label
from gpudecode.grib.models import model_name
from gpudecode.grib.packing import Packing
from gpudecode.grib.product import Message, Product


class Access(NamedTuple):
    """How to reach a file. It may hold secrets, so it is never shown or stored."""

    url: str
    options: Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class Source:
    """One version of one file, or of a member of an archive."""

    url: str  # without secrets
    size: int  # of the file as it is stored
    version: str  # changes when the file does
    access: Access = field(compare=False, repr=False)
    member: str | None = None  # the path within an archive; empty for a file that is only compressed
    is_shard: bool = False  # it is no GRIB file, but an object of a packed store
    # Where only some of its fields are offered, as by an index with a selection, this tells which.
    extent: str = field(default="", compare=False)
    # In an object of a packed store: for the field at each offset, the identity of the field that it is a copy of.
    originals: dict[int, str] | None = field(default=None, compare=False, repr=False)

    @property
    def scanned_version(self) -> str:
        """The version under which a ledger knows that it has taken the file."""
        return f"{self.version} {self.extent}" if self.extent else self.version

    def __str__(self) -> str:
        return f"{self.url}::{self.member}" if self.member else self.url


class Span(NamedTuple):
    """A stretch of a file, in bytes after any decompression."""

    offset: int
    length: int

    @property
    def end(self) -> int:
        """The first byte after the stretch."""
        return self.offset + self.length


@dataclass(frozen=True, slots=True, repr=False)
class Field:
    """One GRIB2 field. Times are UTC, without a time zone.

    The properties and `offset` are public. The other attributes are the decoder's own.
    """

    file: Source
    offset: int  # of its section 4, after any decompression
    message: Message
    grid: Grid
    product: Product
    packing: Packing
    packing_section: bytes
    bitmap: Span | None
    data: Span

    @property
    def source(self) -> str:
        """The path or the URL of its file, without secrets."""
        return str(self.file)

    @property
    def variable(self) -> str:
        """Its name, such as `temperature_1p5m`."""
        return self.product.variable.name

    @property
    def units(self) -> str:
        """As CF spells them, such as `m s-1`; empty if they are unknown."""
        return self.product.variable.units

    @property
    def group(self) -> str:
        """The kind of level, such as `surface`. An output that holds two grids calls the second `surface_2`."""
        return f"{self.product.level.axis}_test" if self.message.is_test else self.product.level.axis

    @property
    def model(self) -> str:
        """The name of the forecast model, such as `MSM`; its centre and process where it has none."""
        return model_name(self.product.model)

    @property
    def level(self) -> float | None:
        """The place on the group's vertical axis. A named level is part of the variable's name instead."""
        return self.product.level.value

    @property
    def member(self) -> int | None:
        """0 for the control, and -n or n for JMA's perturbations; None outside an ensemble."""
        return self.product.member

    @property
    def init_time(self) -> datetime:
        """When its run starts."""
        return self.product.init_time

    @property
    def lead_time(self) -> timedelta:
        """The time since `init_time`. For an interval, it counts to the interval's end."""
        return self.product.lead_time

    @property
    def valid_time(self) -> datetime:
        """The time that it forecasts; for an interval, the end."""
        return self.product.init_time + self.product.lead_time

    @property
    def window(self) -> timedelta | None:
        """The length of the interval; None at an instant."""
        return self.product.window

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, columns), or (points,) for a grid without rows."""
        return self.grid.shape

    def __repr__(self) -> str:
        return f"<Field {summary(self)} in {printable(self.source)} at {self.offset}>"


def shares_bitmap(field: Field) -> bool:
    """Whether a field has a bitmap that lies before it, and not in its own section 6."""
    return field.bitmap is not None and field.bitmap.offset < field.offset


def summary(field: Field) -> str:
    """What a field holds and when, in the few words that a message needs to name it."""
    level = "" if field.level is None else f" level {field.level:g}"
    member = "" if field.member is None else f" member {field.member}"
    return f"{field.variable}{level}{member}, {field.init_time:%Y-%m-%dT%H:%M} + {duration_label(field.lead_time)}"


def failure(field: Field, cause: str) -> Failure:
    return Failure(field.source, field.offset, f"{summary(field)}: {cause}")
