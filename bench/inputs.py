"""Full-size samples, written once and kept, and the same fields as one message each for the peers."""

import struct
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import gpudecode
from gpudecode.samples import write_sample

DATA = Path(__file__).with_name("data")

_DATE = struct.Struct(">H5B")
_INTERVAL_ENDS = {8: 34, 11: 37}  # by product template


def full_size(product: str, hours: int | None = None, init_time: datetime = datetime(2026, 7, 14, 12)) -> Path:
    folder = DATA / f"{product}-{init_time:%Y%m%d%H}-{hours}"
    if found := sorted(folder.glob("*.bin")):
        return found[0]
    lead_times = None if hours is None else [timedelta(hours=hours)]
    return write_sample(product, folder, full_size=True, init_time=init_time, lead_times=lead_times)[0]


def leps(count: int) -> list[Path]:
    """Successive steps from 3 h on, and then those of the next run."""
    return [
        full_size("leps", 3 + 3 * (n % 7), datetime(2026, 7, 14, 12) + n // 7 * timedelta(hours=6))
        for n in range(count)
    ]


def meps(count: int) -> list[Path]:
    return [full_size("meps-surface", 3 + 3 * n) for n in range(count)]


def weekly(count: int) -> list[Path]:
    """Whole runs, a day apart."""
    return [full_size("weekly-global", None, datetime(2026, 7, 14 + n, 12)) for n in range(count)]


def hourly_year() -> list[Path]:
    """The first three hours of MSM on its coarse grid, as a run for each hour of a year."""
    first = DATA / "msm-coarse"
    if not first.exists():
        write_sample("msm", first, lead_times=[timedelta(hours=hour) for hour in range(4)])
    return as_runs(next(first.iterdir()), 365 * 24, hours=1)


def split(data: bytes) -> Iterator[bytes]:
    """Each field as a message of its own, with its bitmap written out."""
    start = data.find(b"GRIB")
    while start >= 0:
        end, position = start + int.from_bytes(data[start + 8 : start + 16]), start + 16
        sections, bitmap = dict[int, bytes](), b""
        while position < end - 4:
            section = data[position : position + int.from_bytes(data[position : position + 4])]
            position += len(section)
            if section[4] == 6:
                bitmap = section if section[5] == 0 else bitmap
                section = bitmap if section[5] == 254 else section
            sections[section[4]] = section
            if section[4] == 7:
                body = b"".join(sections[number] for number in sorted(sections))
                yield data[start : start + 8] + (len(body) + 20).to_bytes(8) + body + b"7777"
        start = data.find(b"GRIB", end)


def as_runs(path: Path, count: int, hours: int = 6) -> list[Path]:
    """Copies of a file as successive runs, so many hours apart. Only the times in their headers differ."""
    folder = DATA / f"{path.name}-as-{count}-runs"
    paths = [folder / f"{number:04}.bin" for number in range(count)]
    if not paths[-1].exists():
        folder.mkdir(parents=True, exist_ok=True)
        data = path.read_bytes()
        dates = list(_date_offsets(data))
        for number, copy in enumerate(paths):
            moved = bytearray(data)
            for offset in dates:
                time = datetime(*_DATE.unpack_from(data, offset)) + number * timedelta(hours=hours)
                _DATE.pack_into(moved, offset, *time.timetuple()[:6])
            copy.write_bytes(moved)
    return paths


def _date_offsets(data: bytes) -> Iterator[int]:
    """Where the reference times lie, and the ends of the intervals."""
    start = 0
    while start < len(data):
        end, position = start + int.from_bytes(data[start + 8 : start + 16]), start + 16
        while position < end - 4:
            number, template = data[position + 4], int.from_bytes(data[position + 7 : position + 9])
            if number == 1:
                yield position + 12
            elif number == 4 and template in _INTERVAL_ENDS:
                yield position + _INTERVAL_ENDS[template]
            position += int.from_bytes(data[position : position + 4])
        start = end


def title_of(path: Path) -> str:
    """What the tables call a real file."""
    return f"real {gpudecode.scan(path)[0].model}"
