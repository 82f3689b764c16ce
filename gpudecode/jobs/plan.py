"""`gpudecode plan`: the first half of a run, which leaves its tasks to workers."""

from gpudecode.archive.planner import open_planner
from gpudecode.errors import UsageError
from gpudecode.report import Observer
from gpudecode.report_file import reporting
from gpudecode.request.request import Request


def plan(request: Request, observer: Observer) -> None:
    """Scan the sources, write the metadata, and commit the tasks that are due."""
    if request.is_whole_file:
        raise UsageError(f"{request.output_name} is one file, which workers cannot share; write it with gpudecode run")
    with reporting(request, observer), open_planner(request, observer) as planner:
        intake = planner.list_sources(request)
        planner.plan(request, intake)
        if any(file.url != file.access.url for file in intake.listing.files):
            observer.notice(
                "a plan does not store the passwords and query strings of URLs, so workers cannot use them; "
                "give credentials with --storage-option, or use run"
            )
