"""The sources of tests/stored/v1-labels: fields that format version 1 labelled wrongly, poorly or not at all."""

from datetime import UTC, datetime

import fsspec

from tests.support import labelled as lab
from tests.support import messages as m
from tests.support.command import cli
from tests.support.labelled import DAY, HOUR, NCEP

FEED = "memory://labels"


def _on_model(process, definition, value, init, **options):
    """A message of a model of its own, which keeps it apart from the others."""
    return m.message(
        lab.constant(m.patched(definition, 13, bytes([process])), value), init=init, centre=NCEP, **options
    )


def _azimuthal():
    place = m.degrees(50, -5), m.degrees(54.9, -2.5)
    return m.grid(140, m.ROWS, m.COLUMNS, *place, b"\x30", m.number(2_000_000, 4) * 2, b"\x40")


def _lambert_with_subdomains():
    return m.section(3, lab.lambert()[5:12], m.number(33, 2), lab.lambert()[14:], bytes(16))


def _on_hybrid_layer(day, a):
    definition = m.with_coefficients(m.product(level=(105, 0, 1), to=(105, 0, 2)), [0, a, 0, 0, 0.25, 1])
    return m.message(lab.constant(definition, a), init=m.INIT + day * DAY)


def run_of(day):
    """The files of one run. Each field has the value 100 + `day`."""
    init = m.INIT + day * DAY
    value = 100 + day

    def over(start, end, length, process):
        return {"time": start, "after": m.interval(init + end * HOUR, m.time_range(process, length))}

    anomaly = over(0, 24, 24, 0)
    anomaly["after"] += b"\0\2" + bytes(3) + m.date(datetime(1991, 1, 1)) + m.number(30, 4) + b"\0"
    maximum_rain = m.interval(init + 3 * HOUR, m.time_range(2, 3), m.time_range(1, 3))
    plain = [
        m.product(),
        m.product(107, **anomaly),
        m.product(8, (1, 52), after=maximum_rain),
        m.product(8, (14, 200), **over(b"\xff" * 4, 22, 23, 2)),  # starts at -1 h
    ]
    return {
        f"plain{day}": b"".join(_on_model(1, definition, value, init) for definition in plain),
        f"negative{day}": _on_model(1, m.product(8, (1, 8), **over(24, 0, b"\xff\xff\xff\xe8", 1)), value, init),
        f"azimuthal{day}": _on_model(2, m.product(), value, init, grid=_azimuthal()),
        f"subdomains{day}": _on_model(3, m.product(), value, init, grid=_lambert_with_subdomains()),
        f"winds{day}": lab.wind("u", value, init=init),
        f"layer{day}": _on_hybrid_layer(day, 2000),
        f"hybrid{day}": lab.on_hybrid_level(1, [0, 2000, 0, 0, 0.25, 1], init=init),
    }


FIRST_FILES = run_of(0) | {
    "other layer": _on_hybrid_layer(-1, 3000),
    "reforecast2024": lab.reforecast(2024, 281),
    "reforecast2025": lab.reforecast(2025, 282),
}


def fill_feed(files):
    """Leave just these files in the feed, each with the same version every time."""
    system = fsspec.filesystem("memory")
    if system.exists(FEED):
        system.rm(FEED, recursive=True)
    for name, content in files.items():
        system.pipe_file(f"{FEED}/{name}", content)
        system.store[f"/labels/{name}"].created = datetime(2026, 7, 14, 15, tzinfo=UTC)


def make_with_the_first_release(output):
    """It refuses the negative length, and takes the second reforecast for a duplicate that differs."""
    fill_feed(FIRST_FILES)
    cli("run", FEED, "-o", output, status=1)


REFORECASTS = {"both": FIRST_FILES["reforecast2024"] + FIRST_FILES["reforecast2025"]}


def plan_with_the_first_release(output):
    fill_feed(REFORECASTS)
    cli("plan", FEED, "-o", output)
