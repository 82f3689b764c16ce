"""The options that decide what an output holds. They are stored with it, and hold for as long as it does."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from gpudecode.errors import UsageError
from gpudecode.grib.field import Field
from gpudecode.grib.grid import parse_grid
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.grib.variable import Variable
from gpudecode.jobs.request.derivation import Derivation
from gpudecode.jobs.request.shapes import parse_chunks
from gpudecode.parsing import parse_number, split_terms
from gpudecode.products.extraction import BoundingBox, Extraction, at_sites, region
from gpudecode.products.sites import Site, read_sites
from gpudecode.sinks.layout import Group
from gpudecode.sinks.protocol import Sink
from gpudecode.sources.selection import Selection

FORMATS = ("zarr", "parquet", "arrow")
COMPRESSIONS = ("fast", "small", "none")
INTERPOLATIONS = ("nearest", "bilinear")

_SELECTION = ("variable", "level", "member", "lead_time", "init_time")
_DERIVATION = ("accumulate", "ensemble", "probability", "keep_members")


@dataclass(frozen=True)
class Conversion:
    format: str
    selection: Selection
    derivation: Derivation
    bbox: BoundingBox | None
    sites: tuple[Site, ...]
    interpolate: str
    chunks: tuple[tuple[str, int], ...]
    compression: str

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Conversion":
        """From options as a user gives them, or as `describe` stored them."""
        bbox, sites = _bbox(options.get("bbox")), _sites(options.get("points"))
        if bbox and sites:
            raise UsageError("--bbox and --points exclude each other")
        if options.get("interpolate") == "bilinear" and not sites:
            raise UsageError("--interpolate goes with --points")
        file_format, chunks = _choice(options, "format", FORMATS), parse_chunks(options.get("chunks"))
        if chunks and file_format != "zarr":
            raise UsageError(f"--chunks lays out a Zarr store, and has no meaning for {file_format}")
        return cls(
            file_format,
            Selection.parse(*map(options.get, _SELECTION)),
            Derivation.parse(*map(options.get, _DERIVATION)),
            bbox,
            sites,
            _choice(options, "interpolate", INTERPOLATIONS),
            chunks,
            _choice(options, "compression", COMPRESSIONS),
        )

    def describe(self) -> dict[str, Any]:
        """The options that are set, in the one spelling that equal options share."""
        options = {
            "format": self.format,
            **self.selection.describe(),
            **self.derivation.describe(),
            "bbox": ",".join(repr(edge).removesuffix(".0") for edge in self.bbox or ()),
            "points": [list(site) for site in self.sites],
            "interpolate": self.sites and self.interpolate,
            "chunks": ",".join(f"{name}={size}" for name, size in self.chunks),
            "compression": self.compression,
        }
        return {name: value for name, value in options.items() if value}

    def differences(self, stored: "Conversion") -> list[str]:
        def shown(name: str, value: Any) -> str:
            if name == "points" and value:
                return f"a list of {len(value)} ({hashlib.sha256(json.dumps(value).encode()).hexdigest()[:6]})"
            return "given" if value is True else str(value or "not given")

        then, now = stored.describe(), self.describe()
        return [
            f"--{name.replace('_', '-')} was {shown(name, then.get(name))}, and is now {shown(name, now.get(name))}"
            for name in then | now
            if then.get(name) != now.get(name)
        ]

    @cached_property
    def sink(self) -> Sink:
        if self.format == "zarr":
            from gpudecode.sinks.zarr import ZarrSink

            return ZarrSink(self.compression)
        from gpudecode.sinks.tables import TableSink

        return TableSink(self.format, self.compression)

    def extraction(self, grid: bytes) -> Extraction | None:
        """What is taken from a grid; None if the box misses it. Raises UnplacedError."""
        return _extraction(grid, self.bbox, self.sites, self.interpolate)

    def extraction_of(self, group: Group) -> Extraction:
        extraction = self.extraction(group.grid)
        assert extraction, "a grid that the box misses gets no group"
        return extraction

    def is_selected(self, name: str, variable: Variable) -> bool:
        """To choose an accumulation is to choose the amounts that are computed from it."""
        return self.selection.wants_name(name) or self.selection.wants_name(variable.name)

    def is_wanted(self, name: str, variable: Variable) -> bool:
        return self.is_selected(name, variable) or any(item.variable == name for item in self.derivation.probability)

    def needs(self, field: Field) -> bool:
        """Whether a field goes into the output, itself or as a term of a window."""
        selection, variable = self.selection, field.product.variable
        if not selection:
            return True
        names = [*self.derivation.windows_of(variable)]
        if selection.wants_label("lead_time", field.lead_time):
            names.append(variable.name)
        wanted = [name for name in names if self.is_wanted(name, variable)]
        return bool(wanted) and any(selection.wants_place(field, name) for name in (variable.name, *wanted))


@lru_cache(maxsize=16)
def _extraction(grid: bytes, bbox: BoundingBox | None, sites: tuple[Site, ...], interpolate: str) -> Extraction | None:
    geometry = geometry_of(parse_grid(grid))
    if sites:
        return at_sites(geometry, sites, bilinear=interpolate == "bilinear")
    return region(geometry, bbox) if bbox else Extraction(geometry)


def _choice(options: Mapping[str, Any], name: str, choices: tuple[str, ...]) -> str:
    value = options.get(name) or choices[0]
    if value not in choices:
        raise UsageError(f"--{name}: {value!r} is none of {', '.join(choices)}")
    return str(value)


def _bbox(value: Any) -> BoundingBox | None:
    if value is None:
        return None
    edges = [parse_number(edge, "--bbox") for edge in split_terms(value)]
    if len(edges) != 4:
        raise UsageError(f"--bbox takes west,south,east,north in degrees, such as 135,33,141,37, not {value!r}")
    box = BoundingBox(*edges)
    if not -90 <= box.south <= box.north <= 90:
        raise UsageError(
            f"--bbox is west,south,east,north, but {box.south:g} to {box.north:g} are no latitudes from south to north"
        )
    if max(abs(box.west), abs(box.east)) > 360:
        raise UsageError("--bbox: longitudes lie between -360 and 360")
    return box


def _sites(value: Any) -> tuple[Site, ...]:
    if isinstance(value, str | os.PathLike):
        return read_sites(Path(value).expanduser())
    if value is None:
        return ()
    try:
        if isinstance(value, Mapping):
            value = [(name, *place) for name, place in value.items()]
        rows = value.to_numpy() if hasattr(value, "to_numpy") else value
        sites = tuple(Site(str(row[0]), *map(float, row[1:])) for row in rows if not isinstance(row, str))
        if not sites:
            raise ValueError
    except (TypeError, ValueError):
        raise UsageError("points is the path of a file, or one or more rows of (name, latitude, longitude)") from None
    if len({site.name for site in sites}) < len(sites) or not all(
        abs(s.latitude) <= 90 and abs(s.longitude) <= 360 for s in sites
    ):
        raise UsageError("points: each site needs a name of its own, a latitude within 90 and a longitude within 360")
    return sites
