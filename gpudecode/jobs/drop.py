"""`gpudecode drop`: takes runs out of an output."""

from contextlib import closing

from gpudecode.archive.planner import reopen_planner
from gpudecode.execute.executors import open_local
from gpudecode.report import Observer
from gpudecode.report_file import reporting
from gpudecode.request.request import OutputRequest


def drop(request: OutputRequest, ranges: list[range], observer: Observer) -> int:
    """Drop the runs whose initial times lie in the ranges, from every group. Returns how many had fields."""
    with reporting(request, observer), reopen_planner(request, observer) as planner:
        manifest = planner.ledger.manifest
        # Runs that have no fields are chosen too, so that a drop which was cut short is finished.
        on_axes = {run for group in manifest.groups for run in group.init_time}
        chosen = {run for run in on_axes if any(run in times for times in ranges)}
        with_fields = chosen.intersection(run for runs in manifest.runs.values() for run in runs)

        weight = planner.plan_drop(chosen)
        if weight:
            observer.begin("drop", weight)
            tasks = (task._replace(compacts=True) for task in planner.tasks())
            with (
                open_local(request, planner.ledger.conversion, observer) as executor,
                closing(executor.run(tasks, weight, planner.ledger)) as outcomes,
            ):
                for outcome in outcomes:
                    planner.record(outcome.receipt)
                    observer.enter(outcome)
            planner.commit()
    return len(with_fields)
