"""What `gpudecode sources` prints."""

from collections.abc import Iterator

from gpudecode.finding.public import Archive, Files, archive_named, archives
from gpudecode.grib.labels import duration_label, seconds_label, time_label
from gpudecode.storage.urls import redact

_KNOWN_YEARS = range(1901, 2200)  # other bounds only stand for "always"


def described(name: str | None) -> Iterator[str]:
    """All archives in brief, or one with its files."""
    for archive in [archive_named(name)] if name else archives().values():
        yield from _in_brief(archive)
        for files in archive.files if name else ():
            yield f"  {files.path.text}"
            yield f"    {'; '.join(_facts_of(files))}"
        yield ""


def _in_brief(archive: Archive) -> Iterator[str]:
    every = duration_label(min(files.every for files in archive.files))
    since = min(files.since for files in archive.files)
    begin = f" since {since:%Y-%m-%d}" if since.year in _KNOWN_YEARS else ""
    yield f"{archive}  {archive.title}"
    yield f"  root   {redact(archive.root)}"
    yield f"  runs   every {every}{begin}, due after {duration_label(archive.due)}"
    yield f"  terms  {archive.terms or 'not given'}"


def _facts_of(files: Files) -> Iterator[str]:
    hours = ", ".join(f"{hour:02}" for hour in files.hours)
    yield f"runs at {hours} UTC" if hours else f"runs every {duration_label(files.every)}"
    for word, time in (("since", files.since), ("before", files.until)):
        if time.year in _KNOWN_YEARS:
            yield f"{word} {time_label(time)}"
    steps = [step for _, own in files.parts for step in own] or [0]
    yield "lead times " + "..".join(seconds_label(end) for end in sorted({min(steps), max(steps)}))
    if "part" in files.path.names:
        yield f"parts {', '.join(part for part, _ in files.parts)}"
    if "variable" in files.path.names:
        yield f"variables {', '.join(variable for variable, _ in files.holds)}"
    if files.members:
        yield f"members {'..'.join(map(str, sorted({min(files.members), max(files.members)})))}"
    if files.on_request:
        yield f"only for a choice of {files.on_request.replace('_', ' ')}"
