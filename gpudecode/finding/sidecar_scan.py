"""Scans only those messages of a remote file that its sidecar shows to be needed.

Every message that is read must be what the sidecar says. At any doubt the whole file is scanned instead.
"""

import glob
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from gpudecode.finding.guesses import Judge, fits
from gpudecode.finding.sidecars import MOST_BYTES, Entry, Sidecar, parse_sidecar
from gpudecode.grib.field import Field, Source, Span
from gpudecode.grib.scanner import INDICATOR_OCTETS, scan_stretch
from gpudecode.grib.short_names import short_names_at_its_level, short_names_of
from gpudecode.grib.tally import Tally
from gpudecode.request.conversion import Conversion
from gpudecode.sources.copies import keep_range
from gpudecode.sources.hopping import HOP, Hopper
from gpudecode.sources.readers import RemoteReader
from gpudecode.storage.filesystems import file_system
from gpudecode.storage.retries import NoRangesError, StorageError, with_retries
from gpudecode.storage.urls import local_path

KEPT_BYTES = 768 << 20  # of whole messages that one scan fetches for the decoding; after that it reads only headers

_SMALL_FILE = 1 << 16  # bytes; such a file is not worth a request for its sidecar
_MOST_A_REQUEST = 1 << 24  # bytes, unless one message is longer
_WITHOUT_SIDECAR = re.compile(r"\.(bin|gz|tgz|bz2|xz|zip|tar)$|\?|::")  # JMA's, packed, signed or cached
_OF_ECMWF = re.compile(r"[0-9]{14}-[0-9]+h-[a-z-]+\.grib2$")


def pays_for(conversion: Conversion) -> bool:
    """Whether a job leaves out what a sidecar can tell apart. A numbered group is known only after a whole scan."""
    selection = conversion.selection
    return bool(selection.variable or selection.level or selection.member) and not conversion.group[-1:].isdigit()


