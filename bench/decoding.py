"""Decoding alone, against each peer. gpudecode reads its file from the page cache; peers start from memory."""

import ctypes
import mmap
import os
import subprocess
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpudecode
from bench import inputs, peers
from bench.timing import print_table, race, times
from gpudecode.arithmetic import ceil_div
from gpudecode.parallel import share_out

_MOST_POINTS = 64_000_000  # of one input; several times any cache
_FEWEST_POINTS_OF_A_PROCESS = 30_000_000


class _Prepared(NamedTuple):
    """Some fields, and a turn for each peer that decodes them to the same values."""

    fields: list[gpudecode.Field]
    turns: dict[str, Callable[[], object]]
    ways_of_wgrib2: dict[str, Callable[[], object]]
    repeats: int  # of the fields, in one turn of wgrib2

    def race(self, own_turns: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
        """The seconds that each takes for the fields."""
        spent = race(self.ways_of_wgrib2 | self.turns | own_turns, rounds)
        ways = [spent.pop(way) / self.repeats for way in self.ways_of_wgrib2]
        return {"wgrib2": min(ways), **spent} if ways else spent


def keep_memory() -> None:
    """Let every contender reuse what it frees, as gpudecode reuses `out`. Page faults would slow the peers most."""
    trim_threshold, mmap_max = -1, -4
    ctypes.CDLL(None).mallopt(trim_threshold, (1 << 31) - 1)
    ctypes.CDLL(None).mallopt(mmap_max, 0)


def _untouched(like: Any) -> Any:
    """An array that has yet to be paged in, as NumPy gives a large one."""
    memory = mmap.mmap(-1, like.nbytes, mmap.MAP_PRIVATE)
    memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, like.dtype).reshape(like.shape)


def jma_inputs() -> dict[str, Path]:
    return {
        "LEPS": inputs.full_size("leps", 15),
        "MEPS": inputs.full_size("meps-surface", 15),
        "LFM 1 km": inputs.full_size("lfm-surface", 15),
        "LFM model levels": inputs.full_size("lfm-model-levels", 1),
    }


