"""Fetches the data and bitmaps of fields, in few requests and without the bytes between them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from os import getpid

from gpudecode.errors import Failure
from gpudecode.grib.field import Field, Source, Span
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.sources.containers import unpack
from gpudecode.sources.readers import NoRangesError, Reader, open_stored
from gpudecode.storage.retries import StorageError
from gpudecode.storage.urls import local_path

_HEADERS = 1 << 9  # a gap this small lies between neighbouring fields
_MANY_RANGES, _MAX_GAP = 128, 1 << 18
_MAX_REQUEST = 1 << 22


Fetched = tuple[memoryview, memoryview | None]  # the data and the bitmap


def is_remote(field: Field) -> bool:
    return local_path(field.file.access.url) is None


def fetch(fields: Sequence[Field]) -> list[Fetched | Failure]:
    """The bytes of each field, or why its file could not be read."""
    wanted: dict[Source, set[Span]] = defaultdict(set)
    file = None
    for field in fields:
        if field.file is not file:
            file, spans = field.file, wanted[field.file]
        spans.add(field.data)
        if field.bitmap:
            spans.add(field.bitmap)
    remote = sum(local_path(file.access.url) is None for file in wanted)
    results = map_threads(lambda item: _fetch_file(*item), wanted.items(), min(remote, REQUESTS_AT_ONCE // 2))
    files = dict(zip(wanted, results, strict=True))

    fetched: list[Fetched | Failure] = []
    file = None
    for field in fields:
        if field.file is not file:
            file, parts = field.file, files[field.file]
        fetched.append(
            parts if isinstance(parts, Failure) else (parts[field.data], field.bitmap and parts[field.bitmap])
        )
    return fetched


def coalesce(spans: Iterable[Span], *, remote: bool) -> list[list[Span]]:
    """Groups that are each read at once. Where there would be very many requests, the smallest gaps go too."""
    ordered = sorted(spans)
    bridged = _HEADERS
    if remote and len(ordered) > _MANY_RANGES:
        gaps = sorted(after.offset - before.offset - before.length for before, after in pairwise(ordered))
        bridged = max(bridged, min(gaps[-_MANY_RANGES], _MAX_GAP))
    groups: list[list[Span]] = []
    start = end = 0
    for span in ordered:
        offset, length = span
        if not groups or offset - end > bridged or offset + length - start > _MAX_REQUEST:
            groups.append([])
            start = offset
        groups[-1].append(span)
        end = offset + length
    return groups


def _fetch_file(source: Source, spans: set[Span]) -> dict[Span, memoryview] | Failure:
    try:
        if source.member is None:
            try:
                with open_stored(source) as reader:
                    return _read_spans(reader, spans)
            except NoRangesError:
                pass
        return _read_spans(unpack(source).reader(source.member or ""), spans)
    except StorageError as error:
        return Failure(str(source), None, str(error))


def _read_spans(reader: Reader, spans: set[Span]) -> dict[Span, memoryview]:
    def read(group: list[Span]) -> dict[Span, memoryview]:
        start = group[0][0]
        block = memoryview(reader.read(start, max(map(sum, group)) - start))
        parts = {span: block[(first := span[0] - start) : first + span[1]] for span in group}
        if reader.remote and 2 * sum(span.length for span in group) < len(block):  # let go of the gaps
            return {span: memoryview(bytes(part)) for span, part in parts.items()}
        return parts

    groups = coalesce(spans, remote=reader.remote)
    parts: dict[Span, memoryview] = {}
    for found in _requests(getpid()).map(read, groups) if reader.remote else map(read, groups):
        parts |= found
    return parts


@cache
def _requests(process: int) -> ThreadPoolExecutor:
    """One pool a process, so that the requests in flight are bounded, and a forked child gets its own."""
    return ThreadPoolExecutor(REQUESTS_AT_ONCE, "gpudecode-fetch")
