"""What the user asks of `gpudecode plot`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpudecode.errors import UsageError, printable
from gpudecode.products.extraction import BoundingBox
from gpudecode.products.units import parse_units
from gpudecode.request.conversion import parse_selection
from gpudecode.request.places import parse_bbox, parse_sites
from gpudecode.sites import Site
from gpudecode.sources.selection import Selection
from gpudecode.storage.options import Options
from gpudecode.storage.urls import redact, refuse_windows_path
from gpudecode.zones import parse_timezone

# How a picture begins, by the ending of its name.
SIGNATURES = {".png": (b"\x89PNG",), ".pdf": (b"%PDF",), ".svg": (b"<?xml", b"<svg"), ".jpg": (b"\xff\xd8",)}


@dataclass(frozen=True)
class PictureRequest:
    """Which field to draw, from where, and how."""

    sources: list[str]
    output: Path
    storage: Options
    selection: Selection
    group: str | None
    all_members: bool
    bbox: BoundingBox | None
    points: tuple[Site, ...]  # to take from a grid
    site_names: tuple[str, ...]  # to choose among those of an output
    units: tuple[str, ...]
    timezone: str
    caption: str

    @classmethod
    def parse(cls, sources: list[str], output: Path, options: Mapping[str, Any]) -> "PictureRequest":
        refuse_windows_path(str(output))
        if output.suffix.lower() not in SIGNATURES:
            raise UsageError(f"{output}: end the picture's name in .png, .pdf, .svg or .jpg")
        if options["bbox"] and options["points"]:
            raise UsageError("--bbox and --points exclude each other")
        return cls(
            sources=sources,
            output=output,
            storage=options["storage_options"],
            selection=parse_selection(options),
            group=options["group"] or None,
            all_members=options["all_members"],
            bbox=parse_bbox(options["bbox"]),
            points=parse_sites(options["points"]),
            site_names=tuple(dict.fromkeys(options["site"] or ())),
            units=parse_units(options["units"]),
            timezone=parse_timezone(options["timezone"]),
            caption=options["caption"] or printable(os.path.basename(redact(sources[0]).rstrip("/"))),
        )
