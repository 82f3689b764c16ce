"""Fuzzes sidecars, templates and the table of public archives. Needs atheris.

Usage, from the root of the checkout: python -m fuzz.sources [SECONDS [FOLDER]]
The folder keeps the corpus and any findings.
"""

import sys
from contextlib import suppress
from datetime import datetime

import atheris

from fuzz.running import fuzz

with atheris.instrument_imports(include=["gpudecode.finding"]):
    from gpudecode.errors import UsageError
    from gpudecode.finding import public, public_files
    from gpudecode.finding.guesses import Judge
    from gpudecode.finding.sidecars import parse_sidecar
    from gpudecode.finding.templates import Template
    from gpudecode.request.conversion import Conversion
    from tests.support import mirrors

FILES = [mirrors.gfs(3), mirrors.ecmwf_ensemble(6)]
CONVERSION = Conversion.parse({"variable": "t2m,wind_speed*", "derive": "wind_speed", "accumulate": "3h"})
RUN = datetime(2025, 8, 1)
TABLE = b"""version = 1
[a]
root = "b"
every = "6h"
due = "1h"
holds.c = { fields = ["T=TMP:{level} mb", "APCP:surface:acc"], levels = [850] }
files = [{ path = "{part}{variable}{level}", holds = "c", parts = { x = "0h..3h/1h" }, since = "2020-01-01" }]
"""


def check(data: bytes) -> None:
    for content, _ in FILES:
        if sidecar := parse_sidecar(data, len(content)):
            assert sum(span.length for span in {entry.message for entry in sidecar.entries}) == len(content)
            judge = Judge(CONVERSION)
            for entry in sidecar.entries:
                judge.wants(entry.guesses)
    with suppress(UsageError):
        template = Template(data[:200].decode(errors="surrogateescape"))
        template.init_time_in(template.filled({"init_time": RUN, "lead_hours": 3, "member": -1}))
        template.as_glob()
    with suppress(UsageError):
        for archive in public._parse("a.toml", data).values():
            public_files.steps_of_run(archive, RUN, "surface")
            for files, needed in public_files.choose(archive, CONVERSION):
                for own, _ in needed:
                    files.path.filled(own | {"init_time": RUN})


if __name__ == "__main__":
    seconds, folder = [*sys.argv[1:], *["60", "build/fuzz-sources"][len(sys.argv) - 1 :]]
    template = b"a/{init_time:%Y/%j}/*[0-9]{member:+02}f{lead_hours:03d}"
    fuzz(check, [*(sidecar for _, sidecar in FILES), TABLE, template], seconds, folder, max_length=2048)
