"""A year of hourly runs at 50 sites: the steps along valid time against plain --latest, as whole processes."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from bench import inputs
from bench.converting import OUT, clear, peak_of, pinned
from bench.timing import print_table, race, times

_COMMAND = str(Path(sys.executable).with_name("gpudecode"))
_SITES = [f"{33 + 0.15 * number:.2f},{131 + 0.2 * number:.1f}" for number in range(50)]
_JOBS = {
    "latest": ["--latest"],
    "daily": ["--daily", "sum,mean,min,max"],
    "every": ["--every", "30min"],
}


def against_latest(rounds: int) -> None:
    files = inputs.hourly_year()
    year, quarter = str(files[0].parent), [str(file) for file in files[: len(files) // 4]]
    clear()
    OUT.mkdir()
    turns = {job: pinned(_command(job, [year])) for job in _JOBS}
    spent = race(turns, rounds)
    if not _days_agree():
        raise SystemExit("--daily disagrees with pandas")
    rows = (
        [
            f"`{' '.join(flags)}`",
            f"{spent[job]:.1f}",
            times(spent[job] / spent["latest"]),
            " / ".join(peak_of(_command(job, sources)) for sources in (quarter, [year])),
        ]
        for job, flags in _JOBS.items()
    )
    header = ["Job", "Seconds", "Against `--latest`", "Peak MiB for a quarter / the year"]
    print_table(f"{len(files):,} hourly runs at {len(_SITES)} sites, into CSV", header, rows)
    clear()


def _command(job: str, sources: list[str]) -> list[str]:
    options = [f"--points={site}" for site in _SITES] + ["--timezone", "Asia/Tokyo", "--backend", "cpu", *_JOBS[job]]
    return [_COMMAND, "run", *sources, "-o", str(OUT / f"{job}.csv"), *options]


def _days_agree() -> bool:
    hours = pd.read_csv(OUT / "latest.csv", parse_dates=["valid_time"])
    by_day = hours.groupby([(hours.valid_time - pd.Timedelta(hours=1)).dt.normalize(), "site"])
    days = (
        pd.read_csv(OUT / "daily.csv", parse_dates=["date"])
        .set_index(["date", "site"])
        .dropna(axis=1, how="all")
        .dropna()
    )
    expected = {
        "precipitation_daily_sum": by_day.precipitation_accum.sum(),
        "temperature_1p5m_daily_mean": by_day.temperature_1p5m.mean(),
        "shortwave_down_daily_max": by_day.shortwave_down_avg.max(),
    }
    is_whole = len(days) >= 364 * len(_SITES)
    return is_whole and all(
        np.allclose(days[name], values[days.index], 1e-6, 1e-4) for name, values in expected.items()
    )
