"""Parses --chunks."""

from collections.abc import Mapping
from typing import Any

from gpudecode.errors import UsageError
from gpudecode.model.layout import AXES
from gpudecode.parsing import split_terms
from gpudecode.sinks.shapes import MAP_DIMENSIONS, POINT_DIMENSIONS, WHOLE, ChunkSizes

_DIMENSIONS = (*AXES, *MAP_DIMENSIONS, *POINT_DIMENSIONS)
_PRESETS = {"maps": "", "timeseries": "lead_time=all,latitude=64,longitude=64"}


def parse_chunks(value: Any) -> ChunkSizes:
    """The sizes in a text such as `lead_time=all,y=64`, in a preset's name, or in a mapping."""
    if isinstance(value, Mapping):
        value = [f"{name}={size}" for name, size in value.items()]
    terms = split_terms([_PRESETS.get(term, term) for term in split_terms(value)])
    sizes = dict(map(_dimension_and_size, terms))
    return tuple(sorted(sizes.items()))


def _dimension_and_size(term: Any) -> tuple[str, int]:
    dimension, _, size = (part.strip() for part in str(term).partition("="))
    if dimension in _DIMENSIONS:
        if size in ("all", "-1"):
            return dimension, WHOLE
        if size.isdecimal() and int(size) > 0:
            return dimension, int(size)
    raise UsageError(
        f"--chunks: {term!r} is neither maps, timeseries nor DIMENSION=SIZE, where a size is a positive "
        f"number or all, and a dimension one of {', '.join(_DIMENSIONS)}"
    )
