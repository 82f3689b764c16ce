"""Fetches the data and bitmaps of fields, in few requests and without the bytes between them."""

import threading
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from os import getpid

from gpudecode.errors import Failure
from gpudecode.grib.field import Field, Source, Span
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.sources.containers import unpack
from gpudecode.sources.copies import kept_spans
from gpudecode.sources.readers import Reader, open_stored
from gpudecode.storage.retries import NoRangesError, StorageError
from gpudecode.storage.urls import local_path

_HEADERS = 1 << 9  # bytes; a gap this small lies between neighbouring fields, and is always read
_MANY_RANGES = 128  # beyond so many in a remote file, larger gaps are read too
_MAX_GAP = 1 << 18  # bytes; a gap that is larger still is never read
_MAX_REQUEST = 1 << 22  # bytes, unless a single span is longer
_MOST_BITMAP_KEPT = 1 << 21  # bytes

_last_bitmap = threading.local()

Fetched = tuple[memoryview, memoryview | None]  # the data and the bitmap


def is_remote(field: Field) -> bool:
    return local_path(field.file.access.url) is None


def fetch(fields: Sequence[Field]) -> list[Fetched | Failure]:
    """The bytes of each field, or why they could not be read."""
    neighbours = _fetch_neighbours(fields) if fields else []
    if neighbours is not None:
        return neighbours
    from gpudecode.sources.shard_fields import chunk_span, parts_of_chunk

    wanted: dict[Source, set[Span]] = defaultdict(set)
    file = None
    for field in fields:
        if field.file is not file:  # neighbours mostly share their file, and hashing one is slow
            file = field.file
            spans = wanted[file]
        if file.is_shard:
            spans.add(chunk_span(field))
            continue
        spans.add(field.data)
        if field.bitmap:
            spans.add(field.bitmap)
    parts_by_file = fetch_spans(wanted)

    fetched: list[Fetched | Failure] = []
    file = None
    for field in fields:
        if field.file is not file:
            file = field.file
            parts = parts_by_file[file]
        if isinstance(parts, Failure):
            fetched.append(parts)
        elif file.is_shard:
            fetched.append(parts_of_chunk(field, parts[chunk_span(field)]))
        else:
            bitmap = parts[field.bitmap] if field.bitmap else None
            fetched.append((parts[field.data], bitmap))
    return fetched


def _fetch_neighbours(fields: Sequence[Field]) -> list[Fetched | Failure] | None:
    """The common case, with little work for each field: they lie together in one local file. None if they do not."""
    file = fields[0].file
    if file.is_shard or file.member is not None or local_path(file.access.url) is None:
        return None
    spans = [field.data for field in fields if field.file is file]
    start = min(spans).offset
    end = max(spans).end
    wanted_bytes = sum([length for _, length in spans])
    is_one_read = end - start <= min(wanted_bytes + _HEADERS * len(spans), _MAX_REQUEST) or len(spans) == 1
    if len(spans) < len(fields) or not is_one_read:
        return None
    try:
        with open_stored(file) as reader:
            block = memoryview(reader.read(start, end - start))
            bitmaps = {span: _read_bitmap(reader, file, span) for span in {field.bitmap for field in fields} if span}
    except StorageError as error:
        return [Failure(str(file), None, str(error))] * len(fields)
    return [
        (block[offset - start : offset - start + length], bitmaps[field.bitmap] if field.bitmap else None)
        for field, (offset, length) in zip(fields, spans, strict=True)
    ]


def _read_bitmap(reader: Reader, file: Source, span: Span) -> memoryview:
    """Each thread keeps its last bitmap, which is a fifth of what a field of LEPS needs."""
    if span.length > _MOST_BITMAP_KEPT:
        return memoryview(reader.read(*span))
    if getattr(_last_bitmap, "place", None) != (file, span):
        _last_bitmap.content = memoryview(reader.read(*span))
        _last_bitmap.place = (file, span)
    content: memoryview = _last_bitmap.content
    return content


