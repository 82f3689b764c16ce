"""What `inspect` and `status` print."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from itertools import islice
from typing import TYPE_CHECKING, Any

from gpudecode.errors import Failure, printable
from gpudecode.grib.descriptions import description_of, long_name_of
from gpudecode.grib.doubts import Doubts
from gpudecode.grib.field import Field
from gpudecode.grib.grid import Grid
from gpudecode.grib.labels import duration_label
from gpudecode.grib.same_points import reversed_axes
from gpudecode.grib.short_names import short_names_of
from gpudecode.grib.variable import Variable
from gpudecode.model.layout import AXES
from gpudecode.phrases import age_label, brief_list, counted, size_label
from gpudecode.sources.selection import Inventory
from gpudecode.version import JSON_VERSION

if TYPE_CHECKING:
    from gpudecode.jobs.status import Status

GroupOf = Callable[[Field], str]

_MOST_GRIDS = 20
_NEWEST_RUNS = 5  # of each group
_COLUMNS = ("group", "variable", "level", "member", "init_time", "lead_time", "window", "packing", "offset", "source")


def inspection(fields: Sequence[Field], group_of: GroupOf, *, each_field: bool) -> Iterator[str]:
    if each_field:
        cells = ([_cell(record[key]) for key in _COLUMNS] for record in _records(fields, group_of))
        yield from _table([_COLUMNS, *cells])
        return
    groups = _groups(fields, group_of)
    for found in groups[:_MOST_GRIDS]:
        yield from _group_lines(group_of(found[0]), found)
        yield ""
    if len(groups) > _MOST_GRIDS:
        yield f"... and {len(groups) - _MOST_GRIDS:,} more grids; see --fields or --json"
        yield ""
    yield f"{counted(len(fields), 'field')} in {counted(len({field.file for field in fields}), 'file')}"


def _group_lines(name: str, fields: list[Field]) -> Iterator[str]:
    first = fields[0]
    packings = ", ".join(sorted({f"5.{field.packing.template}" for field in fields}))
    origin = f"{first.grid}, centre {first.message.centre}, packing {packings}, model {first.model or 'unknown'}"
    yield f"{name}: {counted(len(fields), 'field')}, {origin}"

    inventory = Inventory().add(fields)
    axes = {f"{axis.replace('_', ' ')}s": inventory.listed(axis) for axis in AXES}
    for line in _table((title, labels) for title, labels in axes.items() if labels):
        yield f"  {line}"
    rows = [
        (name, variable.units, counted(count, "field"), " ".join(short_names_of(variable)), _description(variable))
        for name, (variable, count) in _variables(fields).items()
    ]
    for line in _table(rows):
        yield f"    {line}"


def inspection_json(
    fields: Sequence[Field], group_of: GroupOf, failures: Sequence[Failure], side_files: int, *, each_field: bool
) -> str:
    groups = []
    for found in _groups(fields, group_of):
        inventory = Inventory().add(found)
        groups.append(
            {
                "group": group_of(found[0]),
                "grid": str(found[0].grid),
                "shape": found[0].shape,
                "centre": found[0].message.centre,
                "field_count": len(found),
                "model": found[0].model,
                "variables": {
                    name: _variable(variable, count) for name, (variable, count) in _variables(found).items()
                },
                "init_times": [time.isoformat() for time in sorted(inventory.init_time)],
                "lead_times": [duration_label(time) for time in sorted(inventory.lead_time)],
                "members": sorted(member for member in inventory.member if member is not None),
                "levels": sorted(level for level in inventory.level if level is not None),
            }
        )
    record = {
        "format_version": JSON_VERSION,
        "field_count": len(fields),
        "side_files": side_files,
        "groups": groups,
        "notices": list(Doubts().add(fields).notices()),
        "failures": list(map(asdict, failures)),
    }
    return json.dumps(record | ({"fields": list(_records(fields, group_of))} if each_field else {}), indent=2)


def status_lines(status: "Status") -> Iterator[str]:
    from gpudecode.cli.progress import absent_members

    pending = sum(group.pending_tasks for group in status.groups.values())
    yield f"{status.output}: {_verdict(status)}, from {counted(status.files, 'file')}"
    rows: list[Sequence[str]] = [
        ("group", "variables", "runs", "steps", "stored", "objects", "size", "pending", "model")
    ]
    for name, group in status.groups.items():
        counts = (group.variables, group.init_times, group.lead_times, group.stored_fields, group.objects)
        sizes = (*(f"{count:,}" for count in counts), size_label(group.bytes), f"{group.pending_tasks:,}")
        rows.append((name, *sizes, group.model or "-"))
    yield from (f"  {line}" for line in _table(rows))
    yield from (f"  {line}".rstrip() for line in _newest_runs(status))
    yield from (
        absent_members(name, group.absent_members) for name, group in status.groups.items() if group.absent_members
    )
    for name, group in status.groups.items():
        if group.absent_runs:
            yield f"absent runs of {name}: {brief_list(group.absent_runs, 6)}"
    yield from (f"gap: {gap}" for group in status.groups.values() for gap in group.gaps)
    yield from (f"notice: {notice}" for notice in status.notices)
    if pending:
        yield f"{counted(pending, 'task')} pending: start gpudecode worker, or run the same command again"
    yield from (f"failed: {failure}" for failure in status.failures)


def _verdict(status: "Status") -> str:
    if not status.ok:
        return "incomplete"
    unfinished = len({run.init_time for run in status.runs if not run.complete})
    if unfinished:
        return f"up to date, but steps are missing in {counted(unfinished, 'run')}"
    absent = {run for group in status.groups.values() for run in group.absent_runs}
    if absent:
        return f"up to date, but the series lacks {counted(len(absent), 'run')}"
    if any(group.gaps for group in status.groups.values()):
        return "up to date, but inputs are missing"
    return "complete"


def _newest_runs(status: "Status") -> Iterator[str]:
    if not status.runs:
        return
    rows = [("newest runs", "group", "age", "steps", "missing")]
    for name in status.groups:
        runs = [run for run in status.runs if run.group == name]
        unfinished = [run for run in runs[:-_NEWEST_RUNS] if not run.complete]
        for run in reversed(unfinished[-_NEWEST_RUNS:] + runs[-_NEWEST_RUNS:]):
            steps = brief_list(run.lead_times, 6) or "-"
            rows.append((run.init_time, name, age_label(run.age_seconds), steps, brief_list(run.missing, 6) or "-"))
    yield ""
    yield from _table(rows)


def status_json(status: "Status") -> str:
    return json.dumps({"format_version": JSON_VERSION, "ok": status.ok, **asdict(status)}, indent=2)


def _groups(fields: Iterable[Field], group_of: GroupOf) -> list[list[Field]]:
    """The fields by group, model and grid. Two headers for the same points are one grid."""
    groups = defaultdict(list)
    first_spellings: dict[Grid, Grid] = {}
    for field in fields:
        if field.grid not in first_spellings:
            known = islice(first_spellings, _MOST_GRIDS)  # a tiled radar has too many to compare them all
            same = (grid for grid in known if reversed_axes(grid, field.grid) is not None)
            first_spellings[field.grid] = next(same, field.grid)
        groups[group_of(field), field.product.model, first_spellings[field.grid]].append(field)
    return list(groups.values())


def _variables(fields: Sequence[Field]) -> dict[str, tuple[Variable, int]]:
    """Each variable by its name, with the number of its fields."""
    variables = {field.variable: field.product.variable for field in fields}
    counts = Counter(field.variable for field in fields)
    return {name: (variables[name], counts[name]) for name in sorted(counts)}


def _variable(variable: Variable, count: int) -> dict[str, Any]:
    return {
        "units": variable.units,
        "field_count": count,
        "long_name": long_name_of(variable, variable.name),
        "short_names": short_names_of(variable),
    }


def _description(variable: Variable) -> str:
    """What a parameter is, where its name is only its numbers."""
    return description_of(variable) if variable.name.startswith("param_") else ""


def _records(fields: Iterable[Field], group_of: GroupOf) -> Iterator[dict[str, Any]]:
    return (_field(field) | {"group": group_of(field)} for field in fields)


def _field(field: Field) -> dict[str, Any]:
    return {
        **{name: getattr(field, name) for name in ("group", "variable", "units", "level", "member")},
        "init_time": field.init_time.isoformat(),
        "lead_time": duration_label(field.lead_time),
        "valid_time": field.valid_time.isoformat(),
        "window": None if field.window is None else duration_label(field.window),
        "shape": field.shape,
        "packing": f"5.{field.packing.template}",
        "source": field.source,
        "offset": field.offset,
        "model": field.model,
    }


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.10g}" if isinstance(value, float) else printable(str(value))


def _table(rows: Iterable[Sequence[str]]) -> Iterator[str]:
    lines = list(rows)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
