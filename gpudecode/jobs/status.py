"""`gpudecode status`: what an output holds and lacks, from its ledger and a listing."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime

from gpudecode.archive.absent_runs import absent_runs
from gpudecode.archive.examination import examine
from gpudecode.archive.retention import newest_run, stored_runs
from gpudecode.errors import Failure, OutputError, UsageError
from gpudecode.grib.labels import seconds_label
from gpudecode.ledger.block import without_secrets
from gpudecode.ledger.ledger import Ledger, ReplacedError
from gpudecode.ledger.manifest import BlockSummary
from gpudecode.ledger.opening import open_planned
from gpudecode.model.layout import BlockKey, Group, from_seconds, run_label, seconds
from gpudecode.phrases import age_label
from gpudecode.report import now
from gpudecode.request.request import OutputRequest
from gpudecode.sinks.cf import model_of

_LOOKS = 5
_RUNS_COMPARED = 3  # so a variable that a producer ends counts as lacking for only so many runs
_RUNS_FOR_COMMON_STEPS = 24  # a day of hourly runs, so that short and long runs are both among them
_WITHOUT_EXPECT = "--complete: the output was made without --expect, so a whole run has the steps that any run has had"


@dataclass
class GroupStatus:
    """The size of one group, and what it is waiting for. The names are those of `status --json`."""

    variables: int
    init_times: int
    lead_times: int
    model: str
    stored_fields: int = 0  # the statistics of one ensemble count as one
    objects: int = 0
    bytes: int = 0
    pending_tasks: int = 0
    absent_members: dict[str, list[int]] = field(default_factory=dict)
    gaps: list[str] = field(default_factory=list)  # windows and statistics whose inputs have not all come
    absent_runs: list[str] = field(default_factory=list)  # from an otherwise even series, and not dropped


@dataclass
class RunStatus:
    """The steps that one run has in one group. The names are those of `status --json`."""

    group: str
    init_time: str
    lead_times: list[str]
    missing: list[str]  # of those that --expect gave, or else of those on the group's axis
    complete: bool
    age_seconds: int


@dataclass
class Status:
    """The state of an output. The names are those of `status --json`."""

    output: str
    files: int
    groups: dict[str, GroupStatus]
    failures: list[Failure]
    runs: list[RunStatus]  # by group, the oldest first
    notices: list[str]
    time: str

    @property
    def ok(self) -> bool:
        return not self.failures and not any(group.pending_tasks for group in self.groups.values())


def read_status(
    request: OutputRequest, *, verify: bool = False, max_age: int | None = None, complete: bool = False
) -> Status:
    """Examine an output. If a planner commits meanwhile, start again: a listing fits only the plan of its time.

    With `verify`, every object is read. A newest run that is more than `max_age` seconds old is a failure.
    With `complete`, that is the newest complete run, and each model is judged by itself.
    """
    if complete and max_age is None:
        raise UsageError("--complete goes with --max-age, as in --max-age 6h --complete")
    for _ in range(_LOOKS):
        ledger = open_planned(request)
        with suppress(ReplacedError):
            failures, notices = examine(ledger, request.resources, verify=verify)
            summaries = ledger.manifest.blocks.read_all()
            groups = _sum_up_groups(ledger, summaries)
            runs = list(_runs(ledger, summaries))
            if max_age is not None and complete and runs:
                failures += _check_complete_runs(ledger, groups, runs, max_age)
                notices += [] if ledger.manifest.expected or ledger.manifest.archives else [_WITHOUT_EXPECT]
            elif max_age is not None:
                failures += _check_age(ledger, max_age)
            return Status(
                output=ledger.store.name,
                files=ledger.manifest.files.count,
                groups=groups,
                failures=failures,
                runs=runs,
                notices=notices,
                time=now(),
            )
    raise OutputError(f"{request.output_name} changes faster than it can be examined; try again")


def _check_age(ledger: Ledger, max_age: int) -> list[Failure]:
    newest = newest_run(stored_runs(ledger.manifest))
    if newest is None:
        return [Failure(ledger.store.name, None, "it has no run at all, so none is within --max-age")]
    age = _age_of(newest)
    if age <= max_age:
        return []
    cause = f"the newest run, of {run_label(newest)}, is {age_label(age)} old, and --max-age is {age_label(max_age)}"
    return [Failure(ledger.store.name, None, cause)]


def _check_complete_runs(
    ledger: Ledger, groups: dict[str, GroupStatus], runs: list[RunStatus], max_age: int
) -> Iterator[Failure]:
    """Judge each model's newest run that is complete in all its groups. Tests count only if nothing else does."""
    by_model: dict[str, list[_Completeness]] = defaultdict(list)
    for group in [group for group in ledger.manifest.groups if not group.is_test] or ledger.manifest.groups:
        own = [run for run in runs if run.group == group.name]
        by_model[groups[group.name].model].append(_Completeness(ledger, group, groups[group.name], own))

    for model, (first, *others) in by_model.items():
        newest_first = sorted(first.runs, reverse=True)
        newest = next((run for run in newest_first if all(each.is_whole(run) for each in (first, *others))), None)
        of_model = f"of {model or 'the unknown model'}"
        if newest is None:
            yield Failure(ledger.store.name, None, f"no run {of_model} is complete, so none is within --max-age")
        elif _age_of(newest) > max_age:
            ages = f"is {age_label(_age_of(newest))} old, and --max-age is {age_label(max_age)}"
            yield Failure(
                ledger.store.name, None, f"the newest complete run {of_model}, of {run_label(newest)}, {ages}"
            )


