"""Decoding alone, against each peer. gpudecode reads its file from the page cache; peers start from memory."""

import ctypes
import mmap
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np

import gpudecode
from bench import inputs, peers
from bench.timing import print_table, race, times
from gpudecode.parallel import share_out

_MOST_POINTS = 64_000_000  # of one input; several times any cache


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
def _prepared(path: Path, most_points: int) -> Iterator[tuple[list[gpudecode.Field], dict[str, Any]]]:
    """Fields of a file's first grid, and a turn for each peer that decodes them to the same values."""
    catalog = gpudecode.scan(path)
    pairs = [
        pair for pair in zip(catalog, inputs.split(path.read_bytes()), strict=True) if pair[0].grid == catalog[0].grid
    ]
    fields, messages = map(list, zip(*pairs[: max(most_points // catalog[0].grid.points, 1)], strict=True))
    ours = gpudecode.decode(fields, "cpu")
    with tempfile.NamedTemporaryFile() as file:
        file.writelines(messages)
        file.flush()
        split, turns = peers.Split(messages, Path(file.name)), {}
        for name, peer in peers.available().items():
            if _agrees(peer(split), fields, ours, is_reference=name == "ecCodes"):
                turns[name] = lambda peer=peer: deque(peer(split), 0)
        if "ecCodes" not in turns:
            raise SystemExit(f"{path}: gpudecode and ecCodes disagree")
        del ours
        yield fields, turns


def _agrees(theirs: Iterator[Any], fields: list[gpudecode.Field], ours: Any, *, is_reference: bool) -> bool:
    """Wherever there is a value; and for the reference, in where there is none. g2c scales in float32."""

    def matches(values: Any, other: Any) -> bool:
        missing = np.isnan(values)
        tolerance = 1e-6 * abs(values[~missing]).max(initial=0)
        same_mask = not is_reference or (other[missing] == peers.ECCODES_MISSING).all()
        return bool(same_mask and (abs(other - values)[~missing] <= tolerance).all())

    for field, values, other in zip(fields, ours, theirs, strict=True):
        field.grid.put_in_row_order(in_rows := np.array(other).reshape(1, -1))  # some peers do so themselves
        if not (matches(values.ravel(), in_rows[0]) or matches(values.ravel(), np.ravel(other))):
            return False
    return True


def one_thread(files: dict[str, Path], rounds: int) -> dict[str, dict[str, float]]:
    """Prints, and returns, millions of points a second."""
    names, rates = list(peers.available()), {}

    def row(label: str, path: Path) -> list[str]:
        with _prepared(path, _MOST_POINTS) as (fields, turns):
            out = gpudecode.decode(fields, "cpu")
            turns["numpy"] = partial(gpudecode.decode, fields, "numpy", 1, out=out)
            turns["gpudecode"] = partial(gpudecode.decode, fields, "cpu", 1, out=out)
            turns["fill"] = partial(out.fill, 1)
            spent = race(turns, rounds * (1 if out.size > _MOST_POINTS // 4 else 3))
        rate = rates[label] = {name: out.size / seconds / 1e6 for name, seconds in spent.items()}
        shown = [f"{rate[name]:,.0f}" if name in rate else "differs" for name in (*names, "numpy", "gpudecode", "fill")]
        best = max(rate.get(name, 0) for name in names)
        return [label, *shown, times(rate["gpudecode"] / best), times(rate["numpy"] / rate["ecCodes"])]

    header = ["Input", *names, "`numpy`", "`cpu`", "Plain fill", "`cpu` / fastest peer", "`numpy` / ecCodes"]
    print_table("Decoding on one thread, in millions of points a second", header, starmap(row, files.items()))
    return rates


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
    with _prepared(path, 1 << 40) as (fields, turns):
        names, out = list(turns), gpudecode.decode(fields, "cpu")
        turns["`scan`"] = partial(gpudecode.scan, path)
        turns["`scan` and `decode`"] = lambda: gpudecode.decode(gpudecode.scan(path), "cpu", 1, out=out)
        spent = race(turns, rounds)
    ratio = min(spent[name] for name in names) / spent["`scan` and `decode`"]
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
