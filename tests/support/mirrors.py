"""Files shaped like those of NOAA and ECMWF, with the sidecars that their producers would write."""

import json
from datetime import datetime, timedelta

import numpy as np

from tests.support import maps
from tests.support import messages as m

RUN = datetime(2025, 8, 1)
GRID = maps.Grid(60, 80)
SITE = (36.0, 137.0)
_GFS = (2, 0, 96)


def _field(seed, code, level, step, *, since=None, run=RUN, member=None):
    after = b"" if member is None else bytes([3 if member else 1, member, 3])
    template = int(member is not None)
    if since is not None:
        after += m.interval(run + timedelta(hours=step), m.time_range(1, step - since))
        template = 11 if template else 8
    definition = m.product(
        template, code, time=step if since is None else since, level=level, after=after, process=_GFS
    )
    return maps.field(GRID.random(seed + 100 * step) + (step if since is not None else 20), definition)


def gfs(step, run=RUN, order=None):
    """A file and its .idx. The winds at 850 hPa share a message."""
    time = f"{step} hour fcst" if step else "anl"
    rows = [
        [("PRMSL:mean sea level", (3, 1), (101,))],
        [("HGT:850 mb", (3, 5), (100, 0, 85000))],
        [("TMP:850 mb", (0, 0), (100, 0, 85000))],
        [("UGRD:850 mb", (2, 2), (100, 0, 85000)), ("VGRD:850 mb", (2, 3), (100, 0, 85000))],
        [("TMP:500 mb", (0, 0), (100, 0, 50000))],
        [("TMP:2 m above ground", (0, 0), (103, 0, 2))],
        [("RH:2 m above ground", (1, 1), (103, 0, 2))],
        [("UGRD:10 m above ground", (2, 2), (103, 0, 10))],
        [("VGRD:10 m above ground", (2, 3), (103, 0, 10))],
        *([[("APCP:surface", (1, 8), (1,))]] if step else []),
        [("TCDC:some new layer", (6, 1), (199,))],
        [("TMP:tropopause", (0, 0), (7,))],
    ]
    content, lines = b"", []
    for number, row in enumerate(order(rows) if order else rows, 1):
        fields = []
        for sub, (words, code, level) in enumerate(row, 1):
            is_sum = words.startswith("APCP")
            fields.append(_field(sum(words.encode()), code, level, step, since=0 if is_sum else None, run=run))
            label = f"{number}.{sub}" if len(row) > 1 else number
            lines.append(
                f"{label}:{len(content)}:d={run:%Y%m%d%H}:{words}:{f'0-{step} hour acc fcst' if is_sum else time}:"
            )
        content += m.message(*fields, grid=GRID.section, centre=7, init=run)
    return content, "\n".join(lines).encode() + b"\n"


def gfs_path(step, run=RUN):
    return f"gfs.{run:%Y%m%d}/{run:%H}/atmos/gfs.t{run:%H}z.pgrb2.0p25.f{step:03}"


def gfs_files(steps, runs=(RUN,)):
    pairs = {f"/{gfs_path(step, run)}": gfs(step, run) for run in runs for step in steps}
    return {
        path + ending: content
        for path, pair in pairs.items()
        for ending, content in zip(("", ".idx"), pair, strict=True)
    }


def ecmwf_ensemble(step, run=RUN):
    """A file of three members and its .index."""
    content, lines = b"", []
    rows = [("2t", "sfc", (0, 0), (103, 0, 2)), ("t", "pl", (0, 0), (100, 0, 85000)), ("msl", "sfc", (3, 0), (101,))]
    for member in range(3):
        for name, kind, code, level in rows:
            field = _field(member + len(name), code, level, step, run=run, member=member)
            message = m.message(field, grid=GRID.section, centre=98, init=run)
            keys = {"date": f"{run:%Y%m%d}", "time": f"{run:%H%M}", "type": "pf" if member else "cf", "levtype": kind}
            keys |= {"param": name, "_offset": len(content), "_length": len(message)}
            keys |= ({"number": str(member)} if member else {}) | ({"levelist": "850"} if kind == "pl" else {})
            lines.append(json.dumps(keys))
            content += message
    return content, "\n".join(lines).encode()


def msm(kind, steps, run):
    """JMA's one message, with a temperature that is the step."""
    level = (103, 1, 15) if kind == "Lsurf" else (100, 0, 85000)
    small = maps.Grid()
    definitions = (m.product(time=step, level=level, process=(2, 31, 255)) for step in steps)
    fields = [maps.field(np.full(small.shape, step), each) for step, each in zip(steps, definitions, strict=True)]
    return m.message(*fields, grid=small.section, init=run)


def msm_files(runs):
    surface = [range(16), range(16, 34), range(34, 40), range(40, 52), range(52, 79)]
    levels = [range(0, 16, 3), range(18, 34, 3), range(36, 40, 3), range(42, 52, 3), range(54, 79, 3)]
    path = "/gpv/original/{0:%Y/%m/%d}/Z__C_RJTD_{0:%Y%m%d%H}0000_MSM_GPV_Rjp_{1}_FH{2:02}-{3}_grib2.bin"
    return {
        path.format(run, kind, steps[0], steps[-1]): msm(kind, steps, run)
        for run in runs
        for kind, parts in (("Lsurf", surface), ("L-pall", levels))
        for steps in parts[: 3 if run.hour % 12 else 5]
    }


def on_disk(folder, files):
    for path, content in files.items():
        (folder / path[1:]).parent.mkdir(parents=True, exist_ok=True)
        (folder / path[1:]).write_bytes(content)
    return folder