def fetch_bitmaps(fields: Sequence[Field]) -> list[memoryview | Failure]:
    """The bitmap of each field, which it shares with others, without its data."""
    from gpudecode.sources.shard_fields import bitmap_of_array

    wanted: dict[Source, set[Span]] = defaultdict(set)
    for field in fields:
        if field.bitmap and not field.file.is_shard:
            wanted[field.file].add(field.bitmap)
    parts_by_file = fetch_spans(wanted)

    def bitmap_of(field: Field) -> memoryview | Failure:
        assert field.bitmap
        if field.file.is_shard:
            return bitmap_of_array(field)
        parts = parts_by_file[field.file]
        return parts if isinstance(parts, Failure) else parts[field.bitmap]

    return list(map(bitmap_of, fields))


def fetch_spans(wanted: Mapping[Source, set[Span]]) -> dict[Source, dict[Span, memoryview] | Failure]:
    """Some stretches of each file, or why it could not be read."""
    remote_files = sum(1 for file in wanted if local_path(file.access.url) is None)
    threads = min(remote_files, REQUESTS_AT_ONCE // 2)
    results = map_threads(lambda item: _fetch_file(*item), wanted.items(), threads)
    return dict(zip(wanted, results, strict=True))


def coalesce(spans: Iterable[Span], *, remote: bool) -> list[list[Span]]:
    """Sort spans into groups that are each read with one request.

    Where a remote file would take very many requests, the smallest gaps between the spans are read as well.
    """
    ordered = sorted(spans)
    bridged_gap = _HEADERS
    if remote and len(ordered) > _MANY_RANGES:
        gaps = sorted(after.offset - before.offset - before.length for before, after in pairwise(ordered))
        enough_gap = gaps[-_MANY_RANGES]  # bridging this one leaves at most _MANY_RANGES ranges
        bridged_gap = max(bridged_gap, min(enough_gap, _MAX_GAP))
    groups: list[list[Span]] = []
    group_start = previous_end = 0
    for span in ordered:
        offset, length = span
        end = offset + length
        if not groups or offset - previous_end > bridged_gap or end - group_start > _MAX_REQUEST:
            groups.append([])
            group_start = offset
        groups[-1].append(span)
        previous_end = end
    return groups


def _fetch_file(source: Source, spans: set[Span]) -> dict[Span, memoryview] | Failure:
    try:
        if source.member is None:
            if kept := kept_spans(source, spans):
                return kept
            try:
                with open_stored(source) as reader:
                    return _read_spans(reader, spans)
            except NoRangesError:
                pass  # the whole file is downloaded, as a container is
        return _read_spans(unpack(source).reader(source.member or ""), spans)
    except StorageError as error:
        return Failure(str(source), None, str(error))


def _read_spans(reader: Reader, spans: set[Span]) -> dict[Span, memoryview]:
    groups = coalesce(spans, remote=reader.remote)
    read = partial(_read_group, reader)
    results = _request_pool(getpid()).map(read, groups) if reader.remote else map(read, groups)
    parts: dict[Span, memoryview] = {}
    for found in results:
        parts |= found
    return parts


def _read_group(reader: Reader, group: list[Span]) -> dict[Span, memoryview]:
    """Read a sorted group of spans with one request, and cut out the bytes of each."""
    start = group[0].offset
    end = max(span.offset + span.length for span in group)
    block = memoryview(reader.read(start, end - start))
    parts = {}
    for span in group:
        first = span.offset - start
        parts[span] = block[first : first + span.length]
    if reader.remote:
        wanted_bytes = sum(span.length for span in group)
        if 2 * wanted_bytes < len(block):  # the block is mostly gaps, which views of it would keep in memory
            return {span: memoryview(bytes(part)) for span, part in parts.items()}
    return parts


@cache
def _request_pool(process: int) -> ThreadPoolExecutor:
    """The threads that make all remote requests of a process, so that those in flight are bounded.

    `process` is only the key of the cache. It gives a forked child a pool of its own.
    """
    return ThreadPoolExecutor(REQUESTS_AT_ONCE, "gpudecode-fetch")