class _Completeness:
    """Tells which runs of one group are whole. It reads only the blocks of the runs that it is asked about."""

    def __init__(self, ledger: Ledger, group: Group, status: GroupStatus, runs: list[RunStatus]) -> None:
        self.runs = {seconds(datetime.fromisoformat(run.init_time)): run for run in runs}
        self._ledger = ledger
        self._group = group
        self._absent_members = status.absent_members
        newest = list(self.runs)[-_RUNS_FOR_COMMON_STEPS:]
        of_runs = [set(_whole_run(group, _expected(ledger, group, run))) for run in newest]
        self._steps = set.intersection(*of_runs) if of_runs else set()  # at which runs are compared
        self._cells: dict[BlockKey, Counter[int]] = {}  # by run

    def is_whole(self, run: int) -> bool:
        """Whether a run has every step and member, and as many fields as each of the few runs before it."""
        if run not in self.runs or not self.runs[run].complete or run_label(run) in self._absent_members:
            return False
        earlier = [other for other in self.runs if other < run][-_RUNS_COMPARED:]
        return all(self._cells_of(run) >= self._cells_of(other) for other in earlier)

    def _cells_of(self, run: int) -> int:
        group = self._group
        (key,) = group.blocks_of({run})
        if key not in self._cells:
            shards = self._ledger.read_block(key, without_secrets).shards.values()
            slots = (cell.slot for shard in shards for cell in shard.cells)
            counted = (slot for slot in slots if group.lead_time[slot.lead_time] in self._steps)
            self._cells[key] = Counter(group.init_time[slot.init_time] for slot in counted)
        return self._cells[key][run]


def _sum_up_groups(ledger: Ledger, summaries: dict[BlockKey, BlockSummary]) -> dict[str, GroupStatus]:
    manifest = ledger.manifest
    groups = {
        group.name: GroupStatus(len(group.arrays), len(group.init_time), len(group.lead_time), model_of(group))
        for group in manifest.groups
    }
    for key, summary in summaries.items():
        group = groups[key.group]
        group.stored_fields += summary.stored_cells
        group.objects += summary.objects
        group.bytes += summary.bytes
        group.pending_tasks += len(summary.pending)
        group.absent_members |= summary.absent_members
        group.gaps += summary.gaps
    for name, runs in manifest.runs.items():
        absent = (from_seconds(run) for run in absent_runs(runs, manifest.dropped_runs))
        wanted = (run for run in absent if ledger.conversion.selection.wants_label("init_time", run))
        groups[name].absent_runs = [run.isoformat() for run in wanted]
    return groups


def _runs(ledger: Ledger, summaries: dict[BlockKey, BlockSummary]) -> Iterator[RunStatus]:
    manifest = ledger.manifest
    for group in manifest.groups:
        steps_by_run: dict[int, list[int]] = {}
        for key, summary in summaries.items():
            if key.group == group.name:
                steps_by_run |= summary.steps
        for run, steps in sorted(steps_by_run.items()):
            missing = sorted(set(_whole_run(group, _expected(ledger, group, run))).difference(steps))
            yield RunStatus(
                group=group.name,
                init_time=from_seconds(run).isoformat(),
                lead_times=_labels(steps),
                missing=_labels(missing),
                complete=not missing,
                age_seconds=_age_of(run),
            )


def _expected(ledger: Ledger, group: Group, run: int) -> list[int]:
    """The chosen steps of a whole run, by --expect or else by the public archive; empty if neither tells them."""
    steps = set(ledger.manifest.expected)
    if not steps and len(ledger.manifest.archives) == 1:
        from gpudecode.finding.public import archives
        from gpudecode.finding.public_files import steps_of_run

        archive = archives().get(ledger.manifest.archives[0])
        steps = steps_of_run(archive, from_seconds(run), group.origins[0].kind) if archive else set()
        steps -= {0} - set(group.lead_time)  # amounts have no step 0
    return ledger.conversion.selected_steps(sorted(steps))


def _whole_run(group: Group, expected: list[int]) -> list[int]:
    """The steps of a complete run. A group that holds only windows has none before the shortest of those ends."""
    steps = expected or group.lead_time
    windows = [series.summed_over for series in group.series.values() if series.summed_over]
    if len(windows) < len(group.series):
        return steps
    return [step for step in steps if step >= min(windows)]


def _labels(lead_times: list[int]) -> list[str]:
    return [seconds_label(lead_time) for lead_time in lead_times]


def _age_of(run: int) -> int:
    return int(time.time()) - run
