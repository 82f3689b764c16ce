"""`gpudecode run --watch` into a file that is written whole: writes it anew whenever it would come out otherwise."""

import os
import time
from typing import NoReturn

from gpudecode.archive.intake import take_in
from gpudecode.archive.source_files import SourceFiles
from gpudecode.errors import Failure, FileInUseError, InputError, NothingYetError, OutputError, UsageError
from gpudecode.jobs.export import Export
from gpudecode.report import Observer
from gpudecode.report_file import reporting
from gpudecode.request.request import Request
from gpudecode.sources.listing import is_awaited
from gpudecode.storage.urls import local_path


def watch_file(request: Request, pause: float, patience: float, observer: Observer) -> NoReturn:
    """Look every `pause` seconds. An upload is waited for, and a failure tried again, after `patience` seconds."""
    export = Export(request)
    conversion, storage = request.conversion, request.resources.source_storage
    files = SourceFiles(storage, upload_patience=patience)
    with reporting(request, observer, is_service=True) as save_report:
        export.check_replaceable(overwrite=request.overwrite)  # before the sources are listed, which may take long
        overwrite = request.overwrite  # holds until the file is ours; after that, a user's changes are safe
        state = None
        next_try = 0.0
        written: str | None = None  # the path of a local file, if the last try has written it
        while True:
            listing = take_in(request.sources, storage, request.output_name, conversion).listing
            now = listing, conversion.timing.periods(conversion.timezone)
            is_to_retry = bool(observer.report.failures) and time.monotonic() >= next_try
            is_gone = written is not None and not os.path.exists(written)
            if now != state or is_to_retry or is_gone or files.has_waited_long_enough():
                observer.begin_anew()
                written = None
                wait = patience
                try:
                    export.check_replaceable(overwrite=overwrite)
                    observer.notice_all(export.write(observer, files))
                    overwrite, written = False, local_path(request.output)
                except InputError as error:
                    _tell_of_no_input(error, observer)
                except (UsageError, OutputError) as error:
                    if state is None and not isinstance(error, NothingYetError | FileInUseError):
                        raise
                    observer.fail(Failure(request.output_name, None, " ".join(map(str, error.args))))
                    if isinstance(error, FileInUseError):
                        wait = 0
                state, next_try = now, time.monotonic() + wait
                observer.rest()
            save_report()
            time.sleep(pause)


def _tell_of_no_input(error: InputError, observer: Observer) -> None:
    for failure in error.failures:
        if is_awaited(failure):
            observer.inform(f"{failure}, so far")
        else:
            observer.fail(failure)
