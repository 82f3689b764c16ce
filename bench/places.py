"""Areas, neighbourhoods and the 250 m radar, as whole processes on two cores."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from bench import inputs
from bench.converting import OUT, clear, peak_of, pinned
from bench.timing import print_table, race, times
from gpudecode.pictures.coastlines import coasts_between

_COMMAND = str(Path(sys.executable).with_name("gpudecode"))
_TOWNS = 1700
_RADII = (10, 20, 40, 80)


def towns() -> Path:
    """Japan's main islands, cut into as many made-up municipalities as it has real ones."""
    path = inputs.DATA / "towns.geojson"
    if not path.exists():
        places = np.column_stack(coasts_between(30, 46))
        rings = (ring[1:] for ring in np.split(places, np.flatnonzero(np.isnan(places[:, 0]))) if len(ring) > 30)
        islands = [
            shapely.Polygon(ring) for ring in rings if 129.3 < ring[:, 0].min() < 146 and ring[:, 1].max() < 45.6
        ]
        land = shapely.union_all(shapely.make_valid(islands))
        seats = np.random.default_rng(0).uniform([129, 31], [146, 46], (30 * _TOWNS, 2))
        seats = seats[shapely.contains_xy(land, *seats.T)][:_TOWNS]
        shapes = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seats))), land)
        features = [
            {"type": "Feature", "properties": {"name": f"town {number}"}, "geometry": shape.__geo_interface__}
            for number, shape in enumerate(shapes)
        ]
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def areas_against_a_script(rounds: int) -> None:
    rows = [[label, *_areas_of_runs(runs, rounds)] for label, runs in (("One run", 1), ("A day's four runs", 4))]
    header = ["LEPS", "The script's seconds", "gpudecode's", "Ratio", "Peak MiB"]
    print_table(f"The chance of 50 mm in {_TOWNS:,} areas", header, rows)
    clear()


def _areas_of_runs(runs: int, rounds: int) -> list[str]:
    files, areas = list(map(str, inputs.leps(7 * runs))), str(towns())
    clear()
    OUT.mkdir()
    flags = "--areas", areas, "--accumulate", "3h", "--probability", "precipitation_3h>=50", "--backend", "cpu"
    commands = {
        "script": [sys.executable, "-m", "bench.areas_script", areas, str(OUT / "script.csv"), *files],
        "ours": [_COMMAND, "run", *files, "-o", str(OUT / "ours.csv"), *flags],
    }
    spent = race({name: pinned(command) for name, command in commands.items()}, rounds)
    ours, theirs = pd.read_csv(OUT / "ours.csv")["precipitation_3h_prob_ge_50"], pd.read_csv(OUT / "script.csv").share
    differ = abs(ours - theirs) > 1e-6  # where a member's mean is 50 mm to four digits
    if not ours.any() or differ.mean() > 1e-3 or abs(ours - theirs).max() > 1.01 / 21:
        raise SystemExit("--areas disagrees with the script")
    ratio = times(spent["script"] / spent["ours"])
    return [f"{spent['script']:.2f}", f"{spent['ours']:.2f}", ratio, peak_of(commands["ours"])]


def neighbourhoods(rounds: int) -> None:
    def command(km: int) -> list[str]:
        flags = "--accumulate", "3h", "--neighbourhood", f"{km}km", "--probability", f"precipitation_3h_max_{km}km>=50"
        return [_COMMAND, "run", *map(str, inputs.leps(7)), "-o", str(OUT / "out.zarr"), *flags, "--backend", "cpu"]

    spent = race({f"{km} km": pinned(command(km)) for km in _RADII}, rounds, prepare=clear)
    print_table(
        "Neighbourhoods in a run of LEPS",
        ["Radius", *spent],
        [["Seconds", *(f"{each:.1f}" for each in spent.values())]],
    )
    clear()


def radar(path: Path, rounds: int) -> None:
    jobs = {
        "A site into CSV": ("a.csv", "--points", "35.5,134.2"),
        "A box of 2° by 2° into NetCDF": ("a.nc", "--bbox", "133,34,135,36"),
        "The whole into Zarr": ("a.zarr", "--max-memory", "384MiB"),
        "Means over 0.05° into NetCDF": ("b.nc", "--regrid", "0.05", "--interpolate", "mean"),
    }
    commands = {
        name: [_COMMAND, "run", str(path), "--overwrite", "-o", str(OUT / output), *flags]
        for name, (output, *flags) in jobs.items()
    }
    OUT.mkdir(parents=True, exist_ok=True)
    spent = race({name: pinned(command) for name, command in commands.items()}, rounds)
    rows = ([name, f"{spent[name]:.2f}", peak_of(command)] for name, command in commands.items())
    print_table("The 250 m radar", ["Job", "Seconds", "Peak MiB"], rows)
    clear()