class SidecarScan:
    """Gives the fields that a job needs of one file after another. Any thread may call it."""

    def __init__(self, conversion: Conversion, *, decodes: bool) -> None:
        self._conversion = conversion
        self._judge = Judge(conversion)
        self._room = KEPT_BYTES if decodes else 0

    def __call__(self, source: Source) -> list[Field] | None:
        """None if the file has to be scanned whole."""
        try:
            sidecar = _sidecar_of(source)
            return self._fields_by(sidecar, source) if sidecar else None
        except (StorageError, NoRangesError):  # the whole scan tells whether that matters
            return None

    def _fields_by(self, sidecar: Sidecar, source: Source) -> list[Field] | None:
        by_message = {span: list(same) for span, same in groupby(sidecar.entries, lambda entry: entry.message)}
        wanted = [span for span, entries in by_message.items() if any(map(self._wants, entries))]
        if len(wanted) == len(by_message):
            return None
        fields: list[Field] = []
        for neighbours in _requests(wanted):
            found = self._scan(source, neighbours, by_message)
            if found is None:
                return None
            fields += found

        # A sidecar that is cut short shows only in the length of its last message, which costs a request.
        by_term = self._fields_by_term(fields)
        lacks_some = any(self._lacks_some(own) for own in by_term.values())
        if lacks_some and not (sidecar.covers_the_file or all(entry.is_at_start for entry in sidecar.entries)):
            return None
        is_open = lacks_some or any(self._may_have_more(*each) for each in by_term.items())
        last = sidecar.entries[-1].message
        needs_a_look = not wanted or (is_open and not sidecar.covers_the_file and last not in wanted)
        return None if needs_a_look and not _is_message(source, last) else fields

    def _wants(self, entry: Entry) -> bool:
        is_of_member = entry.member is None or any(
            self._conversion.selection.wants_label("member", sign * entry.member) for sign in (1, -1)
        )
        return is_of_member and self._judge.wants(entry.guesses)

    def _fields_by_term(self, fields: list[Field]) -> dict[str, list[Field]]:
        """The fields that each term of --variable has found, at any step and in any member."""
        conversion = self._conversion
        anywhere = replace(conversion.selection, lead_time=(), member=())
        alone = {term: replace(conversion, selection=replace(anywhere, variable=(term,))) for term in anywhere.variable}
        return {term: list(filter(each.uses, fields)) for term, each in alone.items()} or {"*": fields}

    def _lacks_some(self, fields: list[Field]) -> bool:
        """Whether a term has found nothing, or not every chosen level, as it would if a line were lost."""
        levels = {field.level for field in fields} - {None}
        return not fields or bool(levels and self._conversion.selection.terms_without("level", levels))

    def _may_have_more(self, term: str, fields: list[Field]) -> bool:
        """Whether a term leaves open how many fields it stands for, as `TMP`, `wind_*` and `temperature` do."""
        levels = self._conversion.selection.level
        names_levels = bool(levels) and all(low == high for low, high in levels)
        variables = {field.product.variable for field in fields}
        names_any_level = any(term in set(short_names_of(each)) - short_names_at_its_level(each) for each in variables)
        has_levels = any(field.level is not None for field in fields)
        return glob.has_magic(term) or ((names_any_level or has_levels) and not names_levels)

    def _scan(self, source: Source, messages: list[Span], by_message: dict[Span, list[Entry]]) -> list[Field] | None:
        """The fields of some adjoining messages; None unless they are those that the sidecar lists."""
        reader = RemoteReader(source)
        start, end = messages[0].offset, messages[-1].end
        keeps = end - start <= self._room
        self._room -= (end - start) * keeps
        content = reader.read(start, end - start) if keeps else b""

        def read_kept(offset: int, length: int) -> bytes:
            return content[offset - start : offset - start + max(length, HOP)]

        read = read_kept if keeps else Hopper(reader, all_wanted=False, scouts=1).read
        if not read(start, HOP).startswith(b"GRIB"):
            return None
        fields, failures, _ = scan_stretch(source, start, end, read, Tally())
        entries = [entry for span in messages for entry in by_message[span]]
        if failures or len(fields) != len(entries) or not all(map(_describes, entries, fields)):
            return None
        if keeps:
            keep_range(source, start, content)
        return fields


def _is_message(source: Source, span: Span) -> bool:
    head = RemoteReader(source).read(span.offset, INDICATOR_OCTETS)
    return head.startswith(b"GRIB") and int.from_bytes(head[8:]) == span.length


def _describes(entry: Entry, field: Field) -> bool:
    is_in_place = entry.message.offset < field.offset and field.data.end < entry.message.end
    is_of_run = not entry.run or entry.run == f"{field.init_time:%Y%m%d%H}"
    is_of_member = entry.member is None or entry.member == abs(field.member or 0)
    return is_in_place and is_of_run and is_of_member and fits(entry.guesses, field)


def _requests(messages: list[Span]) -> Iterator[list[Span]]:
    """The messages, with those together that adjoin."""
    together: list[Span] = []
    for span in messages:
        if together and (span.offset != together[-1].end or span.end - together[0].offset > _MOST_A_REQUEST):
            yield together
            together = []
        together.append(span)
    if together:
        yield together


def _sidecar_of(source: Source) -> Sidecar | None:
    url, options = source.access
    if local_path(url) is not None or source.size <= _SMALL_FILE or _WITHOUT_SIDECAR.search(url):
        return None
    names = [f"{url}.idx"]
    if url.endswith(".grib2"):
        names.insert(0 if _OF_ECMWF.search(url) else 1, f"{url.removesuffix('.grib2')}.index")
    for name in names:
        system, path = file_system(name, options)
        try:
            content = with_retries(lambda: system.cat_file(path, start=0, end=MOST_BYTES), options)  # noqa: B023
        except StorageError:
            continue
        return parse_sidecar(content, source.size)
    return None
