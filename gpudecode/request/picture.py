"""What the user asks of `gpudecode plot`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gpudecode.errors import UsageError, printable
from gpudecode.request.conversion import Conversion
from gpudecode.request.request import StreamOptions, given_options
from gpudecode.sources.selection import Selection
from gpudecode.storage.options import Options
from gpudecode.storage.urls import redact, refuse_windows_path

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
    caption: str

    @classmethod
    def parse(cls, sources: list[str], output: Path, options: Mapping[str, Any]) -> "PictureRequest":
        refuse_windows_path(str(output))
        if output.suffix.lower() not in SIGNATURES:
            raise UsageError(f"{output}: end the picture's name in .png, .pdf, .svg or .jpg")
        shared = {name: options[name] for name in given_options(options) if name in StreamOptions.__annotations__}
        return cls(
            sources=sources,
            output=output,
            options=shared,
            conversion=Conversion.parse(shared),
            storage=options["storage_options"],
            all_members=options["all_members"],
            site_names=tuple(dict.fromkeys(options["site"] or ())),
            caption=options["caption"] or printable(os.path.basename(redact(sources[0]).rstrip("/"))),
        )

    @property
    def selection(self) -> Selection:
        """What chooses among the fields. Statistics have no members: those are chosen before they are taken."""
        derivation = self.conversion.derivation
        has_members = not derivation.reduces or derivation.keep_members
        return self.conversion.selection if has_members else replace(self.conversion.selection, member=())
