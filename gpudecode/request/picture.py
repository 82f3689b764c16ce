"""What the user asks of `gpudecode plot`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gpudecode.errors import UsageError, printable
from gpudecode.parsing import parse_number, split_terms
from gpudecode.request.conversion import Conversion
from gpudecode.request.request import StreamOptions, given_options
from gpudecode.sources.selection import Selection
from gpudecode.storage.options import Options
from gpudecode.storage.urls import redact
from gpudecode.system import refuse_foreign_path

_MOST_LEVELS = 30

# How a picture begins, by the ending of its name.
SIGNATURES = {".png": (b"\x89PNG",), ".pdf": (b"%PDF",), ".svg": (b"<?xml", b"<svg"), ".jpg": (b"\xff\xd8",)}


@dataclass(frozen=True)
class PictureRequest:
    """Which field to draw, from where, and how."""

    sources: list[str]
    output: Path
    options: Mapping[str, Any]  # those that `plot` shares with `run`, as far as they are given
    conversion: Conversion  # the same, parsed
    storage: Options
    all_members: bool
    site_names: tuple[str, ...]  # to choose among the sites
    caption: str  # empty for the usual one
    overlays: tuple[str, ...]  # paths
    colour_levels: tuple[float, ...]

    @classmethod
    def parse(cls, sources: list[str], output: Path, options: Mapping[str, Any]) -> "PictureRequest":
        refuse_foreign_path(str(output))
        if output.suffix.lower() not in SIGNATURES:
            raise UsageError(f"{output}: end the picture's name in .png, .pdf, .svg or .jpg")
        shared = {name: options[name] for name in given_options(options) if name in StreamOptions.__annotations__}
        conversion = Conversion.parse(shared)
        if conversion.areas:  # so that their file is read only once
            shared["areas"] = conversion.areas
        return cls(
            sources=sources,
            output=output,
            options=shared,
            conversion=conversion,
            storage=options["storage_options"],
            all_members=options["all_members"],
            site_names=tuple(dict.fromkeys(options["site"] or ())),
            caption=options["caption"] or "",
            overlays=tuple(options.get("overlay") or ()),
            colour_levels=_levels(options.get("colour_levels")),
        )

    def caption_for(self, variable: str) -> str:
        return self.caption or printable(f"{os.path.basename(redact(self.sources[0]).rstrip('/'))}: {variable}")

    @property
    def selection(self) -> Selection:
        """What chooses among the fields. Statistics have no members: those are chosen before they are taken."""
        derivation = self.conversion.derivation
        has_members = not derivation.reduces or derivation.keep_members
        return self.conversion.selection if has_members else replace(self.conversion.selection, member=())


def _levels(value: Any) -> tuple[float, ...]:
    levels = [parse_number(term, "--colour-levels") for term in split_terms(value)]
    if value is not None and not (2 <= len(levels) <= _MOST_LEVELS and levels == sorted(set(levels))):
        raise UsageError(f"--colour-levels takes 2 to {_MOST_LEVELS} rising numbers, such as 50,100,200,300")
    return tuple(levels)