@contextmanager
def _prepared(path: Path, most_points: int) -> Iterator[_Prepared]:
    """The fields of a file's first grid."""
    catalog = gpudecode.scan(path)
    pairs = [
        pair for pair in zip(catalog, inputs.split(path.read_bytes()), strict=True) if pair[0].grid == catalog[0].grid
    ]
    fields, messages = map(list, zip(*pairs[: max(most_points // catalog[0].grid.points, 1)], strict=True))
    ours = gpudecode.decode(fields, "cpu")
    with tempfile.NamedTemporaryFile() as file, tempfile.NamedTemporaryFile() as repeated:
        file.writelines(messages)
        file.flush()
        split, turns = peers.Split(messages, Path(file.name)), {}
        for name, peer in peers.available().items():
            if _agrees(peer, split, fields, ours, is_reference=name == "ecCodes"):
                turns[name] = lambda peer=peer: deque(peer(split), 0)
        if "ecCodes" not in turns:
            raise SystemExit(f"{path}: gpudecode and ecCodes disagree")
        wgrib2_agrees = peers.has_wgrib2() and _agrees(peers.with_wgrib2, split, fields, ours)
        del ours

        # A small file is repeated, so that the start of wgrib2's process does not count.
        repeats = ceil_div(_FEWEST_POINTS_OF_A_PROCESS, len(fields) * catalog[0].grid.points)
        repeated.writelines(messages * repeats)
        repeated.flush()
        ways = _ways_of_wgrib2(Path(repeated.name)) if wgrib2_agrees else {}
        yield _Prepared(fields, turns, ways, repeats)


def _ways_of_wgrib2(path: Path) -> dict[str, Callable[[], object]]:
    """It has no way only to decode. It gets the quicker of two that do little else."""
    ways = {"values to nowhere": (*peers.WGRIB2_RAW, os.devnull), "one point": ("-ij", "1", "1")}
    return {name: partial(peers.run_wgrib2, path, *options) for name, options in ways.items()}


def _agrees(
    peer: peers.Peer, split: peers.Split, fields: list[gpudecode.Field], ours: Any, *, is_reference: bool = False
) -> bool:
    """Wherever there is a value; and for the reference, in where there is none. g2c scales in float32."""

    def matches(values: Any, other: Any) -> bool:
        missing = np.isnan(values)
        tolerance = 1e-6 * abs(values[~missing]).max(initial=0)
        same_mask = not is_reference or (other[missing] == peers.ECCODES_MISSING).all()
        return bool(same_mask and (abs(other - values)[~missing] <= tolerance).all())

    try:
        for field, values, other in zip(fields, ours, peer(split), strict=True):
            field.grid.put_in_row_order(in_rows := np.array(other).reshape(1, -1))  # some peers do so themselves
            if not (matches(values.ravel(), in_rows[0]) or matches(values.ravel(), np.ravel(other))):
                return False
    except (RuntimeError, subprocess.CalledProcessError):  # it fails on this input, or lacks its packing
        return False
    return True


def one_thread(files: dict[str, Path], rounds: int) -> dict[str, float]:
    """Prints millions of points a second, and returns the ratio to the fastest peer."""
    names, ratios = ["wgrib2", *peers.available()], {}

    def row(label: str, path: Path) -> list[str]:
        with _prepared(path, _MOST_POINTS) as prepared:
            out = gpudecode.decode(prepared.fields, "cpu")
            own_turns = {
                name: partial(gpudecode.decode, prepared.fields, name, 1, out=out) for name in ("numpy", "cpu")
            }
            spent = prepared.race({**own_turns, "fill": partial(out.fill, 1)}, rounds)
        rate = {name: out.size / seconds / 1e6 for name, seconds in spent.items()}
        shown = [f"{rate[name]:,.0f}" if name in rate else "" for name in (*names, "numpy", "cpu", "fill")]
        ratios[label] = rate["cpu"] / max(rate.get(name, 0) for name in names)
        return [label, *shown, times(ratios[label]), times(rate["cpu"] / rate["ecCodes"])]

    header = ["Input", *names, "`numpy`", "`cpu`", "Plain fill", "`cpu` / fastest peer", "`cpu` / ecCodes"]
    title = "Decoding on one thread, in millions of points a second; blank where a peer is absent, fails or differs"
    print_table(title, header, starmap(row, files.items()))
    return ratios


def new_memory(rounds: int) -> None:
    fields = gpudecode.scan(jma_inputs()["LEPS"])
    like = gpudecode.decode(fields, "cpu")
    turns = {
        "`cpu`": lambda: gpudecode.decode(fields, "cpu", 1, out=_untouched(like)),
        "Plain fill": lambda: _untouched(like).fill(1),
    }
    row = [f"{like.size / spent / 1e6:,.0f}" for spent in race(turns, rounds).values()]
    print_table("LEPS on one thread into memory that is not paged in, in millions of points a second", [*turns], [row])


def small_fields(rounds: int) -> None:
    path = inputs.full_size("weekly-global")
    with _prepared(path, 1 << 40) as prepared:
        fields = prepared.fields
        out = gpudecode.decode(fields, "cpu")
        own_turns: dict[str, Callable[[], object]] = {
            "`scan`": partial(gpudecode.scan, path),
            "`scan` and `decode`": lambda: gpudecode.decode(gpudecode.scan(path), "cpu", 1, out=out),
        }
        spent = prepared.race(own_turns, rounds)
    ratio = min(spent[name] for name in spent.keys() - own_turns.keys()) / spent["`scan` and `decode`"]
    row = [*(f"{seconds:.3f}" for seconds in spent.values()), times(ratio)]
    title = f"The weekly ensemble's {len(fields):,} small fields on one thread, in seconds"
    print_table(title, [*spent, "Against the fastest peer"], [row])


def two_threads(rounds: int) -> None:
    def row(label: str, fields: gpudecode.Catalog) -> list[str]:
        out = gpudecode.decode(fields, "cpu", 1)
        if not np.array_equal(out, gpudecode.decode(fields, "cpu", 2), equal_nan=True):
            raise SystemExit(f"{label}: one thread and two disagree")
        turns = {str(n): partial(gpudecode.decode, fields, "cpu", n, out=out) for n in (1, 2)}
        halves = np.array_split(out.reshape(-1), 2)
        turns |= {f"fill {n}": partial(share_out, lambda half: half.fill(1), halves, n) for n in (1, 2)}
        spent = race(turns, rounds * (5 if len(fields) > 1 else 50))
        rates = (f"{out.size / spent[n] / 1e6:,.0f}" for n in "12")
        return [label, *rates, times(spent["1"] / spent["2"]), times(spent["fill 1"] / spent["fill 2"])]

    files = jma_inputs()
    cases = {"LEPS, 126 fields": gpudecode.scan(files["LEPS"])}
    for name in ("LFM 1 km", "LFM model levels"):
        cases[f"{name}, one field"] = gpudecode.scan(files[name]).select(variable="temperature*")[:1]
    header = ["Input", "One thread", "Two threads", "Ratio", "That of a plain fill"]
    print_table("Decoding on two threads, in millions of points a second", header, starmap(row, cases.items()))
