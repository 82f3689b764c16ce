"""Tells a file that is still being uploaded from a damaged one, by waiting to see whether it changes."""

import time

from gpudecode.grib.field import Source
from gpudecode.sources.readers import CHANGED
from gpudecode.sources.scan import ScannedFile


class Uploads:
    """A file that ends too early has `patience` seconds to grow.

    One with any other fault has until the next look, since some programs size a file first and fill it later.
    """

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._deadlines: dict[Source, float] = {}  # by version, so that a file that grows starts afresh

    def worth_scanning(self, changed: list[Source]) -> list[Source]:
        self._deadlines = {file: self._deadlines[file] for file in changed if file in self._deadlines}
        now = time.monotonic()
        return [file for file in changed if self._deadlines.get(file, now) <= now]

    def should_wait(self, scanned: ScannedFile) -> bool:
        if any(failure.cause == CHANGED for failure in scanned.failures):
            return True
        if not scanned.failures or scanned.source in self._deadlines:
            return False
        self._deadlines[scanned.source] = time.monotonic() + self._patience * scanned.unfinished
        return True
