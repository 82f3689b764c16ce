"""Fuzzes the parsers of the options in OPTIONS and of the samples' ranges, and the guard of CSV. Needs atheris.

Usage, from the root of the checkout: python -m fuzz.options [SECONDS [FOLDER]]
The folder keeps the corpus and any findings.
"""

import sys
from contextlib import suppress
from datetime import datetime

import atheris

from fuzz.running import fuzz

with atheris.instrument_imports(
    include=["gpudecode.request", "gpudecode.parsing", "gpudecode.zones", "gpudecode.sources.run_choice"]
):
    from gpudecode.errors import UsageError
    from gpudecode.request.conversion import Conversion
    from gpudecode.samples import PRODUCTS, ranges
    from gpudecode.sinks.csv import CsvFile, excel_would_change
    from gpudecode.storage.one_file import FileEnds
    from gpudecode.zones import in_zone

OPTIONS = ("units", "regrid", "timezone", "derive", "lead_time", "init_time", "group", "ensemble", "probability")
OPTIONS += ("init_time", "valid_time", "every", "daily", "prefer", "neighbourhood", "height", "interpolate")
SEEDS = ["degC,hPa,m/s,ug/m3,W m-2", "0.02,0.025", "+09:00", "wind_speed,dewpoint", "0h..6h/1h,9h"]
SEEDS += ["202607141200Z..2026-07-15+09:00", "/surface_2", "mode,p90", "weather==3,rain>=1"]
SEEDS += ["2026-07-14T03..2026-07-20/24h", "today..2026-07-15T09:30+09:00,20260716", "30min", "sum,max", "LFM,MSM"]
SEEDS += ["20km,500 m,2.5km", "100m,1.25km", "nearest-valid:12.5km"]
SEEDS += ["1h..7h", "2026-07-14..2026-07-15/6h", "-3..2", "=1+1"]
_NEEDED = {name: {"points": "35,139"} for name in ("prefer", "interpolate")}
_CSV_HEADER = b"\xef\xbb\xbfgroup,init_time,valid_time,lead_minutes,member,level,"


def check(data: bytes) -> None:
    """The first byte picks the parser. What it accepts must be stored in a spelling that it reads back the same."""
    if not data:
        return
    number = data[0] % len(SEEDS)
    text = data[1:].decode(errors="replace")
    with suppress(UsageError):
        if number < len(OPTIONS):
            conversion = Conversion.parse(
                {"format": "parquet", OPTIONS[number]: text} | _NEEDED.get(OPTIONS[number], {})
            )
            conversion.timing.periods("America/Santiago")
            list(conversion.selection.init_time.notices([datetime(2026, 7, 20, 3)]))
            in_zone(datetime(2026, 7, 14), conversion.timezone)
            check_stored(conversion)
        elif number == len(OPTIONS):
            ranges.lead_times_in(text, PRODUCTS["leps"])
        elif number == len(OPTIONS) + 1:
            ranges.init_times_in(text, PRODUCTS["leps"])
        elif number == len(OPTIONS) + 2:
            ranges.members_in(text)
        else:
            assert excel_would_change(text) or not text.startswith(("=", "+", "-", "@", "\t", "\r"))
            CsvFile.is_own(FileEnds(head=_CSV_HEADER + data[1:], tail=data[-256:]))


def check_stored(conversion: Conversion) -> None:
    try:
        assert Conversion.parse(conversion.describe()) == conversion
    except UsageError as error:
        raise AssertionError(error) from None


if __name__ == "__main__":
    seconds, folder = [*sys.argv[1:], *["60", "build/fuzz-options"][len(sys.argv) - 1 :]]
    row = b'site,t\r\n"surface",2026-07-14 12:00:00,2026-07-14 15:00:00,180,0,,"a",1.5\r\n'
    seeds = [bytes([number]) + seed.encode() for number, seed in enumerate(SEEDS)]
    fuzz(check, [*seeds, bytes([len(SEEDS) - 1]) + row], seconds, folder, 200)
