"""Gives each packed series the bitmap that its fields share, so that the chunks need not repeat the bitmap."""

from gpudecode.errors import Failure
from gpudecode.grib.field import Field
from gpudecode.layout.survey import Survey
from gpudecode.model.layout import Group, Series
from gpudecode.packed.configuration import deflate
from gpudecode.sources.fetch import fetch_bitmaps

_FIELDS_AT_ONCE = 64


def adopt_bitmaps(groups: list[Group], survey: Survey) -> None:
    """Give each series without a bitmap the first shared bitmap among its new fields. The choice is permanent.

    If the bitmap cannot be read, the series stays without one. The task that reads the field reports the cause.
    """
    candidates: list[tuple[Series, Field]] = []
    for group in groups:
        sharing: dict[tuple[str, bool], Field] = {}
        for origin in reversed(group.origins):
            if origin in survey.facts:
                sharing |= survey.facts[origin].sharing_bitmaps
        for series in group.series.values():
            field = sharing.get((series.key, series.has_members))
            if field and series.is_as_delivered and series.deflated_bitmap is None:
                candidates.append((series, field))

    for start in range(0, len(candidates), _FIELDS_AT_ONCE):
        batch = candidates[start : start + _FIELDS_AT_ONCE]
        deflated: dict[bytes, bytes | None] = {}
        for (series, _), found in zip(batch, fetch_bitmaps([field for _, field in batch]), strict=True):
            if not isinstance(found, Failure):
                bitmap = bytes(found)
                if bitmap not in deflated:
                    deflated[bitmap] = deflate(bitmap)
                series.deflated_bitmap = deflated[bitmap]
