"""Scans only those messages of a remote file that its sidecar shows to be needed.

Every message that is read must be what the sidecar says. At any doubt the whole file is scanned instead.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from gpudecode.finding.guesses import Judge, fits
from gpudecode.finding.sidecars import MOST_BYTES, Entry, Sidecar, parse_sidecar
from gpudecode.grib.field import Field, Source, Span
from gpudecode.grib.scanner import scan_stretch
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
_WITHOUT_SIDECAR = re.compile(r"/Z_+C_RJTD_[^/]*$|\.(gz|tgz|bz2|xz|zip|tar)$|\?|::")  # JMA's, packed, signed or cached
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
        selection = self._conversion.selection
        by_message = {span: list(same) for span, same in groupby(sidecar.entries, lambda entry: entry.message)}
        wanted = [span for span, entries in by_message.items() if any(map(self._wants, entries))]
        if len(wanted) == len(by_message):
            return None
        *others, last = by_message
        may_be_cut_short = last.length > max((span.length for span in others), default=0)
        if last not in wanted and (not wanted or (may_be_cut_short and not sidecar.covers_the_file)):
            wanted.append(last)  # which shows whether the sidecar is of this file, and reaches its end

        fields: list[Field] = []
        for neighbours in _requests(wanted):
            found = self._scan(source, neighbours, by_message)
            if found is None:
                return None
            fields += found
        is_at_start = all(entry.is_at_start for entry in sidecar.entries)
        may_lack = sidecar.covers_the_file or is_at_start
        lacks_a_level = selection.terms_without("level", {field.level for field in fields} - {None})
        return fields if may_lack or not (lacks_a_level or self._lacks_a_variable(fields)) else None

    def _wants(self, entry: Entry) -> bool:
        is_of_member = entry.member is None or any(
            self._conversion.selection.wants_label("member", sign * entry.member) for sign in (1, -1)
        )
        return is_of_member and self._judge.wants(entry.guesses)

    def _lacks_a_variable(self, fields: list[Field]) -> bool:
        """Whether a term of --variable has found nothing, as it would if the sidecar had lost a line."""
        conversion = self._conversion
        anywhere = replace(conversion.selection, lead_time=(), member=())
        alone = (replace(conversion, selection=replace(anywhere, variable=(term,))) for term in anywhere.variable)
        return not all(any(map(each.uses, fields)) for each in alone)

    def _scan(self, source: Source, messages: list[Span], by_message: dict[Span, list[Entry]]) -> list[Field] | None:
        """The fields of some adjoining messages; None unless they are those that the sidecar lists."""
        reader = RemoteReader(source)
        start, end = messages[0].offset, sum(messages[-1])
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


def _describes(entry: Entry, field: Field) -> bool:
    is_in_place = entry.message.offset < field.offset and sum(field.data) < sum(entry.message)
    is_of_run = not entry.run or entry.run == f"{field.init_time:%Y%m%d%H}"
    is_of_member = entry.member is None or entry.member == abs(field.member or 0)
    return is_in_place and is_of_run and is_of_member and fits(entry.guesses, field)


def _requests(messages: list[Span]) -> Iterator[list[Span]]:
    """The messages, with those together that adjoin."""
    together: list[Span] = []
    for span in messages:
        if together and (span.offset != sum(together[-1]) or sum(span) - together[0].offset > _MOST_A_REQUEST):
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
