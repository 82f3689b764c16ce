"""What `gpudecode doctor` prints."""

import platform

from gpudecode.errors import DeviceError
from gpudecode.jobs.doctor import Finding, examine, missing_extras, what_auto_takes
from gpudecode.parallel import usable_cores
from gpudecode.version import VERSION

_WRONG = "WRONG"
_START = "Seconds to start"


def show_findings(device: int | None) -> list[Finding]:
    print(f"gpudecode {VERSION} on Python {platform.python_version()}")
    findings = examine(device)
    for finding in findings:
        print(f"{finding.name:7}{finding.text}")
    print(f"--backend auto takes {what_auto_takes(findings)}")
    missing = missing_extras()
    if missing:
        print(f"Extras that are not installed: {', '.join(missing)}")
    return findings


def show_benchmark(findings: list[Finding]) -> bool:
    """Print a Markdown table with a column for each back end that works. Returns whether all results are right."""
    from gpudecode.jobs.benchmark import WORKS, Sample, measure

    print(f"\n{platform.platform()}, {usable_cores()} cores", flush=True)
    sample = Sample()
    print(f"{len(sample.fields)} made-up LEPS fields of {sample.points:,} points, checked against NumPy.")
    print("Millions of decoded values a second, with one thread of the host:\n", flush=True)

    columns: dict[str, dict[str, str]] = {}
    errors = []
    for name, backend, _, seconds, _ in findings:
        if not backend:
            continue
        column = columns[name] = {_START: f"{seconds:.1f}"}
        try:
            for work, is_right, rate in measure(backend, sample):
                column[work] = f"{rate / 1e6:,.0f}" if is_right else _WRONG
        except DeviceError as error:
            failed = next(work for work in WORKS if work not in column)
            column[failed] = "FAILED"
            errors.append(f"{failed}: {error}")

    _print_row("Result", list(columns))
    _print_row("-" * 34, ["-" * 7 + ":"] * len(columns))
    for work in (*WORKS, _START):
        cells = [column.get(work, "") for column in columns.values()]
        if any(cells):
            _print_row(work, cells)
    for line in errors:
        print(line)
    has_wrong_results = any(_WRONG in column.values() for column in columns.values())
    return not (errors or has_wrong_results or any(finding.is_wrong for finding in findings))


def _print_row(title: str, cells: list[str]) -> None:
    print(f"| {title:34} |", *(f"{cell:>8} |" for cell in cells))
