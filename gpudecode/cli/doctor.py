"""What `gpudecode doctor` prints."""

import platform

from gpudecode.jobs.doctor import Finding, examine, what_auto_takes
from gpudecode.parallel import usable_cores
from gpudecode.version import VERSION

_WRONG = "WRONG"


def show_findings(device: int | None) -> list[Finding]:
    print(f"gpudecode {VERSION} on Python {platform.python_version()}")
    findings = examine(device)
    for finding in findings:
        print(f"{finding.name:7}{finding.text}")
    print(f"--backend auto takes {what_auto_takes(findings)}")
    return findings


def show_benchmark(findings: list[Finding]) -> bool:
    """Print a Markdown table with a column for each back end that works. Returns whether all results are right."""
    from gpudecode.jobs.benchmark import WORKS, Sample, measure

    print(f"\n{platform.platform()}, {usable_cores()} cores", flush=True)
    sample = Sample()
    print(f"{len(sample.fields)} made-up LEPS fields of {sample.points:,} points, checked against NumPy.")
    print("Millions of decoded values a second, with one thread of the host:\n", flush=True)

    columns: dict[str, dict[str, str]] = {}
    for name, backend, _, seconds in findings:
        if backend:
            columns[name] = {
                work: f"{rate / 1e6:,.0f}" if is_right else _WRONG for work, is_right, rate in measure(backend, sample)
            }
            columns[name]["Seconds to start"] = f"{seconds:.1f}"

    _print_row("Result", list(columns))
    _print_row("-" * 34, ["-" * 7 + ":"] * len(columns))
    for work in (*WORKS, "Seconds to start"):
        cells = [column.get(work, "") for column in columns.values()]
        if any(cells):
            _print_row(work, cells)
    return not any(_WRONG in column.values() for column in columns.values())


def _print_row(title: str, cells: list[str]) -> None:
    print(f"| {title:34} |", *(f"{cell:>8} |" for cell in cells))
